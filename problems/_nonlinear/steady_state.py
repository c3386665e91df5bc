"""The steady state that a reference asks of a nonlinear system, by the damped Gauss-Newton method."""

from collections.abc import Callable

import numpy as np

from ...numerics.autodiff.sampled_system import SampledSystem
from ...numerics.autodiff.tracing import defined_values
from ...runtime.checks import Array

_MOST_STEPS = 30


class SteadyStates:
    """Finds ``(z*, u*)``. An input whose bounds are equal stays at them, and a state that never changes, such
    as a modelled disturbance, stays as it is now.
    """

    def __init__(self, system: SampledSystem, Q: Array, of_output: bool, lower: Array, upper: Array) -> None:
        self._system, self._of_output, self._bounds = system, of_output, (lower, upper)
        n = system.states
        weights, axes = np.linalg.eigh(Q)
        self._root = (axes * np.sqrt(np.maximum(weights, 0.0))).T
        tried = [after == point[:n] for point, after in defined_values(system.step.function, n + lower.size)]
        constant = np.all(tried, axis=0) if tried else np.zeros(n, bool)
        self._free = np.concatenate([~constant, lower < upper])
        self.all_free = bool(self._free.all())
        # Start inside the bounds: at a bound, such as a closed valve, the input often has no effect.
        inside = np.where(
            lower > -np.inf, lower + np.minimum(upper - lower, 2 + 2 * abs(lower)) / 2, upper - 1
        )
        self._input = np.where((lower < 0) & (upper > 0), 0.0, inside)
        self._last: tuple[bytes, Array] | None = None

    def target(self, state: Array, r: Array) -> Array:
        """For this reference, searching from this `state`. The same arguments always give the same answer."""
        n, step = state.size, self._system.step
        start = np.append(state if self._of_output else np.where(self._free[:n], r, state), self._input)
        last, key = self._last, start.tobytes() + r.tobytes()
        if last and last[0] == key:
            return last[1]
        identity = np.eye(n, start.size)

        def change(w: Array) -> Array:
            return step.values(w[None])[0] - w[:n]

        def change_slope(w: Array) -> Array:
            return step.jacobians(w[None])[0] - identity

        def residual(w: Array) -> Array:
            tracked = self._system.output.values(w[None])[0] if self._of_output else w[:n]
            return np.append(change(w), self._root @ (tracked - r))

        def slope(w: Array) -> Array:
            tracked = self._system.output.jacobians(w[None])[0] if self._of_output else identity
            return np.vstack([change_slope(w), self._root @ tracked])

        if self.all_free and not self._of_output:
            # Any r can be asked for, and u* comes nearest to holding it.
            found, converged = _gauss_newton(change, change_slope, start, np.arange(start.size) >= n, 0)
        else:
            found, converged = _gauss_newton(residual, slope, start, self._free, n)
        if not converged:
            found[n:] = np.clip(found[n:], *self._bounds)
        self._last = key, found
        return found


def _gauss_newton(
    residual: Callable[[Array], Array], slope: Callable[[Array], Array], w: Array, free: np.ndarray, hard: int
) -> tuple[Array, bool]:
    """Zero the first `hard` residuals and minimise the squares of the rest, over the `free` elements of w."""
    value = residual(w)
    for _ in range(_MOST_STEPS if free.any() else 0):
        J = slope(w)[:, free]
        if not np.isfinite(J.sum() + value.sum()):
            break
        inverse, null = _constrained_inverse(J, hard)
        d, columns = np.zeros(w.size), np.abs(J).max(axis=0)
        d[free] = -inverse @ value
        size = np.linalg.norm(columns * d[free])
        if size <= 1e-8 * np.linalg.norm(columns * w[free]) + 1e-14 * np.linalg.norm(value) or size < 1e-100:
            return _least_norm(residual, w + d, free, null), True
        # Deuflhard's test of a step, which no choice of units changes: the next step must be shorter.
        for fraction in 0.5 ** np.arange(12):
            trial = residual(w + fraction * d)
            remaining = np.linalg.norm(columns * (inverse @ trial))
            if remaining <= (1 - fraction / 4) * size:
                break
        else:
            break
        w, value = w + fraction * d, trial
        if remaining <= 1e-13 * size:
            return _least_norm(residual, w, free, null), True
    return w.copy(), False


def _constrained_inverse(J: Array, hard: int) -> tuple[Array, Array]:
    """The matrix that takes the residuals to minus the step, and the directions that change none of them."""
    columns = np.abs(J).max(axis=0)
    columns[columns == 0] = 1.0
    rows = np.abs(J[:hard] / columns).max(axis=1, keepdims=True, initial=1e-300)
    E, C = J[:hard] / columns / rows, J[hard:] / columns
    exact, basis = _pseudoinverse(E, 1.0) if hard else (E.T, np.eye(columns.size))
    fit, null = _pseudoinverse(C @ basis, np.abs(C).max())
    first, rest = exact / rows.T, basis @ fit
    return np.hstack([first - rest @ C @ first, rest]) / columns[:, None], basis @ null / columns[:, None]


def _pseudoinverse(A: Array, size: float) -> tuple[Array, Array]:
    """It, and a basis of the null space. Gains far below `size` are the noise of the derivatives."""
    left, gains, right = np.linalg.svd(A)
    rank = np.count_nonzero(gains > 1e-9 * size)
    return (right[:rank].T / gains[:rank]) @ left[:, :rank].T, right[rank:].T


def _least_norm(residual: Callable[[Array], Array], w: Array, free: np.ndarray, null: Array) -> Array:
    """Of several steady states along a straight line, the one nearest to 0, which is the one `MPC` takes."""
    if not null.size:
        return w
    nearest = w.copy()
    nearest[free] -= null @ np.linalg.lstsq(null, w[free], rcond=None)[0]
    return nearest if np.abs(residual(nearest) - residual(w)).max() <= 1e-9 * np.abs(w).max() else w
