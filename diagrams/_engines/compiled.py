"""The compiled engine: the scheduler as machine code, and the table of instructions that it runs.

The scheduler is compiled once for all diagrams and kept on disk. A diagram is data to it.
"""

import ctypes
import types
from collections.abc import Generator, Iterator
from typing import Any

import numpy as np

from ...runtime import jit
from ...runtime.errors import CompileError, SimulationError
from .._model.equations import Rule, UserRule
from .._planning.calls import Call
from .._planning.plan import Plan
from .._planning.programs import Programs
from .._scheduler import registers as R
from .._scheduler.context import Context, Interpreter
from .._scheduler.delays import add_discontinuity, is_full, next_discontinuity
from .._scheduler.events import check_jumps, check_zeno, fire
from .._scheduler.interpreter import ANSWER, ARGUMENT, IN_PYTHON, KERNEL, LINEAR, CallbackFailed
from .._scheduler.loop import advance
from .._scheduler.zero_crossings import scan
from .allocation import for_machine_code
from .callbacks import Callbacks
from .kernels import BoundKernel, kernel_of, snapshot_of
from .python import Step, bind

_CALLBACK_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)


def _unreachable(*_: Any) -> int:
    return 0


def _without(*unused: Any) -> Any:
    """A copy of `advance` and its phases, in which the `unused` functions are stubs."""
    scope = dict(advance.__globals__)
    for name, value in advance.__globals__.items():
        if any(value is function for function in unused):
            scope[name] = _unreachable
        elif isinstance(value, types.FunctionType) and value.__globals__ is advance.__globals__:
            scope[name] = types.FunctionType(value.__code__, scope)
            scope[name].__dict__.update(value.__dict__)
    return scope[advance.__name__]


# The scheduler allocates nothing, so it can do without reference counts, which would take most of its time.
_FULL = jit.Kernel(advance, compile_seconds=16.0, _nrt=False, nogil=True)
# Guards and delays are half of the scheduler's code. A diagram that has neither need not wait for them.
_PLAIN = jit.Kernel(
    _without(scan, check_jumps, check_zeno, fire, is_full, add_discontinuity, next_discontinuity),
    compile_seconds=10.0,
    **_FULL.options,
)

_entry_points: dict[jit.Kernel, Any] = {}


def scheduler_for(plan: Plan) -> jit.Kernel:
    """The form of the scheduler that a plan needs, or the full one if that is loaded already."""
    return _FULL if plan.watches or _FULL.is_loaded else _PLAIN


def _refusal(path: str, reason: str) -> CompileError:
    return CompileError(
        f'{path} cannot be compiled: {reason}.\nUse engine="python" or "auto", which run any block.'
    )


def _rule_calls(programs: Programs) -> Iterator[Call]:
    plan = programs.plan
    for group in (plan.outputs, plan.derivatives, plan.updates, plan.watches, plan.resets, plan.starts):
        yield from (call for call in group if call.rule)
    yield from plan.projections + plan.next_times


def _bound(call: Call) -> BoundKernel:
    assert call.rule
    try:
        return kernel_of(call.rule, len(call.writes))
    except Exception as reason:
        # Looking into a user's objects runs their code, which may raise anything.
        raise _refusal(call.owner, f"in its {call.role}, {reason}") from None


class Compiler:
    """The kernels of a plan, not yet compiled. Raises `CompileError` for a block that plainly cannot be."""

    def __init__(self, programs: Programs) -> None:
        for path, equations in programs.plan.equations.items():
            if equations.python_only:
                raise _refusal(path, equations.python_only)
        self._plan = programs.plan
        self._bound = {id(call.rule): (call, _bound(call)) for call in _rule_calls(programs)}
        self._users = [call for call, _ in self._bound.values() if isinstance(call.rule, UserRule)]
        self._snapshots: dict[Call, jit.ReferenceSnapshot] = {}

    def kernels(self) -> set[jit.Kernel]:
        """All that the plan needs, the scheduler included."""
        return {scheduler_for(self._plan), *(bound.kernel for _, bound in self._bound.values())}

    def refresh(self) -> bool:
        """Look again at the data that users' functions read. Returns whether any of it has changed."""
        changed = False
        for call in self._users:
            if call in self._snapshots and self._snapshots[call].is_current():
                continue
            assert isinstance(call.rule, UserRule)
            bound = _bound(call)
            self._snapshots[call] = snapshot_of(call.rule)
            if not bound.equals(self._bound[id(call.rule)][1]):
                self._bound[id(call.rule)], changed = (call, bound), True
        return changed

    def build(self, host: Callbacks) -> "CompiledEngine":
        """Load or compile the kernels. If that fails, `host` is left as it was."""
        with jit.announced(self.kernels()):
            # Users' functions come first: they are the quickest to compile, and the likeliest to fail.
            for call, bound in sorted(self._bound.values(), key=lambda pair: isinstance(pair[0].rule, Rule)):
                try:
                    bound.kernel.address()
                except jit.NotCompilable as reason:
                    raise _refusal(call.owner, f"in its {call.role}, {reason}") from reason.__cause__
            try:
                return CompiledEngine(host, {key: bound for key, (_, bound) in self._bound.items()})
            except jit.NotCompilable as reason:
                raise _refusal("the scheduler", str(reason)) from reason.__cause__


