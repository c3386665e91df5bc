"""A safeguard for any solver of a convex QP: a feasible incumbent, a ratio test and an exact line search."""

import contextlib

import numpy as np

from ...runtime.checks import Array
from ...runtime.errors import ArgumentError, Interrupted
from .._dense.kernel import DenseSolver
from .._dense.polyhedron import residual_multipliers
from .._iterative import require_convex_qp
from .._results import Solution, Trajectory
from .._solver import Limits, Method, Session, Solver
from .dense import safeguarded
from .operations import OPERATIONS
from .steps import WORK_ROWS, safeguard


class SafeguardedSession(Session):
    """The inner solver starts from the incumbent, and keeps its own multipliers from solve to solve."""

    def __init__(self, solver: "Safeguarded", size: int) -> None:
        super().__init__(solver, size)
        self._inner = solver.solver._session(size)
        self._work = np.zeros((WORK_ROWS, size))

    def _feasible(self, state: Array) -> Array:
        return np.concatenate([self.geometry.nearest(state[: self.size]), state[self.size :]])

    def _follow(self, state: Array, candidate: Array) -> Array:
        """The state after the inner solver has reached the state `candidate`."""
        x = state[: self.size].copy()
        if not np.isfinite(candidate.dot(candidate)):
            return state
        safeguard(*OPERATIONS, self, self.F(np.zeros(self.size)), x, candidate[: self.size], self._work)
        return np.concatenate([x, candidate[self.size :]])

    def _solve(self, state: Array, limits: Limits) -> Solution:
        state = self._feasible(state)
        try:
            found = self._inner.solve(state, self.geometry.p, limits)
        except Interrupted as stop:
            stop.result = self._guarded(state, stop.result)
            raise
        return self._guarded(state, found)

    def _guarded(self, state: Array, found: Solution) -> Solution:
        if found.status != "diverged":
            state = self._follow(state, self._inner.state(found))
        return self.solution(state, found.t, found.status, found.steps, found.evaluations)

    def trace(self, state: Array, times: Array, limits: Limits) -> Trajectory:
        if not isinstance(self.solver.solver, Method):
            raise ArgumentError(f"Safeguarded.trajectory: {self._inner.name} has no iterates. Call solve.")
        state = self._feasible(state)
        self._inner.move(self.geometry.p)
        try:
            path = self._inner.trace(state, times, limits)
        except Interrupted as stop:
            inner, stop.result = stop.result, None
            with contextlib.suppress(KeyboardInterrupt):
                stop.result = self._guarded_path(state, inner)
            raise
        return self._guarded_path(state, path)

    def _guarded_path(self, state: Array, path: Trajectory) -> Trajectory:
        states = np.column_stack([path.x, path.u, path.v]) if self.carries and path.t.size else path.x.copy()
        for row in states:
            row[:] = state = self._follow(state, row)
        return self.trajectory(path.t, states, path.status, path.steps, path.evaluations)


class _CarryingSession(SafeguardedSession):
    carries = True


class Safeguarded(Method):
    """Any solver of a convex QP, made safe: its answer is feasible, and costs no more than the start.

    The solver runs from the start, under the limits of `solve`. The start is then moved towards the point
    that the solver reached, sliding along the constraints that it meets, for as long as the cost falls. If
    that gains little, it moves no farther than the solver did in the direction of steepest descent. The
    status, the counts and any multipliers that the solver carries are its own. In a `trajectory`, each
    point is moved on from the one before. A start outside the set is first moved to the nearest point
    inside, which is a whole QP.

    Parameters
    ----------
    solver : Solver
        Any solver of a problem with a symmetric positive semidefinite `Affine` operator and linear
        constraints. `RecursiveFlow`, `PrimalDualFlow` and `ADMM` gain the most.

    Attributes
    ----------
    solver : Solver
        As given to the constructor.

    Examples
    --------
    >>> from safeflow import problems, solvers
    >>> admm = solvers.ADMM(problems.QP([[1]], [-3], problems.Box(0, 1)))
    >>> admm.solve(steps=1).violation > 0, Safeguarded(admm).solve(steps=1).x
    (True, array([1.]))
    """

    def __init__(self, solver: Solver) -> None:
        if not isinstance(solver, Solver):
            raise ArgumentError(
                f"Safeguarded: solver must be a solver, such as solvers.ADMM(problem); got {solver!r:.60}."
            )
        self._take(solver.problem, solver._qp)
        require_convex_qp(solver.problem, "Safeguarded")
        self.solver, self._counts_iterations = solver, solver._counts_iterations
        self._session_type = _CarryingSession if solver._session_type.carries else SafeguardedSession

    def _dense(self, limits: Limits) -> DenseSolver | None:
        # Two safeguards would share one incumbent in machine code.
        inner = None if isinstance(self.solver, Safeguarded) else self.solver._dense(limits)
        if not inner:
            return None
        multipliers = inner.multipliers if self._session_type.carries else residual_multipliers
        return inner._replace(solve=safeguarded(inner.solve), multipliers=multipliers)
