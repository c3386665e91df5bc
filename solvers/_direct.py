"""The direct solve of an affine problem on a polyhedron, by DAQP's active-set method or by PIQP."""

from functools import cached_property

import numpy as np

from ..numerics import matrices
from ..numerics.qp.least_squares import solve_least_squares
from ..numerics.qp.program import KKTPoint, ScaledProgram, solve_convex
from ..problems import Affine
from ..problems._geometry import Geometry
from ..runtime.checks import Array


class DirectSolver:
    """Solves for one operator and one set, at the parameter that the `geometry` is at."""

    def __init__(self, affine: Affine, geometry: Geometry, qp: str) -> None:
        self._affine, self._geometry, self._qp = affine, geometry, qp

    @cached_property
    def _dense(self) -> ScaledProgram | None:
        """The problem for DAQP, which needs it dense and strongly monotone, and M accurate."""
        M, A = self._affine.M, self._geometry.region.linear.A
        large = (matrices.is_sparse(M) or matrices.is_sparse(A)) and M.shape[0] > matrices.DENSE_LIMIT
        if not (self._qp == "daqp" or (self._qp == "auto" and not large)) or self._affine._mu <= 0:
            return None
        if self._affine._root is not None and matrices.least_eigenvalue(self._affine._scaled) < 1e-9:
            return None
        return ScaledProgram(matrices.dense(M), matrices.dense(A), self._affine._scales)

    def solve(self, start: Array) -> KKTPoint | None:
        """The solution, or None if no method applies or succeeds. An empty set may raise an error."""
        geometry, affine = self._geometry, self._affine
        region, q = geometry.region, affine._offset(geometry.p)
        lower, upper = geometry.bounds(region.lower, region.upper, geometry.right)
        found = self._dense.solve(q, lower, upper, "daqp") if self._dense else None
        if self._dense and not found:
            # The usual cause is an empty set, which this reports sooner than PIQP would.
            geometry.refuse_if_empty(np.zeros(q.size))
        if not found and affine._root is not None and geometry.p is not None:
            L, b = affine._root[:, : q.size], affine._root[:, q.size :] @ np.append(geometry.p, 1.0)
            found = solve_least_squares(L, b, region.linear.A, lower, upper, geometry.nearest(start))
        if not found and affine._convex:
            found = solve_convex(affine.M, q, region.linear.A, lower, upper)
        return found
