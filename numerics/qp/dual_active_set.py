"""The nearest point of a polyhedron by the dual active-set method (Goldfarb and Idnani, 1983).

It is written for machine code, and allocates nothing. In Python, `dense.Projection` does the job with DAQP.

The active rows are kept factored as ``LQ``, where L is lower triangular and the rows of Q are orthonormal.
Gram-Schmidt adds a row, and Givens rotations remove one. The factors last from one call to the next, so a
call that finds the same rows active costs two products with Q.
"""

import math
from typing import NamedTuple

import numpy as np

from ...runtime.checks import Array
from ...runtime.jit import allocation_free, out_of_line
from ..vectors import axpy, copy, dot, vecmat

VECTORS = 8
"""How many vectors as long as a point a `Projector` needs."""

_COUNT, _UPDATES = range(2)

# A row is broken if it is exceeded by this much, relative to the size of the points.
_ROUNDING = 2e-14
# A row of length 1 depends on the active rows if it is no farther than this from their span.
_DEPENDENT = 1e-10


class Undecided(Exception):
    """Machine code cannot be sure of the answer, as on a degenerate face. Python must do the job again."""


class Projector(NamedTuple):
    """The set ``rows @ y <= sides``, with equality from row `inequalities` on, and the method's memory.

    Rows have length 1 or 0. `sides` may be changed between calls, and an infinite side removes its row.
    """

    rows: Array
    spans: Array  # two rows: where the entries of each row that are not zero start, and stop
    inequalities: int
    radius: float  # a bound on the length of the points of the set, or infinity
    sides: Array
    values: Array  # for each row, an upper bound on its value at `point`; minus infinity while it is active
    point: Array
    Q: Array
    L: Array
    counters: Array
    # For each active row:
    members: Array  # its number
    multipliers: Array
    known_sides: Array  # the side from which `offsets` was computed
    offsets: Array  # the solution of ``L @ offsets = sides``, so that the face is ``Q @ y = offsets``
    coordinates: Array
    shares: Array
    spare: Array


def projector(
    rows: Array,
    spans: Array,
    inequalities: int,
    radius: float,
    per_row: Array,
    vectors: Array,
    squares: Array,
    counters: Array,
) -> Projector:
    """A `Projector` in two vectors `per_row`, `VECTORS` `vectors`, two `squares` and two `counters`.

    All but `squares` must begin as zeros.
    """
    n, v = rows.shape[1], vectors
    return Projector(
        rows, spans, inequalities, radius, per_row[0], per_row[1], v[0], squares[:n], squares[n : 2 * n],
        counters, v[1], v[2], v[3], v[4], v[5], v[6], v[7],
    )  # fmt: skip


def spans_of(rows: Array) -> Array:
    """The `spans` of a `Projector`. They make a bound cost one product, and halve the rows of an MPC."""
    filled = rows != 0
    return np.array([filled.argmax(axis=1), rows.shape[1] - filled[:, ::-1].argmax(axis=1)], float)


@allocation_free
def row_value(P: Projector, i: int, y: Array) -> float:
    """``rows[i] @ y``."""
    start, stop = int(P.spans[0, i]), int(P.spans[1, i])
    return dot(y[start:stop], P.rows[i, start:stop])


@allocation_free
def active_count(P: Projector) -> int:
    """How many of `members` and `multipliers` are in use."""
    return int(P.counters[_COUNT])


@allocation_free
def screen(P: Projector, y: Array, margin: float) -> tuple[int, float]:
    """Make `values` exact at `y` for the inactive rows within `margin` of their sides.

    Returns the one that is broken most and its excess, or -1 and 0. A row of length 1 changes by no more
    than the point moves, so most rows are known to hold without being evaluated.
    """
    out_of_line()
    sides, values, point, inequalities = P.sides, P.values, P.point, P.inequalities
    axpy(point, point, -1.0, y)
    moved = math.sqrt(dot(point, point))
    if not moved < 1e150:
        raise Undecided
    copy(point, y)
    worst, most = -1, 0.0
    for i in range(sides.size):
        value = values[i] + moved
        if value > sides[i] - margin or (i >= inequalities and value > -np.inf and sides[i] < np.inf):
            value = row_value(P, i, y)
            excess = value - sides[i] if i < inequalities else abs(value - sides[i])
            if excess > most:
                worst, most = i, excess
        values[i] = value
    return worst, most


@allocation_free
def along_face(P: Projector, v: Array) -> None:
    """Remove from `v` its part in the span of the active rows, whose `coordinates` in Q are kept."""
    out_of_line()
    Q, coordinates = P.Q, P.coordinates[: active_count(P)]
    for i in range(coordinates.size):
        coordinates[i] = dot(v, Q[i])
    vecmat(P.spare, coordinates, Q)
    axpy(v, v, -1.0, P.spare)


@allocation_free
def _back_substitute(L: Array, count: int, v: Array) -> None:
    """Overwrite `v` with the solution of ``L' w = v``."""
    out_of_line()
    for i in range(count - 1, -1, -1):
        row = L[i]
        last = v[i] / row[i]
        v[i] = last
        for j in range(i):
            v[j] -= last * row[j]


