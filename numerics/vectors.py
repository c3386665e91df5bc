"""BLAS-style vector operations, each as a loop that Numba compiles and as one or two NumPy calls."""

import math
from typing import Any

import numpy as np

from ..runtime.checks import Array
from ..runtime.jit import allocation_free, compiled_as, out_of_line
from ..runtime.jit.simd import vecmat_simd
from ..runtime.jit.simd_dot import LANES, dot_simd


def _copy(target: Array, source: Array) -> None:
    out_of_line()
    for i in range(target.size):
        target[i] = source[i]


@allocation_free
@compiled_as(_copy)
def copy(target: Array, source: Array) -> None:
    """``target[:] = source``."""
    target[...] = source


def _gather(target: Array, source: Array, index: np.ndarray) -> None:
    out_of_line()
    for i in range(index.size):
        target[i] = source[index[i]]


@allocation_free
@compiled_as(_gather)
def gather(target: Array, source: Array, index: np.ndarray) -> None:
    """``target[:] = source[index]``."""
    source.take(index, None, target, "clip")  # in any other mode, take() copies through a buffer


def _scatter(target: Array, index: np.ndarray, source: Array) -> None:
    out_of_line()
    for i in range(index.size):
        target[index[i]] = source[i]


@allocation_free
@compiled_as(_scatter)
def scatter(target: Array, index: np.ndarray, source: Array) -> None:
    """``target[index] = source``."""
    target[index] = source


def _axpy(target: Array, base: Array, scale: float, vector: Array) -> None:
    out_of_line()
    for i in range(target.size):
        target[i] = base[i] + scale * vector[i]


@allocation_free
@compiled_as(_axpy)
def axpy(target: Array, base: Array, scale: float, vector: Array) -> None:
    """``target[:] = base + scale * vector``."""
    np.add(base, scale * vector, target)


def _dot(a: Array, b: Array) -> float:
    if a.size >= LANES:
        return dot_simd(a, b)
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@allocation_free
@compiled_as(_dot)
def dot(a: Array, b: Array) -> float:
    """``a @ b[: a.size]``, for contiguous vectors."""
    return a.dot(b[: a.size])


def _matvec(target: Array, matrix: Array, vector: Array) -> None:
    out_of_line()
    rows, columns = matrix.shape
    # Unrolled by four rows: they share each load of the vector, and the CPU overlaps their four sums.
    for group in range(rows // 4):
        i = 4 * group
        a = b = c = d = 0.0
        first, second, third, fourth = matrix[i], matrix[i + 1], matrix[i + 2], matrix[i + 3]
        for j in range(columns):
            a += first[j] * vector[j]
            b += second[j] * vector[j]
            c += third[j] * vector[j]
            d += fourth[j] * vector[j]
        target[i], target[i + 1], target[i + 2], target[i + 3] = a, b, c, d
    for i in range(rows - rows % 4, rows):
        a = 0.0
        for j in range(columns):
            a += matrix[i, j] * vector[j]
        target[i] = a


@allocation_free
@compiled_as(_matvec)
def matvec(target: Array, matrix: Array, vector: Array) -> None:
    """``target[:] = matrix @ vector``, for a contiguous target that is not the vector."""
    matrix.dot(vector, target)


def _vecmat(target: Array, weights: Array, rows: Array) -> None:
    out_of_line()
    wide, narrow = target.size // 32 * 32, target.size // 8 * 8
    for j in range(0, wide, 32):
        vecmat_simd(target, weights, rows, j, 32)
    for j in range(wide, narrow, 8):
        vecmat_simd(target, weights, rows, j, 8)
    if 0 < narrow < target.size:
        # One block that overlaps the last is faster than the single elements that are left.
        vecmat_simd(target, weights, rows, target.size - 8, 8)
    else:
        for j in range(narrow, target.size):
            vecmat_simd(target, weights, rows, j, 1)


@allocation_free
@compiled_as(_vecmat)
def vecmat(target: Array, weights: Array, rows: Array) -> None:
    """``target[:] = weights @ rows``, for contiguous arrays. In machine code it beats `matvec`."""
    weights.dot(rows, target)


def _matmul(target: Array, weights: Array, rows: Array) -> None:
    out_of_line()
    for i in range(weights.shape[0]):
        vecmat(target[i], weights[i], rows)


@allocation_free
@compiled_as(_matmul)
def matmul(target: Array, weights: Array, rows: Array) -> None:
    """``target[:] = weights @ rows`` for matrices."""
    weights.dot(rows, target)


def _all_finite(vector: Array) -> bool:
    out_of_line()
    total = 0.0
    for i in range(vector.size):
        total += vector[i] * 0.0
    return total == 0.0


@allocation_free
@compiled_as(_all_finite)
def all_finite(vector: Array) -> bool:
    """Whether no element is NaN or infinite. Call it with floating-point warnings off."""
    return math.isfinite(vector.dot(vector)) or bool(np.isfinite(vector).all())


def _error_norm(error: Any, a: Any, b: Any, rtol: float, atol: Any) -> float:
    out_of_line()
    worst = 0.0
    for i in range(len(error)):
        before, after = abs(a[i]), abs(b[i])
        ratio = abs(error[i]) / (atol[i] + rtol * (after if after > before else before))
        if not ratio + after * 0.0 < math.inf:
            return math.inf
        if ratio > worst:
            worst = ratio
    return worst


@allocation_free
@compiled_as(_error_norm)
def error_norm(error: Array, a: Array, b: Array, rtol: float, atol: Array) -> float:
    """The largest ``|error| / (atol + rtol * max(|a|, |b|))``; infinity if `error` or `b` is not finite."""
    if error.size <= 12:  # for so few elements a Python loop is faster than the NumPy calls below
        return _error_norm(error.tolist(), a.tolist(), b.tolist(), rtol, atol.tolist())
    ratios = np.abs(error) / (atol + rtol * np.maximum(np.abs(a), np.abs(b)))
    worst = ratios.item(ratios.argmax())
    return worst if worst == worst and all_finite(b) else np.inf


def _distance(a: Array, b: Array) -> float:
    out_of_line()
    total = 0.0
    for i in range(a.size):
        total += (a[i] - b[i]) ** 2
    return math.sqrt(total)


@allocation_free
@compiled_as(_distance)
def distance(a: Array, b: Array) -> float:
    """The Euclidean distance between two vectors."""
    difference = a - b
    return math.sqrt(difference.dot(difference))


def _norm_in_loops(x: Array) -> float:
    total = 0.0
    for i in range(x.size):
        total += x[i] * x[i]
    return math.sqrt(total)


@allocation_free
@compiled_as(_norm_in_loops)
def norm(x: Array) -> float:
    """The Euclidean norm."""
    return math.sqrt(x.dot(x))
