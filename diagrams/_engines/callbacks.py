"""What the scheduler asks of Python in either engine: exponentials, stiff steps, and second opinions."""

import numpy as np

from ...numerics.ode.implicit import StiffMethod
from ...numerics.ode.stall_detection import StallDetector
from ...numerics.ode.step_control import STABILITY_LIMIT
from ...runtime.checks import Array
from ...runtime.errors import ZenoError
from .._planning.lti_subsystem import LTISubsystem
from .._planning.programs import Programs
from .._scheduler import registers as R
from .._scheduler.context import Context, Interpreter
from .._scheduler.delays import evaluate
from .._scheduler.integration import LOCAL_TOLERANCE_FACTOR, REVIEW_EVERY
from .._scheduler.tolerances import set_atol_scale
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
        """The Python engine's machine."""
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
        self._refuse_to_crawl(t)
        remaining = (r.stop - t) / r.step_size
        if remaining < 2 * REVIEW_EVERY + x.size:
            return
        if r.atol_scale < 1.0 and remaining > 1e5 and r.stiff_steps < 10:
            # The states may be nothing but rounding, or be held at a jump. The next review will tell.
            set_atol_scale(self.arrays, 1.0)
            return
        if remaining > 20 * REVIEW_EVERY and (error := self.chatter(t, x)):
            raise error
        if self._method == "auto" and r.mode == R.ADAPTIVE and r.stiff_steps >= 10:
            r.mode, self._stiff = R.STIFF, None

    def chatter(self, t: float, x: Array) -> ZenoError | None:
        """The report, if the state `x` slides along a jump of its derivative."""
        sliding = self._sliding_state(t, x, self.arrays.registers.step_size)
        self.arrays.stepper.end[:] = x
        if sliding is None:
            return None
        path = self.programs.plan.owner(sliding)
        return ZenoError(
            f"{path} chatters at t = {t:.9g}: its derivative jumps, and each side of the jump drives the "
            f"state back across it. Smooth it, as with tanh, or give it hysteresis, as with a Relay.",
            path,
            t,
        )

    def _refuse_to_crawl(self, t: float) -> None:
        if self._stalls.is_hopeless(t, self.arrays.registers.target, REVIEW_EVERY):
            path = self.programs.plan.owner(self.fastest_state())
            raise ZenoError(
                f"{path} holds the run back at t = {t:.9g}: its steps have shrunk to "
                f"{self._stalls.step:.2g}. It may chatter, or be near a singularity. Smooth its jumps, or "
                "raise max_ticks= to go on.",
                path,
                t,
            )

    def fastest_state(self) -> int:
        """The state that changes fastest at the start of the step, in units of the tolerance."""
        x, slope = self.arrays.stepper.stages[:2]
        return int(np.nan_to_num(np.abs(slope) / self._tolerances(x), nan=np.inf).argmax())

    def _tolerances(self, x: Array) -> Array:
        return self.arrays.stepper.atol + self.arrays.registers.rtol * np.abs(x)

    def _sliding_state(self, t: float, x: Array, h: float) -> int | None:
        """A state whose derivative jumps just ahead, on a surface that attracts from both sides."""
        r, scale = self.arrays.registers, self._tolerances(x)
        heading = self.derivative(t, x)

        def apart(a: Array, b: Array) -> float:
            return float((np.abs(a - b) / scale).max())

        def ahead(s: float) -> Array:
            return self.derivative(t + s, x + s * heading)

        # Look ahead by some steps, and at least until the state has moved by its tolerance.
        h = min(max(h, 1 / (apart(heading, 0 * heading) + 1e-300)), r.max_step / 16, (r.stop - t) / 16)
        near, far = 0.0, 16 * h
        at_near, at_far = heading, ahead(far)
        jump = apart(at_near, at_far)
        if not jump * h > 0.1:
            return None
        for _ in range(45):
            middle = (near + far) / 2
            at_middle = ahead(middle)
            if apart(at_near, at_middle) > apart(at_middle, at_far):
                far, at_far = middle, at_middle
            else:
                near, at_near = middle, at_middle
            if not apart(at_near, at_far) > jump / 8:
                return None
        back = self.derivative(t + far + h / 64, x + far * heading + h / 64 * at_far)
        if apart(back, at_near) < apart(back, at_far):
            return int((np.abs(at_near - at_far) / scale).argmax())
        return None
