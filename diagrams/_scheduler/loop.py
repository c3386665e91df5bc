"""The hybrid simulation loop, with event iteration, that both engines run.

An instant is a tick, a breakpoint or a state event. The loop goes round four phases, each a function below:

1. LEFT_LIMIT: on reaching an instant, evaluate the signals just before it, and see which clocks tick.
2. EVENT_ITERATION: evaluate the outputs in data-flow order, again after each round of resets, and record.
3. DISCRETE_UPDATE: update the clocked states, and find the next instant. A run pauses before this phase, so
   that an input which the user changes at time t is still seen by the tick at t.
4. INTEGRATE: advance the continuous states towards that instant, one step or window at a time.

A phase returns `RUNNING`, or the reason why the loop must return to its driver. It sets `Registers.phase`
when it is finished, and is otherwise called again.
"""

import numpy as np

from ...numerics.instants import just_after
from ...numerics.vectors import all_finite, axpy, copy, error_norm, gather, scatter
from ...runtime.jit import inlined
from ...runtime.jit.struct_pointer import by_reference
from . import registers as R
from .context import Context, Interpreter, Numbers
from .delays import MAX_ORDER, add_discontinuity, evaluate, is_full, next_discontinuity, pass_discontinuities
from .events import check_jumps, check_zeno, fire
from .integration import clamp_step_end, propagate, take_step, time_slack
from .interpreter import call_python, execute
from .recording import ROOM, append_row, record_between, record_instant
from .tolerances import set_atol_scale
from .zero_crossings import scan

MOST_ROUNDS = 100
"""More rounds of resets than this at one instant are reported as chattering."""

# The columns of `Context.clocks`. Tick k is at (OFFSET + k * PERIOD) / DIVISOR; see `progression`.
OFFSET, PERIOD, DIVISOR, NUMBER, TIME, CLOCK_COLUMNS = range(6)


def advance(arrays: Context) -> int:
    """Run until the target, the end of the budget, a full buffer, or trouble. Returns which."""
    run: Context = by_reference(arrays)
    r = run.registers
    while r.budget > 0:
        r.budget -= 1
        status = R.FULL if r.has_growing_buffers and _needs_room(run) else R.RUNNING
        if r.phase <= R.LEFT_LIMIT and status == R.RUNNING:
            status = _enter_instant(run)
        if r.phase == R.EVENT_ITERATION and status == R.RUNNING:
            status = _iterate_events(run)
        if r.phase == R.DISCRETE_UPDATE and status == R.RUNNING:
            status = _leave_instant(run)
        if r.phase == R.INTEGRATE and status == R.RUNNING:
            status = _integrate(run)
        if status != R.RUNNING:
            return status
    return R.PAUSED


@inlined
def _needs_room(run: Context) -> bool:
    """Whether one more pass could overflow a buffer. Only the driver can allocate."""
    r, g = run.registers, run.guards
    if not r.has_grid and r.rows + ROOM > len(run.recorder.times):
        return True
    if r.events + 2 * r.guard_count > len(g.log_times):
        return True
    return r.has_delays and is_full(run.history, r.now)


@inlined
def _enter_instant(run: Context) -> int:
    """Phase 1: open the gates of the clocks that tick, and take the left limit if anything needs it."""
    r, m, clocks = run.registers, run.interpreter, run.clocks
    gates, latest, ticking = m.gates, just_after(r.now), 0
    for c in range(r.clock_count):
        gates[c] = due = 1 if clocks[c][TIME] <= latest else 0
        ticking += due
    r.ticking, r.rounds = ticking, 0
    if r.phase == R.BEGIN:
        execute(m, R.START, r.now)
    elif r.needs_left_limit or r.at_state_event:
        status = _take_left_limit(run, r.now)
        if status != R.RUNNING:
            return status
    r.first_row, r.phase = r.rows, R.EVENT_ITERATION
    return R.RUNNING


@inlined
def _iterate_events(run: Context) -> int:
    """Phase 2, one round: evaluate all outputs, and apply the resets of guards that have jumped."""
    r, m, g = run.registers, run.interpreter, run.guards
    t, clock_count, guard_count = r.now, r.clock_count, r.guard_count
    program = R.ALL_TICK if r.ticking == clock_count else R.SOME_TICK if r.ticking else R.NO_TICK
    evaluate(m, run.history, program, t)
    if not all_finite(run.finite):
        r.window_end = t
        return R.NOT_FINITE
    if guard_count:
        status = check_jumps(g, m.gates, r, t)
        if status == R.ZENO:
            return status
        copy(g.previous[:guard_count], g.watched[0, :guard_count])
        _reset(m, clock_count, t)
        if status == R.UNSETTLED:
            r.rounds += 1
            return R.CHATTER if r.rounds > MOST_ROUNDS else R.RUNNING
        r.event_time_error = 0.0
    record_instant(run.recorder, m.memory, r)
    r.instants += 1
    r.phase = R.DISCRETE_UPDATE
    return R.RUNNING


