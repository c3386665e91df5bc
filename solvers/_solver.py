"""What all solvers share: a constant `Solver` that checks arguments, and a `Session` that does the work."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..numerics import matrices
from ..numerics.finite_differences import UNDEFINED
from ..numerics.qp.scaling import geometric_scales, scale_both_sides
from ..problems import VI
from ..problems._geometry import BACK_ENDS, Geometry
from ..problems._sets import checked_parameter
from ..runtime import checks
from ..runtime.checks import Array
from ..runtime.errors import ArgumentError, SolverError
from ..runtime.signatures import Recipe, strict
from ._results import Solution, Trajectory

RTOL, ATOL = 1e-7, 1e-8


class Limits(NamedTuple):
    """When to stop, and how accurately to integrate. The defaults mean: go on to the solution."""

    t_f: float = math.inf
    steps: float = math.inf
    residual: float = 0.0
    deadline: float = math.inf
    rtol: float = RTOL
    atol: float = ATOL

    @property
    def endless(self) -> bool:
        """Whether nothing but the iterates themselves will end the solve."""
        return self.t_f == self.steps == self.deadline == math.inf


class Progress:
    """Tells when an endless solve is not getting anywhere.

    It compares the mean speed over windows of steps that double in length. Converging, however slowly at
    first, the speed falls from one to the next; circling, it does not.
    """

    def __init__(self, size: int, most: float = 2e5) -> None:
        self.checkpoint = 1000 + 2 * size
        self._most = most + 200 * size
        self._speed = math.inf
        self._path = self._time = 0.0

    def stalled(self, path: float, time: float) -> bool:
        """Call at `checkpoint` steps, with the distance travelled and the time taken since the start."""
        speed = (path - self._path) / max(time - self._time, 1e-300)
        stalled = speed >= 0.9 * self._speed or self.checkpoint > self._most
        # The first window holds the transient, so it is not compared with.
        self._speed = speed if self._time else math.inf
        self._path, self._time = path, time
        self.checkpoint *= 2
        return stalled


class Session:
    """One run's use of a solver: warm QP models, and no checks on arguments. Not for sharing between threads.

    The *state* is all that a warm start needs, as one vector: x, then u and v if the solver `carries` them.
    """

    carries = False

    def __init__(self, solver: Any, size: int) -> None:
        self.solver, self.size = solver, size
        self.problem: VI = solver.problem
        self.geometry = Geometry(self.problem._region(size), solver._qp, solver._metric)
        self.name = type(solver).__name__
        self.dense_work: dict[Any, Any] = {}

    def move(self, p: Array | None) -> None:
        """Set the parameter."""
        self.geometry.move(p)
        self.F = self.problem._operator(p)

    def nearest(self, x: Array, p: Array | None) -> Array:
        """The point of the set nearest to `x`."""
        self.move(p)
        with np.errstate(all="ignore"):
            return self.geometry.nearest(x)

    def default_start(self, p: Array | None) -> Array:
        """Where to start if the user does not say."""
        return self.nearest(np.zeros(self.size), p)

    def counts(self, x: Array, p: Array | None) -> tuple[int, int]:
        """The lengths of u and v."""
        self.move(p)
        with np.errstate(all="ignore"):
            g, h = self.geometry.constraints(x)
        return g.size, h.size

    def start(self, x: Array, p: Array | None) -> Array:
        """The state of a cold start from `x`."""
        return np.concatenate([x, np.zeros(sum(self.counts(x, p)))]) if self.carries else x.copy()

    def controller_start(self, x: Array, p: Array | None) -> Array:
        """`start`, with room for anything else that a controller keeps from tick to tick."""
        return self.start(x, p)

    def state(self, solution: Solution) -> Array:
        """The state from which to go on."""
        return np.concatenate([solution.x, solution.u, solution.v]) if self.carries else solution.x.copy()

    def shifted(self, carried: Array, positions: np.ndarray | slice) -> Array:
        """What the state holds after x, one stage later. Multipliers come from these `positions`."""
        return carried[positions]

    def solve(self, state: Array, p: Array | None, limits: Limits) -> Solution:
        """Solve from `state`, which is left as it is. An empty set raises `InfeasibleError`."""
        self.move(p)
        with np.errstate(all="ignore"):
            if dense := self.dense(limits):
                return dense.run(self, state, limits, None, lambda: self._solve(state, limits))
            return self._solve(state, limits)

    def dense(self, limits: Limits) -> Any:
        """The `DenseSolver` that may do this solve in machine code, if there is one."""
        return self.solver._dense(limits)

    def _solve(self, state: Array, limits: Limits) -> Solution:
        raise NotImplementedError

    def trace(self, state: Array, times: Array, limits: Limits) -> Trajectory:
        """The iterates at the sorted `times`. Call `move` first."""
        raise NotImplementedError

    def defined(self, x: Array) -> Array:
        """F(x), which must be finite."""
        F = self.F(x)
        if not np.isfinite(F).all():
            raise SolverError(
                f"{self.name}: F is not finite at x = {np.array2string(x, precision=6, threshold=12)}. "
                "Start where F is defined, and constrain x to stay there."
            )
        return F

    def multipliers(self, state: Array, F: Array) -> tuple[Array, Array]:
        """u and v at this state."""
        if not self.carries:
            return self.geometry.multipliers(state, F)
        split = state.size - self.geometry.equalities
        return state[self.size : split].copy(), state[split:].copy()

    def describe(self, state: Array) -> tuple[Array, Array, float, float]:
        """u, v, the violation and the residual."""
        x = state[: self.size]
        F = self.F(x)
        return *self.multipliers(state, F), self.geometry.violation(x), self.geometry.residual(x, F)

    def solution(
        self, state: Array, t: float, status: str, steps: float, evaluations: float, correction: float = 0.0
    ) -> Solution:
        """The result of a solve that ended at `state`."""
        u, v, violation, residual = self.describe(state)
        x = state[: self.size].copy()
        return Solution(
            x, u, v, float(t), status, violation, residual, int(steps), int(evaluations), correction
        )

    def last_iterate(self, state: Array, t: float, steps: float, evaluations: float) -> Solution:
        """The result that an error carries. What the same fault keeps from being computed is NaN."""
        try:
            return self.solution(state, t, "failed", steps, evaluations)
        except (SolverError, *UNDEFINED):
            x = state[: self.size].copy()
            u, v = (np.full(count, np.nan) for count in self.counts(x, self.geometry.p))
            violation = self.geometry.violation(x)
            return Solution(
                x, u, v, float(t), "failed", violation, math.nan, int(steps), int(evaluations), 0.0
            )

    def trajectory(
        self, t: Array, states: Array, status: str, steps: float, evaluations: float, correction: float = 0.0
    ) -> Trajectory:
        """The result of a run that passed through `states`."""
        details = functools.partial(_describe_each, self.solver, self.size, self.geometry.p, states)
        x = states[:, : self.size].copy()
        return Trajectory(t, x, status, int(steps), int(evaluations), correction, details)

    def natural_scales(self) -> Array | None:
        """Units in which the unknowns are alike. None if they are alike already, or F is not affine."""
        affine, geometry = self.problem._affine, self.geometry
        if not affine:
            return None
        region, scales = geometry.region, affine._scales
        if not affine.M.diagonal().all():
            sides = geometry.bounds(region.lower, region.upper, geometry.right)
            scales = geometric_scales(affine.M, affine._offset(geometry.p), region.linear.A, *sides)
        return scales if scales.max() > 100 * scales.min() else None

    def is_nearly_solved(self, x: Array) -> bool:
        """Whether iterates that have stopped moving did so at a solution, up to the noise in F."""
        return self._has_small_residual(x) and self._has_small_scaled_residual(x)

    def _has_small_scaled_residual(self, x: Array) -> bool:
        """In mixed units, one element can be far from its solution while the residual as a whole is small."""
        affine, scales = self.problem._affine, self.natural_scales()
        # With no constant term the solution may be 0, and then no error is small beside it.
        if not affine or scales is None or not affine._offset(self.geometry.p).any():
            return True
        F, y = scales * self.F(x), x / scales
        F /= matrices.largest(scale_both_sides(affine.M, scales)) or matrices.largest(F)
        residual = matrices.largest(self.geometry.scaled(scales).tangent(y, F, 1.0, "residual"))
        return residual <= 1e-5 * matrices.largest(y) + 1e-6 * matrices.largest(F)

    def _has_small_residual(self, x: Array) -> bool:
        F, size = self.F(x), matrices.largest(x)
        # The residual cannot exceed the width of the set, so beside a huge F any residual would look small.
        gain = max(1.0, matrices.largest(F) / (1.0 + size))
        step = self.geometry.tangent(x, F / gain, 1.0, "residual")
        residual, allowed = matrices.largest(step), 1e-6 * (1.0 + size + matrices.largest(F) / gain)
        if residual <= allowed:
            return True
        # A steep F leaves a residual even where x is right to nine digits.
        nudged = x + min(1.0, 1e-9 * (size + 1e-3) / residual) * step
        return residual <= matrices.largest(self.F(nudged) - F) / gain


def _describe_each(solver: "Solver", size: int, p: Array | None, states: Array) -> tuple[Array, ...]:
    session = solver._session(size)
    session.move(p)
    rows = [session.describe(state) for state in states]
    return tuple(np.array([row[i] for row in rows]) for i in range(4))


class Solver(Recipe):
    """The base of all solvers. A solver is constant: it can be pickled, and shared between threads.

    Attributes
    ----------
    problem : VI
        What it solves.
    """

    _session_type: type[Session]
    _metric: Array | None = None
    _counts_iterations = False

    def _take(self, problem: VI, qp: str) -> None:
        name = type(self).__name__
        if not isinstance(problem, VI):
            raise ArgumentError(f"{name}: problem must be a problem, such as VI(F, C); got {problem!r:.80}.")
        self.problem = problem
        self._qp = checks.choice(qp, f"{name}: qp", BACK_ENDS)

    def _dense(self, limits: Limits) -> Any:
        """The `DenseSolver` that stands for this solver in machine code under these limits, if one does.

        It reads ``_dense_data``, which may turn out to be None.
        """
        return None

    def __getstate__(self) -> dict[str, Any]:
        # Machine code's data can be megabytes, and is quickly made again.
        return {name: value for name, value in vars(self).items() if name != "_dense_data"}

    def _session(self, size: int | None = None) -> Session:
        size = self.problem.size or size
        if not size:
            raise ArgumentError(
                f"{type(self).__name__}: the problem has no fixed size. Give x0, or size= to the problem."
            )
        return self._session_type(self, size)

    def _limits(
        self,
        name: str,
        t_f: Any = math.inf,
        steps: Any = None,
        residual: Any = None,
        deadline: Any = None,
        rtol: Any = RTOL,
        atol: Any = ATOL,
    ) -> Limits:
        """Users' stopping rules, checked. `name` says in messages whose arguments they are."""
        t_f = checks.positive(t_f, f"{name}: t_f", zero=True, infinite=True)
        if self._counts_iterations and t_f < math.inf:
            raise ArgumentError(
                f"{name}: {type(self).__name__} has no time. Limit its iterations with steps=."
            )
        endless = steps is None or (isinstance(steps, float) and steps == math.inf)
        return Limits(
            t_f,
            math.inf if endless else checks.count(steps, f"{name}: steps", 0),
            0.0 if residual is None else checks.positive(residual, f"{name}: residual"),
            math.inf
            if deadline is None
            else checks.positive(deadline, f"{name}: deadline", zero=True, infinite=True),
            max(checks.positive(rtol, f"{name}: rtol", zero=True), 1e-14),
            max(checks.positive(atol, f"{name}: atol", zero=True), 1e-100),
        )

    def _begin(
        self, name: str, x0: Any, p: Any, u0: Any = None, v0: Any = None
    ) -> tuple[Session, Array, Any]:
        """A session at the checked parameter, the checked state, and that parameter."""
        p = checked_parameter(p, self.problem, name)
        if isinstance(x0, Solution):
            if self._session_type.carries:
                u0, v0 = x0.u if u0 is None else u0, x0.v if v0 is None else v0
            x0 = x0.x
        x = None if x0 is None else checks.vector(x0, f"{name}: x0", self.problem.size)
        session = self._session(None if x is None else x.size)
        session.move(p)
        if x is None:
            x = session.default_start(p)
        if not session.carries:
            if u0 is not None or v0 is not None:
                raise ArgumentError(f"{name}: this solver's multipliers follow from x. Leave out u0 and v0.")
            return session, x, p
        m, k = session.counts(x, p)
        u = checks.vector(0.0 if u0 is None else u0, f"{name}: u0", m)
        if (u < 0).any():
            raise ArgumentError(f"{name}: u0 holds {u.min():g}; multipliers of inequalities must be >= 0.")
        return session, np.concatenate([x, u, checks.vector(0.0 if v0 is None else v0, f"{name}: v0", k)]), p

    @strict
    def solve(
        self,
        x0: ArrayLike | Solution | None = None,
        *,
        t_f: float = math.inf,
        steps: int | None = None,
        residual: float | None = None,
        deadline: float | None = None,
        p: ArrayLike | None = None,
        u0: ArrayLike | None = None,
        v0: ArrayLike | None = None,
        rtol: float = RTOL,
        atol: float = ATOL,
    ) -> Solution:
        """Run until the first of the limits is met or, with none, to the solution.

        Parameters
        ----------
        x0 : array_like or Solution, optional
            The start. By default, the point of the set nearest to 0.
        t_f : float
            Stop a flow at this time.
        steps : int, optional
            Stop after this many steps or iterations.
        residual : float, optional
            Stop once the natural residual is no larger.
        deadline : float, optional
            Stop after the step during which this many seconds have passed.
        p : array_like, optional
            The parameter, if the problem has one.
        u0, v0 : array_like, optional
            The first multipliers, for a solver whose state holds them. By default 0.
        rtol, atol : float
            The integration tolerances of a flow. Feasibility does not depend on them.

        Returns
        -------
        Solution
            Its ``status`` says what ended the solve.

        Raises
        ------
        InfeasibleError
            If the set is empty.
        Interrupted
            On Ctrl-C. Its ``result`` is the `Solution` at the last iterate.
        """
        name = f"{type(self).__name__}.solve"
        limits = self._limits(name, t_f, steps, residual, deadline, rtol, atol)
        session, state, parameter = self._begin(name, x0, p, u0, v0)
        return session.solve(state, parameter, limits)


