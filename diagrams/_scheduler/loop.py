"""The meaning of time: the one loop behind both engines.

It goes round four phases, and can return to its driver between any two passes.

- ARRIVE at an instant: take the left limits, see which clocks tick, and apply the events just located.
- SETTLE: evaluate the outputs in data-flow order, again after each round of resets, and record them.
- LEAVE: update the clocked states, and find the next instant. A run pauses before this phase, so that an
  input changed at time t is still seen by the tick at t.
- TRAVEL towards that instant, one window at a time.
"""

import numpy as np

from ...numerics.instants import just_after
from ...numerics.vectors import all_finite, axpy, copy, error_norm, gather, scatter
from ...runtime.jit.struct_pointer import by_reference
from . import registers as R
from .context import Context, Interpreter, Numbers
from .delays import MAX_ORDER, add_discontinuity, evaluate, is_full, next_discontinuity, pass_discontinuities
from .events import check_jumps, check_zeno, fire
from .integration import clamp_step_end, propagate, take_step, time_slack
from .interpreter import execute
from .recording import ROOM, append_row, record_between, record_instant
from .tolerances import set_atol_scale
from .zero_crossings import scan

MOST_ROUNDS = 100
"""Of resets at one instant."""

OFFSET, PERIOD, DIVISOR, NUMBER, TIME, CLOCK_COLUMNS = range(6)


def advance(arrays: Context) -> int:
    """Run until the target, the end of the budget, a full buffer, or trouble. Returns which."""
    run: Context = by_reference(arrays)
    r, n, m, history, s, exact = run.reals, run.counts, run.interpreter, run.history, run.stepper, run.exact
    g, recorder, clocks, finite = run.guards, run.recorder, run.clocks, run.finite
    memory, gates, times = m.memory, m.gates, recorder.times
    clock_count, guard_count, delays = len(clocks), g.sides.size, len(history.lags) > 0
    grid = n[R.GRID] != 0
    phase, t, target = n[R.PHASE], r[R.NOW], r[R.TARGET]
    while n[R.BUDGET] > 0:
        n[R.BUDGET] -= 1
        if not grid and n[R.ROWS] + ROOM > len(times):
            return R.FULL
        if (guard_count and n[R.EVENTS] + 2 * guard_count > len(g.log_times)) or (
            delays and is_full(history, t)
        ):
            return R.FULL

        latest = just_after(t)
        if phase <= R.LEFT_LIMIT:
            ticking = 0
            for c in range(clock_count):
                gates[c] = due = 1 if clocks[c][TIME] <= latest else 0
                ticking += due
            n[R.TICKING], n[R.ROUNDS] = ticking, 0
            if phase == R.BEGIN:
                execute(m, R.START, t)
            elif n[R.NEEDS_LEFT] or n[R.LOCATED]:
                status = _arrive(run, t)
                if status != R.RUNNING:
                    return status
            n[R.FIRST_ROW] = n[R.ROWS]
            n[R.PHASE] = phase = R.EVENT_ITERATION

        if phase == R.EVENT_ITERATION:
            ticking = n[R.TICKING]
            evaluate(
                m, history, R.ALL_TICK if ticking == clock_count else R.SOME_TICK if ticking else R.NO_TICK, t
            )
            if not all_finite(finite):
                r[R.WINDOW_END] = t
                return R.NOT_FINITE
            if guard_count:
                status = check_jumps(g, gates, r, n, t)
                if status == R.ZENO:
                    return status
                copy(g.previous[:guard_count], g.watched[0, :guard_count])
                _reset(m, clock_count, t)
                if status == R.UNSETTLED:
                    n[R.ROUNDS] += 1
                    if n[R.ROUNDS] > MOST_ROUNDS:
                        return R.CHATTER
                    continue
                r[R.LOCATED_BLUR] = 0.0
            record_instant(recorder, memory, r, n)
            n[R.INSTANTS] += 1
            n[R.PHASE] = phase = R.DISCRETE_UPDATE

        if phase == R.DISCRETE_UPDATE:
            if n[R.ENDING]:
                return R.ENDED
            if target <= latest:
                return R.REACHED
            if n[R.TICKING]:
                execute(m, R.ALL_UPDATE if n[R.TICKING] == clock_count else R.SOME_UPDATE, t)
                soonest = np.inf
                for c in range(clock_count):
                    clock = clocks[c]
                    if gates[c]:
                        clock[NUMBER] += 1.0
                        clock[TIME] = (clock[OFFSET] + clock[NUMBER] * clock[PERIOD]) / clock[DIVISOR]
                    if clock[TIME] < soonest:
                        soonest = clock[TIME]
                r[R.NEXT_TICK] = soonest
            if n[R.MOVING_BREAKS] or r[R.NEXT_BREAK] <= latest:
                r[R.NEXT_BREAK] = _next_breakpoint(m, run.breakpoints, t)
            stop = r[R.NEXT_BREAK]
            if delays:
                add_discontinuity(history, t, n[R.GENERATION], g.previous, g.watched[0], r[R.RTOL], r[R.ATOL])
                stop = min(stop, next_discontinuity(history))
            # Of times that differ only by rounding, a tick is the true one, and then the target.
            if stop == np.inf or target <= just_after(stop):
                stop = target
            tick = r[R.NEXT_TICK]
            r[R.STOP] = tick if tick <= stop or tick <= just_after(stop) else stop
            r[R.LAST_INSTANT] = r[R.STEP_END] = t
            n[R.FRESH], n[R.ATTEMPTS], n[R.STIFF_STEPS] = 1, 0, 0
            if n[R.SCANS]:
                r[R.WINDOW] = min(r[R.WINDOW], r[R.FIRST_WINDOW])
            if n[R.MODE] > R.EXACT and exact.result.size:
                gather(exact.origin, memory, exact.reads)
            n[R.PHASE] = phase = R.INTEGRATE

        mode, stop = n[R.MODE], r[R.STOP]
        if mode > R.EXACT:
            if t >= r[R.STEP_END] and take_step(run) != R.RUNNING:
                if r[R.FINENESS] == 1.0:
                    return R.STEP_FAILED
                # No step across a jump from rest is accurate beside the state itself.
                copy(s.end, s.stages[0])
                set_atol_scale(run, 1.0)
                r[R.STEP_END] = t
                continue
            end = r[R.STEP_END]
        else:
            end = stop if stop - t <= r[R.REACH] else clamp_step_end(t, r[R.REACH], stop)
            if mode == R.EXACT:
                gather(exact.origin, memory, exact.reads)
        if n[R.SCANS]:
            end = scan(run, t, end)
            if end != end:
                return R.NOT_FINITE
            if end == t:
                continue
        elif mode == R.EXACT:
            r[R.SKEW] = propagate(m, exact, n, end - t + r[R.SKEW], time_slack(t, end), s.end)
        instant = end == stop or n[R.LOCATED] != 0
        if (times[n[R.ROWS]] < end if grid else r[R.SPACING] < np.inf) and not record_between(
            run, t, end, instant
        ):
            return R.NOT_FINITE
        if mode > R.EXACT:
            if instant and exact.result.size and not n[R.LOCATED]:
                _make_exact(run, end)
            if n[R.PROJECTS] and (instant or end == r[R.STEP_END]):
                _project(run, end)
        r[R.NOW] = t = end
        if instant:
            n[R.PHASE] = phase = R.LEFT_LIMIT
    return R.PAUSED


