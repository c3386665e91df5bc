"""Running a program: a list of Python functions, or in machine code a table of instructions.

The table begins with the address of the host and the place of each program. An instruction is a kind, a gate,
the place of the next one, the number of its call, and how many values it writes, followed by

- for `LINEAR`: where its coefficients begin in the data, the indices written, the number of terms of each,
  and the index of each term;
- for `KERNEL`: the function's address, where its parameters begin, the sizes of x and u, the indices of x
  and u, and those written;
- for `IN_PYTHON`: nothing. The host runs the call in Python.
"""

from typing import Any

from ...runtime.jit import allocation_free, compiled_as, intrinsic, out_of_line
from .context import Interpreter

LINEAR, KERNEL, IN_PYTHON = range(3)

# The first places of the data, through which machine code and a callback talk.
ARGUMENT, ANSWER = range(2)

KERNEL_SIGNATURE = "int64(float64, CPointer(float64), int64, int64, int64, CPointer(float64))"


class CallbackFailed(Exception):
    """Unwinds machine code. The host holds the real exception."""


@intrinsic
def _call_address() -> Any:
    """``_call_address(address, arguments)`` calls a C function, passing arrays as pointers."""
    from numba import types
    from numba.extending import intrinsic as numba_intrinsic

    def typed(_: Any, address: Any, arguments: Any) -> Any:
        in_c = [types.CPointer(kind.dtype) if isinstance(kind, types.Array) else kind for kind in arguments]
        function = types.ExternalFunctionPointer(types.int64(*in_c), get_pointer=None)

        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            plain = []
            for position, kind in enumerate(arguments):
                value = builder.extract_value(values[1], position)
                is_array = isinstance(kind, types.Array)
                plain.append(context.make_array(kind)(context, builder, value).data if is_array else value)
            pointer = builder.inttoptr(values[0], context.get_value_type(function))
            return context.call_function_pointer(builder, pointer, plain)

        return types.int64(address, arguments), generate

    return numba_intrinsic(typed)


def _ask_through_pointer(m: Interpreter, request: int, value: float) -> int:
    # ctypes discards an exception that escapes from a callback, so only a written answer shows success.
    m.data[ARGUMENT], m.data[ANSWER] = value, -1.0
    _call_address(m.code[0], (request + 0,))
    if m.data[ANSWER] < 0:
        raise CallbackFailed
    return int(m.data[ANSWER])


@compiled_as(_ask_through_pointer)
def call_python(m: Interpreter, request: int, value: float) -> int:
    """Have Python do what SciPy does for us."""
    return m.data(request, value)


def _interpret(m: Interpreter, program: int, t: float) -> None:
    out_of_line()
    memory, gates, code, data, scratch = m.memory, m.gates, m.code, m.data, m.scratch
    at, stop = code[1 + program], code[2 + program]
    while at < stop:
        kind, gate, count = code[at], code[at + 1], code[at + 4]
        if gate < 0 or gates[gate]:
            if kind == LINEAR:
                coefficient, targets = code[at + 5], at + 6
                term = targets + 2 * count
                for row in range(count):
                    total = 0.0
                    for _ in range(code[targets + count + row]):
                        total += data[coefficient] * memory[code[term]]
                        coefficient += 1
                        term += 1
                    scratch[row] = total
                for row in range(count):
                    memory[code[targets + row]] = scratch[row]
            elif kind == KERNEL:
                given, indices = code[at + 7] + code[at + 8], at + 9
                for i in range(given):
                    scratch[i] = memory[code[indices + i]]
                if _call_address(
                    code[at + 5], (t, scratch, code[at + 7], code[at + 8], count, data[code[at + 6] :])
                ):
                    # Python repeats the call, and so raises an exception worth reading.
                    call_python(m, code[at + 3], t)
                else:
                    for i in range(given, given + count):
                        memory[code[indices + i]] = scratch[i]
            else:
                call_python(m, code[at + 3], t)
        at = code[at + 2]


@allocation_free
@compiled_as(_interpret)
def execute(m: Interpreter, program: int, t: float) -> None:
    """Run a program at time `t`."""
    for step in m.code[program]:
        step(t)
