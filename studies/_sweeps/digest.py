"""A SHA-256 digest of what a sweep computes, which is the same in every process.

`pickle` will not do: it records paths and line numbers, and python-control numbers its systems as they are
made. Users' functions count with their code and with the data that they refer to.
"""

import dis
import functools
import hashlib
import numbers
import operator
import os
import sys
import sysconfig
import types
from collections import deque
from collections.abc import Mapping
from datetime import date, timedelta
from inspect import ismemberdescriptor
from typing import Any

import numpy as np

from ...diagrams import Diagram
from ...runtime.introspection import references
from ...runtime.signatures import Recipe
from . import version_1

_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_PLAIN = (numbers.Number, str, bytes, range, slice, os.PathLike, date, timedelta, operator.itemgetter)
_TABLES = "scipy.interpolate"
# The attributes that define a cached function, a vectorised one, and a frozen SciPy distribution.
_DEFINING = ("__wrapped__", "pyfunc", "dist", "args", "kwds")
_SYSTEM_PARTS = (
    *("A", "B", "C", "D", "num", "den", "dt", "params", "input_labels", "output_labels"),
    *("syslist", "connect_map", "input_map", "output_map"),
)


def digest(value: Any) -> str:
    """A short text that changes with anything in `value` that can be seen to bear on a result."""
    return hashlib.sha256(repr(_describe(value, ())).encode()).hexdigest()[:32]


def _is_library(thing: Any) -> bool:
    module = getattr(thing, "__module__", None) or "__main__"
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    ours = module.partition(".")[0] in ("safeflow", *sys.builtin_module_names)
    return module != "__main__" and (ours or file.startswith(_INSTALLED))


def _written_variables(code: types.CodeType) -> set[str]:
    """The outer variables that a function writes to, such as a count of its calls or a log."""
    steps = list(dis.get_instructions(code))
    found = set()
    for step, second, third in zip(steps, steps[1:], steps[2:], strict=False):
        appends = second.opname in ("LOAD_ATTR", "LOAD_METHOD") and second.argval in ("append", "add")
        increments = second.opname in ("LOAD_CONST", "LOAD_SMALL_INT") and third.opname == "COPY"
        if appends or increments or step.opname in ("STORE_GLOBAL", "STORE_DEREF"):
            found.add(step.argval)
    return found


def _describe(value: Any, outer: tuple[int, ...]) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, _PLAIN):
        return repr(value)
    if id(value) in outer:
        return "itself"
    if isinstance(value, np.ndarray) and value.dtype.kind != "O":
        return value.shape, value.dtype.str, hashlib.sha256(value.tobytes()).hexdigest()
    inner = (*outer, id(value))
    if isinstance(value, set | frozenset):
        return sorted(repr(_describe(item, inner)) for item in value)
    if isinstance(value, Mapping):
        return [(_describe(key, inner), _describe(item, inner)) for key, item in value.items()]
    if isinstance(value, list | tuple | deque | np.ndarray):
        return [_describe(item, inner) for item in (value.flat if isinstance(value, np.ndarray) else value)]
    return _describe(_parts(value), inner)


def _parts(value: Any) -> Any:
    """What makes an object what it is."""
    if isinstance(value, types.CodeType):
        return value.co_code, value.co_names, value.co_consts
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, types.BuiltinMethodType) and isinstance(value.__self__, np.ndarray | dict):
        return value.__name__, value.__self__
    if isinstance(value, types.ModuleType | np.ufunc | types.BuiltinFunctionType):
        return value.__name__
    if isinstance(value, type | types.FunctionType) and _is_library(value):
        return value.__qualname__
    if isinstance(value, types.FunctionType):
        written = _written_variables(value.__code__)
        read = {name: item for name, item in references(value).items() if name not in written}
        return value.__code__, value.__defaults__, value.__kwdefaults__, read
    if isinstance(value, type):
        members = {k: v for k, v in vars(value).items() if k[:2] != "__" or k in ("__init__", "__call__")}
        return value.__name__, value.__bases__, members
    return type(value), _contents(value)


def _file_or(argument: Any) -> Any:
    """A table or an FMU counts with the content of its file."""
    if not isinstance(argument, str | os.PathLike) or not os.path.isfile(argument):
        return argument
    with open(argument, "rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _is_default(item: Any, default: Any) -> bool:
    if isinstance(item, list | tuple) and isinstance(default, tuple):
        return len(item) == len(default) and all(map(_is_default, item, default))
    return item is default or (isinstance(item, numbers.Number | str) and item == default)


def _arguments(recipe: Recipe) -> dict[str, Any]:
    """The constructor's arguments, less those that are newer than version 1 and at their default."""
    original, parameters = version_1.ARGUMENTS.get(type(recipe).__name__, "").split(), recipe._parameters()
    return {
        name: item
        for name, item in getattr(recipe, "_arguments", {}).items()
        if name in original or not _is_default(item, parameters[name].default)
    }


def _contents(value: Any) -> Any:
    control = sys.modules.get("control")
    if isinstance(value, Diagram):
        return sorted(value._blocks.items()), sorted(f"{source} {target}" for source, target in value._wires)
    if isinstance(value, Recipe) and _is_library(type(value)):
        return [(key, _file_or(item)) for key, item in sorted(_arguments(value).items())]
    if control and isinstance(value, control.InputOutputSystem):
        parts = {name: getattr(value, name, None) for name in _SYSTEM_PARTS}
        if type(value) is control.NonlinearIOSystem:
            return parts, value.updfcn, value.outfcn
        return parts
    if hasattr(value, "toarray"):
        entries = value.tocoo()
        return entries.shape, entries.coords, entries.data
    if hasattr(value, "to_numpy"):
        return value.to_numpy(), [axis.to_numpy() for axis in getattr(value, "axes", ())]
    if hasattr(value, "py_func"):
        return value.py_func
    held, kind = getattr(value, "__dict__", {}), type(value)
    if not _is_library(kind) or kind is types.SimpleNamespace or kind.__module__.startswith(_TABLES):
        slots = [k for base in kind.__mro__ for k, item in vars(base).items() if ismemberdescriptor(item)]
        return {**held, **{name: getattr(value, name, None) for name in slots if name != "__dict__"}}
    # The rest of a library's object may be caches, counts and handles, which differ between processes.
    return {key: item for key, item in held.items() if isinstance(item, np.ndarray) or key in _DEFINING}
