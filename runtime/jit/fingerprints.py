"""A hash of all that decides a function's machine code: its bytecode, its callees, and the data it reads.

Numba turns the globals and closure variables of a function into constants, so its machine code may be used
again only while this hash stays the same. A function that reads anything which cannot be hashed is refused.
"""

import builtins
import enum
import functools
import hashlib
import sys
import types
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..introspection import globals_in, names_in, references

_LIBRARIES = ("numpy", "scipy", "numba", "math", "cmath", "operator", "_operator", "builtins")
_LITERALS = (type(None), type(...), bool, int, float, complex, str, bytes)
_ROUTINES = (type, types.FunctionType, types.BuiltinFunctionType, np.ufunc, type(np.sum))

_digests: dict[Any, str] = {}
# Objects that are known by their address stay here, so that no other object can take that address.
_kept_alive: dict[int, Any] = {}


class NotCompilable(Exception):
    """There is no machine code for a function. The message says why."""


def _package(value: Any) -> str:
    name = value.__name__ if isinstance(value, types.ModuleType) else getattr(value, "__module__", None)
    return (name or "").partition(".")[0]


def is_plain(value: Any) -> bool:
    """Whether `value` is a Python function that Numba does not know, and so must be compiled from source."""
    return isinstance(value, types.FunctionType) and _package(value) not in _LIBRARIES


def is_users_module(value: Any) -> bool:
    """Whether `value` is a module that Numba does not know."""
    return isinstance(value, types.ModuleType) and _package(value) not in _LIBRARIES


def is_ours(function: Any) -> bool:
    """Whether `function` is a global of this package. Unlike users, the package never rebinds those."""
    return _package(function) == "safeflow" and function.__globals__.get(function.__name__) is function


def inputs(function: Any) -> dict[str, Any]:
    """The `references` of a function, less the globals that only share a name with an attribute it reads."""
    found, code = references(function), function.__code__
    if _package(function) == "safeflow":
        return found  # disassembling the whole scheduler would slow every start
    return {name: v for name, v in found.items() if name in globals_in(code) or name in code.co_freevars}


def attributes(module: Any, names: tuple[str, ...]) -> dict[str, Any]:
    """Those of `names` that a module has, with their values."""
    if not is_users_module(module):
        # Asking a library for an attribute may import a submodule or warn. Only its data can change anyway.
        return {name: value for name in names if _is_data(value := vars(module).get(name))}
    return {name: getattr(module, name) for name in names if hasattr(module, name)}


def _is_data(value: Any) -> bool:
    return isinstance(value, int | float | complex | np.generic | np.ndarray)


@functools.lru_cache(maxsize=1024)
def _mentions(code: types.CodeType) -> tuple[str, ...]:
    """The names in `code`, and its short texts, which ``getattr`` could use as names."""
    texts = (text for text in code.co_consts if isinstance(text, str) and text.isidentifier())
    return tuple(dict.fromkeys((*names_in(code), *texts)))


class Reach(NamedTuple):
    """The users' functions that one can call, itself included; their modules; and the names they mention.

    A module can be handed from one function to another, so any of those names may be read from it.
    """

    functions: list[Any]
    modules: list[Any]
    names: tuple[str, ...]


def reach(function: Any) -> Reach:
    """What `function` can get at through globals, closures, defaults, tuples and users' modules."""
    functions: list[Any] = []
    modules: list[Any] = []
    names: dict[str, None] = {}

    def new_in(values: Any) -> Iterator[Any]:
        for value in values:
            if isinstance(value, tuple):
                yield from new_in(value)
            elif is_users_module(value) and value not in modules:
                modules.append(value)
                yield value
            elif is_plain(value) and not is_ours(value) and value not in functions:
                functions.append(value)
                yield value

    found = list(new_in([function]))
    while found:
        values = []
        for caller in filter(is_plain, found):
            names |= dict.fromkeys(_mentions(caller.__code__))
            values += [*inputs(caller).values(), caller.__defaults__]
        values += [value for module in modules for value in attributes(module, tuple(names)).values()]
        found = list(new_in(values))
    return Reach(functions, modules, tuple(names))


