"""What a user's function can be seen not to depend on."""

import dis
import functools
import types
from typing import Any


@functools.lru_cache(maxsize=1024)
def _unread(code: types.CodeType) -> frozenset[int]:
    read: set[Any] = set()
    for instruction in dis.get_instructions(code):
        if instruction.opcode not in dis.hasconst:
            value = instruction.argval
            read.update(value if isinstance(value, tuple) else [value])
    if read & {"locals", "vars", "eval", "exec"}:
        return frozenset()
    return frozenset(i for i, name in enumerate(code.co_varnames[: code.co_argcount]) if name not in read)


def ignores(function: Any, position: int) -> bool:
    """Whether the code of `function` never mentions a positional argument. False when it cannot be seen."""
    if isinstance(function, types.MethodType):
        function, position = function.__func__, position + 1
    return isinstance(function, types.FunctionType) and position in _unread(function.__code__)