@allocation_free
def _drop(P: Projector, slot: int) -> None:
    out_of_line()
    L, Q, count = P.L, P.Q, active_count(P) - 1
    P.values[int(P.members[slot])] = np.inf
    P.counters[_COUNT] = count
    P.counters[_UPDATES] += 1
    for i in range(slot, count):
        P.members[i], P.multipliers[i], P.known_sides[i] = P.members[i + 1], P.multipliers[i + 1], np.nan
        copy(L[i, : i + 2], L[i + 1])
    # Each row that moved up has one entry above the diagonal.
    for i in range(slot, count):
        length = math.sqrt(L[i, i] ** 2 + L[i, i + 1] ** 2)
        cos, sin = L[i, i] / length, L[i, i + 1] / length
        for j in range(i, count):
            L[j, i], L[j, i + 1] = cos * L[j, i] + sin * L[j, i + 1], cos * L[j, i + 1] - sin * L[j, i]
        first, second = Q[i], Q[i + 1]
        for j in range(first.size):
            first[j], second[j] = cos * first[j] + sin * second[j], cos * second[j] - sin * first[j]


@allocation_free
def _orthogonalise(P: Projector, row: int, normal: Array) -> float:
    """Split a row into its `coordinates` in Q and a `normal` to the active rows, whose length is returned."""
    out_of_line()
    count = active_count(P)
    copy(normal, P.rows[row])
    along_face(P, normal)
    if dot(normal, normal) < 0.25:
        # Gram-Schmidt loses orthogonality to cancellation, and a second pass brings it back.
        copy(P.shares[:count], P.coordinates)
        along_face(P, normal)
        axpy(P.coordinates[:count], P.coordinates, 1.0, P.shares)
    return math.sqrt(dot(normal, normal))


@allocation_free
def _append(P: Projector, row: int, normal: Array, height: float) -> None:
    """Make active the row that has just been orthogonalised."""
    count = active_count(P)
    copy(P.L[count, :count], P.coordinates)
    P.L[count, count] = height
    for j in range(normal.size):
        P.Q[count, j] = normal[j] / height
    P.members[count], P.known_sides[count], P.values[row] = row, np.nan, -np.inf
    P.counters[_COUNT] = count + 1


@allocation_free
def _add(P: Projector, row: int, normal: Array, size: float) -> bool:
    """Raise the multiplier of a broken row until it holds, dropping the rows whose multipliers reach 0.

    Returns False if that proves the set empty. `normal` is scratch, and `size` that of the points.
    """
    out_of_line()
    multipliers, shares, excess = P.multipliers, P.shares, P.values[row] - P.sides[row]
    sign, excess = (1.0, excess) if excess > 0.0 else (-1.0, -excess)
    while True:
        count = active_count(P)
        height = _orthogonalise(P, row, normal)
        copy(shares[:count], P.coordinates)
        _back_substitute(P.L, count, shares)
        step = excess / height**2 if height > _DEPENDENT and count < normal.size else np.inf
        leaving, weight = -1, 1.0
        for i in range(count):
            share = sign * shares[i]
            weight += abs(share)
            if share > 1e-12 and P.members[i] < P.inequalities and multipliers[i] < step * share:
                leaving, step = i, max(multipliers[i], 0.0) / share
        if step == np.inf:
            # The row is a combination of active rows that forbid it, unless rounding explains the excess.
            if height < 1e-13 * weight and excess > 1e-8 * size * weight:
                return False
            raise Undecided
        if leaving < 0:
            _append(P, row, normal, height)
            return True
        axpy(multipliers[:count], multipliers, -sign * step, shares)
        excess -= step * height**2
        _drop(P, leaving)


@allocation_free
def project(P: Projector, z: Array, y: Array, tolerance: float, most_pivots: float) -> bool:
    """Set `y` to the point nearest to `z`. Returns False if the set is empty, or after `most_pivots`.

    Rows hold to `tolerance` plus rounding. Then ``z - y`` is the active rows weighted by `multipliers`.
    """
    out_of_line()
    members, multipliers, offsets, L = P.members, P.multipliers, P.offsets, P.L
    for i in range(active_count(P) - 1, -1, -1):
        if P.sides[int(members[i])] == np.inf:
            _drop(P, i)
    if P.counters[_UPDATES] > 1000 + 5 * z.size:
        # Rounding errors build up in the factors, so now and then they are made anew.
        count, P.counters[_COUNT], P.counters[_UPDATES] = active_count(P), 0.0, 0.0
        for i in range(count):
            _append(P, int(members[i]), y, _orthogonalise(P, int(members[i]), y))
    z_size = math.sqrt(dot(z, z))
    for pivots in range(100 + 10 * z.size + 2 * P.sides.size):
        if pivots > most_pivots:
            return False
        count, stale = active_count(P), False
        for i in range(count):
            side = P.sides[int(members[i])]
            stale = stale or side != P.known_sides[i]
            if stale:
                P.known_sides[i], offsets[i] = side, (side - dot(L[i, :i], offsets)) / L[i, i]
            multipliers[i] = dot(z, P.Q[i]) - offsets[i]
        vecmat(y, multipliers[:count], P.Q)
        axpy(y, z, -1.0, y)
        _back_substitute(L, count, multipliers)
        size = z_size + math.sqrt(dot(y, y))
        leaving, least = -1, -_ROUNDING * size
        for i in range(count):
            if multipliers[i] < least and members[i] < P.inequalities:
                leaving, least = i, multipliers[i]
        if leaving >= 0:
            _drop(P, leaving)
            continue
        # y is the nearest point of a larger set. If it is farther off than the whole set must lie, there is
        # no set. Going on would only make the factors singular.
        if size > 4.0 * (z_size + P.radius) and dot(multipliers[:count], multipliers) < (1e11 * size) ** 2:
            return False
        row, excess = screen(P, y, 1e-9 * size)
        if excess <= tolerance + _ROUNDING * size:
            return True
        if not _add(P, row, y, size):
            return False
    raise Undecided
