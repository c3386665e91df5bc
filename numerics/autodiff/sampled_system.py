"""A python-control system as a map from one tick to the next, by the classical Runge-Kutta method (RK4)."""

import copy
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ...runtime import checks
from ...runtime.checks import Array
from ...runtime.errors import ArgumentError
from ..state_space import feedthrough, matrices, sampling_period, zero_order_hold
from .functions import Differentiable
from .tracing import LOCK, defined_values

_TIMES = (0.0, 0.0137, 1.37, 137.0, 1.37e7)
"""At which a system is tried, to see whether it varies with time."""


class SampledSystem:
    """``step`` and ``output`` as functions of ``(state, input)``, with the input held for a `period`.

    A linear system is sampled exactly. `owner` is the public class, for messages.

    Attributes
    ----------
    states, inputs : int
        Their numbers.
    period : float or None
        None for a discrete system that states no period.
    feeds_through : bool
        Whether the output may depend on the input.
    dynamics : Differentiable
        The system's own function: the derivative of the state, or for a discrete system the next state.
    """

    _output: Callable[..., Any] | None
    _outputs: int | None

    def __init__(self, system: Any, period: float | None, substeps: int, owner: str) -> None:
        self._linear, self._owner = matrices(system, owner), owner
        self._substeps = checks.count(substeps, f"{owner}: substeps")
        n, m = self._linear[1].shape if self._linear else (system.nstates, system.ninputs)
        if not n or m is None:
            raise ArgumentError(
                f"{owner}: sys has no state, or does not say how many. Give ct.nlsys states= and inputs=."
            )
        self.states, self.inputs, self.period = n, m, sampling_period(system, period, owner)
        self._integrated = not system.dt and not self._linear
        if self._linear:
            A, B, C, D = self._linear
            if not system.dt:
                A, B = zero_order_hold(A, B, self.period, owner)
            update, self._output = (lambda t, x, u: A @ x + B @ u), (lambda t, x, u: C @ x + D @ u)
            self._outputs, self.feeds_through = len(C), bool(D.any())
        else:
            update, self._output = _functions(system)
            self._outputs = system.noutputs or (None if self._output else n)
            self.feeds_through = bool(feedthrough(system).any() if system.noutputs else self._output)
        self.dynamics = self._differentiable(update, "update function", n)
        self.step = self._runge_kutta() if self._integrated else self.dynamics

    @functools.cached_property
    def output(self) -> Differentiable:
        """It is traced only if it is needed."""
        n = self._outputs
        return self._differentiable(self._output or (lambda t, x, u: x[:n]), "output function", n)

    def _differentiable(self, function: Callable[..., Any], name: str, width: int | None) -> Differentiable:
        n, m, name = self.states, self.inputs, f"{self._owner}: the {name} of sys"

        def checked(x: Array, u: Array, t: float = 0.0) -> Array:
            value = function(t, x, u)
            if x.dtype == object:
                return value
            try:
                result = np.array(value, float).reshape(-1)
            except (TypeError, ValueError):
                raise ArgumentError(f"{name} returned {value!r:.80}; it must return real numbers.") from None
            if width not in (None, result.size):
                raise ArgumentError(f"{name} returned {result.size} numbers; it must return {width}.")
            return result

        def change_with_time(point: Array) -> Array:
            first, *later = (checked(point[:n].copy(), point[n:].copy(), t) for t in _TIMES)
            return np.array(later) - first

        if any(change.any() for _, change in defined_values(change_with_time, n + m)):
            raise ArgumentError(
                f"{name} changes with t, or from call to call, so it cannot be predicted. Make time a state "
                "whose derivative is 1, and leave noise out of the model."
            )
        return Differentiable.of(name, checked, (n, m), n + m, width)

    def _runge_kutta(self) -> Differentiable:
        n, m, dynamics = self.states, self.inputs, self.dynamics
        assert self.period
        h = self.period / self._substeps

        def integrate(f: Callable[..., Any], join: Callable[..., Any], x: Any, u: Any) -> Any:
            for _ in range(self._substeps):
                k1 = f(join(x, u))
                k2 = f(join(x + h / 2 * k1, u))
                k3 = f(join(x + h / 2 * k2, u))
                k4 = f(join(x + h * k3, u))
                x = x + h / 6 * (k1 + k4 + 2 * (k2 + k3))
            return x

        traced = dynamics.obstacle
        if dynamics.traced:
            import casadi

            with LOCK:
                x, u = casadi.SX.sym("x", n), casadi.SX.sym("u", m)
                traced = casadi.Function(
                    "step", [casadi.vertcat(x, u)], [integrate(dynamics.traced, casadi.vertcat, x, u)]
                )

        def numeric(point: Array) -> Array:
            return integrate(dynamics.function, lambda *parts: np.concatenate(parts), point[:n], point[n:])

        return Differentiable(numeric, traced, n + m, n)

    def check_stability(self, point: Array) -> None:
        """Refuse steps of RK4 that turn a mode that decays at this ``(state, input)`` into one that grows."""
        if not self._integrated:
            return
        assert self.period
        A = self.dynamics.jacobians(point[None])[0, :, : self.states]
        if not np.isfinite(A).all():
            return
        z = np.linalg.eigvals(A) * self.period / self._substeps
        growth = np.abs(1 + z + z**2 / 2 + z**3 / 6 + z**4 / 24)
        if ((z.real <= 0) & (growth > 1 + 1e-9)).any():
            raise ArgumentError(
                f"{self._owner}: sys has a mode too fast for RK4 in {self._substeps} substeps, so its "
                f"predictions would blow up. Give substeps={int(np.abs(z).max() * self._substeps / 2) + 1} "
                "or more."
            )


def _functions(system: Any) -> tuple[Callable[..., Any], Callable[..., Any] | None]:
    """The update and output functions of ``(t, x, u)``, with the parameters as they are now."""
    import control

    params = copy.deepcopy(system.params)
    if isinstance(system, control.InterconnectedSystem):
        system = copy.deepcopy(system)  # evaluating one writes parameters into its parts
        update, output = system.dynamics, system.output
    else:
        update, output = system.updfcn, system.outfcn
    return (lambda t, x, u: update(t, x, u, params)), output and (lambda t, x, u: output(t, x, u, params))
