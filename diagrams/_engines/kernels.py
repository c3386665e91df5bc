"""A block's rule as a C function, for the compiled engine.

Each kind of rule is compiled once, whatever the diagram: its parameters arrive as numbers. The few lines
generated here hold only indices, never a user's text.
"""

import collections
import dis
import functools
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...runtime import jit
from ...runtime.checks import Array
from .._model.equations import Rule, UserRule
from .._scheduler.interpreter import KERNEL_SIGNATURE

_TEMPLATE = """
def kernel(t, pointer, states, inputs, outputs, numbers):
    work = view(pointer, states + inputs + outputs)
    x, u, y = work[:states], work[states : states + inputs], work[states + inputs :]
    data, at = view(numbers, 1 << 40), 2
{unpacking}
    try:
        return store(y, {call}, int(data[0]), int(data[1]))
    except Exception:
        return 1
"""
_UNPACKING = {
    "float": "data[at], at + 1",
    "int": "int(data[at]), at + 1",
    "bool": "data[at] != 0, at + 1",
    "vector": "take_vector(data, at)",
    "matrix": "take_matrix(data, at)",
}


class Kernel(NamedTuple):
    """The Python source of a C function, how to compile it, and the numbers that it takes."""

    function: Callable[..., int]
    options: dict[str, Any]
    numbers: Array
    user_code: bool

    def is_loaded(self) -> bool:
        return jit.is_loaded(self.function, **self.options)

    def address(self) -> int:
        # Users' functions are not kept on disk: they change often, and each version would leave a file.
        compiled = jit.machine_code(
            self.function, c_signature=KERNEL_SIGNATURE, cache=not self.user_code, **self.options
        )
        return int(compiled.address)


def kernel_of(rule: Rule | UserRule, outputs: int) -> Kernel:
    """Raises `jit.NotCompilable` for a rule that can be seen not to compile."""
    if isinstance(rule, Rule):
        kinds, numbers = _pack(rule.p, 0, outputs)
        return Kernel(_library_source(rule.function, kinds), {}, numbers, False)
    function, arguments = rule.function, rule.arguments.replace("txu", "t, x, u")
    attributes: dict[str, Any] = {}
    if isinstance(function, types.MethodType):
        # The method's `self` becomes a tuple of the attributes that it reads, so that they are data too.
        owner, function = function.__self__, function.__func__
        names = getattr(getattr(function, "__code__", None), "co_names", ())
        attributes = {name: getattr(owner, name) for name in names if hasattr(owner, name)}
        arguments = "Attributes({}), " + arguments
    _check_pure(function)
    kinds, numbers = _pack(tuple(attributes.values()), rule.first, rule.size or outputs, tuple(attributes))
    call = f"signed(function({arguments}))" if rule.signed else f"function({arguments})"
    source = _source(function, kinds, call, Attributes=_tuple_class(tuple(attributes)), signed=_signed)
    return Kernel(source, {"user_code": True}, numbers, True)


def _check_pure(function: Any) -> None:
    """Refuse what Numba would compile with another meaning."""
    for inner in jit.functions_in(function):
        for instruction in dis.get_instructions(inner):
            name = instruction.argval
            if instruction.opname == "STORE_GLOBAL" or (
                instruction.opname == "STORE_DEREF" and name in inner.__code__.co_freevars
            ):
                raise jit.NotCompilable(f"it assigns to the outer variable {name!r}")
        if "random" in inner.__code__.co_names:
            raise jit.NotCompilable("it draws random numbers, which is what blocks.Noise is for")


@functools.cache
def _tuple_class(names: tuple[str, ...]) -> type:
    try:
        return collections.namedtuple("Attributes", names)
    except ValueError:
        raise jit.NotCompilable("it reads an attribute whose name begins with an underscore") from None


def _pack(values: tuple, first: int, size: int, names: tuple[str, ...] = ()) -> tuple[tuple[str, ...], Array]:
    kinds, parts = [], [np.array([first, size], float)]
    for number, value in enumerate(values):
        if isinstance(value, np.ndarray) and value.dtype == float and value.ndim in (1, 2):
            kinds.append("vector" if value.ndim == 1 else "matrix")
            parts += [np.array(value.shape, float), value.ravel()]
        elif isinstance(value, int | float | np.bool_ | np.integer | np.floating):
            kinds.append({"b": "bool", "f": "float"}.get(np.asarray(value).dtype.kind, "int"))
            parts.append(np.array([value], float))
        else:
            name = f"self.{names[number]}" if names else "a parameter"
            raise jit.NotCompilable(
                f"{name} is a {type(value).__name__}, where only numbers and float arrays compile"
            )
    return tuple(kinds), np.concatenate(parts)