def _arrive(run: Context, t: float) -> int:
    r, n, m, g = run.reals, run.counts, run.interpreter, run.guards
    evaluate(m, run.history, R.LEFT, t)
    if not all_finite(run.finite):
        r[R.WINDOW_END] = t
        return R.NOT_FINITE
    if not n[R.GRID]:
        append_row(run.recorder, m.memory, n, t)
    n[R.GENERATION] = pass_discontinuities(run.history, t)
    if n[R.TICKING] or n[R.LOCATED] or r[R.NEXT_BREAK] <= just_after(t):
        n[R.GENERATION] = min(n[R.GENERATION], MAX_ORDER)
    if n[R.LOCATED]:
        n[R.LOCATED], n[R.ROUNDS] = 0, -1
        for i in range(g.sides.size):
            if g.record[R.ROOT, i] == t:
                g.record[R.ROOT, i] = np.inf
                r[R.LOCATED_BLUR] = max(r[R.LOCATED_BLUR], g.record[R.TIME_ERROR, i])
                status = check_zeno(g, r, i, t)
                if status != R.RUNNING:
                    n[R.CULPRIT] = i
                    return status
                fire(g, m.gates, n, i, t)
        _reset(m, len(run.clocks), t)
        n[R.ROUNDS] = 0
    return R.RUNNING


def _reset(m: Interpreter, clock_count: int, t: float) -> None:
    """Apply the resets of the guards that fired. All read the signals from before any of them."""
    execute(m, R.RESET, t)
    for gate in range(clock_count, len(m.gates)):
        m.gates[gate] = 0


def _next_breakpoint(m: Interpreter, breakpoints: Numbers, t: float) -> float:
    execute(m, R.BREAKPOINTS, t)
    soonest = np.inf
    for i in range(len(breakpoints)):
        if just_after(t) < breakpoints[i] < soonest:
            soonest = breakpoints[i]
    return soonest


def _make_exact(run: Context, t: float) -> None:
    """Replace the integrated values of linear states under held inputs by their exact ones."""
    r, exact = run.reals, run.exact
    start = r[R.LAST_INSTANT]
    if t - start <= r[R.EXACT_REACH]:
        propagate(run.interpreter, exact, run.counts, t - start, time_slack(start, t), exact.result)
        scatter(run.interpreter.memory, exact.states, exact.result)


def _project(run: Context, t: float) -> None:
    r, n, s = run.reals, run.counts, run.stepper
    copy(run.kept, s.end)
    evaluate(run.interpreter, run.history, R.PROJECT, t)
    axpy(s.spare, s.end, -1.0, run.kept)
    # Restarting costs a stiff method much, and outputs correct themselves, so a small correction can wait.
    if error_norm(s.spare, run.kept, s.end, r[R.RTOL], s.atol) > (1.0 if n[R.MODE] == R.STIFF else 0.0):
        n[R.FRESH] = 1