class CompiledEngine:
    """Runs the scheduler as machine code on the arrays of a host."""

    def __init__(self, host: Callbacks, kernels: dict[int, BoundKernel]) -> None:
        self._kernels, arrays = kernels, for_machine_code(host.arrays)
        self._registers = R.as_record(arrays.registers)
        self._latest: tuple[Any, Any] = None, None
        self._calls: list[Call] = []
        self._data: list[Any] = [np.zeros(ANSWER + 1)]
        self._data_size = ANSWER + 1
        self._errors: list[BaseException] = []
        code = [0] * (R.PROGRAMS + 2)
        for program in range(R.PROGRAMS):
            code[1 + program] = len(code)
            # Here a linear call costs only its terms, so fusing would add more work than it saves.
            for call in host.programs.unfused(program):
                kind, operands = self._operands(call)
                following = len(code) + 5 + len(operands)
                code += [
                    kind,
                    call.gate,
                    following,
                    R.REQUESTS + len(self._calls),
                    len(call.writes),
                    *operands,
                ]
                self._calls.append(call)
        code[1 + R.PROGRAMS] = len(code)
        widest = max((len(call.x) + len(call.u) + len(call.writes) for call in self._calls), default=0)
        m, data = arrays.interpreter, np.concatenate(self._data)
        answers = _answers(host, self._calls, data, self._errors)
        next(answers)
        self._callback = _CALLBACK_SIGNATURE(answers.send)
        code[0] = ctypes.c_void_p.from_buffer(self._callback).value or 0
        self._interpreter = Interpreter(m.memory, m.gates, np.array(code, np.int64), data, np.zeros(widest))
        scheduler = scheduler_for(host.programs.plan)
        if scheduler not in _entry_points:
            # Every run has the same type, so the costly search for a matching signature is done once.
            _entry_points[scheduler] = scheduler.entry_point(self._context(arrays))
        self._advance, host.arrays = _entry_points[scheduler], arrays

    def _keep(self, numbers: Any) -> int:
        """Add `numbers` to the data, and return where they begin."""
        self._data.append(numbers)
        self._data_size += len(numbers)
        return self._data_size - len(numbers)

    def _operands(self, call: Call) -> tuple[int, list[int]]:
        if call.rule:
            bound = self._kernels[id(call.rule)]
            return KERNEL, [
                bound.kernel.address(),
                self._keep(bound.numbers()),
                len(call.x),
                len(call.u),
                *call.x,
                *call.u,
                *call.writes,
            ]
        if call.matrix is None:
            return IN_PYTHON, []
        if call.matrix.shape[0] == 1 and isinstance(call.matrix, np.ndarray):
            return LINEAR, [self._keep(call.matrix[0]), *call.writes, len(call.u), *call.u]
        rows, columns = call.matrix.nonzero()
        terms = np.bincount(rows, minlength=len(call.writes)).tolist()
        indices = [call.u[column] for column in columns.tolist()]
        values = np.asarray(call.matrix[rows, columns] if rows.size else []).ravel()
        return LINEAR, [self._keep(values), *call.writes, *terms, *indices]

    def _context(self, arrays: Context) -> Context:
        if self._latest[0] is not arrays:
            self._latest = arrays, arrays._replace(interpreter=self._interpreter, registers=self._registers)
        return self._latest[1]

    def advance(self, arrays: Context) -> int:
        """One slice of the run. Returns the scheduler's status."""
        try:
            # Python is called back too rarely to be worth compiling a solver for.
            with jit.policy("never"):
                return int(self._advance(self._context(arrays)))
        except CallbackFailed:
            pass
        if self._errors:
            raise self._errors.pop()
        raise SimulationError("the run was cut short by an exception from a signal's handler. Run it again.")


def _answers(
    host: Callbacks, calls: list[Call], data: np.ndarray, errors: list[BaseException]
) -> Generator[int, int, None]:
    """Answers each request that machine code sends, or else adds the exception to `errors`.

    A signal that arrives during machine code is handled at the first bytecode after it. In a function, that
    lies before any ``try``, and ctypes would discard the handler's exception. A generator resumes inside one.
    """
    m = host.arrays.interpreter
    steps: dict[int, Step] = {}
    while True:
        try:
            while True:
                request = yield 0
                if request < R.REQUESTS:
                    data[ANSWER] = host.answer(request, data.item(ARGUMENT))
                else:
                    if request not in steps:
                        steps[request] = bind(calls[request - R.REQUESTS], m.memory, m.gates)
                    steps[request](data.item(ARGUMENT))
                    data[ANSWER] = R.RUNNING
        except GeneratorExit:
            return
        except BaseException as error:
            data[ANSWER] = -1
            errors.append(error)
