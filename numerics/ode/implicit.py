"""SciPy's implicit methods, behind the same `Stepper` as the explicit ones."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ...runtime.checks import Array
from .runge_kutta import DEGREE, Stepper

METHODS = {"radau": "Radau", "bdf": "BDF"}

_NODES = (1 - np.cos(np.linspace(0, np.pi, DEGREE + 1))) / 2
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))

# The fractions of a step at which Radau's polynomial strays farthest, and the weights of its value and slope.
_PROBES = np.array([0.4, 0.86])
_VALUES = np.vander(_PROBES, DEGREE + 1, increasing=True)
_DERIVATIVES = np.roll(_VALUES, 1, axis=1) * np.arange(DEGREE + 1)
_LEEWAY = 5.0


class StiffMethod:
    """Implicit steps of ``x' = field(t, x)`` from `t` to at most `t_stop`.

    SciPy controls the error only at the ends of a step. A fast lag is right there however long the step is,
    so the polynomial between them is checked here. `options` go to SciPy's class, and must include ``rtol``
    and ``atol``.
    """

    def __init__(
        self,
        method: str,
        field: Callable[[float, Array], Array],
        t: float,
        x: Array,
        t_stop: float,
        **options: Any,
    ) -> None:
        import scipy.integrate

        options["rtol"] = max(options["rtol"], 100 * np.finfo(float).eps)
        kind = getattr(scipy.integrate, METHODS[method])
        self._start = functools.partial(kind, field, t_bound=t_stop, **options)
        self._field, self._longest = field, options.get("max_step", np.inf)
        self._solver = self._start(t, x.copy())
        self._factored: tuple[Any, float, Any] = None, 0.0, None

    def step(self, s: Stepper) -> float | None:
        """Take one step, fill ``s.end`` and ``s.polynomial``, and return the new time; None on failure."""
        start, x = self._solver.t, self._solver.y
        while True:
            solver = self._solver
            try:
                solver.step()
                if solver.status == "failed":
                    return None
                h = solver.t - start
                values = solver.dense_output()(start + _NODES * h).T
                s.polynomial[:] = _TO_POWERS @ (values - x)
                s.polynomial[0] = x
                error = self._error_within(s.polynomial, start, h)
            except (ValueError, RuntimeError) as failure:
                # SciPy's factorisations refuse a Jacobian that holds NaN, or is singular and sparse.
                if type(failure) not in (ValueError, RuntimeError):
                    raise
                return None
            suitable = h * max(0.1, max(error, 1e-12) ** -0.25)
            if error <= _LEEWAY or suitable < 1e-13 * abs(start):
                break
            self._solver = self._start(start, x, first_step=suitable)
        solver.max_step = min(max(suitable, 1e-13 * abs(solver.t)), self._longest)
        s.end[:] = solver.y
        return float(solver.t)

    def _error_within(self, polynomial: Array, start: float, h: float) -> float:
        """How far the polynomial is from the solution, in units of the tolerance.

        Its defect in the differential equation acts for about a quarter of the step, or until the dynamics
        absorb it.
        """
        solver, points = self._solver, _VALUES @ polynomial
        derivatives = [self._field(start + at * h, x) for at, x in zip(_PROBES, points, strict=True)]
        defects = _DERIVATIVES @ polynomial / h - derivatives
        scale = solver.atol + solver.rtol * np.maximum(np.abs(polynomial[0]), np.abs(solver.y))
        if not np.isfinite(defects).all():
            return 0.0
        jacobian, length, factors = self._factored
        if jacobian is not solver.J or not 0.5 < h / length < 2:
            factors = solver.lu(4 / h * solver.I - solver.J)
            self._factored = solver.J, h, factors
        return float(np.nan_to_num(np.abs(solver.solve_lu(factors, defects.T).T) / scale).max())

    def fastest_rate(self) -> float:
        """A bound on the size of the Jacobian's eigenvalues."""
        return float(abs(self._solver.J).sum(axis=1).max())
