"""Proof that a polyhedron ``lower <= (x, Ax) <= upper`` is empty, by Farkas's lemma.

A solver that fails to find a point has not shown that there is none. A proof is a weighted sum of the rows
that no x within its bounds can satisfy.
"""

import numpy as np

from ...runtime.checks import Array
from .. import matrices
from ..matrices import Matrix
from .program import QP_INFINITY
from .scaling import constraint_scales, scale_columns


def proves_empty(A: Matrix, lower: Array, upper: Array, y: Array, noise: float = 0.0) -> bool:
    """Whether the rows contradict the bounds when summed with the weights `y`, positive for an upper side.

    The rows have length 1, and an entry below `noise` may count as 0.
    """
    y = np.where(np.abs(y) > 1e-14 * matrices.largest(y), y, 0.0)
    total = A.T @ y
    total[np.abs(total) <= 1e-11 * (abs(A).T @ np.abs(y)) + noise * np.abs(y).sum()] = 0.0
    weights = np.concatenate([-total, y])
    used = np.flatnonzero(weights)
    sides = np.where(weights > 0, upper, lower)[used]
    terms = weights[used] * sides
    return bool((np.abs(sides) < QP_INFINITY).all() and terms.sum() < -1e-14 * np.abs(terms).sum())


def is_empty(A: Matrix, lower: Array, upper: Array) -> bool:
    """Whether the simplex method of HiGHS, minimising the worst violation of a row, yields a proof."""
    from scipy import sparse
    from scipy.optimize import linprog

    # Only in units that suit the unknowns can a tiny entry be taken for rounding error.
    lower, upper = (np.where(np.abs(side) < QP_INFINITY, side, side * np.inf) for side in (lower, upper))
    n, scales = A.shape[1], constraint_scales(A, lower, upper)
    A = scale_columns(matrices.sparse(A), scales)
    norms = matrices.row_norms(A)
    factors = 1 / np.concatenate([scales, np.where(norms > 0, norms, 1.0)])
    A, lower, upper = matrices.scale_rows(A, factors[n:]), lower * factors, upper * factors
    above, below = np.flatnonzero(upper[n:] < QP_INFINITY), np.flatnonzero(lower[n:] > -QP_INFINITY)
    rows = sparse.hstack([sparse.vstack([A[above], -A[below]]), -np.ones((above.size + below.size, 1))])
    right = np.concatenate([upper[n + above], -lower[n + below]])
    bounds = np.column_stack([np.append(lower[:n], 0.0), np.append(upper[:n], np.inf)])
    # HiGHS has absolute tolerances, so a narrow contradiction must be magnified.
    for zoom in (1.0, 1e6):
        found = linprog(
            np.append(np.zeros(n), 1.0), rows, zoom * right, bounds=zoom * bounds, method="highs-ds"
        )
        if found.status == 0:
            y = np.zeros(A.shape[0])
            y[above] -= found.ineqlin.marginals[: above.size]
            y[below] += found.ineqlin.marginals[above.size :]
            if proves_empty(A, lower, upper, y, noise=1e-15):
                return True
    return False
