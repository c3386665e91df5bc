"""The four functions that `steps` needs on a `DenseContext`, and the whole solves, for machine code."""

import functools
from typing import Any

import numpy as np

from ...numerics.qp.dual_active_set import Projector, Undecided, project, row_value, screen
from ...numerics.vectors import copy, norm, vecmat
from ...runtime.checks import Array
from ...runtime.jit import allocation_free, out_of_line
from .._dense.arrays import (
    CORRECTION,
    EVALUATIONS,
    MOST_STEPS,
    PAUSE,
    RESIDUAL,
    RESIDUAL_LIMIT,
    STEPS,
    DenseContext,
    T,
)
from .._dense.polyhedron import from_metric, largest, natural_residual, nearest, restore
from .._results import STATUSES
from .steps import ACTIVE, PARALLEL, SOLVED, UNBOUNDED, Function, active_set_step, safeguard

_CONVERGED, _STEPS, _RESIDUAL, _INFEASIBLE = map(
    STATUSES.index, ("converged", "steps", "residual", "infeasible")
)


def _product(c: DenseContext, x: Array, out: Array) -> None:
    vecmat(out, x, c.MT)


@allocation_free
def _project_move(c: DenseContext, P: Projector, lengths: Array, x: Array) -> None:
    """Set `y` to the move nearest to `-z` that keeps the working set at `x`, in the coordinates of `P`."""
    out_of_line()
    at, near = c.at_x, ACTIVE * (1e-3 + largest(x))
    screen(at, x, near)
    sides, true_sides, values = P.sides, at.sides, at.values
    for i in range(sides.size):
        room = true_sides[i] - values[i]
        # x is feasible, so a negative room is rounding. On a degenerate face it could leave no move at all.
        if i >= at.inequalities:
            sides[i] = 0.0
        else:
            sides[i] = max(room, 0.0) * (c.lengths[i] / lengths[i]) if room <= near else np.inf
    for j in range(x.size):
        c.z[j] = -c.z[j]
    if not project(P, c.z, c.y, 0.0, np.inf):
        raise Undecided


def _newton_direction(c: DenseContext, x: Array, gradient: Array, out: Array) -> None:
    if c.has_metric:
        vecmat(c.z, gradient, c.gradient_to_y)
    else:
        copy(c.z, gradient)
    _project_move(c, c.main, c.metric_lengths, x)
    from_metric(c, c.y, out)


def _euclidean_direction(c: DenseContext, x: Array, gradient: Array, out: Array) -> None:
    copy(c.z, gradient)
    _project_move(c, c.correction, c.lengths, x)
    copy(out, c.y)


def _ratio_test(c: DenseContext, x: Array, d: Array, limit: float) -> float:
    at, speed, near = c.at_x, norm(d), ACTIVE * (1e-3 + largest(x))
    sides, values = at.sides, at.values
    for i in range(at.inequalities):
        # `values` are bounds from the last direction, so this skips the rows that are out of reach.
        room = sides[i] - values[i]
        if room < limit * speed and (room > near or limit > 1.0):
            rate = row_value(at, i, d)
            if room <= near and rate > PARALLEL * speed:
                limit = min(limit, max(room / rate, 1.0))
            elif near < room < limit * rate:
                limit = min(limit, (sides[i] - row_value(at, i, x)) / rate)
    return limit


@allocation_free
def solve_active_set(c: DenseContext, x: Array, times: Array, outputs: Array) -> int:
    """As `ActiveSetSession`. The first row of `extra` is the damping."""
    numbers, outcome = c.numbers, -1
    if not nearest(c, x):
        return _INFEASIBLE
    while True:
        if numbers[RESIDUAL_LIMIT] > 0.0 and natural_residual(c, x) <= numbers[RESIDUAL_LIMIT]:
            return _RESIDUAL
        if outcome == SOLVED:
            return _CONVERGED
        if numbers[STEPS] >= min(numbers[MOST_STEPS], numbers[PAUSE]):
            return _STEPS
        outcome = active_set_step(
            _product, _newton_direction, _ratio_test, restore, c, c.q, c.extra[0], x, c.scratch
        )
        if outcome == UNBOUNDED:
            raise Undecided
        numbers[T] = numbers[EVALUATIONS] = numbers[STEPS] = numbers[STEPS] + 1


@functools.cache
def safeguarded(inner: Function) -> Any:
    """The solve of `Safeguarded`, given that of its solver."""

    @allocation_free
    def solve(c: DenseContext, state: Array, times: Array, outputs: Array) -> int:
        x = state[: c.q.size]
        if c.numbers[STEPS] > 0.0:  # after a pause, the inner solver goes on from its own iterate
            copy(x, c.candidate)
        elif nearest(c, x):
            copy(c.incumbent, x)
        else:
            return _INFEASIBLE
        status = inner(c, state, times, outputs)
        if status == _INFEASIBLE:
            raise Undecided
        copy(c.candidate, x)
        copy(x, c.incumbent)
        safeguard(_product, _euclidean_direction, _ratio_test, restore, c, c.q, x, c.candidate, c.scratch)
        c.numbers[CORRECTION], c.numbers[RESIDUAL] = 0.0, -1.0
        return status

    return solve
