"""Least squares over a polyhedron, by a primal active-set method that never forms the normal equations.

The Hessian of ``|Lx + b|²`` has the square of the condition number of L. Where that exceeds double precision,
orthogonal factors of L itself still find the minimiser.
"""

import numpy as np

from ...runtime.checks import Array
from .. import matrices
from . import scaling
from .program import KKTPoint


def solve_least_squares(
    L: Array, b: Array, A: Array, lower: Array, upper: Array, x: Array
) -> KKTPoint | None:
    """Minimise ``|Lx + b|²/2`` with ``lower <= (x, Ax) <= upper``, from a feasible x. None if it cycles."""
    n, units = x.size, scaling.power_of_two(1 / np.where(L.any(axis=0), np.linalg.norm(L, axis=0), 1.0))
    L, x = L * units, x / units
    lengths = matrices.row_norms(A * units)
    factors = np.append(1 / units, 1 / np.where(lengths > 0, lengths, 1.0))
    normals = np.vstack([np.eye(n), A * units * factors[n:, None]])
    lower, upper = lower * factors, upper * factors
    equal = lower == upper
    # The working set: 1 at an upper side, -1 at a lower one. Rows join it as they block the way.
    sides = np.zeros(lower.size)
    sides[:n], sides[equal] = (x >= upper[:n]) * 1.0 - (x <= lower[:n]), 1.0
    binding, released = equal.copy(), None
    for _ in range(100 + 20 * lower.size):
        step = _step_on_face(L, L @ x + b, normals[n:][sides[n:] != 0], sides[:n] == 0)
        rates, values = normals @ step, normals @ x
        moving = (sides == 0) & (np.abs(rates) > 1e-13 * (np.abs(normals) @ np.abs(step)))
        room = np.full(lower.size, np.inf)
        room[moving] = (np.where(rates > 0, upper, lower) - values)[moving] / rates[moving]
        nearest = int(room.argmin())
        if room[nearest] < 1:
            sides[nearest] = np.sign(rates[nearest])
        if released != (nearest, sides[nearest]):
            x = x + np.clip(room[nearest], 0.0, 1.0) * step
            x = np.where(sides[:n] > 0, upper[:n], np.where(sides[:n] < 0, lower[:n], x))
            if room[nearest] < 1:
                released = None
                continue
        y = _multipliers(L.T @ (L @ x + b), normals, sides != 0)
        # Rounding can decide the sign of a small multiplier. So each doubtful constraint is released once,
        # and is binding if the step then runs straight back into it.
        noise = 1e-14 * (np.abs(L.T) @ (np.abs(L) @ np.abs(x) + np.abs(b))).max()
        if released:
            binding = binding if released == (nearest, sides[nearest]) else equal.copy()
            binding[released[0]] = sides[released[0]] != 0
        doubtful = np.flatnonzero((sides != 0) & ~binding & (y * sides < noise))
        if not doubtful.size:
            return KKTPoint(x * units, np.where(equal | (y * sides > 0), y, 0.0) * factors, 0.0)
        worst = int(doubtful[(y * sides)[doubtful].argmin()])
        released, sides[worst] = (worst, sides[worst]), 0.0
    return None


def _step_on_face(L: Array, residual: Array, rows: Array, free: np.ndarray) -> Array:
    """The step to the minimiser that moves only the `free` elements, and leaves ``rows @ x`` as it is."""
    from scipy.linalg import lstsq, null_space

    step = np.zeros(free.size)
    basis = np.eye(int(free.sum()))
    basis = null_space(rows[:, free]) if len(rows) and basis.size else basis
    if basis.size:
        reduced = L[:, free] @ basis
        # Householder's method is accurate for weights of any spread if the heaviest rows come first. A row
        # that the step cannot change is left out, or its residual would leak into the others.
        weights = np.abs(reduced).max(axis=1)
        order = np.argsort(-weights)[: np.count_nonzero(weights)]
        step[free] = basis @ lstsq(reduced[order], -residual[order], cond=1e-15, lapack_driver="gelsy")[0]
    return step


def _multipliers(gradient: Array, normals: Array, working: np.ndarray) -> Array:
    """The y, zero outside the `working` set, for which ``gradient + normals'y`` is least."""
    n, y = gradient.size, np.zeros(working.size)
    free, rows = ~working[:n], n + np.flatnonzero(working[n:])
    y[rows] = np.linalg.lstsq(normals[rows][:, free].T, -gradient[free], rcond=None)[0]
    y[:n] = -(gradient + y[rows] @ normals[rows]) * working[:n]
    return y