class Method(Solver):
    """A solver that passes through iterates on its way."""

    @strict
    def trajectory(
        self,
        x0: ArrayLike | Solution | None,
        t: ArrayLike,
        *,
        p: ArrayLike | None = None,
        u0: ArrayLike | None = None,
        v0: ArrayLike | None = None,
        rtol: float = RTOL,
        atol: float = ATOL,
    ) -> Trajectory:
        """The iterates at given times, from `x0` at time 0.

        Parameters
        ----------
        x0, p, u0, v0, rtol, atol
            As in `solve`.
        t : array_like
            Times from 0 on, in increasing order. For an iterative method, numbers of iterations.

        Returns
        -------
        Trajectory
        """
        name = f"{type(self).__name__}.trajectory"
        times = checks.vector(t, f"{name}: t")
        if not times.size or times[0] < 0 or (times[1:] < times[:-1]).any():
            raise ArgumentError(f"{name}: t must hold one or more times >= 0, in increasing order.")
        if self._counts_iterations and (times % 1).any():
            raise ArgumentError(f"{name}: t counts iterations here, so give whole numbers.")
        limits = self._limits(name, rtol=rtol, atol=atol)
        session, state, _ = self._begin(name, x0, p, u0, v0)
        with np.errstate(all="ignore"):
            return session.trace(state, times, limits)
