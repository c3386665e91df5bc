"""What `Geometry` does in Python, for a `DenseContext` in machine code, with the same tolerances."""

import math

import numpy as np

from ...numerics.qp.dual_active_set import Projector, Undecided, active_count, project, row_value, screen
from ...numerics.qp.simplex import clip
from ...numerics.vectors import axpy, copy, distance, dot, vecmat
from ...problems._geometry import _ROUNDING as ROUNDING
from ...runtime.checks import Array
from ...runtime.jit import allocation_free, inlined, out_of_line
from .arrays import ALPHA, GAIN, VIOLATION, DenseContext

CONTAINED = 5.0
"""A point is inside the set, to the promised 1e-12, up to this `overshoot`."""


@allocation_free
def largest(x: Array) -> float:
    """The largest absolute element."""
    most = 0.0
    for i in range(x.size):
        most = max(most, abs(x[i]))
    return most


@allocation_free
def set_envelope(c: DenseContext, decay: float) -> None:
    """Make `restore` aim at the set, with each side the fraction `decay` of the way to `start_values`."""
    out_of_line()
    lower, upper, sides, true_sides, bounds = c.lower, c.upper, c.at_x.sides, c.euclidean.sides, c.bounds
    copy(sides, true_sides)
    for j in range(lower.size):
        lower[j], upper[j] = -np.inf, np.inf
    for i in range(sides.size):
        side = sides[i]
        if decay > 0.0 and side < np.inf:
            start = c.start_values[i]
            # Rounding must not carry a side past the start, or past its own place.
            side = min(max(side + decay * (start - side), min(side, start)), max(side, start))
            sides[i] = side
        if bounds[i] and side < np.inf:
            j, is_upper = int(abs(bounds[i])) - 1, bounds[i] > 0.0
            # The set's own bounds come first. A later row that contradicts them is left to the QP.
            bound = min(max(side if is_upper else -side, lower[j]), upper[j])
            if is_upper or i >= c.at_x.inequalities:
                upper[j] = bound
            if not is_upper or i >= c.at_x.inequalities:
                lower[j] = bound


@allocation_free
def move(c: DenseContext, fixed_part: bool) -> None:
    """Place F and the set at `parameter`. With `fixed_part`, leave out the rows that move."""
    out_of_line()
    right, table, lengths, sides = c.right, c.right_sides, c.lengths, c.euclidean.sides
    vecmat(c.q, c.parameter, c.offsets)
    vecmat(right, c.parameter, table)
    if fixed_part:
        for k in range(table.shape[0] - 1):
            for i in range(right.size):
                if table[k, i] != 0.0:
                    right[i] = np.inf
    for i in range(right.size):
        sides[i] = right[i] / lengths[i]
    set_envelope(c, 0.0)


@allocation_free
def hold_all_rows(c: DenseContext) -> None:
    """Give the `main` QP the whole set, and the flow's own gain."""
    out_of_line()
    sides, right, lengths = c.main.sides, c.right, c.metric_lengths
    for i in range(sides.size):
        sides[i] = right[i] / lengths[i]
    c.numbers[GAIN] = c.settings[ALPHA]


@allocation_free
def operator(c: DenseContext, x: Array) -> None:
    """Set `F` to its value at `x`."""
    vecmat(c.F, x, c.MT)
    axpy(c.F, c.F, 1.0, c.q)


@allocation_free
def _unit(x: Array) -> float:
    return min(max(largest(x), 1e-6), 1.0)


@allocation_free
def _rounding(row: Array, x: Array, unit: float) -> float:
    total = unit
    for j in range(x.size):
        total += abs(row[j] * x[j])
    return ROUNDING * total


@allocation_free
def overshoot(c: DenseContext, x: Array) -> float:
    """The worst excess of a row at `x`, in units of its rounding error. It also sets VIOLATION.

    Only whether that is above 1, or above `CONTAINED`, is exact.
    """
    out_of_line()
    P, worst, violation = c.at_x, 0.0, 0.0
    if screen(P, x, 1e-9 * math.sqrt(dot(x, x)))[0] >= 0:
        values, sides, inequalities, unit = P.values, P.sides, P.inequalities, _unit(x)
        for i in range(sides.size):
            excess = values[i] - sides[i] if i < inequalities else abs(values[i] - sides[i])
            if 0.0 < excess < np.inf:
                violation = max(violation, excess * c.lengths[i])
                if worst <= CONTAINED and excess > ROUNDING * unit:
                    worst = max(worst, excess / _rounding(P.rows[i], x, unit))
    c.numbers[VIOLATION] = violation
    return worst


