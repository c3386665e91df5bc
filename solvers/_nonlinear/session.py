"""What the solvers of nonlinear programs share: the start, the stopping rules and the report."""

import math
import time
from collections.abc import Iterator

import numpy as np

from ...numerics.nlp.program import Point, Program
from ...numerics.nlp.restoration import find_feasible, restoration_step
from ...numerics.nlp.steps import Iterate
from ...problems import NonlinearMPC
from ...problems._nonlinear import warm_start
from ...problems._nonlinear.programs import program_of
from ...problems._nonlinear.single_shooting import SingleShooting
from ...runtime.checks import Array
from ...runtime.errors import Interrupted, NoPlanError, SolverError
from .._results import Solution, Trajectory
from .._solver import Limits, Session

_WINDOW = 50
"""The number of steps between looks at whether a solve is still getting anywhere."""

Course = Iterator[tuple[Iterate, float, str | None]]
"""Each step's iterate and time, and with the last of them the status."""


class ProgramSession(Session):
    """Follows the `course` of a method until a limit is met.

    In a controller, the state for a `NonlinearMPC` is the plan and then the memory of `warm_start`.
    """

    program: Program
    evaluations = 0
    _checked = _in_controller = False
    _linearised: Iterate | None = None

    def move(self, p: Array | None) -> None:
        super().move(p)
        self.program = program_of(self.problem, self.geometry)
        if not self._checked:
            with np.errstate(all="ignore"):
                self.program.check()
            self._checked = True

    def nearest(self, x: Array, p: Array | None) -> Array:
        """A feasible point near `x`, if one is found. If not, the solve that follows will say so."""
        self.move(p)
        with np.errstate(all="ignore"):
            return find_feasible(self.program, x).x.copy()

    def controller_start(self, x: Array, p: Array | None) -> Array:
        if not isinstance(self.problem, NonlinearMPC):
            return x.copy()
        self._in_controller = True
        return np.append(x, warm_start.empty_memory(self.problem._transcription))

    def state(self, solution: Solution) -> Array:
        if not isinstance(self.program, SingleShooting):
            return solution.x.copy()
        return np.concatenate([solution.x, warm_start.memory_of(self.program, *self._reached)])

    def shifted(self, carried: Array, positions: np.ndarray | slice) -> Array:
        if not isinstance(self.problem, NonlinearMPC):
            return carried
        return warm_start.shifted_memory(self.problem._transcription, carried)

    def first_plan(self, state: Array) -> Array:
        """The point from which a solve starts."""
        x, memory = state[: self.size], state[self.size :]
        if memory.size and isinstance(self.program, SingleShooting):
            return warm_start.warm_start(self.program, x, memory)
        return x

    def course(self, iterate: Iterate, t: float, limits: Limits) -> Course:
        """The steps of the method from this iterate, which it has reached at the time `t`."""
        raise NotImplementedError

    def begin(self, x: Array) -> Iterate:
        """The first iterate: `x`, moved within the bounds."""
        point = self.program.evaluate(self.program.clip(x))
        point = point if point.defined else find_feasible(self.program, x)
        if not point.defined:
            raise NoPlanError(
                f"{self.name}: the cost or a constraint is not finite at the start, x = {_text(point)}. "
                "Give an x0 at which they are defined; for an unstable plant, shorten the horizon."
            )
        self.evaluations, self._linearised = 0, None
        return Iterate(self.program, point)

    def differentiated(self, iterate: Iterate) -> Iterate:
        """The same iterate, with its derivatives computed, counted and checked."""
        if "derivatives" not in vars(iterate):
            self.evaluations += 1
            self._linearised = iterate
            if not math.isfinite(sum(part.sum() for part in iterate.derivatives[:3])):
                raise SolverError(
                    f"{self.name}: a derivative is not finite at x = {_text(iterate.point)}. Make the "
                    "functions smooth there, or add bounds that keep x away."
                )
        return iterate

    def restored(self, iterate: Iterate) -> Iterate:
        """The step to take where the linearised constraints conflict."""
        program, point = iterate.program, iterate.point
        if better := restoration_step(iterate):
            return Iterate(program, better)
        if not program.forgiving(point):
            point = find_feasible(program, point.x)
        forgiving = program.forgiving(point)
        if not forgiving:
            raise self.no_plan(point)
        return Iterate(forgiving, forgiving.evaluate(point.x))

    def no_plan(self, point: Point) -> NoPlanError:
        """The error at a point from which no step lessens the violation."""
        return NoPlanError(
            f"{self.name}: no plan was found. The search ended at a violation of "
            f"{point.violation:.3g}, but it is local, so a plan may exist. Try another x0, or "
            "loosen the constraints or make them soft."
        )

    def stalled(self, iterate: Iterate) -> str:
        """The status at an iterate from which no step succeeds."""
        return "converged" if iterate.is_nearly_stationary() else "not_converging"

    def follow(self, iterate: Iterate, t: float, limits: Limits) -> tuple[Iterate, float, str, int]:
        """The iterate and the time at which the first of the limits is met, the status, and the steps."""
        stop, steps, status = time.perf_counter() + limits.deadline, 0, None
        course, costs = self.course(iterate, t, limits), list[float]()
        try:
            while not status:
                if limits.residual and self.differentiated(iterate).stationarity()[0] <= limits.residual:
                    status = "residual"
                elif t >= limits.t_f:
                    status = "t_f"
                elif steps >= limits.steps:
                    status = "steps"
                elif time.perf_counter() >= stop:
                    status = "deadline"
                elif not steps % _WINDOW and self._crawls(costs, iterate.point, limits):
                    status = self.stalled(self.differentiated(iterate))
                else:
                    (iterate, t, status), steps = next(course), steps + 1
        except KeyboardInterrupt:
            status = "interrupted"
        if status == "converged" and limits.t_f < math.inf:
            t, status = limits.t_f, "t_f"
        return iterate, t, status, steps

    def _crawls(self, costs: list[float], point: Point, limits: Limits) -> bool:
        """Whether to give up a solve whose work nothing bounds. `costs` gathers the cost at each look."""
        timed = limits.t_f < math.inf
        if min(limits.steps, limits.deadline) < math.inf or (timed and self.solver._step_size):
            return False
        costs += [point.cost]
        if len(costs) > (2000 if timed else 20):
            return True
        # At a corner of a function the steps shrink, and the cost creeps down for ever.
        return (
            len(costs) > 3 and point.feasible and 0 <= costs[-2] - costs[-1] < 1e-5 * (costs[1] - costs[-1])
        )

    def _solve(self, state: Array, limits: Limits) -> Solution:
        return self.conclude(*self.follow(self.begin(self.first_plan(state)), 0.0, limits))

    def conclude(self, iterate: Iterate, t: float, status: str, steps: int) -> Solution:
        """The result of a solve."""
        # A controller does not linearise once more only to report on its plan: that would double the work of
        # a real-time iteration. Its residual is that of the last plan that it linearised.
        known = self._linearised if self._in_controller and self._linearised else iterate
        (u, v, _, residual), violation = self._describe(known), iterate.point.violation
        x, self._reached = iterate.point.x.copy(), (iterate.point, known.derivatives)
        solution = Solution(x, u, v, float(t), status, violation, residual, steps, self.evaluations, 0.0)
        if status == "interrupted":
            raise Interrupted(f"{self.name} was interrupted after {steps} steps.", solution)
        return solution

    def describe(self, state: Array) -> tuple[Array, Array, float, float]:
        with np.errstate(all="ignore"):
            return self._describe(self.begin(state))

    def _describe(self, iterate: Iterate) -> tuple[Array, Array, float, float]:
        (residual, duals), program = self.differentiated(iterate).stationarity(), self.program
        bounds, rows = duals[: self.size], duals[self.size :]
        u = [bounds[program.upper < np.inf], -bounds[program.lower > -np.inf], rows[~program.equal]]
        return np.maximum(np.concatenate(u), 0.0), rows[program.equal], iterate.point.violation, residual

    def trace(self, state: Array, times: Array, limits: Limits) -> Trajectory:
        iterate, t, total, counts = self.begin(state), 0.0, 0, self.solver._counts_iterations
        states, reached = [], "steps" if counts else "t_f"
        for end in times.tolist():
            stage = limits._replace(steps=end - total) if counts else limits._replace(t_f=end)
            iterate, t, status, steps = self.follow(iterate, t, stage)
            total += steps
            if status not in (reached, "converged"):
                reached = status
                break
            states.append(iterate.point.x)
        found = np.reshape(states, (-1, self.size))
        result = self.trajectory(times[: len(found)], found, reached, total, self.evaluations)
        if reached == "interrupted":
            raise Interrupted(f"{self.name} was interrupted after {total} steps.", result)
        return result


def _text(point: Point) -> str:
    return np.array2string(point.x, precision=6, threshold=12)
