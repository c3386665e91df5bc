"""What the scheduler asks of Python in either engine: matrix exponentials, implicit steps, and reviews.

A review looks at a run that takes many steps, and either changes its method or ends it with a reason.
"""

from ...numerics.ode.implicit import StiffMethod
from ...numerics.ode.stall_detection import StallDetector
from ...numerics.ode.step_control import STABILITY_LIMIT
from ...runtime.checks import Array
from .._planning.lti_subsystem import LTISubsystem
from .._planning.programs import Programs
from .._scheduler import registers as R
from .._scheduler.context import Context, Interpreter
from .._scheduler.delays import evaluate
from .._scheduler.integration import LOCAL_TOLERANCE_FACTOR, REVIEW_EVERY
from .._scheduler.tolerances import set_atol_scale
from .diagnostics import chatter, stalled
from .python import Step, bind
from .settings import Settings


class _Steps(dict[int, list[Step]]):
    def __init__(self, programs: Programs, run: Context) -> None:
        self._programs, self._memory, self._gates = (
            programs,
            run.interpreter.memory,
            memoryview(run.interpreter.gates),
        )

    def __missing__(self, program: int) -> list[Step]:
        self[program] = [bind(call, self._memory, self._gates) for call in self._programs[program]]
        return self[program]


class Callbacks:
    """The Python side of a run. `arrays` is replaced when a buffer grows."""

    def __init__(self, programs: Programs, linear: LTISubsystem, arrays: Context, settings: Settings) -> None:
        self.programs, self.linear, self.arrays = programs, linear, arrays
        self._method, self._stalls = settings.method, StallDetector(50 * REVIEW_EVERY, settings.max_ticks)
        self._steps = _Steps(programs, arrays)
        self._stiff: StiffMethod | None = None
        self._pattern = None
        self._easy_steps = 0

    @property
    def interpreter(self) -> Interpreter:
        """The interpreter of the Python engine."""
        m = self.arrays.interpreter
        return Interpreter(m.memory, memoryview(m.gates), self._steps, self.answer, m.scratch)

    def answer(self, request: int, value: float) -> int:
        if request == R.EXPONENTIAL:
            exact = self.arrays.exact
            exact.matrices[int(value)] = self.linear.transition(exact.lengths[int(value)])
        elif request == R.STIFF_STEP:
            return self._stiff_step(value)
        elif request == R.REVIEW:
            self._review(value)
        return R.RUNNING

    def derivative(self, t: float, x: Array) -> Array:
        run = self.arrays
        run.stepper.end[:] = x
        evaluate(self.interpreter, run.history, R.DERIVATIVE, float(t))
        return run.derivatives.copy()

    def _stiff_step(self, t: float) -> int:
        r, s = self.arrays.registers, self.arrays.stepper
        if r.needs_restart or self._stiff is None:
            if self._pattern is None and s.end.size > 50:
                self._pattern = self.programs.plan.state_pattern()
            method = "radau" if self._method == "auto" else self._method
            # Radau estimates its error at a lower order than it has, which is margin enough.
            margin = LOCAL_TOLERANCE_FACTOR if method == "radau" else 1.0
            self._stiff = StiffMethod(
                method,
                self.derivative,
                t,
                s.stages[0],
                r.stop,
                rtol=r.rtol / margin,
                atol=s.atol / margin,
                max_step=r.max_step,
                first_step=min(r.step_size, r.stop - t),
                jac_sparsity=self._pattern,
            )
            r.needs_restart = False
        end = self._stiff.step(s)
        if end is None:
            r.step_end = t + r.step_size
            return R.STEP_FAILED
        s.stages[0] = s.end
        r.step_end = end
        if end < r.stop:
            r.step_size = end - t
        # Steps that an explicit method could take as well are cheaper there.
        easy = self._method == "auto" and (end - t) * self._stiff.fastest_rate() < STABILITY_LIMIT
        self._easy_steps = self._easy_steps + 1 if easy else 0
        if self._easy_steps >= 20:
            r.mode, r.needs_restart, r.attempts, self._easy_steps = R.ADAPTIVE, True, 0, 0
        return R.RUNNING

    def _review(self, t: float) -> None:
        """Many steps have not reached the stop. If many more would be needed, find out why."""
        r, s = self.arrays.registers, self.arrays.stepper
        x = s.stages[0].copy()
        if self._stalls.is_hopeless(t, r.target, REVIEW_EVERY):
            raise stalled(self, t, self._stalls.step)
        remaining = (r.stop - t) / r.step_size
        if remaining < 2 * REVIEW_EVERY + x.size:
            return
        if r.atol_scale < 1.0 and remaining > 1e5 and r.stiff_steps < 10:
            # The tightened atol may be chasing rounding noise. Loosen it, and judge at the next review.
            set_atol_scale(self.arrays, 1.0)
            return
        if remaining > 20 * REVIEW_EVERY and (error := chatter(self, t, x)):
            raise error
        if self._method == "auto" and r.mode == R.ADAPTIVE and r.stiff_steps >= 10:
            r.mode, self._stiff = R.STIFF, None
