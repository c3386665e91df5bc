"""Vector primitives that allocate nothing in machine code and cost one or two NumPy calls in Python."""

import math

import numpy as np

from .checks import Array
from .jit import compiled_as, out_of_line

# Sums may be reordered, which lets them use vector instructions. NaN and infinity still propagate.
_REORDER = {"reassoc", "contract"}


def _copy(target: Array, source: Array) -> None:
    out_of_line()
    for i in range(target.size):
        target[i] = source[i]


@compiled_as(_copy)
def copy(target: Array, source: Array) -> None:
    """``target[:] = source``."""
    target[...] = source


def _gather(target: Array, source: Array, index: np.ndarray) -> None:
    out_of_line()
    for i in range(index.size):
        target[i] = source[index[i]]


@compiled_as(_gather)
def gather(target: Array, source: Array, index: np.ndarray) -> None:
    """``target[:] = source[index]``."""
    target[...] = source[index]


def _scatter(target: Array, index: np.ndarray, source: Array) -> None:
    out_of_line()
    for i in range(index.size):
        target[index[i]] = source[i]


@compiled_as(_scatter)
def scatter(target: Array, index: np.ndarray, source: Array) -> None:
    """``target[index] = source``."""
    target[index] = source


def _multiply(target: Array, matrix: Array, vector: Array) -> None:
    out_of_line()
    for i in range(matrix.shape[0]):
        total = 0.0
        for j in range(matrix.shape[1]):
            total += matrix[i, j] * vector[j]
        target[i] = total


@compiled_as(_multiply, fastmath=_REORDER)
def multiply(target: Array, matrix: Array, vector: Array) -> None:
    """``target[:] = matrix @ vector``, for a contiguous target that is not the vector."""
    matrix.dot(vector, target)


def _combine(target: Array, weights: Array, rows: Array) -> None:
    out_of_line()
    for j in range(target.size):
        target[j] = weights[0] * rows[0, j]
    for i in range(1, weights.size):
        weight = weights[i]
        if weight != 0.0:
            for j in range(target.size):
                target[j] += weight * rows[i, j]


@compiled_as(_combine)
def combine(target: Array, weights: Array, rows: Array) -> None:
    """``target[:] = weights @ rows``, for a contiguous target."""
    weights.dot(rows, target)


def _combine_each(target: Array, weights: Array, rows: Array) -> None:
    out_of_line()
    for i in range(weights.shape[0]):
        combine(target[i], weights[i], rows)


@compiled_as(_combine_each)
def combine_each(target: Array, weights: Array, rows: Array) -> None:
    """``target[:] = weights @ rows`` for matrices."""
    weights.dot(rows, target)


def _all_finite(vector: Array) -> bool:
    out_of_line()
    total = 0.0
    for i in range(vector.size):
        total += vector[i] * 0.0
    return total == 0.0


@compiled_as(_all_finite)
def all_finite(vector: Array) -> bool:
    """Whether no element is NaN or infinite. Call it with floating-point warnings off."""
    return math.isfinite(vector.dot(vector)) or bool(np.isfinite(vector).all())


def _equal(a: Array, b: Array) -> bool:
    differing = 0
    for i in range(a.size):
        differing += a[i] != b[i]
    return differing == 0


@compiled_as(_equal)
def equal(a: Array, b: Array) -> bool:
    """Whether two vectors of one size hold the same numbers."""
    return not np.count_nonzero(a != b)


def _scaled_size(error: Array, a: Array, b: Array, rtol: float, atol: float) -> float:
    out_of_line()
    worst = 0.0
    for i in range(error.size):
        ratio = abs(error[i]) / (atol + rtol * max(abs(a[i]), abs(b[i])))
        if not ratio + b[i] * 0.0 < np.inf:
            return np.inf
        worst = max(worst, ratio)
    return worst


@compiled_as(_scaled_size)
def scaled_size(error: Array, a: Array, b: Array, rtol: float, atol: float) -> float:
    """The largest ``|error| / (atol + rtol * max(|a|, |b|))``; infinity if `error` or `b` is not finite."""
    worst = float((np.abs(error) / (atol + rtol * np.maximum(np.abs(a), np.abs(b)))).max())
    return worst if worst == worst and all_finite(b) else np.inf


def _distance(a: Array, b: Array) -> float:
    out_of_line()
    total = 0.0
    for i in range(a.size):
        total += (a[i] - b[i]) ** 2
    return math.sqrt(total)


@compiled_as(_distance, fastmath=_REORDER)
def distance(a: Array, b: Array) -> float:
    """The Euclidean distance between two vectors."""
    difference = a - b
    return math.sqrt(difference.dot(difference))
