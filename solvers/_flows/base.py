"""What the four flows share: the choice between explicit and implicit steps, and the reasons to stop."""

import contextlib
import math
import time
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...numerics import finite_differences
from ...numerics.ode import runge_kutta
from ...numerics.ode.stall_detection import StallDetector
from ...problems import VI
from ...problems._functions import ShapeError
from ...runtime import checks
from ...runtime.checks import Array
from ...runtime.errors import InfeasibleError, Interrupted, SolverError
from ...runtime.signatures import strict
from .._dense.arrays import suits_machine_code
from .._dense.kernel import DenseSolver
from .._exact import Exact, ExactSession, NoSolutionError
from .._results import STATUSES, Solution, Trajectory
from .._solver import Limits, Method, Progress, Session
from . import integration as st
from .implicit import LARGEST_IMPLICIT, ImplicitSteps
from .integration import Function
from .rest import RestDetector

NO_TIMES, NO_OUTPUTS = np.zeros(0), np.zeros((0, 0))

_MOST_IMPLICIT_STEPS = 200_000
"""So many implicit steps take minutes, so a solve that would need more is refused."""


class FlowSession(Session):
    """Integrates a flow. A subclass gives `velocity`, and may `enter`, `correct` and `reach`."""

    guarded = False
    implicit: ImplicitSteps | None = None
    patience = 150.0
    cause: Exception | None = None

    def velocity(self, state: Array) -> Array:
        """The field, as a function of the state and the parameter alone."""
        raise NotImplementedError

    def enter(self, state: Array) -> Array:
        """Prepare for a run from `state`, and return a copy of it that is fit to start from."""
        if not self.geometry.contains(state[: self.size]):
            self.geometry.restore(state[: self.size].copy())  # refuses an empty set
        return state.copy()

    def correct(self, t: float, state: Array) -> float:
        """Move `state`, in place, to where the flow must be at time `t`, and return how far."""
        return 0.0

    def correct_all(self, times: Array, states: Array) -> float:
        """`correct` each of the `states`, and return the farthest."""
        return max(map(self.correct, times.tolist(), states), default=0.0)

    def reach(self, stepper: runge_kutta.Stepper, h: float) -> tuple[float, bool]:
        return st.whole_step(self, stepper, h)

    def trial_velocity(self, state: Array) -> Array:
        return self.velocity(state)

    def response(self, state: Array, F: Array) -> Array:
        """`trial_velocity`, if the operator had the value `F`."""
        raise NotImplementedError

    def _field(self, t: float, state: Array, out: Array) -> None:
        try:
            out[...] = self.trial_velocity(state)
        except ShapeError:
            raise
        except (SolverError, *finite_differences.UNDEFINED) as error:
            # A shorter step may stay where the field is defined.
            self.cause = error
            out[:] = np.nan

    def _residual(self, state: Array) -> float:
        x = state[: self.size]
        return self.geometry.residual(x, self.F(x))

    def _explicit(self, state: Array, run: Any, times: Array, outputs: Array) -> int:
        kind = type(self)
        return st.advance(
            kind._field, kind.reach, kind.correct, kind._residual, self, self._stepper, run, times, outputs
        )

    def _prepare(self, state: Array, limits: Limits) -> tuple[Any, float]:
        """A `run` of zeros, and how many steps may pass between looks at the clock."""
        method = "euler" if self.solver._step_size else "rk45"
        self._stepper = runge_kutta.make_stepper(method, state.size, limits.atol)
        self._stepper.stages[0] = state
        return [0.0] * st.RUN_SIZE, (math.inf if limits.deadline == math.inf else 1)

    def _latest(self, state: Array) -> Array:
        return self._stepper.stages[0]

    def _run(self, state: Array, limits: Limits, times: Array, outputs: Array) -> tuple[Array, Any, str]:
        """Integrate, and return the last state, the `run` and the status."""
        stop = time.perf_counter() + limits.deadline
        run, stretch = self._prepare(state, limits)
        st.begin(run, state, limits.t_f, limits.rtol, limits.atol, limits.residual)
        run[st.FIXED_STEP], run[st.GUARDED] = self.solver._step_size, self.guarded
        run[st.STIFF_STEP_LIMIT] = self.patience if state.size <= LARGEST_IMPLICIT else math.inf
        run[st.RECORDED] = first = int(times.searchsorted(0.0, "right")) if times.size else 0
        if first:
            outputs[:first] = state
        self.cause = None
        try:
            if limits.residual and self._residual(state) <= limits.residual:
                status = "residual"
            elif limits.t_f == 0:
                self.defined(state[: self.size])
                status = "t_f"
            else:
                status = self._supervise(state, run, limits, stretch, stop, times, outputs)
        except KeyboardInterrupt:
            status = "interrupted"
        except SolverError as error:
            error.result = self.last_iterate(
                self._latest(state), run[st.T], run[st.STEPS], run[st.EVALUATIONS]
            )
            raise
        state = self._latest(state)
        if status == "converged" and limits.t_f < math.inf:
            outputs[int(run[st.RECORDED]) :] = state if times.size else 0.0
            run[st.T], run[st.RECORDED], status = limits.t_f, times.size, "t_f"
        elif status in ("converged", "not_converging"):
            status = "converged" if self.is_nearly_solved(state[: self.size]) else "not_converging"
        return state, run, status

    def _supervise(
        self,
        state: Array,
        run: Any,
        limits: Limits,
        stretch: float,
        stop: float,
        times: Array,
        outputs: Array,
    ) -> str:
        progress = Progress(state.size, 1500 * self.patience) if limits.endless else None
        unlimited = not limits.endless and limits.steps == limits.deadline == math.inf
        pace = StallDetector(2000, _MOST_IMPLICIT_STEPS if unlimited else math.inf)
        rest = RestDetector(state)
        self.implicit, self._mark = None, (0.0, 0.0)
        while True:
            if run[st.STEPS] >= limits.steps:
                return "steps"
            if time.perf_counter() >= stop:
                return "deadline"
            if (
                progress
                and run[st.STEPS] >= progress.checkpoint
                and progress.stalled(run[st.PATH], run[st.T])
            ):
                return "not_converging"
            if not self.implicit:
                ahead = run[st.STEPS] + min(stretch, 5 * self.patience)
                run[st.PAUSE] = min(limits.steps, ahead, progress.checkpoint if progress else math.inf)
                outcome = self._explicit(state, run, times, outputs)
            elif pace.is_hopeless(run[st.T], limits.t_f):
                raise SolverError(
                    f"{self.name} crawls at t = {run[st.T]:g}, in steps of {pace.step:.2g}: F is too badly "
                    "conditioned. Scale the unknowns, or use SafeFlow with metric= near the Jacobian of F. "
                    "To go on anyway, give steps=."
                )
            else:
                outcome = self.implicit.step(times, outputs)
                latest = self._latest(state)
                # Noise can end the steps long before t_f. The stay is then judged as if there were no t_f.
                end = math.inf if outcome == st.FAILED else limits.t_f
                still = outcome in (st.PAUSED, st.FAILED) and rest.is_at_rest(latest, run[st.T], end)
                if still and self.is_nearly_solved(latest[: self.size]):
                    return "converged"
            if outcome == st.TOO_STIFF or (outcome == st.PAUSED and self._zigzags(run)):
                self._to_python(state, run)
                self.implicit = ImplicitSteps(self, self._stepper, run)
            elif outcome == st.FAILED and self.implicit:
                # Newton's method can fail at a kink. Explicit steps get past it.
                self.implicit, run[st.STIFF], run[st.CHANGED], run[st.H] = None, 0.0, 1.0, 0.0
            elif outcome == st.DIVERGED or (outcome == st.FAILED and run[st.PEAK] > st.DIVERGENCE_FACTOR):
                return "diverged"
            elif outcome == st.FAILED:
                raise self._failure(self._latest(state), run[st.T]) from self.cause
            elif outcome != st.PAUSED:
                return STATUSES[outcome]

    def _zigzags(self, run: Any) -> bool:
        """Whether the mean of the last many explicit steps was above 1 / (the Lipschitz constant of F).

        Where the constraints cap the velocity, such steps hop back and forth across a narrow valley. They
        stay bounded, so the usual stiffness test does not see them.
        """
        (steps, t), affine = self._mark, self.problem._affine
        if (
            self.implicit
            or not affine
            or run[st.FIXED_STEP]
            or run[st.STEPS] - steps < 4 * run[st.STIFF_STEP_LIMIT]
        ):
            return False
        self._mark, h = (run[st.STEPS], run[st.T]), (run[st.T] - t) / (run[st.STEPS] - steps)
        return bool(h * affine._ell > 1.0 and run[st.T_F] - run[st.T] > 50 * run[st.STIFF_STEP_LIMIT] * h)

    def _to_python(self, state: Array, run: Any) -> None:
        """Make ``_stepper`` hold the latest state."""

    def _failure(self, state: Array, t: float) -> SolverError:
        x = np.array2string(state[: self.size], threshold=12)
        where = f"{self.name} cannot go on from t = {t:g}, x = {x}"
        if isinstance(self.cause, InfeasibleError):
            return InfeasibleError(f"{where}: its QP has no solution. {self.cause}")
        if isinstance(self.cause, SolverError):
            return SolverError(f"{where}. {self.cause}")
        why = f"F or g raised {self.cause!r}" if self.cause else "F or g is not finite, or jumps,"
        return SolverError(
            f"{where}: {why} there or just beyond. Start where they are defined; SafeFlow and ProjectedFlow "
            "then need them only inside the set."
        )

    @cached_property
    def _exact(self) -> ExactSession:
        return ExactSession(self.solver, self.size)

    def dense(self, limits: Limits) -> DenseSolver | None:
        # The start must be checked before the exact solver stands in, so `_solve` sees to that case.
        return None if limits.endless and not limits.residual else self.solver._dense(limits)

    def _solve(self, state: Array, limits: Limits) -> Solution:
        state = self.enter(state)
        if limits.endless and not limits.residual and self.solver._has_known_limit():
            with contextlib.suppress(NoSolutionError):
                return self._exact.solve(state, self.geometry.p, limits)
        state, run, status = self._run(state, limits, NO_TIMES, NO_OUTPUTS)
        solution = self._conclude(state, run, status)
        if status == "interrupted":
            raise Interrupted(f"{self.name} was interrupted at t = {solution.t:g}.", solution)
        return solution

    def _conclude(self, state: Array, run: Any, status: str) -> Solution:
        correction = 0.0 if self.carries else float(run[st.CORRECTION])
        return self.solution(state, run[st.T], status, run[st.STEPS], run[st.EVALUATIONS], correction)

    def trace(self, state: Array, times: Array, limits: Limits) -> Trajectory:
        limits = limits._replace(t_f=float(times[-1]))
        if dense := self.dense(limits):
            return dense.run(self, state, limits, times, lambda: self._trace(state, times, limits))
        return self._trace(state, times, limits)

    def _trace(self, state: Array, times: Array, limits: Limits) -> Trajectory:
        outputs = np.empty((times.size, state.size))
        _, run, status = self._run(self.enter(state), limits, times, outputs)
        count = int(run[st.RECORDED])
        times, outputs = times[:count], outputs[:count]
        correction = max(float(run[st.CORRECTION]), self.correct_all(times, outputs))
        result = self.trajectory(
            times, outputs, status, run[st.STEPS], run[st.EVALUATIONS], 0.0 if self.carries else correction
        )
        if status == "interrupted":
            raise Interrupted(f"{self.name} was interrupted at t = {run[st.T]:g}.", result)
        return result


