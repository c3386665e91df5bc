"""Arguments that many blocks take alike."""

import copy
import dis
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..runtime import checks
from ..runtime.checks import Array
from ..runtime.errors import ArgumentError
from ..runtime.introspection import ignores
from ..runtime.jit import reach

ANY_WIDTH = "n"
MOST_PORTS = 10_000


def elementwise(owner: str, *, infinite: bool = False, **values: Any) -> tuple[Array, ...]:
    """Numbers or vectors, as vectors of one size: a number stands for every element."""
    vectors = {
        name: checks.vector(value, f"{owner}: {name}", infinite=infinite) for name, value in values.items()
    }
    size = max(vector.size for vector in vectors.values())
    for name, vector in vectors.items():
        if not vector.size or vector.size not in (1, size):
            raise ArgumentError(
                f"{owner}: {name} has {vector.size} elements; give a number, or {size or 'some'}."
            )
    return tuple(np.resize(vector, size) for vector in vectors.values())


def limits(owner: str, lower: Any, upper: Any) -> tuple[Array, Array]:
    """Bounds from a user's arguments. Either may be infinite."""
    low, high = elementwise(owner, lower=lower, upper=upper, infinite=True)
    for i in np.flatnonzero((low > high) | (low == np.inf) | (high == -np.inf)):
        raise ArgumentError(
            f"{owner}: no number lies from lower = {low[i]:g} to upper = {high[i]:g}. Swap or widen them."
        )
    return low, high


def positives(values: Array, name: str, *, zero: bool = False) -> Array:
    """A vector whose elements must all be above 0, or at least 0 if `zero`."""
    checks.positive(values.min(), name, zero=zero, infinite=True)
    return values


def fraction(value: Any, name: str) -> float:
    """A number from 0 to 1."""
    share = checks.number(value, name)
    if not 0 <= share <= 1:
        raise ArgumentError(f"{name} is {share:g}; give a fraction, from 0 to 1.")
    return share


def spread(width: int, *vectors: Array) -> tuple[Array, ...]:
    """Vector arguments, at the width that the wires gave the block."""
    return tuple(np.resize(vector, width) for vector in vectors)


def numbered(prefix: str, count: int, name: str) -> list[str]:
    """The names of like ports: ``u1``, ``u2``, ..."""
    if count > MOST_PORTS:
        raise ArgumentError(f"{name} gives {count} ports, and the most is {MOST_PORTS}. Use vector signals.")
    return [f"{prefix}{i}" for i in range(1, count + 1)]


def rows(values: Any, name: str, count: int, each: str) -> Array:
    """The data of a table, as a matrix with `count` rows, one for `each` of something."""
    found = checks.array(values, name)
    if found.ndim > 2 or not found.size or len(np.atleast_1d(found)) != count:
        raise ArgumentError(
            f"{name} has shape {found.shape}; give {count} numbers or {count} rows, one for each {each}."
        )
    return found.reshape(count, -1)


def width_of(vector: Array) -> int | str:
    """The width of a block that acts on each element: that of a vector argument, or any."""
    return vector.size if vector.size > 1 else ANY_WIDTH


def like(vector: Array) -> dict[str, Any]:
    """The ports ``u`` and ``y`` of a block that acts on each element."""
    width = width_of(vector)
    return {"inputs": {"u": width}, "outputs": {"y": width}}


def copied_params(params: Any, owner: str) -> dict[str, Any]:
    """A user's dict of parameters, or an empty one for None, safe from later changes to the original."""
    if not isinstance(params, Mapping | None):
        raise ArgumentError(f'{owner}: params must be a dict such as {{"m": 2.0}}; got {params!r:.60}.')
    return copy.deepcopy(dict(params or {}))


def keys_read(function: Any) -> set[str]:
    """The keys that `function`, and those that it calls, use as ``d["key"]`` or ``d.get("key")``."""
    keys = set()
    for inner in reach(getattr(function, "__func__", function)).functions:
        steps = list(dis.get_instructions(inner))
        for before, step, after in zip(steps, steps[1:], steps[2:], strict=False):
            is_text = step.opname == "LOAD_CONST" and isinstance(step.argval, str)
            if is_text and (
                before.argval == "get" or after.opname == "BINARY_SUBSCR" or after.argrepr == "[]"
            ):
                keys.add(step.argval)
    return keys


def with_params(function: Callable[..., Any], params: Any) -> Callable[..., Any]:
    """A function of ``(t, x, u, params)``, as one of ``(t, x, u)``."""
    # Numba cannot compile a dict, so pass None to a function that never reads its parameters.
    given = None if ignores(function, 3) else params

    def call(t: float, x: Array, u: Array) -> Any:
        return function(t, x, u, given)

    return call


def probe(function: Callable[[float], Array], form: str) -> int:
    """The width of what a user's function returns, from trial calls. It may be undefined at some of them."""
    for trial in (0.0, 1.0, 0.5, -1.0):
        try:
            with np.errstate(all="ignore"):
                if size := function(trial).size:
                    return size
            failure: Exception = ValueError("it returned no values")
        except Exception as error:
            failure = error
    raise ArgumentError(
        f"{form} failed in the trial calls that find its width. {type(failure).__name__}: {failure}\n"
        f"Mend the function, or pass width= to skip the trials."
    ) from failure
