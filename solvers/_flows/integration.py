"""Adaptive Dormand-Prince integration of a flow, in Python and in machine code.

A flow is four functions of a `context`:

- ``field(context, t, x, out)`` writes the velocity;
- ``reach(context, stepper, h)`` returns the fraction of the step that comes before a new constraint
  becomes active, and whether the field has changed; it is called only if ``run[GUARDED]``;
- ``correct(context, t, x)`` moves x back to where the flow must be, and returns how far;
- ``residual(context, x)`` is called only if ``run[RESIDUAL]`` is above 0.

`run` is a flat sequence of numbers that holds the settings and the progress, so that the loop can pause.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...numerics.ode.runge_kutta import DEGREE, Stepper, accept, build_dense_output, interpolate, try_step
from ...numerics.ode.step_control import (
    initial_step_size,
    is_stiff_step,
    next_step_size,
    refine_step_size,
)
from ...numerics.vectors import all_finite, copy, distance, norm
from ...runtime.checks import Array
from ...runtime.jit import allocation_free, compiled_as

# Places in `run`: the settings, then the progress.
T_F, RTOL, ATOL, RESIDUAL, FIXED_STEP, GUARDED, PAUSE, STIFF_STEP_LIMIT, LARGEST = range(9)
T, H, STEPS, EVALUATIONS, CORRECTION, RECORDED, STIFF, STATIONARY_STEPS, PEAK, PATH, CHANGED = range(9, 20)
RUN_SIZE = 20

# Why `advance` returned. The first four are also positions in STATUSES.
AT_REST, AT_T_F, PAUSED, AT_RESIDUAL = range(4)
DIVERGED, TOO_STIFF, FAILED, GOING = range(4, 8)

DIVERGENCE_FACTOR = 1e12
"""Iterates this many times larger than the start have diverged; much farther out, F is lost in rounding."""

Function = Callable[..., Any]

_POWERS = np.arange(DEGREE + 1.0)


def _record_in_loops(
    s: Stepper, run: Any, t: float, h: float, until: float, times: Array, outputs: Array
) -> None:
    k = int(run[RECORDED])
    while k < times.size and times[k] <= until:
        interpolate(s, (float(times[k]) - t) / h, outputs[k])
        k += 1
    run[RECORDED] = k


@compiled_as(_record_in_loops)
def record(s: Stepper, run: Any, t: float, h: float, until: float, times: Array, outputs: Array) -> None:
    """Fill the outputs that fall due by `until` by interpolating the step of size `h` from `t`."""
    first = int(run[RECORDED])
    if first < times.size and times[first] <= until:
        run[RECORDED] = last = times.searchsorted(until, "right")
        (((times[first:last, None] - t) / h) ** _POWERS).dot(s.polynomial, outputs[first:last])


def complete(
    reach: Function,
    correct: Function,
    residual: Function,
    context: Any,
    s: Stepper,
    run: Any,
    t_end: float,
    times: Array,
    outputs: Array,
) -> int:
    """Accept the step to `t_end`, explicit or implicit, and say whether to go on.

    ``run[CHANGED]`` then tells whether the velocity at the new point must be evaluated afresh.
    """
    t = run[T]
    h = t_end - t
    changed = False
    if run[GUARDED]:
        fraction, changed = reach(context, s, h)
        if fraction < 1.0:
            interpolate(s, fraction, s.end)
            t_end = t + fraction * h
    record(s, run, t, h, t_end, times, outputs)
    moved = correct(context, t_end, s.end)
    travelled, size = distance(s.end, s.stages[0]), norm(s.end)
    accept(s)
    run[T] = t_end
    run[STEPS] += 1
    run[PATH] += travelled
    run[PEAK] = max(run[PEAK], size)
    run[CORRECTION] = max(run[CORRECTION], moved)
    run[CHANGED] = 1.0 if changed or moved > 1e-6 * travelled else 0.0
    if not size < run[LARGEST]:
        return DIVERGED
    if run[RESIDUAL] > 0.0 and residual(context, s.stages[0]) <= run[RESIDUAL]:
        return AT_RESIDUAL
    if t_end >= run[T_F]:
        return AT_T_F
    if changed or run[STEPS] < 10:
        return GOING
    # How far the present speed would carry the flow: in the time that is left, or else in as long again.
    drift = travelled * (t_end if run[T_F] == np.inf else run[T_F] - t_end) / h
    size += 1e-3 * run[PEAK]
    # Noise in F can keep the drift from ever falling to the first level.
    run[STATIONARY_STEPS] = run[STATIONARY_STEPS] + 1 if drift <= 1e-8 * size else 0
    return AT_REST if drift <= 1e-11 * size or run[STATIONARY_STEPS] >= 100 else GOING


def _error(s: Stepper, run: Any, worst: float) -> float:
    """The error of the attempted step in units of the tolerance, given its `worst` element."""
    if worst == np.inf:
        return worst
    error, size = norm(s.spare), norm(s.end)
    if s.end.size > 64:
        # In a large problem some element is always crossing a kink. Judged by the worst alone, the steps
        # would shrink as the problem grows.
        worst = min(worst, 8.0 * error / (run[ATOL] * math.sqrt(s.end.size) + run[RTOL] * size))
    # The error must also be small beside the distance moved. Otherwise the iterates would hover round the
    # equilibrium, at the distance of the tolerance, and never come to rest.
    return max(
        worst, error / (0.02 * distance(s.end, s.stages[0]) + 1e-14 * (size + 1e-3 * run[PEAK]) + 1e-300)
    )


@allocation_free
def advance(
    field: Function,
    reach: Function,
    correct: Function,
    residual: Function,
    context: Any,
    s: Stepper,
    run: Any,
    times: Array,
    outputs: Array,
) -> int:
    """Take explicit steps from ``s.stages[0]`` until there is a reason to return, and give that reason."""
    rtol, fixed = run[RTOL], run[FIXED_STEP]
    rejected = 0
    while run[STEPS] < run[PAUSE]:
        t = run[T]
        if run[CHANGED]:
            field(context, t, s.stages[0], s.stages[1])
            run[EVALUATIONS] += 1
            run[CHANGED] = 0.0
            if not all_finite(s.stages[1]):
                return FAILED
        if run[H] == 0.0 and not fixed:
            # A short solve takes only a few steps, so a needlessly small first one would cost much.
            run[H] = refine_step_size(field, context, s, t, initial_step_size(s, min(run[T_F], 100.0), rtol))
            run[EVALUATIONS] += 1
        t_end = (run[STEPS] + 1) * fixed if fixed else t + run[H]
        if t_end >= run[T_F] * (1 - 1e-14):
            t_end = run[T_F]
        h = t_end - t
        if not 0.0 < h < np.inf or rejected > 100:
            return FAILED
        error = try_step(field, context, s, t, h, rtol)
        run[EVALUATIONS] += len(s.nodes)
        if fixed:
            if not all_finite(s.end):
                return FAILED
        else:
            error = _error(s, run, error)
            run[H] = next_step_size(h, error, rejected > 0)
            if error > 1.0:
                rejected += 1
                continue
            rejected = 0
            if run[STEPS] >= 20:
                run[STIFF] = run[STIFF] + 1 if is_stiff_step(s, h) else max(run[STIFF] - 1, 0.0)
        if run[GUARDED] or (run[RECORDED] < times.size and times[int(run[RECORDED])] <= t_end):
            build_dense_output(s)
        outcome = complete(reach, correct, residual, context, s, run, t_end, times, outputs)
        if outcome != GOING:
            return outcome
        if fixed and error == np.inf:
            run[CHANGED] = 1.0
        if run[STIFF] >= run[STIFF_STEP_LIMIT] and run[T_F] - t_end > 5.0 * run[STIFF_STEP_LIMIT] * h:
            return TOO_STIFF
    return PAUSED


def begin(run: Any, x: Array, t_f: float, rtol: float, atol: float, residual: float) -> None:
    """Set a `run` of zeros up for adaptive steps from `x`, with no pause."""
    run[T_F] = t_f
    run[RTOL] = rtol
    run[ATOL] = atol
    run[RESIDUAL] = residual
    run[PAUSE] = np.inf
    run[STIFF_STEP_LIMIT] = np.inf
    run[PEAK] = norm(x)
    run[LARGEST] = DIVERGENCE_FACTOR * (1.0 + run[PEAK]) if t_f == np.inf else 1e150
    run[CHANGED] = 1.0


def whole_step(context: Any, s: Stepper, h: float) -> tuple[float, bool]:
    """The `reach` of a flow whose field is continuous."""
    return 1.0, False


def load(s: Stepper, run: Any, x: Array) -> None:
    """Go on from `x` with a new stepper."""
    copy(s.stages[0], x)
    run[CHANGED] = 1.0
