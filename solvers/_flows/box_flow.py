"""The safe flow of ``F = Mx + q`` on intervals and simplices, in the part of Python that Numba compiles.

The functions take `MT`, the transpose of M, because ``x @ MT`` vectorises better than ``M @ x``.
"""

from typing import NamedTuple

import numpy as np

from ...numerics.ode.runge_kutta import METHODS, stepper_for
from ...numerics.qp.box import block_pivot
from ...numerics.qp.simplex import clip, project
from ...numerics.vectors import copy, distance, norm, vecmat
from ...runtime.checks import Array
from ...runtime.jit import Kernel, allocation_free, compiled_as, inlined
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
_NOT_CONVERGING, _DIVERGED = STATUSES.index("not_converging"), STATUSES.index("diverged")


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


KERNEL = Kernel(integrate, compile_seconds=12.0, nogil=True)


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
        pivots = block_pivot(MT, q, lower, upper, spare)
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
            status = _NOT_CONVERGING
        elif status >= DIVERGED:
            status = _DIVERGED
        box_field(MT, q, lower, upper, 1.0, x, spare)
    report[0], report[1], report[2] = run[T], norm(spare), run[STEPS]
    report[3], report[4] = run[EVALUATIONS], run[CORRECTION]
    return status