class FlowSolver(Method):
    """A solver that is a differential equation."""

    _step_size = 0.0
    _dense_functions: tuple[Function, Function]
    """The `solve` and the `multipliers` of a `DenseSolver`."""

    def _take_flow(self, problem: VI, step_size: float | None, qp: str) -> None:
        self._take(problem, qp)
        if step_size is not None:
            self._step_size = checks.positive(step_size, f"{type(self).__name__}: step_size")

    def _has_known_limit(self) -> bool:
        """Whether the flow is sure to reach the one solution, so that the exact solver can stand in."""
        affine, region = self.problem._affine, self.problem._known_region
        plain = region and not (self._session_type.carries or self._step_size or region.curves)
        return bool(plain and affine and affine._mu > 0)

    @cached_property
    def _limit(self) -> Exact:
        return Exact(self.problem, qp=self._qp)

    def _dense(self, limits: Limits) -> DenseSolver | None:
        if self._step_size or not suits_machine_code(self.problem, self._qp):
            return None
        if limits.endless and not limits.residual:
            return self._limit._dense(limits) if self._has_known_limit() else None
        return DenseSolver(*self._dense_functions, self, is_flow=True)

    @strict
    def field(
        self,
        x: ArrayLike,
        *,
        p: ArrayLike | None = None,
        u: ArrayLike | None = None,
        v: ArrayLike | None = None,
    ) -> Array:
        """The velocity of x.

        Parameters
        ----------
        x : array_like
            The point.
        p : array_like, optional
            The parameter, if the problem has one.
        u, v : array_like, optional
            The multipliers, for a flow whose state holds them. By default 0.
        """
        session, state, _ = self._begin(f"{type(self).__name__}.field", x, p, u, v)
        assert isinstance(session, FlowSession)
        with np.errstate(all="ignore"):
            session.enter(state)
            session.defined(state[: session.size])
            return session.velocity(state)[: session.size]