@inlined
def _leave_instant(run: Context) -> int:
    """Phase 3: update the clocked states, choose the next stop, and restart the integrator."""
    r, exact = run.registers, run.exact
    t = r.now
    if r.terminating_guard:
        return R.ENDED
    latest = just_after(t)
    if r.target <= latest:
        return R.REACHED
    if r.ticking:
        _update_clocked_states(run)
    if r.has_variable_breakpoints or r.next_breakpoint <= latest:
        r.next_breakpoint = _next_breakpoint(run.interpreter, run.breakpoints, t)
    stop = r.next_breakpoint
    if r.has_delays:
        g = run.guards
        add_discontinuity(run.history, t, r.discontinuity_order, g.previous, g.watched[0], r.rtol, r.atol)
        stop = min(stop, next_discontinuity(run.history))
    # Of times that differ only by rounding, prefer a tick, as its time is exact, and then the target.
    if stop == np.inf or r.target <= just_after(stop):
        stop = r.target
    r.stop = r.next_tick if r.next_tick <= stop or r.next_tick <= just_after(stop) else stop
    r.last_instant = r.step_end = t
    r.needs_restart, r.attempts, r.stiff_steps = True, 0, 0
    if r.has_zero_crossings:
        r.window = min(r.window, r.first_window)
    if r.mode > R.EXACT and exact.result.size:
        gather(exact.origin, run.interpreter.memory, exact.reads)
    r.phase = R.INTEGRATE
    return R.RUNNING


@inlined
def _update_clocked_states(run: Context) -> None:
    """Run the updates of the blocks that tick, and move their clocks on to the next tick."""
    r, m, clocks = run.registers, run.interpreter, run.clocks
    execute(m, R.ALL_UPDATE if r.ticking == r.clock_count else R.SOME_UPDATE, r.now)
    soonest = np.inf
    for c in range(r.clock_count):
        clock = clocks[c]
        if m.gates[c]:
            clock[NUMBER] += 1.0
            clock[TIME] = (clock[OFFSET] + clock[NUMBER] * clock[PERIOD]) / clock[DIVISOR]
        if clock[TIME] < soonest:
            soonest = clock[TIME]
    r.next_tick = soonest


@inlined
def _integrate(run: Context) -> int:
    """Phase 4, one step or window: advance the continuous states, look for events, and record."""
    r, m, s, exact = run.registers, run.interpreter, run.stepper, run.exact
    t, mode, stop = r.now, r.mode, r.stop
    if mode > R.EXACT:
        if t >= r.step_end and take_step(run) != R.RUNNING:
            return _retry_step(run)
        end = r.step_end
    else:
        end = stop if stop - t <= r.max_step else clamp_step_end(t, r.max_step, stop)
        if mode == R.EXACT:
            gather(exact.origin, m.memory, exact.reads)
    if r.has_zero_crossings:
        end = scan(run, t, end)
        if end != end:
            return r.scan_failure
        if end == t:  # the step crossed a corner, and is to be taken again
            return R.RUNNING
    elif mode == R.EXACT:
        r.time_residual = propagate(m, exact, r, end - t + r.time_residual, time_slack(t, end), s.end)
    instant = end == stop or r.at_state_event
    has_output = run.recorder.times[r.rows] < end if r.has_grid else r.plot_spacing < np.inf
    if has_output and not record_between(run, t, end, instant):
        return R.NOT_FINITE
    if mode > R.EXACT:
        if instant and exact.result.size and not r.at_state_event:
            _make_exact(run, end)
        if r.has_projection and (instant or end == r.step_end):
            _project(run, end)
    r.now = end
    if instant:
        r.phase = R.LEFT_LIMIT
    return R.RUNNING


@inlined
def _retry_step(run: Context) -> int:
    """After a failed step, have it tried again with the unscaled atol, and then by Python in local time.

    A step from x = 0 across a discontinuity cannot meet a tolerance that is relative to the states.
    """
    r = run.registers
    if r.atol_scale == 1.0:
        return call_python(run.interpreter, R.SHORT_STEP, r.now)
    copy(run.stepper.end, run.stepper.stages[0])
    set_atol_scale(run, 1.0)
    r.step_end = r.now
    return R.RUNNING


def _take_left_limit(run: Context, t: float) -> int:
    """Evaluate and record the signals just before `t`, and fire the guards whose zeros were located there."""
    r, m, g = run.registers, run.interpreter, run.guards
    evaluate(m, run.history, R.LEFT, t)
    if not all_finite(run.finite):
        r.window_end = t
        return R.NOT_FINITE
    if not r.has_grid:
        append_row(run.recorder, m.memory, r, t)
    r.discontinuity_order = pass_discontinuities(run.history, t)
    if r.ticking or r.at_state_event or r.next_breakpoint <= just_after(t):
        r.discontinuity_order = min(r.discontinuity_order, MAX_ORDER)
    if r.at_state_event:
        r.at_state_event, r.rounds = False, -1
        for i in range(g.sides.size):
            if g.record[R.ROOT, i] == t:
                g.record[R.ROOT, i] = np.inf
                r.event_time_error = max(r.event_time_error, g.record[R.TIME_ERROR, i])
                status = check_zeno(g, r, i, t)
                if status != R.RUNNING:
                    r.failing_guard = i
                    return status
                fire(g, m.gates, r, i, t)
        _reset(m, r.clock_count, t)
        r.rounds = 0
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
    r, exact = run.registers, run.exact
    start = r.last_instant
    if t - start <= r.max_exact_step:
        propagate(run.interpreter, exact, run.registers, t - start, time_slack(start, t), exact.result)
        scatter(run.interpreter.memory, exact.states, exact.result)


def _project(run: Context, t: float) -> None:
    """Let blocks move their states back into their constraint sets."""
    r, s = run.registers, run.stepper
    copy(run.kept, s.end)
    evaluate(run.interpreter, run.history, R.PROJECT, t)
    axpy(s.spare, s.end, -1.0, run.kept)
    # Restarting an implicit method is costly, so it ignores a correction that is within the tolerance.
    # That is safe because each block also corrects its own outputs.
    if error_norm(s.spare, run.kept, s.end, r.rtol, s.atol) > (1.0 if r.mode == R.STIFF else 0.0):
        r.needs_restart = True
