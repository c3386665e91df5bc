"""SciPy's implicit methods, behind the same `Stepper` as the explicit ones."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .checks import Array
from .runge_kutta import DEGREE, Stepper

METHODS = {"radau": "Radau", "bdf": "BDF"}

_NODES = (1 - np.cos(np.linspace(0, np.pi, DEGREE + 1))) / 2
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))


class StiffMethod:
    """Implicit steps of ``x' = field(t, x)`` from `t` to at most `t_stop`.

    `options` go to SciPy's class, and must include ``rtol``.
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
        self._solver = getattr(scipy.integrate, METHODS[method])(field, t, x.copy(), t_stop, **options)

    def step(self, s: Stepper) -> float | None:
        """Take one step, fill ``s.end`` and ``s.polynomial``, and return the new time; None on failure."""
        solver = self._solver
        start, x = solver.t, solver.y
        try:
            solver.step()
        except (ValueError, RuntimeError) as error:
            # SciPy's factorisations refuse a Jacobian that holds NaN, or is singular and sparse.
            if type(error) not in (ValueError, RuntimeError):
                raise
            return None
        if solver.status == "failed":
            return None
        values = solver.dense_output()(start + _NODES * (solver.t - start)).T
        s.polynomial[:] = _TO_POWERS @ (values - x)
        s.polynomial[0] = x
        s.end[:] = solver.y
        return float(solver.t)

    def fastest_rate(self) -> float:
        """A bound on the size of the Jacobian's eigenvalues."""
        return float(abs(self._solver.J).sum(axis=1).max())
