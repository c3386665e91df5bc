"""Advancing the continuous states: by a matrix exponential, or by explicit or implicit Runge-Kutta steps."""

import math

from ...numerics.instants import EPSILON, just_after
from ...numerics.ode.runge_kutta import accept, build_dense_output, interpolate, try_step
from ...numerics.ode.step_control import (
    initial_step_size,
    is_stiff_step,
    next_step_size,
)
from ...numerics.vectors import all_finite, axpy, copy, matvec
from ...runtime.checks import Array
from ...runtime.jit import allocation_free, out_of_line
from . import registers as R
from .context import Context, Interpreter, TransitionCache
from .delays import evaluate
from .interpreter import call_python
from .registers import Registers
from .tolerances import update_atol_scale

LOCAL_TOLERANCE_FACTOR = 0.1
"""Errors add up over a run. Each step keeps to this part of the tolerance, so that the sum is near it."""

REVIEW_EVERY = 100
"""After this many attempts with no instant, `Callbacks` looks for stiffness or chattering."""


@allocation_free
def propagate(
    m: Interpreter, exact: TransitionCache, r: Registers, length: float, slack: float, out: Array
) -> float:
    """Advance ``exact.origin`` by `length` into `out`, and return by how much the advance fell short.

    Differences of tick times vary in their last digits, so a cached matrix serves if its length is within
    `slack`. The caller adds the shortfall to its next step, so that nothing accumulates. With a negative
    `slack` the cache is left alone, and equal calls give equal results.
    """
    lengths = exact.lengths
    slot = r.last_cache_slot
    if not abs(lengths[slot] - length) <= slack:
        slot = len(lengths) - 1
        if slack >= 0.0:
            for cached in range(min(r.next_cache_slot, slot)):
                if abs(lengths[cached] - length) <= slack:
                    slot = cached
                    break
        if slot == len(lengths) - 1:
            if slack >= 0.0:
                slot = r.next_cache_slot % slot
                r.next_cache_slot += 1
            lengths[slot] = length
            call_python(m, R.EXPONENTIAL, float(slot))
        if slack >= 0.0:
            r.last_cache_slot = slot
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
    r, s = run.registers, run.stepper
    mode = r.mode
    if t == r.window_end:
        copy(s.end, run.kept)
    elif mode == R.EXACT:
        now = r.now
        size = abs(t - now) * r.exact_norm
        if not cached and size <= 1.0:
            # The search for an event asks for many lengths, each only once.
            _sum_series(run.exact, t - now + r.time_residual, size, s.end)
            return 0.0
        return propagate(
            run.interpreter,
            run.exact,
            r,
            t - now + r.time_residual,
            time_slack(now, t) if cached else -1.0,
            s.end,
        )
    elif mode != R.STATELESS:
        if t == r.step_end:
            copy(s.end, s.stages[0])
        else:
            interpolate(s, (t - r.step_start) / (r.step_end - r.step_start), s.end)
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
    r, s = run.registers, run.stepper
    t, stop, rtol = r.now, r.stop, r.rtol
    r.step_start = t
    if r.atol_scale < 1.0:
        update_atol_scale(run)
    if r.needs_restart:
        copy(s.stage_rows[0], s.end)
        field(run, t, s.end, s.stage_rows[1])
        if not all_finite(s.stage_rows[1]):
            r.step_end = t
            return R.STEP_FAILED
        if r.step_size == 0.0:
            r.step_size = initial_step_size(s, r.max_step, rtol)
    if r.attempts >= REVIEW_EVERY:
        call_python(run.interpreter, R.REVIEW, t)
        r.attempts = r.stiff_steps = 0
    if r.mode == R.STIFF:
        r.attempts += 1
        return call_python(run.interpreter, R.STIFF_STEP, t)
    r.needs_restart = False
    r.steps += 1
    adaptive, wanted, rejected = r.mode == R.ADAPTIVE, r.step_size, False
    longest = min(r.max_step, r.max_delay_step)
    shortest = max(16 * EPSILON * abs(t), 1e-60 * r.max_step) if adaptive else 0.0
    while True:
        if adaptive:
            length = max(min(wanted, longest), shortest)
            end = clamp_step_end(t, length, stop)
            if end < stop < t + 2 * length:
                end = t + (stop - t) / 2
        else:
            # Fixed steps keep to their own grid, and go back to it after an instant.
            number = math.floor((t - r.t_start) / wanted + 1e-6) + 1
            end = clamp_step_end(t, min(r.t_start + number * wanted - t, longest), stop)
        h = end - t
        error = try_step(field, run, s, t, h, rtol)
        r.step_end = end
        if adaptive:
            r.attempts += 1
        if error <= 1.0:
            break
        if not adaptive or wanted <= shortest:
            return R.STEP_FAILED
        wanted, rejected = next_step_size(min(h, wanted), error, True), True
    if adaptive:
        grown = next_step_size(h, error, rejected)
        # A step cut short by a stop says little about how long the next can be.
        r.step_size = max(grown, wanted) if grown >= 5 * h else grown
        if 2 * r.attempts > REVIEW_EVERY and is_stiff_step(s, h):
            r.stiff_steps += 1
    if r.has_zero_crossings or not r.has_grid or run.recorder.times[r.rows] < end:
        build_dense_output(s)
    accept(s)
    return R.RUNNING
