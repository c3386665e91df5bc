"""The quadratic program of one step, solved by DAQP's dual active-set method."""

import math

import numpy as np

from ...runtime.checks import Array
from ...runtime.errors import SolverError
from ..qp.dense import QP_INFINITY, TOLERANCE, Projection


class Subproblem:
    """Minimise ``d'Hd/2 + f'd`` with bounds on d and ``Ad <= right``, or ``= right`` where `equal`.

    DAQP's tolerances are absolute, so it is given a Hessian with a unit diagonal and rows of length 1.
    The last `slacks` variables are expected to stay at a lower bound of 0.
    """

    def __init__(self, H: Array, f: Array, A: Array, equal: np.ndarray, slacks: int = 0) -> None:
        self._slacks = slacks
        self._roots = roots = np.sqrt(H.diagonal())
        self._H, self._f, A = H / roots / roots[:, None], f / roots, A / roots
        norms = np.sqrt(np.einsum("ij,ij->i", A, A))
        # A row of zeros gets a huge side, of the sign that says whether it holds.
        norms += 1e-150
        self._A, self._equal = A / norms[:, None], equal
        self._factors = np.concatenate([roots, 1 / norms])

    def solve(self, lower: Array, upper: Array, right: Array) -> tuple[Array, Array] | None:
        """The step, and the signed multipliers of the bounds and then the rows. None if there is no step."""
        lower = np.concatenate([lower, np.where(self._equal, right, -np.inf)]) * self._factors
        upper = np.concatenate([upper, right]) * self._factors
        distance = max(lower.max(), -upper.min())
        if distance > 1e100:
            return None
        unit = max(math.sqrt(self._f.dot(self._f)), distance) or 1.0
        f, lower, upper = self._f / unit, np.maximum(lower / unit, -QP_INFINITY), upper / unit
        np.minimum(upper, QP_INFINITY, out=upper)
        found = self._without_idle_slacks(f, lower, upper) or _by_daqp(self._H, f, self._A, lower, upper)
        try:
            d, duals = found or self._by_projection(f, lower, upper)
        except SolverError:
            return None
        return d * unit / self._roots, duals * unit * self._factors

    def _without_idle_slacks(self, f: Array, lower: Array, upper: Array) -> tuple[Array, Array] | None:
        """Solve a far smaller QP without the slacks at 0, and bring in those that turn out to matter."""
        if not self._slacks:
            return None
        n, kept = f.size, np.ones(lower.size, bool)
        kept[n - self._slacks : n] = lower[n - self._slacks : n] != 0
        while not kept.all():
            free, d, duals = kept[:n], np.zeros(n), np.zeros(kept.size)
            found = _by_daqp(self._H[free][:, free], f[free], self._A[:, free], lower[kept], upper[kept])
            if not found:
                break
            d[free], duals[kept] = found
            reduced_costs = self._H @ d + f + duals[n:] @ self._A
            duals[:n] = np.where(free, duals[:n], -reduced_costs)
            if (reduced_costs[~free] >= 0).all():
                return d, duals
            kept[:n] |= reduced_costs < 0
        return None

    def _by_projection(self, f: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Slower, but not misled by rows that are nearly dependent."""
        values, vectors = np.linalg.eigh(self._H)
        T, free = vectors / np.sqrt(np.maximum(values, 1e-14)), np.full(f.size, np.inf)
        projection = Projection(np.vstack([T, self._A @ T]))
        projection.set_bounds(np.concatenate([-free, lower]), np.concatenate([free, upper]))
        return T @ projection(-f @ T, careful=True), projection.multipliers()[f.size :]


def _by_daqp(H: Array, f: Array, A: Array, lower: Array, upper: Array) -> tuple[Array, Array] | None:
    import daqp

    H, A = np.ascontiguousarray(H), np.ascontiguousarray(A)  # DAQP silently misreads any other layout
    d, cost, flag, info = daqp.solve(H, f, A, upper, lower, primal_tol=TOLERANCE, zero_tol=1e-15)
    return (d, info["lam"]) if flag == 1 and math.isfinite(cost) else None
