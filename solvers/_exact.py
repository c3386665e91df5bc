"""The exact solver."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from ..numerics import matrices
from ..numerics.qp.dense import QP_INFINITY
from ..problems import VI
from ..problems._kkt import solve_kkt
from ..runtime.checks import Array
from ..runtime.errors import Interrupted, SolverError
from ._results import Solution
from ._solver import Limits, Session, Solver


class NoSolutionError(SolverError):
    """The set is not empty, yet no solution was found."""


class ExactSession(Session):
    def __init__(self, solver: Any, size: int) -> None:
        super().__init__(solver, size)
        self.geometry.metric = None  # a flow's metric does not change its limit

    @cached_property
    def _scaled(self) -> tuple[Array, float, Array, np.ndarray, Array] | None:
        """The problem as DAQP wants it, with entries of about 1; None if it is not one for DAQP."""
        affine, region = self.problem._affine, self.geometry.region
        if not affine or region.curves or self.solver._qp == "osqp":
            return None
        sparse = matrices.is_sparse(affine.M) or matrices.is_sparse(region.linear.A)
        if (sparse and self.size > matrices.DENSE_LIMIT and self.solver._qp == "auto") or affine._mu <= 0:
            return None
        gain, norms = matrices.largest(affine.M), matrices.row_norms(region.linear.A)
        kept = np.flatnonzero(norms)
        return (
            matrices.dense(affine.M) / gain,
            gain,
            matrices.dense(region.linear.A)[kept] / norms[kept, None],
            kept,
            norms[kept],
        )

    def _by_daqp(self) -> Array | None:
        if self._scaled is None:
            return None
        import daqp

        M, gain, A, kept, norms = self._scaled
        geometry = self.geometry
        q, right = self.F(np.zeros(self.size)) / gain, geometry.right[kept] / norms
        lower = np.concatenate([geometry.region.lower, np.where(kept < geometry.equalities, right, -np.inf)])
        upper = np.concatenate([geometry.region.upper, right])
        unit = max(matrices.largest(q), lower.max(), -upper.min()) or 1.0
        x, _, flag, _ = daqp.solve(
            M.copy(),
            q / unit,
            A,
            np.minimum(upper / unit, QP_INFINITY),
            np.maximum(lower / unit, -QP_INFINITY),
            is_avi=not self.solver.problem._affine._symmetric,
            primal_tol=1e-12,
            # DAQP takes a smaller pivot for zero, and then solves a regularised problem instead.
            zero_tol=min(1e-11, 1e-3 * self.solver.problem._affine._mu / gain),
            iter_limit=1000 + 10 * lower.size,
        )
        if flag < 1 or not np.isfinite(x).all():
            return None
        x = x * unit
        geometry.restore(x)
        accurate = geometry.residual(x, self.F(x) / gain) <= 1e-12 * (matrices.largest(x) + unit)
        return x if accurate else None

    def _solve(self, state: Array, limits: Limits) -> Solution:
        x, calls = state.copy(), 0

        def counted(point: Array) -> Array:
            nonlocal calls
            calls += 1
            return self.F(point)

        try:
            direct = self._by_daqp()
            if direct is not None:
                return self.solution(direct, math.inf, "converged", 1, 1)
            self.geometry.restore(x)
            best, solved = solve_kkt(
                self.geometry, counted, lambda x: self.problem._slope(x, self.geometry.p), x
            )
        except KeyboardInterrupt:
            raise Interrupted(
                "Exact was interrupted.", self.solution(x, 0, "interrupted", 0, calls)
            ) from None
        if not solved:
            residual = self.geometry.residual(best, self.defined(best))
            raise NoSolutionError(
                f"Exact found no solution; the best residual was {residual:.3g}. The problem may be "
                "unbounded or badly scaled, or F not smooth or not monotone. Bound the set, scale the "
                "unknowns to about 1, give derivatives, or follow SafeFlow to a local solution."
            )
        return self.solution(best, math.inf, "converged", 1, calls)


class Exact(Solver):
    """The solution itself, to rounding: the standard against which to judge a truncated solve.

    A strongly monotone affine problem on a polyhedron goes to DAQP's active-set method. Any other goes
    to an interior-point method that ends with Newton steps on the active constraints, and that keeps sparse
    problems sparse. It takes no budget, and ignores the limits of `solve`. If it finds no solution, because
    there is none or F is not monotone, it raises `SolverError`.

    Parameters
    ----------
    problem : VI
        What to solve.
    qp : {"auto", "daqp", "osqp"}
        The QP back end, as in `SafeFlow`.

    Examples
    --------
    >>> from safeflow.problems import VI, Affine, Simplex, Product
    >>> pennies = [[0, 0, 1, -1], [0, 0, -1, 1], [-1, 1, 0, 0], [1, -1, 0, 0]]
    >>> game = VI(Affine(pennies), Product(Simplex(2), Simplex(2)))
    >>> Exact(game).solve([1, 0, 0, 1]).x.round(9)
    array([0.5, 0.5, 0.5, 0.5])
    """

    _session_type = ExactSession

    def __init__(self, problem: VI, *, qp: str = "auto") -> None:
        self._take(problem, qp)
