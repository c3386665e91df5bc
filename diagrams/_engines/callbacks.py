"""What the scheduler asks of Python in either engine: matrix exponentials, implicit steps, and reviews."""

from ...runtime.checks import Array
from .._planning.lti_subsystem import LTISubsystem
from .._planning.programs import Programs
from .._scheduler import registers as R
from .._scheduler.context import Context, Interpreter
from .._scheduler.delays import evaluate
from .diagnostics import too_stiff
from .filippov import Filippov
from .python import Step, bind
from .settings import Settings
from .stiffness import StiffnessControl
from .variable_delays import VariableDelays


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
        self._steps = _Steps(programs, arrays)
        self._stiffness = StiffnessControl(self, settings)
        plan = programs.plan
        self.filippov = None
        if plan.lookups:
            VariableDelays(self).attach()
        if plan.sliding:
            plan.sliding.call.step = self.filippov = Filippov(self, plan.sliding)

    @property
    def interpreter(self) -> Interpreter:
        """The interpreter of the Python engine."""
        m = self.arrays.interpreter
        return Interpreter(m.memory, memoryview(m.gates), self._steps, self.answer, m.scratch)

    def answer(self, request: int, value: float) -> int:
        if request == R.EXPONENTIAL:
            exact = self.arrays.exact
            transition = self.linear.transition(exact.lengths[int(value)])
            if transition is None:
                raise too_stiff(self, self.linear.states[0])
            exact.matrices[int(value)] = transition
        elif request == R.STIFF_STEP:
            return self._stiffness.implicit_step(value)
        elif request == R.SHORT_STEP:
            return self._stiffness.rescue(value)
        elif request == R.REVIEW:
            self._stiffness.review(value)
        return R.RUNNING

    def derivative(self, t: float, x: Array) -> Array:
        run = self.arrays
        run.stepper.end[:] = x
        evaluate(self.interpreter, run.history, R.DERIVATIVE, float(t))
        return run.derivatives.copy()