@functools.cache
def _library_source(function: Callable[..., Any], kinds: tuple[str, ...]) -> Callable[..., int]:
    return _source(function, kinds, "function(t, x, u, ({}))")


def _source(function: Any, kinds: tuple[str, ...], call: str, **names: Any) -> Callable[..., int]:
    scope = {"__name__": __name__, "function": function, "store": _store, "view": _view, **names}
    scope |= {"take_vector": _take_vector, "take_matrix": _take_matrix}
    exec(_code(kinds, call), scope)
    kernel: Any = scope.pop("kernel")
    return kernel


@functools.cache
def _code(kinds: tuple[str, ...], call: str) -> types.CodeType:
    source = _TEMPLATE.format(
        unpacking="\n".join(f"    p{i}, at = {_UNPACKING[kind]}" for i, kind in enumerate(kinds)),
        call=call.format("".join(f"p{i}, " for i in range(len(kinds)))),
    )
    # Numba caches beside the file that a function claims as its own. It also reads the line claimed, which
    # from Python 3.12 on must be the start of a function.
    return compile("\n" * (_source.__code__.co_firstlineno - 1) + source.lstrip(), __file__, "exec")


def _take_vector(data: Array, at: int) -> tuple[Array, int]:
    end = at + 1 + int(data[at])
    return data[at + 1 : end], end


def _take_matrix(data: Array, at: int) -> tuple[Array, int]:
    rows, columns = int(data[at]), int(data[at + 1])
    end = at + 2 + rows * columns
    return data[at + 2 : end].reshape((rows, columns)), end


@jit.intrinsic
def _view() -> Any:
    import numba

    return numba.carray


@jit.intrinsic
def _signed() -> Any:
    """``_signed(value)`` turns a truth value into an empty array, whose wrong size makes the kernel fail.

    Python then repeats the call, and reports the mistake.
    """
    from numba import types as kinds
    from numba.extending import overload

    def signed(value: Any) -> Any:
        raise NotImplementedError

    @overload(signed, strict=False)
    def _(value: Any) -> Any:
        if isinstance(getattr(value, "dtype", value), kinds.Boolean):
            return lambda value: np.empty(0)
        return lambda value: value

    return signed


@jit.intrinsic
def _store() -> Any:
    """``_store(y, value, first, size)`` copies part of a value of `size` numbers, or else returns 1."""
    from numba import literal_unroll
    from numba import types as kinds
    from numba.extending import overload

    def store(y: Any, value: Any, first: Any, size: Any) -> int:
        raise NotImplementedError

    @overload(store)
    def _(y: Any, value: Any, first: Any, size: Any) -> Any:
        def from_number(y: Any, value: Any, first: Any, size: Any) -> int:
            y[0] = value
            return 0 if size == 1 else 1

        def from_array(y: Any, value: Any, first: Any, size: Any) -> int:
            if value.size != size:
                return 1
            flat = value.flat
            for i in range(y.size):
                y[i] = flat[first + i]
            return 0

        def from_parts(y: Any, value: Any, first: Any, size: Any) -> int:
            if len(value) != size:
                return 1
            failed, at = 0, -first
            for part in value:
                if 0 <= at < y.size:
                    failed += store(y[at : at + 1], part, 0, 1)
                at += 1
            return failed

        def from_mixed_parts(y: Any, value: Any, first: Any, size: Any) -> int:
            if len(value) != size:
                return 1
            failed, at = 0, -first
            for part in literal_unroll(value):
                if 0 <= at < y.size:
                    failed += store(y[at : at + 1], part, 0, 1)
                at += 1
            return failed

        if isinstance(value, kinds.Number | kinds.Boolean):
            return from_number
        if isinstance(value, kinds.Array):
            return from_array
        if isinstance(value, kinds.List | kinds.UniTuple):
            return from_parts
        return from_mixed_parts if isinstance(value, kinds.BaseTuple) else None

    return store
