"""An affine variational inequality on a box, by block principal pivoting (Júdice and Pires, 1994).

It is written in the part of Python that Numba compiles. The operator is ``Mx + q``, and `MT` is M transposed.
"""

import numpy as np

from ...runtime.checks import Array
from ..vectors import copy, norm, vecmat


def _solve_face(MT: Array, q: Array, side: Array, x: Array) -> None:
    """Set the elements of `x` that are on no `side` so that F vanishes in them, by Gaussian elimination.

    No rows are exchanged: with ``M + M'`` positive definite, every pivot is positive.
    """
    free = np.zeros(x.size, np.int64)
    count = 0
    for i in range(x.size):
        if side[i] == 0.0:
            free[count] = i
            x[i] = 0.0
            count += 1
    F = np.zeros(x.size)
    vecmat(F, x, MT)
    rows = np.zeros((count, count + 1))
    for i in range(count):
        rows[i, count] = -F[free[i]] - q[free[i]]
        for j in range(count):
            rows[i, j] = MT[free[j], free[i]]
    for k in range(count):
        for i in range(k + 1, count):
            factor = rows[i, k] / rows[k, k]
            for j in range(k + 1, count + 1):
                rows[i, j] -= factor * rows[k, j]
    for i in range(count - 1, -1, -1):
        total = rows[i, count]
        for j in range(i + 1, count):
            total -= rows[i, j] * x[free[j]]
        x[free[i]] = total / rows[i, i]


def block_pivot(MT: Array, q: Array, lower: Array, upper: Array, x: Array) -> int:
    """Overwrite `x` with the solution of a strongly monotone problem; return the pivots, or 0 on failure.

    Each pivot moves every element that is on the wrong side, for as long as that lowers their number.
    After that it moves only the last of them, which is Murty's rule and cannot cycle.
    """
    n = x.size
    side, wanted, F = np.zeros(n), np.zeros(n), np.zeros(n)
    for i in range(n):
        side[i] = -1.0 if x[i] <= lower[i] else 1.0 if x[i] >= upper[i] else 0.0
    fewest, chances = n + 1, 0
    for pivots in range(1, 100 + 50 * n):
        for i in range(n):
            x[i] = lower[i] if side[i] < 0.0 else upper[i] if side[i] > 0.0 else 0.0
        _solve_face(MT, q, side, x)
        vecmat(F, x, MT)
        near, small = 1e-13 * norm(x), 1e-13 * (norm(F) + norm(q))
        wrong, last = 0, 0
        for i in range(n):
            wanted[i] = side[i]
            if side[i] == 0.0:
                wanted[i] = -1.0 if x[i] < lower[i] - near else 1.0 if x[i] > upper[i] + near else 0.0
            elif side[i] * (F[i] + q[i]) > small and lower[i] < upper[i]:
                wanted[i] = 0.0
            if wanted[i] != side[i]:
                wrong, last = wrong + 1, i
        if wrong == 0:
            return pivots if near < np.inf else 0
        chances = 3 if wrong < fewest else chances - 1
        fewest = min(fewest, wrong)
        if chances > 0:
            copy(side, wanted)
        else:
            side[last] = wanted[last]
    return 0
