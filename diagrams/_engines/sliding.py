"""Entering and leaving sliding modes, and the other cures for a switch that chatters.

The scheduler pauses when a guard fires twice in quick succession, and when a slide ends. If the set of
sliding switches then changes, the run moves to a new plan, as it does for a new parameter. So a diagram pays
nothing for sliding while it does not slide.
"""

import bisect
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ...runtime.errors import ZenoError
from .._model.equations import Slide
from .._planning.plan import Watched
from .._planning.sliding import INTERACTS, LEAVES_ABOVE, LEAVES_BELOW
from .._scheduler import registers as R
from .._scheduler.events import CHATTER_STEPS
from .._scheduler.tolerances import atol_scale_for, set_atol_scale
from .diagnostics import SWITCH_CURES, chattering_event, guard_of
from .driver import Driver
from .state_transfer import transfer_state

_Event = TypeVar("_Event", bound=tuple[float, str, str])
Slides = list[tuple[str, Slide]]

# What an event counts against ``max_ticks``. During a slide, each is located in Python.
_DOUBLING_EVENT_COST, _EVENT_COST_WHILE_SLIDING = 100, 10_000


def is_paused(driver: Driver) -> bool:
    """Whether a run that has stopped did so only for a `review`."""
    return not guard_of(driver.host, driver.arrays.registers.terminating_guard - 1).guard.stop


def slides_of(driver: Driver) -> Slides:
    """Every element of a block that is sliding."""
    mode = driver.plan.sliding
    return [(switch.path, switch.slide) for switch in mode.switches] if mode else []


def _chatter_began(driver: Driver) -> float:
    """The switching since this time is an artefact of rounding, which the entry to a slide replaces."""
    r = driver.arrays.registers
    return r.now - 1e-11 * (r.target - r.t_start) - 1e-13 * abs(r.now)


def with_slide_events(
    events: list[_Event], old: Driver, new: Driver, make: Callable[[float, str, str], _Event]
) -> list[_Event]:
    """The events of a run that moves from `old` to `new`, with the beginning and end of each slide."""
    before, after, r = slides_of(old), slides_of(new), old.arrays.registers
    ended = dict.fromkeys(path for path, slide in before if (path, slide) not in after)
    begun = dict.fromkeys(path for path, slide in after if (path, slide) not in before)
    switches = {(w.path, w.guard.name) for w in old.plan.guards if w.guard.surface and w.path in begun}
    first = bisect.bisect_left(events, _chatter_began(old), key=lambda event: event[0])
    events = events[:first] + [event for event in events[first:] if event[1:] not in switches]
    events += [make(float(r.now), path, "sliding ends") for path in ended]
    events += [make(float(r.now), path, "sliding begins") for path in begun]
    entries = sorted({t for t, _, name in events[-256:] if name == "sliding begins"})
    needed = (r.target - r.now) * len(entries) * _EVENT_COST_WHILE_SLIDING
    if ended and len(entries) >= 64 and needed > old.settings.max_ticks * (r.now - entries[0]):
        path = next(iter(ended))
        raise ZenoError(
            f"{path} chatters at t = {r.now:.9g}: it begins and ends its slides too often for the run to end "
            f"within max_ticks.\n{SWITCH_CURES}",
            path,
            r.now,
        )
    return events


def review(driver: Driver) -> Driver:
    """The driver with which a paused run goes on, ready to run: a new one if a slide begins or ends."""
    driver.arrays.registers.terminating_guard = 0
    with np.errstate(all="ignore"):
        candidates = list(_chattering(driver))
        driver = _leave(driver)
        for candidate in candidates:
            if candidate not in slides_of(driver):
                driver = _enter(driver, candidate)
    return driver


