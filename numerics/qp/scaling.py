"""Diagonal scalings of a quadratic program that undo whatever units its unknowns were given in.

Each scale is a power of 2, so scaling adds no rounding error.
"""

import numpy as np

from ...runtime.checks import Array
from .. import matrices
from ..matrices import Matrix


def power_of_two(values: Array) -> Array:
    """The nearest power of 2 to each positive value."""
    return np.exp2(np.round(np.log2(values)))


def jacobi_scales(M: Matrix) -> Array:
    """The d for which ``diag(d) M diag(d)`` has a diagonal of about 1 in size. It is 1 where M's is 0."""
    diagonal = np.abs(M.diagonal())
    return power_of_two(np.where(diagonal > 0, diagonal, 1.0) ** -0.5)


def geometric_scales(M: Matrix, q: Array, A: Matrix, lower: Array, upper: Array) -> Array:
    """The size of each unknown for which the nonzero data are nearest to 1, by Curtis and Reid's method.

    `lower` and `upper` bound ``(x, Ax)``. The logarithms of the scales of the unknowns, the rows and the cost
    solve a least squares problem with one equation for each number in the data. Unlike `jacobi_scales`, this
    also serves unknowns that the cost is linear in.
    """
    from scipy import sparse
    from scipy.sparse.linalg import cg

    m, n = A.shape
    M, A, cost = sparse.coo_array(M), sparse.coo_array(A), n + m
    sides = np.concatenate([lower, np.where(lower == upper, 0.0, upper)])
    owners = np.tile(np.arange(n + m), 2)
    # Data often hold 1e20 for infinity, and 1e-17 where a calculation should have given 0.
    sides[np.abs(sides) >= 1e19] = 0.0
    sides[(owners >= n) & (np.abs(sides) < 1e-14 * matrices.largest(sides[owners >= n]))] = 0.0
    # Each group is some numbers, and the scales that multiply them. A bound is divided by its scale.
    groups = [
        (M.data, [M.row, M.col, np.full(M.nnz, cost)]),
        (q, [np.arange(n), np.full(n, cost)]),
        (A.data, [n + A.row, A.col]),
        (np.where(owners < n, 1 / sides, sides), [owners]),
    ]
    logs, columns, counts = [], [], []
    for values, scales in groups:
        kept = np.flatnonzero(np.isfinite(values) & (values != 0))
        logs.append(np.log2(np.abs(values[kept])))
        columns.append(np.column_stack(scales)[kept].ravel())
        counts.append(np.full(kept.size, len(scales)))
    target, indices = -np.concatenate(logs), np.concatenate(columns)
    starts = np.append(0, np.cumsum(np.concatenate(counts)))
    equations = sparse.csr_array((np.ones(indices.size), indices, starts), shape=(target.size, cost + 1))
    exponents, weights = np.zeros(cost + 1), np.ones(target.size)
    for _ in range(2):
        weighted = matrices.scale_rows(equations, weights).T
        normal = (weighted @ equations).tocsr()
        preconditioner = matrices.diagonal(1 / (normal.diagonal() + 1e-9), True)
        exponents, _ = cg(normal, weighted @ target, exponents, rtol=1e-4, maxiter=100, M=preconditioner)
        # Numbers that no scaling brings near 1 count less the second time.
        weights = 1 / (1 + ((equations @ exponents - target) / 8) ** 4)
    return np.exp2(np.round(np.clip(exponents[:n], -200, 200)))


def constraint_scales(A: Matrix, lower: Array, upper: Array) -> Array:
    """`geometric_scales` for a set alone, with no cost."""
    zeros = np.zeros(A.shape[1])
    return geometric_scales(matrices.diagonal(zeros, True), zeros, A, lower, upper)


def has_mixed_units(A: Matrix) -> bool:
    """Whether the columns differ widely in size, once each row has length 1."""
    norms = matrices.row_norms(A)
    columns = matrices.row_norms(matrices.scale_rows(A, 1 / np.where(norms > 0, norms, 1.0)).T)
    return bool(columns[columns > 0].min(initial=1.0) < 1e-5)


def scale_columns(A: Matrix, scales: Array) -> Matrix:
    """``A @ diag(scales)``."""
    return A @ matrices.diagonal(scales, True) if matrices.is_sparse(A) else A * scales


def scale_both_sides(M: Matrix, scales: Array) -> Matrix:
    """``diag(scales) @ M @ diag(scales)``."""
    return matrices.scale_rows(scale_columns(M, scales), scales)
