"""Checks that turn users' arguments into clean numbers and arrays.

`name` is how the message refers to the argument, such as ``"ZOH: period"``. Arrays come back as fresh,
C-contiguous float64, so a later change to the user's array reaches nothing.
"""

import inspect
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .errors import ArgumentError, suggest

Array = NDArray[np.floating[Any]]


def array(value: Any, name: str, *, infinite: bool = False) -> Array:
    """Real numbers of any shape. NaN is refused, and so is infinity unless `infinite`."""
    try:
        raw = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
        if raw.dtype.kind not in "biufO" or value is None:
            raise TypeError
        result = np.array(raw, dtype=float, order="C")
    except (TypeError, ValueError, OverflowError):
        raise ArgumentError(
            f"{name} must be real numbers, in rows of equal length; got {value!r:.80}."
        ) from None
    bad = np.isnan(result) if infinite else ~np.isfinite(result)
    if np.count_nonzero(bad):
        place = f" at index {np.argwhere(bad)[0].tolist()}" if result.ndim else ""
        cure = "a number, or with inf or -inf for no limit" if infinite else "a finite number"
        raise ArgumentError(f"{name} holds {result[bad].flat[0]}{place}. Replace it with {cure}.")
    return result


def vector(value: Any, name: str, size: int | None = None, *, infinite: bool = False) -> Array:
    """A 1-D array, from a number, a row or a column. A lone number is repeated to fill `size`."""
    result = array(value, name, infinite=infinite)
    if result.ndim == 0 and size is not None:
        return np.full(size, result)
    if result.size and result.size != max(result.shape, default=1):
        raise ArgumentError(f"{name} must be a vector; got shape {result.shape}.")
    if size is not None and result.size != size:
        raise ArgumentError(f"{name} has {result.size} elements; give {size}.")
    return result.reshape(-1)


def matrix(value: Any, name: str, rows: int | None = None, columns: int | None = None) -> Array:
    """A dense 2-D array. A vector is one row, unless `rows` or `columns` shows that it is a column."""
    result = array(value, name)
    if result.ndim == 1 and (columns == 1 or (columns is None and rows == result.size)):
        result = result[:, None]
    result = np.atleast_2d(result)
    if result.ndim > 2 or rows not in (None, result.shape[0]) or columns not in (None, result.shape[1]):
        wanted = ", ".join("any" if n is None else str(n) for n in (rows, columns))
        raise ArgumentError(f"{name} has shape {result.shape}; give a matrix of shape ({wanted}).")
    return result


def square(value: Any, name: str, size: int) -> Array:
    """A square matrix from one, from its diagonal, or from a multiple of the identity."""
    given = array(value, name)
    return np.diag(vector(given, name, size)) if given.ndim < 2 else matrix(given, name, size, size)


def number(value: Any, name: str, *, infinite: bool = False) -> float:
    """One real number."""
    if type(value) in (float, int) and abs(value) < 1e300:
        return float(value)
    result = array(value, name, infinite=infinite)
    if result.size != 1:
        raise ArgumentError(f"{name} must be one number; got shape {result.shape}.")
    return result.item()


def positive(value: Any, name: str, *, zero: bool = False, infinite: bool = False) -> float:
    """A number above 0, or at least 0 if `zero`."""
    result = number(value, name, infinite=infinite)
    if result < 0 or (result == 0 and not zero):
        raise ArgumentError(f"{name} is {result:g}; give a number {'>= 0' if zero else '> 0'}.")
    return result


def count(value: Any, name: str, minimum: int = 1) -> int:
    """A whole number, at least `minimum`."""
    result = number(value, name)
    if result != int(result) or result < minimum:
        raise ArgumentError(f"{name} is {value!r}; give a whole number >= {minimum}.")
    return int(value) if isinstance(value, int | np.integer) else int(result)


def flag(value: Any, name: str) -> bool:
    """True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ArgumentError(f"{name} is {value!r:.80}; give True or False.")
    return bool(value)


def choice(value: Any, name: str, choices: Iterable[str]) -> str:
    """One of a few words."""
    words = list(choices)
    if not isinstance(value, str) or value not in words:
        raise ArgumentError(f"{name} cannot be {value!r:.80}. {suggest(value, words)}")
    return value


def function(value: Any, name: str, form: str) -> Callable[..., Any]:
    """A callable; `form` shows how it will be called, such as ``"f(t, x, u)"``."""
    if not callable(value):
        raise ArgumentError(f"{name} must be a function {form}; got {value!r:.80}.")
    return value


def takes(value: Callable[..., Any], count: int) -> bool:
    """Whether a function can be called with `count` arguments. True of a built-in one that does not say."""
    try:
        signature = inspect.signature(value)
    except (TypeError, ValueError):
        return True
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True


def function_of(value: Any, name: str, *arguments: str) -> Callable[..., Any]:
    """A callable that can take exactly these `arguments`."""
    form = f"of ({', '.join(arguments)})"
    if not takes(function(value, name, form), len(arguments)):
        raise ArgumentError(f"{name} must be a function {form}; this one takes {inspect.signature(value)}.")
    return value
