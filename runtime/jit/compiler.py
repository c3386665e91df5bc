"""Just-in-time compiling with Numba, from the same source that runs in Python.

A function written in the part of NumPy that Numba compiles runs as it is. `machine_code` compiles it, with
every plain function that it calls by name (not as an attribute of a module). Numba is imported only then.
"""

import builtins
import contextlib
import pathlib
import re
import threading
import types
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

from ..garbage import collecting_rarely
from ..introspection import names_in, references
from .fingerprints import fingerprint, is_plain

_F = TypeVar("_F", bound=Callable[..., Any])

_lock = threading.RLock()
_callees: dict[tuple[str, tuple], Any] = {}
_entries: dict[tuple[str, tuple], Any] = {}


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


def _power(base: Any, exponent: Any) -> Any:
    return base**exponent


def _rebuilt(function: Any, options: dict[str, Any]) -> Any:
    """A copy of `function` in which every plain function that it calls is one that Numba knows."""
    known = {name: _for_machine_code(value, options) for name, value in references(function).items()}
    if options.get("user_code") and "pow" in names_in(function.__code__):
        known.setdefault("pow", _for_machine_code(_power, options))
    scope = known | {"__name__": __name__, "__builtins__": builtins}
    cells = tuple(types.CellType(known[name]) for name in function.__code__.co_freevars)
    return types.FunctionType(function.__code__, scope, function.__name__, function.__defaults__, cells)


def _for_numba(options: dict[str, Any]) -> dict[str, Any]:
    given = {"error_model": "numpy", **options}
    if given.pop("user_code", False):
        from .numba_passes import FaithfulCompiler

        given |= {"boundscheck": True, "pipeline_class": FaithfulCompiler}
    return given


def _for_machine_code(value: Any, options: dict[str, Any]) -> Any:
    if not is_plain(value):
        return value
    import numba
    from numba.extending import register_jitable

    own, body = value.__dict__.get("_options", {}), value.__dict__.get("_compiled_as", value)
    key = fingerprint(value), () if "_nrt" in own else tuple(options.items())
    if key in _callees:
        return _callees[key]
    if "_intrinsic" in body.__dict__:
        _callees[key] = body()
        return _callees[key]
    body = _rebuilt(body, options)
    # Cached libraries are linked by symbol name, so two bodies must never share one.
    body.__qualname__ = f"{value.__name__}_{key[0]}"
    if "_nrt" in own or "inline" in own:
        # A dispatcher is compiled once for all callers, but cached code cannot pass one as an argument.
        wrapperless = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
        _callees[key] = numba.njit(**_for_numba(wrapperless | own))(body)
    else:
        _callees[key] = register_jitable(**_for_numba(options | own))(body)
    return _callees[key]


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
