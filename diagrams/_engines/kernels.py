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
from ...runtime.introspection import names_in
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
    "vector": "view(pointer_to(int(data[at])), int(data[at + 1])), at + 2",
    "matrix": "view(pointer_to(int(data[at])), (int(data[at + 1]), int(data[at + 2]))), at + 3",
}

_USER_COMPILE_SECONDS = 0.7
_MOST_ACCOUNTS = 256

# The kernels of users' functions, by fingerprint.
_users_kernels: dict[str, jit.Kernel] = {}


class BoundKernel(NamedTuple):
    """A kernel, with the `values` of one rule: which of its results are wanted, and then its parameters."""

    kernel: jit.Kernel
    values: tuple

    def numbers(self) -> list[float]:
        """The values as the kernel reads them. An array is its address and shape, so keep it alive."""
        found: list[float] = []
        for value in self.values:
            found += (value.ctypes.data, *value.shape) if isinstance(value, np.ndarray) else (value,)
        return found

    def equals(self, other: "BoundKernel") -> bool:
        pairs = zip(self.values, other.values, strict=True)
        return self.kernel is other.kernel and all(a is b or np.array_equal(a, b) for a, b in pairs)


def kernel_of(rule: Rule | UserRule, outputs: int) -> BoundKernel:
    """Raises `jit.NotCompilable` for a rule that can be seen not to compile."""
    if isinstance(rule, Rule):
        rule = rule.compiled() if rule.compiled else rule
        kinds, values = _pack(rule.p)
        return BoundKernel(_library_kernel(rule.function, kinds, rule.compile_seconds), (0, outputs, *values))
    function, attributes = _unbound(rule.function)
    arguments = rule.arguments.replace("txu", "t, x, u")
    if function is not rule.function:
        # The method's `self` becomes a tuple of the attributes that it reads, so that they are data too.
        arguments = "Attributes({}), " + arguments
    for inner in jit.reach(function).functions:
        _check_pure(inner.__code__)
    kinds, values = _pack(tuple(attributes.values()), tuple(attributes))
    call = f"signed(function({arguments}))" if rule.signed else f"function({arguments})"
    source = _source(function, kinds, call, Attributes=_tuple_class(tuple(attributes)), signed=_signed)
    return BoundKernel(_users_kernel(source), (rule.first, rule.size or outputs, *values))


def _unbound(function: Any) -> tuple[Any, dict[str, Any]]:
    """The function behind a method, and the attributes that it may read from its object."""
    if not isinstance(function, types.MethodType):
        return function, {}
    owner, names = function.__self__, getattr(getattr(function.__func__, "__code__", None), "co_names", ())
    return function.__func__, {name: getattr(owner, name) for name in names if hasattr(owner, name)}


def snapshot_of(rule: UserRule) -> jit.ReferenceSnapshot:
    """While this is current, `kernel_of` would give the same again."""
    return jit.ReferenceSnapshot(_unbound(rule.function)[0], lambda: _unbound(rule.function)[1].values())


def _users_kernel(source: Callable[..., int]) -> jit.Kernel:
    """Functions with the same fingerprint share their machine code, and their account."""
    digest = jit.fingerprint(source)
    kernel = _users_kernels.get(digest)
    if kernel is None:
        # An optimiser may make a new function for each run, and each holds on to its data.
        for key, old in list(_users_kernels.items())[:-_MOST_ACCOUNTS]:
            if not old.is_loaded:
                _users_kernels.pop(key, None)
        # Users' functions are not kept on disk: they change often, and each version would leave a file.
        kernel = _users_kernels[digest] = jit.Kernel(
            source,
            compile_seconds=_USER_COMPILE_SECONDS,
            c_signature=KERNEL_SIGNATURE,
            cache=False,
            user_code=True,
        )
    # The globals of the earlier function may have changed since it had this fingerprint.
    kernel.function = source
    return kernel


@functools.lru_cache(maxsize=1024)
def _check_pure(code: types.CodeType) -> None:
    """Refuse what Numba would compile with another meaning."""
    for instruction in dis.get_instructions(code):
        name = instruction.argval
        if instruction.opname == "STORE_GLOBAL" or (
            instruction.opname == "STORE_DEREF" and name in code.co_freevars
        ):
            raise jit.NotCompilable(f"it assigns to the outer variable {name!r}")
    if "random" in names_in(code):
        raise jit.NotCompilable("it draws random numbers, which is what blocks.Noise is for")


@functools.cache
def _tuple_class(names: tuple[str, ...]) -> type:
    try:
        return collections.namedtuple("Attributes", names)
    except ValueError:
        raise jit.NotCompilable("it reads an attribute whose name begins with an underscore") from None


def _pack(values: tuple, names: tuple[str, ...] = ()) -> tuple[tuple[str, ...], list[Any]]:
    """The kind of each value, and the value as a float or a contiguous array."""
    kinds: list[str] = []
    packed: list[Any] = []
    for number, value in enumerate(values):
        if type(value) is np.ndarray and value.dtype == float and value.ndim in (1, 2):
            kinds.append("vector" if value.ndim == 1 else "matrix")
            # Machine code would write even to a read-only array, if a user's method told it to.
            usable = value.flags.c_contiguous and value.flags.aligned and (value.flags.writeable or not names)
            packed.append(value if usable else value.copy())
        elif isinstance(value, float | np.floating):
            kinds.append("float")
            packed.append(float(value))
        elif isinstance(value, int | np.bool_ | np.integer) and abs(int(value)) <= 2**53:
            kinds.append("bool" if isinstance(value, bool | np.bool_) else "int")
            packed.append(float(value))
        else:
            name = f"self.{names[number]}" if names else "a parameter"
            raise jit.NotCompilable(
                f"{name} is a {type(value).__name__}, where only floats, float arrays and whole numbers up "
                "to 2**53 compile"
            )
    return tuple(kinds), packed


@functools.cache
def _library_kernel(function: Callable[..., Any], kinds: tuple[str, ...], seconds: float) -> jit.Kernel:
    source = _source(function, kinds, "function(t, x, u, ({}))")
    return jit.Kernel(source, compile_seconds=seconds, c_signature=KERNEL_SIGNATURE)


def _source(function: Any, kinds: tuple[str, ...], call: str, **names: Any) -> Callable[..., int]:
    scope = {"__name__": __name__, "function": function, "store": _store, "view": _view, **names}
    scope |= {"pointer_to": _pointer_to}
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


@jit.intrinsic
def _view() -> Any:
    import numba

    return numba.carray


@jit.intrinsic
def _pointer_to() -> Any:
    """``_pointer_to(address)`` is a pointer to the floats at that address."""
    from numba import types as kinds
    from numba.extending import intrinsic

    pointer = kinds.CPointer(kinds.float64)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(pointer))

    return intrinsic(lambda _, address: (pointer(address), generate))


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