def restore(c: DenseContext, x: Array) -> float:
    """Move `x` into the set or its envelope, to rounding, and return how far. The set must not be empty."""
    out_of_line()
    P, sides, start, step = c.correction, c.at_x.sides, c.z, c.y
    copy(start, x)
    for attempt in range(5):
        clip(x, c.lower, c.upper)
        if overshoot(c, x) <= 1.0:
            return distance(x, start)
        unit = _unit(x)
        # The QP is for the correction, not the point, and so is not limited by the rounding of x. Rounding
        # can make the sides of a degenerate face contradict each other, so each is eased by a part of it.
        for i in range(sides.size):
            room = sides[i] - row_value(P, i, x)
            if i < P.inequalities and room < 1e-9 * unit:
                room += 0.5 * _rounding(P.rows[i], x, unit) if attempt else 0.04 * ROUNDING * unit
            P.sides[i] = room
        for j in range(x.size):
            c.F[j] = 0.0
        if not project(P, c.F, step, 0.25 * ROUNDING * unit, np.inf):
            break
        axpy(x, x, 1.0, step)
    raise Undecided


@allocation_free
def nearest(c: DenseContext, x: Array) -> bool:
    """Move `x` to the nearest point of the set, or return False if there is none."""
    out_of_line()
    if overshoot(c, x) > 1.0:
        if not project(c.euclidean, x, c.y, 0.0, np.inf):
            return False
        copy(x, c.y)
    restore(c, x)
    return True


def natural_residual(c: DenseContext, state: Array) -> float:
    """``|x - P(x - F(x))|`` for the x at the head of `state`; infinity if the set is empty."""
    out_of_line()
    x = state[: c.q.size]
    operator(c, x)
    axpy(c.z, x, -1.0, c.F)
    return distance(x, c.y) if project(c.euclidean, c.z, c.y, 0.0, np.inf) else np.inf


@allocation_free
def aim(c: DenseContext, x: Array) -> None:
    """Set `z` to ``x - P⁻¹F / gain``, in the coordinates of the metric P."""
    out_of_line()
    if c.has_metric:
        vecmat(c.z, x, c.to_y)
        vecmat(c.y, c.F, c.gradient_to_y)
        axpy(c.z, c.z, -1.0 / c.numbers[GAIN], c.y)
    else:
        axpy(c.z, x, -1.0 / c.numbers[GAIN], c.F)


@allocation_free
def from_metric(c: DenseContext, y: Array, x: Array) -> None:
    """Set `x` to the point whose coordinates in the metric are `y`."""
    if c.has_metric:
        vecmat(x, y, c.to_x)
    else:
        copy(x, y)


@allocation_free
def read_multipliers(c: DenseContext, P: Projector, lengths: Array, gain: float) -> None:
    """Set `duals` to u and v, from the last solve of a QP whose rows were divided by `lengths`."""
    out_of_line()
    duals = c.duals
    for i in range(duals.size):
        duals[i] = 0.0
    for k in range(active_count(P)):
        i = int(P.members[k])
        multiplier = gain * P.multipliers[k] / lengths[i]
        duals[i] = max(multiplier, 0.0) if i < P.inequalities else multiplier


@inlined
def field_multipliers(c: DenseContext, state: Array) -> None:
    """Set `duals` to the multipliers of the safe flow's QP, which at a solution are the problem's."""
    x = state[: c.q.size]
    hold_all_rows(c)
    operator(c, x)
    aim(c, x)
    if not project(c.main, c.z, c.y, 0.0, np.inf):
        raise Undecided
    read_multipliers(c, c.main, c.metric_lengths, c.numbers[GAIN])


@inlined
def carried_multipliers(c: DenseContext, state: Array) -> None:
    """Set `duals` to the multipliers that the state holds."""
    copy(c.duals, state[c.q.size :])


@inlined
def residual_multipliers(c: DenseContext, state: Array) -> None:
    """Set `duals` to the multipliers of the QP of `natural_residual`, which has just been solved."""
    read_multipliers(c, c.euclidean, c.lengths, 1.0)
