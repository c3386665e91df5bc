"""Matrices that may be dense or scipy.sparse. SciPy's sparse module is imported only if one is sparse."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..runtime import checks
from ..runtime.checks import Array
from ..runtime.errors import ArgumentError

Matrix = Any
"""A 2-D float array, or a ``scipy.sparse.csr_array``."""

DENSE_LIMIT = 300
"""The number of unknowns up to which dense linear algebra beats sparse."""


def is_sparse(A: Any) -> bool:
    """Whether `A` is a scipy.sparse matrix."""
    return hasattr(A, "toarray")


def sparse(A: Matrix) -> Matrix:
    """`A` in compressed sparse row (CSR) format."""
    import scipy.sparse

    return scipy.sparse.csr_array(A)


def dense(A: Matrix) -> Array:
    """`A` as a C-contiguous array."""
    return np.ascontiguousarray(A.toarray() if is_sparse(A) else A)


def checked(value: Any, name: str, rows: int | None = None, columns: int | None = None) -> Matrix:
    """`checks.matrix`, except that a sparse matrix stays sparse."""
    if not is_sparse(value) or value.ndim != 2:
        return checks.matrix(value, name, rows, columns)
    A = sparse(value).copy()
    A.sum_duplicates()
    A.data = checks.array(A.data, f"{name}, among its stored entries,")
    if rows not in (None, A.shape[0]) or columns not in (None, A.shape[1]):
        wanted = ", ".join("any" if n is None else str(n) for n in (rows, columns))
        raise ArgumentError(f"{name} has shape {A.shape}; give a matrix of shape ({wanted}).")
    return A


def diagonal(values: Array, as_sparse: bool) -> Matrix:
    """The diagonal matrix of `values`."""
    if not as_sparse:
        return np.diag(values)
    import scipy.sparse

    return scipy.sparse.diags_array(values, format="csr")


def stack(parts: Sequence[Matrix]) -> Matrix:
    """The parts one above another; sparse if any is."""
    filled = [part for part in parts if part.shape[0]] or [parts[0]]
    if len(filled) == 1:
        return filled[0]
    if not any(map(is_sparse, filled)):
        return np.vstack(filled)
    import scipy.sparse

    return scipy.sparse.vstack([sparse(part) for part in filled], format="csr")


def embed(A: Matrix, start: int, width: int) -> Matrix:
    """`A` as the columns from `start` on of a matrix that is otherwise zero."""
    if A.shape[1] == width:
        return A
    if A.shape[0] and (is_sparse(A) or width > DENSE_LIMIT):
        A = sparse(A)
        return type(A)((A.data, A.indices + start, A.indptr), shape=(A.shape[0], width))
    wide = np.zeros((A.shape[0], width))
    wide[:, start : start + A.shape[1]] = dense(A)
    return wide


def row_norms(A: Matrix) -> Array:
    """The Euclidean length of each row."""
    return np.sqrt((A * A).sum(axis=1))


def scale_rows(A: Matrix, factors: Array) -> Matrix:
    """``diag(factors) @ A``."""
    return diagonal(factors, True) @ A if is_sparse(A) else A * factors[:, None]


def largest(A: Matrix) -> float:
    """The largest absolute entry; 0 if there is none."""
    return float(np.abs(A.data if is_sparse(A) else A).max(initial=0.0))


def is_symmetric(A: Matrix) -> bool:
    """Whether `A` equals its transpose to rounding."""
    return largest(A - A.T) <= 1e-13 * largest(A)


def least_eigenvalue(S: Matrix) -> float:
    """The smallest eigenvalue of a symmetric matrix. For a large sparse one, a tight lower bound."""
    if not is_sparse(S) or S.shape[0] <= DENSE_LIMIT:
        return float(np.linalg.eigvalsh(dense(S))[0])
    # Lanczos converges slowly on the clustered eigenvalues of banded matrices. So bisect on the shift s at
    # which S - sI stops being positive definite, starting from Gershgorin's bound.
    centres = S.diagonal()
    low, high = float((centres + abs(centres) - abs(S).sum(axis=1)).min()), float(centres.min())
    while high - low > 1e-9 * abs(high) + 1e-14 * largest(S):
        middle = (low + high) / 2
        if is_positive_definite(S - diagonal(np.full(len(centres), middle), True)):
            low = middle
        else:
            high = middle
    return low


def factor_definite(S: Matrix) -> Any:
    """SuperLU's factors of a sparse symmetric matrix, with pivots taken from the diagonal."""
    from scipy.sparse.linalg import splu

    return splu(S.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})


def is_positive_definite(S: Matrix) -> bool:
    """Whether a symmetric matrix is, at the cost of one factorisation."""
    if not is_sparse(S):
        from scipy.linalg.lapack import dpotrf

        return not dpotrf(S)[1]
    try:
        factors = factor_definite(S)
    except RuntimeError:
        return False
    return bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all())


def spectral_norm(A: Matrix) -> float:
    """The largest singular value. For a large sparse matrix, a tight upper bound."""
    return float(np.sqrt(max(0.0, -least_eigenvalue(-(A.T @ A)))))
