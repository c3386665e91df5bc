"""What a function depends on, read from its bytecode."""

import contextlib
import dis
import functools
import types
from collections.abc import Iterator
from typing import Any


def names_in(code: types.CodeType) -> Iterator[str]:
    """The names of the globals and attributes that `code` and the functions defined in it mention."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from names_in(constant)


@functools.lru_cache(maxsize=1024)
def globals_in(code: types.CodeType) -> frozenset[str]:
    """Those of `names_in` that are read as globals."""
    own = frozenset(step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL")
    return own.union(*(globals_in(item) for item in code.co_consts if isinstance(item, types.CodeType)))


def references(function: Any) -> dict[str, Any]:
    """The globals and closure variables that a function reads, by name.

    The digests of sweep folders depend on which are listed here, and in what order.
    """
    scope = function.__globals__
    found = {name: scope[name] for name in names_in(function.__code__) if name in scope}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # the variable has no value yet
            found[name] = cell.cell_contents
    return found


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
