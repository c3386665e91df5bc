"""The safe flow of ``F = Mx + q`` on intervals and simplices, in the part of Python that Numba compiles.

The functions take `MT`, the transpose of M, because a sum of rows is the faster form of a product.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from ...numerics.ode.runge_kutta import METHODS, stepper_for
from ...numerics.qp.simplex import clip, project
from ...numerics.vectors import copy, distance, norm, vecmat
from ...runtime.checks import Array
from ...runtime.jit import allocation_free, compiled_as, inlined, machine_code
from .._results import STATUSES
from .integration import (
    AT_RESIDUAL,
    AT_REST,
    AT_T_F,
    ATOL,
    CORRECTION,
    DIVERGED,
    EVALUATIONS,
    PAUSE,
    PAUSED,
    RUN_SIZE,
    STEPS,
    T,
    advance,
    begin,
    load,
    whole_step,
)

_TABLEAU, _NODES = METHODS["rk45"]
_STALLED, _BLOWN_UP = STATUSES.index("not_converging"), STATUSES.index("diverged")


class _Problem(NamedTuple):
    MT: Array
    q: Array
    lower: Array
    upper: Array
    simplices: Array
    alpha: float
    feasible: bool
    spare: Array


def _box_field_in_loops(
    MT: Array, q: Array, lower: Array, upper: Array, alpha: float, x: Array, out: Array
) -> None:
    vecmat(out, x, MT)
    for i in range(x.size):
        # Unlike min and max, these comparisons become vector instructions.
        rate, least, most = -out[i] - q[i], alpha * (lower[i] - x[i]), alpha * (upper[i] - x[i])
        rate = least if rate < least else rate
        out[i] = most if rate > most else rate


@allocation_free
@compiled_as(_box_field_in_loops)
def box_field(MT: Array, q: Array, lower: Array, upper: Array, alpha: float, x: Array, out: Array) -> None:
    """The velocity on a box. With ``alpha = 1`` its length is the natural residual."""
    np.minimum(np.maximum(-(x @ MT + q), alpha * (lower - x)), alpha * (upper - x), out=out)


def _velocity(c: _Problem, alpha: float, x: Array, out: Array) -> None:
    if c.simplices.shape[0] == 0:
        box_field(c.MT, c.q, c.lower, c.upper, alpha, x, out)
        return
    vecmat(out, x, c.MT)
    for i in range(x.size):
        out[i] = x[i] - (out[i] + c.q[i]) / alpha
    project(out, c.lower, c.upper, c.simplices)
    for i in range(x.size):
        out[i] = alpha * (out[i] - x[i])


def _field(c: _Problem, t: float, x: Array, out: Array) -> None:
    _velocity(c, c.alpha, x, out)


def _correct(c: _Problem, t: float, x: Array) -> float:
    if not c.feasible:
        return 0.0
    copy(c.spare, x)
    project(x, c.lower, c.upper, c.simplices)
    return distance(x, c.spare)


def _residual(c: _Problem, x: Array) -> float:
    _velocity(c, 1.0, x, c.spare)
    return norm(c.spare)


@inlined
def integrate(
    MT: Array,
    q: Array,
    lower: Array,
    upper: Array,
    simplices: Array,
    alpha: float,
    feasible: bool,
    x: Array,
    run: Array,
    times: Array,
    outputs: Array,
) -> int:
    """`advance` from `x`, which is updated in place. Steps are corrected only if the start was `feasible`."""
    stepper = stepper_for(_TABLEAU, _NODES, x.size, run[ATOL])
    load(stepper, run, x)
    problem = _Problem(MT, q, lower, upper, simplices, alpha, feasible, np.zeros(x.size))
    outcome = advance(_field, whole_step, _correct, _residual, problem, stepper, run, times, outputs)
    copy(x, stepper.stages[0])
    return outcome


@functools.cache
def compiled() -> Any:
    """`integrate` as machine code."""
    return machine_code(integrate, nogil=True)


def is_ready() -> bool:
    """Whether `compiled` can be called without waiting for Numba."""
    return bool(compiled.cache_info().currsize and compiled().signatures)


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


def _pivot(MT: Array, q: Array, lower: Array, upper: Array, x: Array) -> int:
    """Overwrite `x` with the solution of a strongly monotone problem; return the pivots, or 0 on failure.

    This is the block principal pivoting of Júdice and Pires (1994): change every wrong element at once
    while that helps, and otherwise only the last, which is Murty's rule and cannot cycle.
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


@inlined
def solve_on_box(
    MT: Array,
    q: Array,
    lower: Array,
    upper: Array,
    strongly_monotone: bool,
    alpha: float,
    t_f: float,
    steps: float,
    residual: float,
    rtol: float,
    atol: float,
    x: Array,
    report: Array,
) -> int:
    """A whole solve for a compiled block: overwrite `x`, and return the position of the status in STATUSES.

    The start is first moved into the box. The limits mean what they do in `Limits`. `report` receives the
    time, the residual, the steps, the evaluations and the largest correction. There are no implicit steps
    here, so a solve that would take more than a million explicit ones ends as "not_converging".
    """
    clip(x, lower, upper)
    run, spare = np.zeros(RUN_SIZE), np.zeros(x.size)
    begin(run, x, t_f, rtol, atol, residual)
    run[PAUSE] = steps if steps < np.inf else 1e6
    status = -1
    if strongly_monotone and t_f == np.inf and steps == np.inf and residual == 0.0:
        copy(spare, x)
        pivots = _pivot(MT, q, lower, upper, spare)
        if pivots:
            copy(x, spare)
            clip(x, lower, upper)
            status, run[T], run[STEPS], run[EVALUATIONS] = AT_REST, np.inf, pivots, pivots
    box_field(MT, q, lower, upper, 1.0, x, spare)
    if residual > 0.0 and norm(spare) <= residual:
        status = AT_RESIDUAL
    elif t_f == 0.0:
        status = AT_T_F
    elif status < 0:
        none = np.zeros((0, 3))
        status = integrate(MT, q, lower, upper, none, alpha, x.size > 0, x, run, np.zeros(0), none)
        if status == AT_REST and t_f < np.inf:
            status, run[T] = AT_T_F, t_f
        elif status == PAUSED and steps == np.inf:
            status = _STALLED
        elif status >= DIVERGED:
            status = _BLOWN_UP
        box_field(MT, q, lower, upper, 1.0, x, spare)
    report[0], report[1], report[2] = run[T], norm(spare), run[STEPS]
    report[3], report[4] = run[EVALUATIONS], run[CORRECTION]
    return status
