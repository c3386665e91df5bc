"""Projection onto a polyhedron by DAQP's dual active-set method: the QP that the flows solve."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...runtime.checks import Array
from ...runtime.errors import InfeasibleError, SolverError
from .. import matrices
from ..matrices import Matrix
from .emptiness import is_empty, proves_empty
from .program import QP_INFINITY, solve_convex

TOLERANCE = 1e-12
"""How far a solution may break a row, in units of the data."""

Method = Callable[[Matrix, Array, Array, Array], tuple[Array, Array] | None]
"""From A, the lower and upper sides and z: the nearest point and its multipliers, or None on failure."""

_CONTRADICTION = "The constraints contradict each other."


class Projection:
    """Minimise ``|x - z|`` subject to ``lower <= (x, Ax) <= upper``, repeatedly, with a warm DAQP model.

    DAQP keeps its active set and factorisation from one call to the next. Its tolerances are absolute, so it
    is given rows of length 1 and data of size about 1. This object belongs to one run.
    """

    def __init__(self, A: Matrix) -> None:
        self._size = A.shape[1]
        self._unit, self._unit_array = 1.0, np.array(1.0)  # NumPy would convert a float at each use
        self._duals = np.zeros(sum(A.shape))
        self._model: Any = None
        self.set_rows(A)

    def set_rows(self, A: Matrix) -> None:
        """Replace the matrix by one of the same shape. Call `set_bounds` next."""
        norms = matrices.row_norms(A)
        self._zero_rows = self._size + np.flatnonzero(norms == 0)
        factors = 1 / np.where(norms == 0, 1.0, norms)
        self._factors = np.concatenate([np.ones(self._size), factors])
        self._A = self._stored(matrices.scale_rows(A, factors))
        self._model = None

    def _stored(self, A: Matrix) -> Matrix:
        return matrices.dense(A)

    def set_bounds(
        self, lower: Array, upper: Array, slack: Array | None = None, base: Array | None = None
    ) -> None:
        """Set the bounds on ``(x, Ax)``. Sides that contradict each other by up to `slack` are rounding.

        Give `base` if x is a small correction to that point.
        """
        self._base = base
        self._lower, self._upper = lower * self._factors, upper * self._factors
        self._slack = None if slack is None else slack * self._factors
        self._contradiction = 0.0
        if self._zero_rows.size:
            zero = self._zero_rows
            excess = np.maximum(lower[zero], -upper[zero]) - (0.0 if slack is None else slack[zero])
            self._contradiction = excess.max()
            self._lower[zero], self._upper[zero] = -np.inf, np.inf
        self._offset = float(max(self._lower.max(), -self._upper.min(), 1e-150))
        self._bounds_changed = True

    def __call__(self, z: Array, scale: float = 0.0, careful: bool = False) -> Array:
        """The nearest point, or NaN if `z` or the sides hold any.

        `scale` is the size of the numbers from which the sides were computed. `careful` skips the warm
        solver in favour of a slower and more accurate one.
        """
        size = math.sqrt(z.dot(z)) + self._offset + scale
        if not size < math.inf:
            return np.full(self._size, np.nan)
        if self._contradiction and self._contradiction > TOLERANCE * max(size, 1.0):
            raise InfeasibleError("A constraint whose row is zero cannot hold.")
        if not self._A.shape[0]:
            x = np.minimum(np.maximum(z, self._lower), self._upper)
            self._duals = z - x
            return x
        if not 0.5 * self._unit <= size <= 8 * self._unit:
            unit = 2.0 ** math.floor(math.log2(size))
            self._duals = self._duals * (self._unit / unit)
            self._unit, self._unit_array, self._bounds_changed = unit, np.array(unit), True
        if self._unit == 1.0:
            return self._solve(z, careful)
        return self._solve(z / self._unit_array, careful) * self._unit_array

    def multipliers(self) -> Array:
        """For the last call, y with ``z - x = (I, A')y``: positive at an upper side, negative at a lower."""
        return self._duals * self._factors * self._unit

    def _sides(self, widened: float = 0.0) -> tuple[Array, Array]:
        lower, upper = self._lower / self._unit, self._upper / self._unit
        if widened:
            slack = TOLERANCE if self._slack is None else self._slack / self._unit
            lower, upper = lower - widened * slack, upper + widened * slack
        return np.maximum(lower, -QP_INFINITY), np.minimum(upper, QP_INFINITY)

    def _solve(self, z: Array, careful: bool) -> Array:
        x = None if careful else self._warm(z)
        if x is None:
            self._model = None
            x = self._last_resort(z)
        return x

    def _slow_methods(self) -> list[Method]:
        return [least_distance, self._by_piqp]

    def _by_piqp(self, A: Matrix, lower: Array, upper: Array, z: Array) -> tuple[Array, Array] | None:
        """The nearest point and its multipliers by PIQP's interior-point method, or None if that fails."""
        identity = matrices.diagonal(np.ones(z.size), True)
        bases: list[Array] = [np.zeros(z.size)]
        if self._base is not None and self._base.any():
            # On the scale of a small correction most sides are far away, which PIQP handles badly. So it
            # first solves for the corrected point.
            bases.insert(0, self._base / self._unit)
        for base in bases:
            shift = np.concatenate([base, A @ base])
            if found := solve_convex(identity, -z - base, A, lower + shift, upper + shift):
                return found.x - base, found.y
        return None

    def _last_resort(self, z: Array) -> Array:
        """Try slower methods, on sides that are widened in case they contradict each other by rounding."""
        for method in self._slow_methods():
            for widened in (1e-2 if method is least_distance else 0.0, 1.0):
                try:
                    found = method(self._A, *self._sides(widened), z)
                except InfeasibleError:
                    if widened == 1.0:
                        raise
                    continue
                if found:
                    x, self._duals = found
                    return x
        raise self._failure()

    def _failure(self) -> SolverError:
        """The error for when no method has found a point."""
        if is_empty(self._A, *self._sides(widened=1.0)):
            return InfeasibleError(_CONTRADICTION)
        return SolverError(
            "No point of the set was found, yet it could not be shown to be empty. Loosen constraints that "
            "nearly contradict each other, or choose units in which the unknowns are of like size."
        )

    def _warm(self, z: Array) -> Array | None:
        self._cost = -z  # DAQP keeps pointers into this, the rows and the sides
        if self._model is None:
            import daqp

            self._model = daqp.Model()
            # DAQP takes an interval narrower than zero_tol for an equality, at either end.
            self._model.settings = {"primal_tol": TOLERANCE, "zero_tol": 1e-30}
            self._given = lower, upper = self._sides()
            self._rows = matrices.dense(self._A)
            flag, _ = self._model.setup(np.eye(z.size), self._cost, self._rows, upper, lower)
        elif self._bounds_changed:
            self._given = lower, upper = self._sides()
            flag = self._model.update(f=self._cost, bupper=upper, blower=lower)
        else:
            flag = self._model.update(f=self._cost)
        self._bounds_changed = False
        if flag < 0:
            return None
        x, cost, flag, info = self._model.solve()
        if flag != 1 or not math.isfinite(cost):
            return None
        self._duals = info["lam"]
        return x


def least_distance(A: Matrix, lower: Array, upper: Array, z: Array) -> tuple[Array, Array] | None:
    """The nearest point and its multipliers, by Lawson and Hanson's reduction to non-negative least squares.

    DAQP works with the normal equations, and can call nearly dependent rows contradictory. This method uses
    orthogonal factors. It raises `InfeasibleError` if it proves the set empty, and gives None if it fails.
    """
    from scipy.optimize import nnls

    rows = np.vstack([np.eye(z.size), matrices.dense(A)])
    above, below = np.flatnonzero(upper < QP_INFINITY), np.flatnonzero(lower > -QP_INFINITY)
    normals = np.vstack([rows[above], -rows[below]])
    excess = normals @ z - np.concatenate([upper[above], -lower[below]])

    def signed(weights: Array) -> Array:
        duals = np.zeros(len(rows))
        duals[above] += weights[: above.size]
        duals[below] -= weights[above.size :]
        return duals

    distance = excess.max(initial=0.0)
    if distance <= 0:
        return z.copy(), np.zeros(len(rows))
    target = np.append(np.zeros(z.size), 1.0)
    # The reduction loses digits when the set is much farther than `distance`, so that is revised.
    for _ in range(3):
        system = np.vstack([normals.T, np.maximum(excess / distance, -QP_INFINITY)])
        lengths = np.linalg.norm(system, axis=0) + 1e-300
        try:
            weights, gap = nnls(system / lengths, target, maxiter=30 * len(excess) + 100)
        except RuntimeError:  # the limit on iterations
            break
        if gap < 1e-11:
            if proves_empty(A, lower, upper, signed(weights / lengths)[z.size :]):
                raise InfeasibleError(_CONTRADICTION)
            break
        if gap < 1e-2:
            distance /= gap
            continue
        weights *= distance / (lengths * gap**2)
        x = z - normals.T @ weights
        if (normals @ (x - z) + excess).max() > 1e-6 * distance + TOLERANCE:
            break
        return x, signed(weights)
    return None