def _chattering(driver: Driver) -> Iterator[tuple[str, Slide]]:
    """The slides that might begin now. Chatter that cannot slide is dealt with here."""
    run, plan = driver.arrays, driver.plan
    r, record = run.registers, run.guards.record
    due = (record[R.SHORT_GAPS] >= np.maximum(record[R.NEXT_REVIEW], 1)) | (record[R.CLOSE_GAPS] >= 2)
    for i in np.flatnonzero(due & (record[R.FIRED_AT] == r.now)).tolist():
        # Fast switching may be intended, so each review that finds nothing puts the next one off.
        record[R.NEXT_REVIEW, i] = 2 * record[R.SHORT_GAPS, i]
        watched = guard_of(driver.host, i)
        if watched.guard.ends_zeno and record[R.SHRINKING_GAPS, i]:
            record[R.CLOSE_GAPS, i] = 0
        times = run.guards.log_times[: r.events][run.guards.log_gates[: r.events] == watched.gate]
        surface = watched.guard.surface
        if r.mode == R.FIXED and watched.guard.kind == "level" and not watched.guard.ends_zeno:
            if times.size >= 4 and max(r.now - times[-4], record[R.GAP, i]) < r.step_size / 4:
                record[R.UNLOCATED_UNTIL, i] = r.now + CHATTER_STEPS * r.step_size
                record[R.CLOSE_GAPS, i], r.window = 0, np.inf
            continue
        _refuse_endless_events(driver, watched, times)
        # Trying a slide means planning the diagram again, so try only if the gaps may be mere rounding.
        rounding = max(1e-6 * (r.target - r.t_start), record[R.TIME_ERROR, i], 1e-12 * abs(r.now))
        if not surface or np.diff(times[-4:]).min(initial=record[R.GAP, i]) > rounding:
            continue
        width = len(plan.layout.owned[watched.path, surface.mode])
        element = (plan.watched.start + i - watched.call.writes[0]) % width
        if np.broadcast_to(surface.sharp, width)[element]:
            signal = plan.value_of(watched.path, surface.signal, width, run.interpreter.memory)
            level = 0.0 if surface.sides else float(np.round(signal[element]))
            yield watched.path, Slide(surface.mode, element, level)


