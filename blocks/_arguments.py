"""Arguments that many blocks take alike."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..numerics import checks
from ..numerics.checks import Array
from ..numerics.errors import ArgumentError

ANY_WIDTH = "n"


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


def rows(values: Any, name: str, count: int, each: str) -> Array:
    """The data of a table, as a matrix with `count` rows, one for `each` of something."""
    found = checks.array(values, name)
    if found.ndim > 2 or not found.size or len(np.atleast_1d(found)) != count:
        raise ArgumentError(
            f"{name} has shape {found.shape}; give {count} numbers or {count} rows, one for each {each}."
        )
    return found.reshape(count, -1)


def like(vector: Array) -> dict[str, Any]:
    """The ports of a block that acts on each element: as wide as a vector argument, or of any width."""
    width = vector.size if vector.size > 1 else ANY_WIDTH
    return {"inputs": {"u": width}, "outputs": {"y": width}}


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