def _hash(parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:20]


@functools.lru_cache(maxsize=1024)
def _code_digest(code: types.CodeType) -> str:
    """All of a code object but its name and its place in a file."""
    constants = [
        _code_digest(item) if isinstance(item, types.CodeType) else repr(item) for item in code.co_consts
    ]
    arguments = code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount, code.co_flags
    names = code.co_names, code.co_varnames, code.co_freevars, code.co_cellvars
    return _hash((code.co_code, code.co_exceptiontable, constants, arguments, names))


def _describe(value: Any, name: str, outer: tuple, names: tuple[str, ...]) -> Any:
    """`value`, which the source calls `name`, as plain data. `outer` holds what it was reached through."""
    # Subclasses are left out on purpose: Numba would ignore their own arithmetic, as that of numpy.matrix.
    if type(value) in _LITERALS:
        return repr(value)
    if is_plain(value):
        return _digest(value, outer, names)
    if (
        type(value) in (np.ndarray, np.memmap) or isinstance(value, np.generic)
    ) and not value.dtype.hasobject:
        return (
            type(value).__name__,
            value.shape,
            str(value.dtype),
            hashlib.sha256(value.tobytes()).hexdigest(),
        )
    if isinstance(value, tuple):
        return getattr(value, "_fields", None), [_describe(item, name, outer, names) for item in value]
    if isinstance(value, types.ModuleType):
        held = {} if value in outer else attributes(value, names)
        return value.__name__, {key: _describe(v, key, (*outer, value), names) for key, v in held.items()}
    if isinstance(value, _ROUTINES) and (place := _place_in_library(value)):
        return place
    # What Numba can use of these never changes: a class, or a function that the user compiled.
    constant = isinstance(value, (*_ROUTINES, enum.Enum)) or _package(type(value)) == "numba"
    if constant and isinstance(getattr(value, "__self__", None), types.ModuleType | None):
        _kept_alive[id(value)] = value
        return id(value)
    raise NotCompilable(f"it uses {name!r}, a {type(value).__name__}, where only numbers and arrays compile")


def _place_in_library(value: Any) -> tuple[str, str] | None:
    """The module and name under which every process finds `value`, if a library or this package has it."""
    module = getattr(value, "__module__", None) or "numpy"
    known = module.partition(".")[0] in (*_LIBRARIES, "safeflow")
    found = known and getattr(sys.modules.get(module), value.__name__, None) is value
    return (module, value.__name__) if found else None


def _digest(function: Any, outer: tuple, names: tuple[str, ...]) -> str:
    if function in _digests:
        return _digests[function]
    if function in outer:
        raise NotCompilable(f"{function.__name__} calls itself")
    body, outer, ours = function.__dict__.get("_compiled_as", function), (*outer, function), is_ours(function)
    parts: list[Any] = [_code_digest(body.__code__), function.__dict__.get("_options", {})]
    if "_intrinsic" not in body.__dict__:
        read = inputs(body) | {"a default argument": body.__defaults__}
        if ours:
            names = tuple(names_in(body.__code__))
        else:
            read = attributes(builtins, names) | read | (body.__kwdefaults__ or {})
        parts += [(name, _describe(v, name, outer, names)) for name, v in read.items()]
    digest = _hash(parts)
    if ours:
        _digests[function] = digest
    return digest


def fingerprint(function: Callable[..., Any], names: tuple[str, ...] | None = None) -> str:
    """A digest of a function's code, what it calls, and the present values of the data that it refers to.

    `names` are those of the `reach` of the outermost function, if that is another.
    """
    return str(_describe(function, "the function", (), reach(function).names if names is None else names))
