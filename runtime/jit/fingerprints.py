"""A hash of all that decides a function's machine code: its bytecode, its callees, and the data it reads.

Numba turns the globals and closure variables of a function into constants, so its machine code may be used
again only while this hash stays the same.
"""

import hashlib
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from ..introspection import names_in, references

_LIBRARIES = ("numpy", "scipy", "numba", "math")
_digests: dict[Any, str] = {}


class NotCompilable(Exception):
    """A function refers to something that machine code cannot hold. The message says what."""


def is_plain(value: Any) -> bool:
    return isinstance(value, types.FunctionType) and (value.__module__ or "").split(".")[0] not in _LIBRARIES


def functions_in(function: Any) -> list[Any]:
    """A plain function, and all the plain functions that it can call."""
    found = [function] if is_plain(function) else []
    for caller in found:
        found += [
            callee for callee in references(caller).values() if is_plain(callee) and callee not in found
        ]
    return found


def _describe(value: Any, name: str, callers: tuple, names: tuple[str, ...] = ()) -> Any:
    """All that decides the machine code of `value`. Numba freezes the data that a function refers to."""
    if is_plain(value):
        return _digest(value, callers)
    if isinstance(value, types.CodeType):
        return value.co_code, value.co_names, value.co_argcount, _describe(value.co_consts, name, callers)
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        return value.shape, value.dtype.str, hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, tuple):
        return getattr(value, "_fields", None), [_describe(item, name, callers) for item in value]
    if value is None or value is ... or isinstance(value, int | float | complex | str | bytes | np.generic):
        return repr(value)
    if isinstance(value, types.ModuleType):
        if value.__name__.split(".")[0] in _LIBRARIES:
            return value.__name__
        # Data read from a user's module is frozen too.
        held = {key: vars(value)[key] for key in names if key in vars(value)}
        return [_describe(v, k, callers) for k, v in held.items() if not isinstance(v, types.ModuleType)]
    if hasattr(value, "py_func"):
        return _describe(value.py_func, name, callers)
    if isinstance(value, type | np.ufunc | types.BuiltinFunctionType) or (
        callable(value) and getattr(value, "__module__", "").split(".")[0] in _LIBRARIES
    ):
        return getattr(value, "__module__", ""), value.__name__, getattr(value, "_fields", None)
    raise NotCompilable(f"it uses {name!r}, a {type(value).__name__}, where only numbers and arrays compile")


def _digest(function: Any, callers: tuple) -> str:
    if function in _digests:
        return _digests[function]
    if function in callers:
        raise NotCompilable(f"{function.__name__} calls itself")
    body, callers = function.__dict__.get("_compiled_as", function), (*callers, function)
    parts = [_describe(body.__code__, "", callers), function.__dict__.get("_options", {})]
    if "_intrinsic" not in body.__dict__:
        used = tuple(names_in(body.__code__))
        parts.append(_describe(body.__defaults__, "a default argument", callers))
        parts += [_describe(value, name, callers, used) for name, value in references(body).items()]
    digest = hashlib.sha256(repr(parts).encode()).hexdigest()[:20]
    # This package never rebinds its globals. Users do.
    ours = (function.__module__ or "").startswith("safeflow.")
    if ours and function.__globals__.get(function.__name__) is function:
        _digests[function] = digest
    return digest


def fingerprint(function: Callable[..., Any]) -> str:
    """A digest of a function's code, what it calls, and the present values of the data that it refers to."""
    return str(_describe(function, "the function", ()))
