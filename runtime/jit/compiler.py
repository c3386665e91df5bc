"""Just-in-time compiling with Numba, from the same source that runs in Python.

A function written in the part of NumPy that Numba compiles runs as it is. `machine_code` compiles it, with
every plain function that it calls by name (not as an attribute of a module). Numba is imported only then.
"""

import builtins
import types
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ..introspection import names_in
from .fingerprints import NotCompilable, attributes, fingerprint, inputs, is_plain, is_users_module, reach

_F = TypeVar("_F", bound=Callable[..., Any])

_callees: dict[tuple[str, tuple], Any] = {}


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


def _for_numba(options: dict[str, Any]) -> dict[str, Any]:
    given = {"error_model": "numpy", **options}
    if given.pop("user_code", False):
        from .numba_passes import FaithfulCompiler

        given |= {"boundscheck": True, "pipeline_class": FaithfulCompiler}
    return given


class _Copier:
    """Copies a function and all that it refers to, with each plain function made known to Numba."""

    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        self._names, self._options = reach(function).names, options
        self._modules: dict[Any, Any] = {}

    def function(self, function: Any, digest: str) -> Any:
        body = function.__dict__.get("_compiled_as", function)
        known = {name: self._value(value) for name, value in inputs(body).items()}
        if self._options.get("user_code") and "pow" in names_in(body.__code__):
            known.setdefault("pow", self._callee(_power))
        scope = known | {"__name__": __name__, "__builtins__": builtins}
        cells = tuple(types.CellType(known[name]) for name in body.__code__.co_freevars)
        copy = types.FunctionType(body.__code__, scope, body.__name__, self._value(body.__defaults__), cells)
        # Cached libraries are linked by symbol name, so two bodies must never share one.
        copy.__qualname__ = f"{function.__name__}_{digest}"
        return copy

    def _value(self, value: Any) -> Any:
        if is_plain(value):
            return self._callee(value)
        if isinstance(value, np.ndarray):
            # Numba keeps only the address of a large array, whose numbers could change after it is hashed.
            return np.array(value)
        if isinstance(value, tuple):
            return getattr(value, "_make", tuple)(map(self._value, value))
        if not is_users_module(value) or value.__name__.startswith("safeflow."):
            return value
        if value not in self._modules:
            copy = self._modules[value] = types.ModuleType(value.__name__)
            vars(copy).update({key: self._value(v) for key, v in attributes(value, self._names).items()})
        return self._modules[value]

    def _callee(self, function: Any) -> Any:
        import numba
        from numba.extending import register_jitable

        own, body = function.__dict__.get("_options", {}), function.__dict__.get("_compiled_as", function)
        digest = fingerprint(function, self._names)
        key = digest, () if "_nrt" in own or "_intrinsic" in body.__dict__ else tuple(self._options.items())
        if key in _callees:
            return _callees[key]
        if "_intrinsic" in body.__dict__:
            _callees[key] = body()
        elif "_nrt" in own or "inline" in own:
            # A dispatcher is compiled once for all callers, but cached code cannot pass one as an argument.
            wrapperless = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
            _callees[key] = numba.njit(**_for_numba(wrapperless | own))(self.function(function, digest))
        else:
            _callees[key] = register_jitable(**_for_numba(self._options | own))(
                self.function(function, digest)
            )
        return _callees[key]


def machine_code(
    function: Callable[..., Any], *, c_signature: str | None = None, cache: bool = True, **options: Any
) -> Any:
    """A new Numba dispatcher of `function`, or its C callback if `c_signature` is given. Use it via `Kernel`.

    Neither is compiled yet. With `cache`, the code is kept on disk under the function's `fingerprint`, so
    that a change in anything it calls is seen. Where no folder can be written, each process compiles it.
    `options` go to Numba, but for ``user_code=True``, which marks a user's function.
    """
    import numba

    from .numba_internals import c_function, keep_on_disk

    if numba.config.DISABLE_JIT:
        raise NotCompilable("the environment variable NUMBA_DISABLE_JIT is set")
    body, given = _Copier(function, options).function(function, fingerprint(function)), _for_numba(options)
    code = numba.njit(**given)(body) if c_signature is None else c_function(body, c_signature, **given)
    if cache:
        keep_on_disk(code, body)
    return code
