"""One source for Python and for machine code.

A function written in the part of NumPy that Numba compiles runs as it is. `machine_code` compiles it, with
every plain function that it calls by name (not as an attribute of a module). Numba is imported only then.
"""

import builtins
import contextlib
import hashlib
import pathlib
import re
import threading
import types
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from ..garbage import collecting_rarely

_F = TypeVar("_F", bound=Callable[..., Any])

_LIBRARIES = ("numpy", "scipy", "numba", "math")
_lock = threading.RLock()
_digests: dict[Any, str] = {}
_twins: dict[tuple[str, tuple], Any] = {}
_entries: dict[tuple[str, tuple], Any] = {}


class NotCompilable(Exception):
    """A function refers to something that machine code cannot hold. The message says what."""


def compiled_as(loops: Callable[..., Any]) -> Callable[[_F], _F]:
    """Give a vector primitive a second body for machine code, where loops beat NumPy calls."""

    def mark(function: _F) -> _F:
        function.__dict__["_compiled_as"] = loops
        return function

    return mark


def allocation_free(function: _F) -> _F:
    """Promise that a function and those it calls make no array, so machine code need count no references."""
    function.__dict__["_options"] = {"_nrt": False}
    return function


def inlined(function: _F) -> _F:
    """Compile a function as part of its caller, which saves optimising all that it calls once more."""
    function.__dict__["_options"] = {"inline": "always"}
    return function


def intrinsic(make: Callable[[], Any]) -> Callable[..., Any]:
    """Stand in for a Numba intrinsic or overload that `make` builds on first use."""
    make.__dict__["_intrinsic"] = True
    return make


@intrinsic
def _no_inlining() -> Any:
    from numba import types as kinds
    from numba.extending import intrinsic as numba_intrinsic

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        builder.function.attributes.add("noinline")
        return context.get_dummy_value()

    return numba_intrinsic(lambda _: (kinds.none(), generate))


@compiled_as(_no_inlining)
def out_of_line() -> None:
    """Keep the calling function from being copied into its callers, where each copy is optimised anew."""


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _is_plain(value: Any) -> bool:
    return isinstance(value, types.FunctionType) and (value.__module__ or "").split(".")[0] not in _LIBRARIES


def _references(function: Any) -> dict[str, Any]:
    """The globals and closure variables that a function reads."""
    found = {
        name: function.__globals__[name] for name in _names(function.__code__) if name in function.__globals__
    }
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    return found | {name: cell.cell_contents for name, cell in cells}


def functions_in(function: Any) -> list[Any]:
    """A plain function, and all the plain functions that it can call."""
    found = [function] if _is_plain(function) else []
    for caller in found:
        found += [
            callee for callee in _references(caller).values() if _is_plain(callee) and callee not in found
        ]
    return found


def _describe(value: Any, name: str, callers: tuple, names: tuple[str, ...] = ()) -> Any:
    """All that decides the machine code of `value`. Numba freezes the data that a function refers to."""
    if _is_plain(value):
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
        used = tuple(_names(body.__code__))
        parts.append(_describe(body.__defaults__, "a default argument", callers))
        parts += [_describe(value, name, callers, used) for name, value in _references(body).items()]
    digest = hashlib.sha256(repr(parts).encode()).hexdigest()[:20]
    # This package never rebinds its globals. Users do.
    ours = (function.__module__ or "").startswith("safeflow.")
    if ours and function.__globals__.get(function.__name__) is function:
        _digests[function] = digest
    return digest


def fingerprint(function: Callable[..., Any]) -> str:
    """A digest of a function's code, what it calls, and the present values of the data that it refers to."""
    return str(_describe(function, "the function", ()))


def _power(base: Any, exponent: Any) -> Any:
    return base**exponent


def _rebuilt(function: Any, options: dict[str, Any]) -> Any:
    """A copy of `function` in which every plain function that it calls is one that Numba knows."""
    known = {name: _twin(value, options) for name, value in _references(function).items()}
    if options.get("user_code") and "pow" in _names(function.__code__):
        known.setdefault("pow", _twin(_power, options))
    scope = known | {"__name__": __name__, "__builtins__": builtins}
    cells = tuple(types.CellType(known[name]) for name in function.__code__.co_freevars)
    return types.FunctionType(function.__code__, scope, function.__name__, function.__defaults__, cells)


def _for_numba(options: dict[str, Any]) -> dict[str, Any]:
    given = {"error_model": "numpy", **options}
    if given.pop("user_code", False):
        from .numba_passes import FaithfulCompiler

        given |= {"boundscheck": True, "pipeline_class": FaithfulCompiler}
    return given


def _twin(value: Any, options: dict[str, Any]) -> Any:
    if not _is_plain(value):
        return value
    import numba
    from numba.extending import register_jitable

    own, body = value.__dict__.get("_options", {}), value.__dict__.get("_compiled_as", value)
    key = fingerprint(value), () if "_nrt" in own else tuple(options.items())
    if key in _twins:
        return _twins[key]
    if "_intrinsic" in body.__dict__:
        _twins[key] = body()
        return _twins[key]
    body = _rebuilt(body, options)
    # Cached libraries are linked by symbol name, so two bodies must never share one.
    body.__qualname__ = f"{value.__name__}_{key[0]}"
    if "_nrt" in own or "inline" in own:
        # A dispatcher is compiled once for all callers, but cached code cannot pass one as an argument.
        wrapperless = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
        _twins[key] = numba.njit(**_for_numba(wrapperless | own))(body)
    else:
        _twins[key] = register_jitable(**_for_numba(options | own))(body)
    return _twins[key]


def is_loaded(function: Callable[..., Any], **options: Any) -> bool:
    """Whether this process already holds the `machine_code` of a function."""
    return (fingerprint(function), tuple(options.items())) in _entries


def stored_beside(function: Callable[..., Any]) -> set[str]:
    """The fingerprints whose `machine_code` is on disk, for this function's folder. This imports Numba."""
    folder = machine_code(function).stats.cache_path
    files = pathlib.Path(folder).glob("*.nbc") if folder else ()
    return {digest for file in files for digest in re.findall(r"_([0-9a-f]{20})-", file.name)}


def machine_code(
    function: Callable[..., Any], *, c_signature: str | None = None, cache: bool = True, **options: Any
) -> Any:
    """The Numba dispatcher of `function`, or its C callback if `c_signature` is given.

    With `cache`, the code is kept on disk under the function's `fingerprint`, so that a change in anything
    it calls is seen. Where no folder can be written, it is compiled in each process instead.
    `options` go to Numba, but for ``user_code=True``, which marks a user's function. Taking the fingerprint
    costs up to a few milliseconds: keep what this returns.
    """
    import numba

    digest = fingerprint(function)
    key = digest, tuple(options.items())
    with _lock, collecting_rarely(), warnings.catch_warnings():
        warnings.simplefilter("ignore", numba.NumbaWarning)
        if key not in _entries:
            body = _rebuilt(function, options)
            body.__qualname__ = f"{function.__name__}_{digest}"
            jit = numba.njit if c_signature is None else lambda **given: numba.cfunc(c_signature, **given)
            if cache:
                with contextlib.suppress(RuntimeError, OSError):
                    _entries[key] = jit(cache=True, **_for_numba(options))(body)
            if key not in _entries:
                _entries[key] = jit(**_for_numba(options))(body)
            if c_signature is None:
                _entries[key].compile = collecting_rarely()(_entries[key].compile)
        return _entries[key]
