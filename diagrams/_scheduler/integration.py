"""Advancing the continuous states: exactly, by Runge-Kutta steps, or by the host's stiff method."""

import math

from ...numerics.instants import EPSILON, just_after
from ...numerics.ode.runge_kutta import (
    STABILITY_LIMIT,
    accept,
    build_dense_output,
    initial_step_size,
    interpolate,
    next_step_size,
    stiffness,
    try_step,
)
from ...numerics.vectors import all_finite, axpy, copy, matvec
from ...runtime.checks import Array
from ...runtime.jit import allocation_free, out_of_line
from . import registers as R
from .context import Context, Interpreter, Numbers, TransitionCache
from .delays import evaluate
from .interpreter import call_python
from .tolerances import update_atol_scale

LOCAL_TOLERANCE_FACTOR = 0.1
"""Errors add up over a run. Each step keeps to this part of the tolerance, so that the sum is near it."""

REVIEW_EVERY = 100
"""After this many attempts with no instant, the host looks for stiffness or chattering."""


@allocation_free
def propagate(
    m: Interpreter, exact: TransitionCache, n: Numbers, length: float, slack: float, out: Array
) -> float:
    """Advance ``exact.origin`` by `length` into `out`, and return by how much the advance fell short.

    Differences of tick times vary in their last digits, so a cached matrix serves if its length is within
    `slack`. The caller adds the shortfall to its next step, so that nothing accumulates. With a negative
    `slack` the cache is left alone, and equal calls give equal results.
    """
    lengths = exact.lengths
    slot = n[R.LAST_HIT]
    if not abs(lengths[slot] - length) <= slack:
        slot = len(lengths) - 1
        if slack >= 0.0:
            for cached in range(min(n[R.NEXT_SLOT], slot)):
                if abs(lengths[cached] - length) <= slack:
                    slot = cached
                    break
        if slot == len(lengths) - 1:
            if slack >= 0.0:
                slot = n[R.NEXT_SLOT] % slot
                n[R.NEXT_SLOT] += 1
            lengths[slot] = length
            call_python(m, R.EXPONENTIAL, float(slot))
        if slack >= 0.0:
            n[R.LAST_HIT] = slot
    matvec(out, exact.matrices[slot], exact.origin)
    return length - lengths[slot]


def _sum_series(exact: TransitionCache, length: float, size: float, out: Array) -> None:
    """`propagate` by Taylor's series, where `size` is the norm of the dynamics times `length`, and small."""
    terms, remainder = 1, size
    while remainder > EPSILON / 8:
        terms += 1
        remainder *= size / terms
    start, partial = exact.origin[: out.size], exact.partial[: out.size]
    copy(exact.partial, exact.origin)
    for k in range(terms + 1, 0, -1):
        matvec(out, exact.generator, exact.partial)
        axpy(partial, start, length / k, out)
    copy(out, partial)


def time_slack(start: float, end: float) -> float:
    """The rounding in the length of an interval."""
    return 4 * EPSILON * (end if end > -start else -start)


def state_at(run: Context, t: float, cached: bool) -> float:
    """Put the continuous states at `t`, within the present step, in the memory. Returns as `propagate`."""
    out_of_line()
    r, n, s = run.reals, run.counts, run.stepper
    mode = n[R.MODE]
    if t == r[R.WINDOW_END]:
        copy(s.end, run.kept)
    elif mode == R.EXACT:
        now = r[R.NOW]
        size = abs(t - now) * r[R.EXACT_NORM]
        if not cached and size <= 1.0:
            # The search for an event asks for many lengths, each only once.
            _sum_series(run.exact, t - now + r[R.SKEW], size, s.end)
            return 0.0
        return propagate(
            run.interpreter, run.exact, n, t - now + r[R.SKEW], time_slack(now, t) if cached else -1.0, s.end
        )
    elif mode != R.STATELESS:
        if t == r[R.STEP_END]:
            copy(s.end, s.stages[0])
        else:
            interpolate(s, (t - r[R.STEP_START]) / (r[R.STEP_END] - r[R.STEP_START]), s.end)
    return 0.0


def clamp_step_end(t: float, length: float, stop: float) -> float:
    """The end of a step of at most `length`, which leaves no sliver of rounding before `stop`."""
    return stop if stop <= just_after(just_after(t + length)) else t + length


def field(run: Context, t: float, x: Array, out: Array) -> None:
    """The derivative of the whole diagram. `x` is already in the memory."""
    evaluate(run.interpreter, run.history, R.DERIVATIVE, t)
    copy(out, run.derivatives)


def take_step(run: Context) -> int:
    """Take one step towards the stop. Its end state is then in the memory and in ``s.stages[0]``."""
    r, n, s = run.reals, run.counts, run.stepper
    t, stop, rtol = r[R.NOW], r[R.STOP], r[R.RTOL]
    r[R.STEP_START] = t
    if r[R.FINENESS] < 1.0:
        update_atol_scale(run)
    if n[R.FRESH]:
        copy(s.stage_rows[0], s.end)
        field(run, t, s.end, s.stage_rows[1])
        if not all_finite(s.stage_rows[1]):
            r[R.STEP_END] = t
            return R.STEP_FAILED
        if r[R.LENGTH] == 0.0:
            r[R.LENGTH] = initial_step_size(s, r[R.REACH], rtol)
    if n[R.ATTEMPTS] >= REVIEW_EVERY:
        call_python(run.interpreter, R.REVIEW, t)
        n[R.ATTEMPTS] = n[R.STIFF_STEPS] = 0
    if n[R.MODE] == R.STIFF:
        n[R.ATTEMPTS] += 1
        return call_python(run.interpreter, R.STIFF_STEP, t)
    n[R.FRESH] = 0
    n[R.STEPS] += 1
    adaptive, wanted, rejected = n[R.MODE] == R.ADAPTIVE, r[R.LENGTH], False
    shortest = max(16 * EPSILON * abs(t), 1e-60 * r[R.REACH]) if adaptive else 0.0
    while True:
        if adaptive:
            length = max(min(wanted, r[R.REACH]), shortest)
            end = clamp_step_end(t, length, stop)
            if end < stop < t + 2 * length:
                end = t + (stop - t) / 2
        else:
            # Fixed steps keep to their own grid, and go back to it after an instant.
            number = math.floor((t - r[R.ORIGIN]) / wanted + 1e-6) + 1
            end = clamp_step_end(t, min(r[R.ORIGIN] + number * wanted - t, r[R.REACH]), stop)
        h = end - t
        error = try_step(field, run, s, t, h, rtol)
        r[R.STEP_END] = end
        if adaptive:
            n[R.ATTEMPTS] += 1
        if error <= 1.0:
            break
        if not adaptive or wanted <= shortest:
            return R.STEP_FAILED
        wanted, rejected = next_step_size(min(h, wanted), error), True
    if adaptive:
        grown = next_step_size(h, error)
        # A step cut short by a stop says little about how long the next can be.
        r[R.LENGTH] = min(grown, h) if rejected else max(grown, wanted) if grown >= 5 * h else grown
        if 2 * n[R.ATTEMPTS] > REVIEW_EVERY and stiffness(s, h) > 0.7 * STABILITY_LIMIT:
            n[R.STIFF_STEPS] += 1
    if n[R.SCANS] or not n[R.GRID] or run.recorder.times[n[R.ROWS]] < end:
        build_dense_output(s)
    accept(s)
    return R.RUNNING
