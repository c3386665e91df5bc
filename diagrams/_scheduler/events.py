"""Firing guards, and detecting Zeno behaviour from the gaps between their events.

A guard's side is +1 or -1 while it is away from zero. It is +0.5 or -0.5 once it has reached zero on its way
to that side, and 0 if it has been zero from the start. From those it leaves in either direction without
firing, unless it jumps to a side that it was not heading for.
"""

import numpy as np

from ...numerics.instants import ROUNDING
from ...numerics.ode.chebyshev import TERMS
from ...runtime.checks import Array
from ...runtime.jit import compiled_as
from . import registers as R
from .context import Guards, Numbers
from .registers import Registers

# Weights that bound how far a series strays from its mean. The last two also cover the truncation error.
_REACH = np.array([0.0] + [1.0] * (TERMS - 3) + [5.0, 5.0])

_CLOSE = 1e-9
"""Events of one guard that are this close, relative to the time run, no longer let time advance."""

CHATTER_STEPS = 64
"""Under fixed steps, a switch has stopped chattering once it has been still for this many."""


def _candidates_in_loops(series: Array, sides: Array, out: np.ndarray) -> int:
    count = 0
    for i in range(sides.size):
        reach = 0.0
        for k in range(1, series.shape[0]):
            reach += _REACH[k] * abs(series[k, i])
        if abs(sides[i]) < 1.0 or series[0, i] * sides[i] <= reach:
            out[count] = i
            count += 1
    return count


@compiled_as(_candidates_in_loops)
def find_candidates(series: Array, sides: Array, out: np.ndarray) -> int:
    """List in `out` the guards that may not keep to their side, and count them. One row is a plain value."""
    reach = _REACH.dot(np.abs(series))[: sides.size] if len(series) > 1 else 0.0
    found = (series[0, : sides.size] * np.trunc(sides) <= reach).nonzero()[0]
    out[: found.size] = found
    return found.size


def has_crossed(kind: int, side: float, value: float) -> bool:
    """Whether a guard that was on `side` is past the point where it fires."""
    return value > 0.0 if kind == R.LEVEL else kind != R.PEAK and value * side <= 0.0


def fires_from(direction: int, side: float) -> bool:
    return direction * side <= 0.0


def fire(g: Guards, gates: Numbers, r: Registers, i: int, t: float) -> None:
    """Log a guard and open its gate."""
    gate = g.traits[R.GATE, i]
    if not gates[gate]:
        gates[gate] = 1
        g.log_times[r.events], g.log_gates[r.events] = t, gate
        r.events += 1
    # A failure outranks a stop, and a stop outranks a pause.
    if g.traits[R.ENDS, i] > (g.traits[R.ENDS, r.terminating_guard - 1] if r.terminating_guard else 0):
        r.terminating_guard = i + 1
    g.record[R.FIRED_AT, i], g.record[R.FIRED_ROUND, i] = t, r.rounds


def check_zeno(g: Guards, r: Registers, i: int, t: float) -> int:
    """Note the gap since a guard last fired. Returns `ZENO` or `CHATTER` if time can no longer advance.

    Before it comes to that, short gaps pause the run at the end of the instant, since the block may slide.
    """
    record = g.record
    gap = t - record[R.FIRED_AT, i]
    if g.traits[R.KIND, i] >= R.KINK or gap == np.inf:
        return R.RUNNING
    if t < record[R.UNLOCATED_UNTIL, i]:
        record[R.UNLOCATED_UNTIL, i] = t + CHATTER_STEPS * r.step_size
        return R.RUNNING
    elapsed = max(t - r.t_start, 1e-3 * (r.target - r.t_start))
    close = gap < max(_CLOSE * elapsed, 64 * ROUNDING * abs(t))
    record[R.CLOSE_GAPS, i] = record[R.CLOSE_GAPS, i] + 1 if close else 0.0
    record[R.SHRINKING_GAPS, i] = record[R.SHRINKING_GAPS, i] + 1 if gap < record[R.GAP, i] else 0.0
    # Bounces on a floor far from 0 become smaller than the rounding of the height while their gaps are
    # still long. So also stop if the next gaps, shrinking at this rate, are within the error of an event.
    lost = gap < 1e-4 * elapsed and gap**3 < record[R.TIME_ERROR, i] * record[R.GAP, i] ** 2
    record[R.GAP, i] = gap
    if close or gap < 1e-4 * elapsed:
        record[R.SHORT_GAPS, i] += 1
        due = record[R.SHORT_GAPS, i] >= record[R.NEXT_REVIEW, i] or record[R.CLOSE_GAPS, i] >= 2
        if due and not r.terminating_guard:
            r.terminating_guard = i + 1
    # The next event may come sooner still, and must not hide at the very start of a long window.
    r.window = min(r.window, max(2 * gap, 256 * ROUNDING * abs(t)))
    if (close or lost) and record[R.SHRINKING_GAPS, i] >= 3 and g.traits[R.KIND, i] == R.EDGE:
        return R.ZENO
    return R.CHATTER if record[R.CLOSE_GAPS, i] >= 8 else R.RUNNING


def check_jumps(g: Guards, gates: Numbers, r: Registers, t: float) -> int:
    """Fire the guards that jumped across zero at an instant. Returns `RUNNING`, `UNSETTLED` or `ZENO`."""
    traits, record, values = g.traits, g.record, g.watched[0]
    status = R.RUNNING
    for k in range(find_candidates(g.watched, g.sides, g.candidates)):
        i = g.candidates[k]
        kind, side, value, before = traits[R.KIND, i], record[R.SIDE, i], float(values[i]), g.previous[i]
        just_fired = record[R.FIRED_AT, i] == t
        if kind == R.LEVEL:
            fires = value > 0.0 and not (just_fired and traits[R.ENDS, i])
            unsettled = fires and not traits[R.ENDS, i]
            fires = fires and (not unsettled or traits[R.RESETS, i] != 0)
        elif kind == R.PEAK or value == before or (value == 0.0 and abs(side) < 1.0):
            continue
        else:
            now = 1.0 if value > 0.0 else -1.0 if value < 0.0 else -0.5 * side
            record[R.SIDE, i] = now
            # It is no crossing if this is the guard's first value, or if its own reset has moved it.
            own = just_fired and traits[R.RESETS, i] != 0 and record[R.FIRED_ROUND, i] == r.rounds - 1
            moved = own or before != before
            fires = (
                kind == R.EDGE
                and not moved
                and now * side <= 0.0
                and fires_from(traits[R.DIRECTION, i], -now)
            )
            unsettled = fires and traits[R.RESETS, i] != 0
            if unsettled and r.event_time_error > 0.0 and not just_fired:
                # A comparator triggers this reset. It switches twice a bounce, so its own gaps do not shrink
                # steadily, and Zeno behaviour must be looked for here.
                record[R.TIME_ERROR, i] = r.event_time_error
                if check_zeno(g, r, i, t) == R.ZENO:
                    r.failing_guard = i
                    return R.ZENO
        if fires:
            fire(g, gates, r, i, t)
        if unsettled:
            status, r.failing_guard = R.UNSETTLED, i
    return status
