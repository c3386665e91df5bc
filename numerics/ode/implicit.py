"""SciPy's Radau and BDF methods behind the same `Stepper` as the explicit ones, with defect control.

SciPy estimates the error only at the end of a step, and passes that estimate through a Jacobian that may be
many steps old. A fast lag is right at the end however long the step is, and a huge stale Jacobian hides any
error at all. So each step is also judged here, by the defect of its polynomial in the differential equation.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ...runtime.checks import Array
from ..instants import EPSILON
from .runge_kutta import DEGREE, Stepper

METHODS = {"radau": "Radau", "bdf": "BDF"}

_NODES = (1 - np.cos(np.linspace(0, np.pi, DEGREE + 1))) / 2
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))

# The fractions of a step at which Radau's polynomial strays farthest, and the weights of its value and slope.
_PROBES = np.array([0.4, 0.86])
_VALUES = np.vander(_PROBES, DEGREE + 1, increasing=True)
_DERIVATIVES = np.roll(_VALUES, 1, axis=1) * np.arange(DEGREE + 1)
_LEEWAY = 5.0
"""The estimate from the defect is on the safe side, so it may be this many times the tolerance."""


class StiffMethod:
    """Implicit steps of ``x' = field(t, x)`` from `t` to at most `t_stop`.

    The Jacobian comes from ``jac(t, x)``, or else from differences, which the sparse matrix `jac_sparsity`
    makes fewer. Of SciPy's solvers, only the attributes that ``OdeSolver`` documents are used.
    """

    def __init__(
        self,
        method: str,
        field: Callable[[float, Array], Array],
        t: float,
        x: Array,
        t_stop: float,
        *,
        rtol: float,
        atol: Array | float,
        first_step: float,
        jac: Callable[[float, Array], Any] | None = None,
        jac_sparsity: Any = None,
    ) -> None:
        import scipy.integrate

        self._field, self._given_jacobian, self._t_stop = field, jac, t_stop
        self._rtol, self._atol = max(rtol, 100 * EPSILON), atol
        self._pattern = None if jac_sparsity is None else jac_sparsity.tocoo()
        self._groups = np.arange(x.size) if jac_sparsity is None else _independent_columns(jac_sparsity)
        self._last_step, self._next_step = first_step, np.inf
        self._factored: tuple[float, Callable[[Array], Array]] | None = None
        self._start = functools.partial(
            getattr(scipy.integrate, METHODS[method]),
            field,
            t_bound=t_stop,
            rtol=self._rtol,
            atol=atol,
            jac=self._update_jacobian,
        )
        self._solver = self._start(t, x.copy(), first_step=first_step)

    def step(self, s: Stepper, longest: float = np.inf) -> float | None:
        """Take one step, fill ``s.end`` and ``s.polynomial``, and return the new time; None on failure."""
        start, x = self._solver.t, self._solver.y
        length = max(min(self._next_step, longest), 1e-13 * abs(start))
        while True:
            solver = self._solver
            # SciPy fixes max_step at the start, so a step is limited by moving the end of the integration.
            left = self._t_stop - start
            solver.t_bound = self._t_stop if left <= 1.001 * length else start + min(length, left / 2)
            solver.status = "running"
            try:
                solver.step()
                if solver.status == "failed":
                    return None
                h = self._last_step = solver.t - start
                values = solver.dense_output()(start + _NODES * h).T
                s.polynomial[:] = _TO_POWERS @ (values - x)
                s.polynomial[0] = x
                error, stale = self._error_within(s.polynomial, start, h)
                self._next_step = h * max(0.1, max(error, 1e-12) ** -0.25)
                if error <= _LEEWAY or (self._next_step < 1e-13 * abs(start) and not stale):
                    break
                if self._next_step < 4 * EPSILON * abs(start) or self._next_step < 1e-300:
                    return None
                # A new solver also drops its old Jacobian.
                self._solver = self._start(start, x, first_step=self._next_step)
            except (ValueError, RuntimeError) as failure:
                # SciPy's factorisations refuse a Jacobian that holds NaN, or is singular and sparse.
                if type(failure) not in (ValueError, RuntimeError):
                    raise
                return None
        s.end[:] = solver.y
        return float(solver.t)

    def _error_within(self, polynomial: Array, start: float, h: float) -> tuple[float, bool]:
        """The polynomial's error in units of the tolerance, and whether the Jacobian proved to be stale.

        The defect d acts for about a quarter of the step, or until the dynamics absorb it. So the error e
        solves ``(4 / h - J) e = d``. Where that makes it small, the field itself must confirm the J used.
        """
        scale = self._atol + self._rtol * np.maximum(np.abs(polynomial[0]), np.abs(self._solver.y))
        worst, stale = 0.0, False
        for at, x, slope in zip(_PROBES, _VALUES @ polynomial, _DERIVATIVES @ polynomial / h, strict=True):
            t = start + at * h
            derivative = self._field(t, x)
            defect = slope - derivative
            if not np.isfinite(defect).all():
                # The polynomial strays outside the field's domain, as it may next to a root's zero.
                continue
            error = self._solve(h, defect)
            size = np.abs(error / scale).max()
            if size <= _LEEWAY < np.abs(h / 4 * defect / scale).max():
                # Try the error at the size of the tolerance, where it is well above rounding.
                factor = 1 / max(size, 1e-100)
                absorbed = (derivative - self._field(t, x + factor * error)) / factor
                left = np.abs(defect - absorbed - 4 / h * error)
                if not (left <= np.maximum(0.75 * np.abs(defect), 4 / h * scale)).all():
                    self._update_jacobian(t, x)
                    size, stale = np.abs(self._solve(h, defect) / scale).max(), True
            worst = max(worst, float(size) if size == size else np.inf)
        return worst, stale

    def _solve(self, h: float, right: Array) -> Array:
        """``(4 / h - J)^-1 right``. The factors serve for steps of about the same length."""
        from scipy import linalg, sparse

        if self._factored is None or not 0.5 < h / self._factored[0] < 2:
            if sparse.issparse(self._jacobian):
                from scipy.sparse.linalg import splu

                solve = splu(4 / h * sparse.eye_array(right.size, format="csc") - self._jacobian).solve
            else:
                factors = linalg.lu_factor(4 / h * np.eye(right.size) - self._jacobian)
                solve = functools.partial(linalg.lu_solve, factors, check_finite=False)
            self._factored = h, solve
        return self._factored[1](right)

    def _update_jacobian(self, t: float, x: Array) -> Any:
        self._jacobian = (self._given_jacobian or self._differences)(t, x)
        self._factored = None
        return self._jacobian

    def _differences(self, t: float, x: Array) -> Any:
        """The Jacobian by forward differences, with increments chosen much as in SUNDIALS' CVODE.

        They are far below the tolerance, to resolve a steep function, unless rounding would then swamp them.
        """
        derivative, scale = self._field(t, x), self._atol + self._rtol * np.abs(x)
        rounding = 1e3 * EPSILON * self._last_step * np.abs(derivative / scale).max()
        shifts = np.maximum(np.sqrt(EPSILON) * np.abs(x), np.clip(rounding, 1e-4, 1.0) * scale)
        # Moving away from zero keeps a state within the domain of a root or a logarithm.
        shifts = (x + np.copysign(shifts, x)) - x
        changes = np.array(
            [self._field(t, x + shifts * (self._groups == g)) for g in range(self._groups.max() + 1)]
        )
        changes -= derivative
        if self._pattern is None:
            return changes.T / shifts
        from scipy.sparse import csc_array

        rows, columns = self._pattern.coords
        entries = changes[self._groups[columns], rows] / shifts[columns]
        return csc_array((entries, (rows, columns)), shape=self._pattern.shape)

    def fastest_rate(self) -> float:
        """A bound on the size of the Jacobian's eigenvalues."""
        return float(abs(self._jacobian).sum(axis=1).max())


def _independent_columns(pattern: Any) -> np.ndarray:
    """A group for each column, such that none in a group share a row: Curtis, Powell and Reid's method."""
    overlaps = (pattern.T @ pattern).tocsr()
    groups = np.full(pattern.shape[1], -1)
    for column in range(groups.size):
        taken = set(groups[overlaps.indices[overlaps.indptr[column] : overlaps.indptr[column + 1]]].tolist())
        groups[column] = min(set(range(len(taken) + 1)) - taken)
    return groups