def _refuse_endless_events(driver: Driver, watched: Watched, times: np.ndarray) -> None:
    """End a run that, at the rate of a guard's events so far, would need too many more."""
    r, count, most = driver.arrays.registers, times.size, driver.settings.max_ticks
    if count < 32 or watched.guard.ends_zeno:
        return
    earlier, latest = np.diff(times[[count // 4, count // 2, -1]])
    left = min(r.target, r.next_breakpoint) - r.now
    # A quantizer has bursts of events in any fast transient, which say nothing of the rest of the run.
    surface = watched.guard.surface
    bursts = surface is not None and surface.sides is None
    cost = _EVENT_COST_WHILE_SLIDING if driver.plan.sliding and not bursts else 1
    if cost * count >= 1e5 and cost * left * count / 2 > most * latest:
        raise chattering_event(driver.host, watched, "comes too often for the run to end within max_ticks")
    # Round a double lag, a relay's events double in number at a steady pace.
    doubling = surface and not bursts and count >= 500 and latest < 1.2 * earlier
    if doubling and left / latest > math.log2(most / _DOUBLING_EVENT_COST / count):
        raise chattering_event(driver.host, watched, "comes ever faster, and would pass max_ticks")


def _replanned(old: Driver, slides: Slides) -> Driver:
    """The same run, with these slides."""
    plan, r = old.plan, old.arrays.registers
    equations = dict(plan.equations)
    for path, given in plan.equations.items():
        if (own := tuple(slide for owner, slide in slides if owner == path)) or given.sliding:
            equations[path] = replace(given, sliding=own)
    for delay in plan.delays:
        # After a slide a delay still gives out the equivalent value, though its input is held again.
        if (given := equations[delay.path]).delay and not plan.varying.isdisjoint(delay.source):
            equations[delay.path] = replace(given, delay=replace(given.delay, varies=True))
    widths = {name: plan.widths[name] for name in plan.netlist.externals}
    new = Driver(plan.netlist, old.settings, widths, r.now, equations)
    transfer_state(old, new)
    return new


def _enter(old: Driver, candidate: tuple[str, Slide]) -> Driver:
    """A driver in which the candidate slides too, if its surface attracts from both sides."""
    new, r = _replanned(old, [*slides_of(old), candidate]), old.arrays.registers
    if candidate not in slides_of(new):
        return old
    mode, filippov = new.plan.sliding, new.host.filippov
    assert mode and filippov
    new.time_scales.aim(new.arrays, r.target)
    now, number = filippov.balance(r.now), mode.switches[slides_of(new).index(candidate)].number
    # Where switches interact, each one's share depends on the others'.
    share = np.linalg.lstsq(*_scaled(now.coupling, -now.below))[0][number]
    attracts = now.coupling[number, number] < 0.0 <= share <= 1.0
    if not (attracts and abs(now.distance[number]) <= now.band[number]):
        return old
    if now.interaction.max() > 1.0:
        raise _interaction(new)
    _loosen_atol(new, now.shifts * np.abs(now.coupling.diagonal())[:, None])
    # The chatter has shrunk the search window to nothing.
    new.arrays.registers.window = np.inf
    _rewind(new, _chatter_began(old))
    new.prepare(r.target)
    return new


def _scaled(matrix: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    size = np.abs(matrix).max(axis=1) + 1e-300
    return np.nan_to_num(matrix / size[:, None]), np.nan_to_num(right / size)


def _loosen_atol(driver: Driver, jumps: np.ndarray) -> None:
    """A sliding state may rest at 0, where the mean of two large derivatives is nothing but rounding."""
    run, mode = driver.arrays, driver.plan.sliding
    assert mode
    r, reach = run.registers, np.abs(jumps).max(axis=0) * run.registers.max_window
    set_atol_scale(run, max(r.atol_scale, atol_scale_for(r, reach.max())))
    if r.atol_scale == 1.0:
        run.stepper.atol[mode.states] = np.maximum(run.stepper.atol[mode.states], 1e-13 * reach)


def _rewind(driver: Driver, since: float) -> None:
    """Have the rows of the chatter that led to a slide recorded again."""
    r, times = driver.arrays.registers, driver.arrays.recorder.times
    first = int(np.searchsorted(times[: r.first_row], since))
    if not r.has_grid and first < r.first_row:
        # This row is the value before the jump.
        times[first] = r.now if first else times[first]
        first += 1
    r.first_row = first


def _leave(driver: Driver) -> Driver:
    """A driver without the slides that have just ended."""
    mode, filippov, run = driver.plan.sliding, driver.host.filippov, driver.arrays
    if not (mode and filippov):
        return driver
    r, first = run.registers, driver.plan.watched.start
    elements = np.array([w.call.writes for w in driver.plan.guards if w.guard.pause]) - first
    fired = run.guards.record[R.FIRED_AT, elements] == r.now
    if not fired.any():
        return driver
    if fired[:, INTERACTS].any() and not fired[:, :INTERACTS].any():
        raise _interaction(driver)
    # The block chooses its mode by the sign of s, so put the state just on the side by which it leaves.
    now, sides = filippov.balance(r.now), 1.0 * fired[:, LEAVES_ABOVE] - fired[:, LEAVES_BELOW]
    moves = (now.distance - 1e-3 * sides * now.band) * (sides != 0) * (np.abs(now.distance) <= now.band)
    run.interpreter.memory[mode.states] += moves @ now.shifts
    ended = fired[:, :INTERACTS].any(axis=1)
    new = _replanned(driver, [(s.path, s.slide) for s in mode.switches if not ended[s.number]])
    new.prepare(r.target)
    return new


def _interaction(driver: Driver) -> ZenoError:
    assert driver.plan.sliding
    leaders, t = driver.plan.sliding.leaders, float(driver.arrays.registers.now)
    paths = list(dict.fromkeys(switch.path for switch in leaders))
    return ZenoError(
        f"{' and '.join(paths)} {'chatter' if paths[1:] else 'chatters'} at t = {t:.9g}, on {len(leaders)} "
        f"surfaces that interact. Only surfaces that do not can slide at once.\n{SWITCH_CURES}",
        paths[0],
        t,
    )
