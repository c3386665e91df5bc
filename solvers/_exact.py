"""The exact solver."""

import contextlib
import math
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..numerics.qp.program import KKTPoint
from ..numerics.qp.scaling import power_of_two, scale_both_sides
from ..numerics.vectors import norm
from ..problems import VI, Minimization, NonlinearMPC
from ..problems._kkt import Operator, solve_kkt
from ..runtime.checks import Array
from ..runtime.errors import Interrupted, SolverError
from ._dense.arrays import Constants, suits_machine_code
from ._dense.exact import exact_constants, exact_multipliers, solve_exactly
from ._dense.kernel import DenseSolver
from ._direct import DirectSolver
from ._local_minimum import lower_neighbour
from ._nonlinear.ipopt import IpoptSession
from ._nonlinear.shortcut import LocalSearchSession
from ._nonlinear.sqp import SQPSession
from ._results import Solution
from ._solver import Limits, Session, Solver


class NoSolutionError(SolverError):
    """The set is not empty, yet no solution was found."""


class ExactSession(LocalSearchSession):
    def __init__(self, solver: Any, size: int) -> None:
        super().__init__(solver, size)
        self.geometry.metric = None  # a flow's metric does not change its limit

    def default_start(self, p: Array | None) -> Array:
        # The direct solve needs no start, and finding one can cost as much as that solve.
        return np.zeros(self.size) if self._direct else super().default_start(p)

    @cached_property
    def _direct(self) -> DirectSolver | None:
        affine = self.problem._affine
        polyhedral = not self.geometry.region.curves
        return DirectSolver(affine, self.geometry, self.solver._qp) if affine and polyhedral else None

    def _from_kkt_point(self, point: KKTPoint) -> Solution:
        """The result, without the projection by which `solution` finds the multipliers and the residual."""
        geometry, x, y = self.geometry, point.x, point.y
        geometry.restore(x)
        # x is the projection of x - F + r, so |r| bounds the natural residual. Both are rounding error here.
        r = self.F(x) + y[: self.size] + y[self.size :] @ geometry.region.linear.A
        return Solution(
            x, *geometry.split(y), math.inf, "converged", geometry.violation(x), norm(r), 1, 1, 0.0
        )

    def _by_newton(self, F: Operator, x: Array, scales: Array | None) -> tuple[Array, bool]:
        """`solve_kkt` from `x`, for the unknowns ``x / scales`` if those are given."""
        geometry = self.geometry
        jacobian = partial(self.problem._slope, p=geometry.p)
        if scales is None:
            geometry.restore(x)
            return solve_kkt(geometry, F, jacobian, x)
        scaled, start = geometry.scaled(scales), x / scales
        scaled.restore(start)
        best, solved = solve_kkt(
            scaled,
            lambda y: scales * F(scales * y),
            lambda y: scale_both_sides(jacobian(scales * y), scales),
            start,
        )
        best = scales * best
        geometry.restore(best)
        return best, solved

    def _stationary_point(self, F: Operator, x: Array) -> tuple[Array, bool]:
        """The best point found from `x`, in units that suit the problem, and whether it is a solution."""
        best, solved = self._by_newton(F, x, self.natural_scales())
        if self.problem._affine:
            return best, solved
        # Only now does the Jacobian of a function show whether mixed units may have hidden an error.
        slopes = np.abs(self.problem._slope(best, self.geometry.p).diagonal())
        if 0 < 1e6 * slopes.min() < slopes.max() < np.inf:
            with contextlib.suppress(SolverError):
                refined, agrees = self._by_newton(F, best, power_of_two(slopes**-0.5))
                if agrees:
                    return refined, True
        return best, solved

    def _local_minimum(self, F: Operator, x: Array) -> tuple[Array, str]:
        """Go on downhill from a stationary point of a cost, if it is no minimum. Also gives the status."""
        problem, geometry = self.problem, self.geometry
        assert isinstance(problem, Minimization)

        def cost(point: Array) -> float:
            return problem._cost.vector(geometry.p, point, size=1).item()

        solved = True
        for _ in range(self.size + 10):
            lower = lower_neighbour(cost, geometry, x)
            if lower is None:
                return x, "converged" if solved else "not_converging"
            x, solved = self._stationary_point(F, lower.copy())
            if not cost(x) <= cost(lower):
                x, solved = lower, False
        return x, "not_converging"

    def _solve(self, state: Array, limits: Limits) -> Solution:
        x, calls = state.copy(), 0

        def counted(point: Array) -> Array:
            nonlocal calls
            calls += 1
            return self.F(point)

        try:
            if self._direct and (point := self._direct.solve(x)):
                return self._from_kkt_point(point)
            quick, status = self.by_newton_steps(SQPSession, x), "converged"
            best, solved = (quick.x, True) if quick else self._stationary_point(counted, x)
            calls += quick.evaluations if quick else 0
            if solved and isinstance(self.problem, Minimization):
                best, status = self._local_minimum(counted, best)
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
        return self.solution(best, math.inf, status, 1, calls)


class Exact(Solver):
    """The solution itself, to rounding: the standard against which to judge a truncated solve.

    A strongly monotone affine problem on a polyhedron goes to DAQP's active-set method, and a convex QP
    that is large and sparse, or not strictly convex, to PIQP. Any other goes to an interior-point method that
    keeps sparse problems sparse. Each ends with Newton steps on the active constraints. The unknowns of an
    affine problem are scaled first, so their units do not matter. A `NonlinearMPC` goes to IPOPT, or to `SQP`
    if one of its functions could not be traced, and its solution is a local one.

    It takes no budget, and ignores the limits of `solve`. If it finds no solution, because
    there is none or F is not monotone, it raises `SolverError`.

    Parameters
    ----------
    problem : VI
        What to solve.
    qp : {"auto", "daqp", "osqp", "piqp"}
        The QP back end, as in `SafeFlow`. "daqp" solves a sparse problem as a dense one, and the last two
        send every convex QP to PIQP.

    Examples
    --------
    >>> from safeflow.problems import VI, Minimization, Affine, Simplex, Product
    >>> pennies = [[0, 0, 1, -1], [0, 0, -1, 1], [-1, 1, 0, 0], [1, -1, 0, 0]]
    >>> game = VI(Affine(pennies), Product(Simplex(2), Simplex(2)))
    >>> Exact(game).solve([1, 0, 0, 1]).x.round(9)
    array([0.5, 0.5, 0.5, 0.5])
    """

    _session_type: type[Session] = ExactSession

    def __init__(self, problem: VI, *, qp: str = "auto") -> None:
        self._take(problem, qp)
        if isinstance(problem, NonlinearMPC):
            self._session_type = IpoptSession

    def _dense(self, limits: Limits) -> DenseSolver | None:
        suits = suits_machine_code(self.problem, self._qp)
        return DenseSolver(solve_exactly, exact_multipliers, self) if suits else None

    @cached_property
    def _dense_data(self) -> Constants | None:
        return exact_constants(self.problem)
