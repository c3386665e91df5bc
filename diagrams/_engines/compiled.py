"""The compiled engine: the scheduler as machine code, and the table of instructions that it runs.

The scheduler is compiled once for all diagrams and kept on disk. A diagram is data to it.
"""

import ctypes
import functools
import re
import types
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...runtime import jit
from ...runtime.errors import CompileError
from .._planning.calls import Call
from .._planning.plan import Plan
from .._planning.programs import Programs
from .._scheduler import registers as R
from .._scheduler.context import Context, Interpreter
from .._scheduler.delays import add_discontinuity, is_full, next_discontinuity
from .._scheduler.events import check_jumps
from .._scheduler.interpreter import IN_PYTHON, KERNEL, LINEAR, CallbackFailed
from .._scheduler.loop import advance
from .._scheduler.zero_crossings import scan
from .allocation import for_machine_code
from .callbacks import Callbacks
from .kernels import Kernel, kernel_of
from .python import bind

# The scheduler allocates nothing, so it can do without reference counts, which would take most of its time.
_OPTIONS: dict[str, Any] = {"_nrt": False, "nogil": True}

_CALLBACK_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, ctypes.c_double)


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


# Guards and delays are half of the scheduler's code. A diagram that has neither need not wait for them.
_advance_plainly = _without(scan, check_jumps, is_full, add_discontinuity, next_discontinuity)

_entries: dict[Any, Any] = {}


def _scheduler_for(plan: Plan) -> Any:
    return advance if plan.watches or advance in _entries else _advance_plainly


def stored() -> set[str]:
    """The fingerprints of the schedulers and kernels on disk. Each is cached in the folder of its source."""
    return jit.stored_beside(advance) | jit.stored_beside(_unreachable)


def _refusal(path: str, reason: str) -> CompileError:
    return CompileError(
        f'{path} cannot be compiled: {reason}.\nUse engine="python" or "auto", which run any block.'
    )


def _rule_calls(programs: Programs) -> Iterator[Call]:
    plan = programs.plan
    for group in (plan.outputs, plan.derivatives, plan.updates, plan.watches, plan.resets, plan.starts):
        yield from (call for call in group if call.rule)
    yield from plan.projections + plan.next_times


class Compiler:
    """The kernels of a plan, not yet compiled. Raises `CompileError` for a block that plainly cannot be."""

    def __init__(self, programs: Programs) -> None:
        for path, equations in programs.plan.equations.items():
            if equations.python_only:
                raise _refusal(path, equations.python_only)
        self._plan = programs.plan
        self._kernels: dict[int, tuple[Call, Kernel]] = {}
        for call in _rule_calls(programs):
            assert call.rule
            try:
                kernel = kernel_of(call.rule, len(call.writes))
                if kernel.user_code:
                    jit.fingerprint(kernel.function)
            except jit.NotCompilable as reason:
                raise _refusal(call.owner, f"in its {call.role}, {reason}") from None
            self._kernels[id(call.rule)] = call, kernel

    def missing(self) -> tuple[dict[str, Kernel], Any]:
        """The kernels that are not loaded yet, by fingerprint; and the scheduler, unless it is loaded."""
        distinct = {kernel.function: kernel for _, kernel in self._kernels.values()}.values()
        kernels = {jit.fingerprint(kernel.function): kernel for kernel in distinct if not kernel.is_loaded()}
        scheduler = _scheduler_for(self._plan)
        return kernels, None if scheduler in _entries else scheduler

    def build(self, host: Callbacks) -> "CompiledEngine":
        addresses: dict[Any, int] = {}
        for call, kernel in self._kernels.values():
            if kernel.function not in addresses:
                addresses[kernel.function] = _compile(call, kernel)
        found = {
            key: (addresses[kernel.function], kernel.numbers) for key, (_, kernel) in self._kernels.items()
        }
        return CompiledEngine(host, found)


_failures: dict[str, str] = {}


def _compile(call: Call, kernel: Kernel) -> int:
    digest = jit.fingerprint(kernel.function)
    try:
        if digest not in _failures:
            return kernel.address()
    except Exception as error:
        # Numba's report runs to pages. The last failure that it mentions is the innermost one.
        text = re.sub(r"\x1b\[[0-9;]*m", "", str(error))
        found = re.findall(r"Failed in nopython mode pipeline.*\n\s*(.+)", text)
        _failures[digest] = (found[-1] if found else text.strip().partition("\n")[0]).strip().rstrip(".:")
        raise _refusal(call.owner, f"in its {call.role}, Numba reports: {_failures[digest]}") from error
    raise _refusal(call.owner, f"in its {call.role}, Numba reports: {_failures[digest]}")


class CompiledEngine:
    """Runs the scheduler as machine code on the arrays of a host."""

    def __init__(self, host: Callbacks, kernels: dict[int, tuple[int, np.ndarray]]) -> None:
        self._kernels, host.arrays = kernels, for_machine_code(host.arrays)
        self._registers = R.as_record(host.arrays.registers)
        self._scheduler = _scheduler_for(host.programs.plan)
        self._calls: list[Call] = []
        self._data: list[np.ndarray] = []
        self._data_size = 0
        self._errors: list[BaseException] = []
        self._callback = _CALLBACK_SIGNATURE(_answering(host, self._calls, self._errors))
        code = [ctypes.cast(self._callback, ctypes.c_void_p).value or 0] + [0] * (R.PROGRAMS + 1)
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
        m = host.arrays.interpreter
        self._interpreter = Interpreter(
            m.memory,
            m.gates,
            np.array(code, np.int64),
            np.concatenate([[0.0], *self._data])[1:].copy(),
            np.zeros(widest),
        )

    def _keep(self, numbers: np.ndarray) -> int:
        self._data.append(numbers)
        self._data_size += numbers.size
        return self._data_size - numbers.size

    def _operands(self, call: Call) -> tuple[int, list[int]]:
        if call.rule:
            address, numbers = self._kernels[id(call.rule)]
            return KERNEL, [
                address,
                self._keep(numbers),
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

    def advance(self, arrays: Context) -> int:
        run = arrays._replace(interpreter=self._interpreter, registers=self._registers)
        if self._scheduler not in _entries:
            import numba

            # Every run has the same type, so the costly search for a matching signature is done once.
            _entries[self._scheduler] = jit.machine_code(self._scheduler, **_OPTIONS).compile(
                (numba.typeof(run),)
            )
        try:
            return int(_entries[self._scheduler](run))
        except CallbackFailed:
            error = self._errors.pop()
        raise error


def _answering(host: Callbacks, calls: list[Call], errors: list[BaseException]) -> Any:
    m = host.arrays.interpreter
    step = functools.cache(lambda number: bind(calls[number], m.memory, m.gates))

    def answer(request: int, value: float) -> int:
        try:
            if request < R.REQUESTS:
                return host.answer(request, value)
            step(request - R.REQUESTS)(value)
        except BaseException as error:
            errors.append(error)
            return -1
        return R.RUNNING

    return answer
