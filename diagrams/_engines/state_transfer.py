"""Carrying a run over to a new plan, for a copy or a changed parameter."""

import copy

import numpy as np

from ...numerics.instants import just_after
from ...runtime.errors import ArgumentError
from .._scheduler import registers as R
from .._scheduler.loop import TIME
from .._scheduler.tolerances import set_atol_scale
from .allocation import with_rows
from .driver import Driver


def transfer_state(old: Driver, new: Driver) -> None:
    """Put `new` where `old` has paused: at an instant, before its updates. The event log stays behind."""
    before, after = old.plan.layout.owned, new.plan.layout.owned
    if old.plan.widths != new.plan.widths or any(
        len(before.get(key, ())) != len(indices) for key, indices in after.items() if key[1] in (".x", ".z")
    ):
        raise ArgumentError("A run cannot go on with signals or states of other sizes. Start a new one.")
    if [delay[:2] for delay in old.plan.delays] != [delay[:2] for delay in new.plan.delays]:
        raise ArgumentError(
            "A run cannot go on with another delay, whose past was not kept. Start a new one."
        )
    source, target = old.arrays, new.arrays
    for key, indices in after.items():
        if len(before.get(key, ())) == len(indices):
            target.interpreter.memory[indices] = source.interpreter.memory[before[key]]
    was, r = source.registers, target.registers
    r.step_size, r.window, r.time_residual = was.step_size, was.window, was.time_residual
    if r.atol_scale < 1.0 and was.mode in (R.ADAPTIVE, R.STIFF):
        set_atol_scale(target, float(was.atol_scale))
    if target.peaks.size == source.peaks.size:
        target.peaks[:] = np.where(np.isinf(source.peaks + target.peaks), target.peaks, source.peaks)
    _carry_states(old, new)
    _transfer_guards(old, new)
    _transfer_rows(old, new)

    history = copy.deepcopy(source.history)
    history.table[:, : R.CURSOR] = target.history.table[:, : R.CURSOR]
    new.host.arrays = new.arrays._replace(history=history)
    r.rows, r.first_row, r.discontinuity_order = was.rows, was.first_row, was.discontinuity_order
    if np.array_equal(old.host.linear.generator, new.host.linear.generator):
        # With the same matrices a copy goes on exactly as its original does.
        target.exact.lengths[:], target.exact.matrices[:] = source.exact.lengths, source.exact.matrices
        r.last_cache_slot, r.next_cache_slot = was.last_cache_slot, was.next_cache_slot
    if {was.mode, r.mode} == {R.ADAPTIVE, R.STIFF}:
        r.mode = was.mode

    ticking = [clock[TIME] <= just_after(r.now) for clock in target.clocks]
    target.interpreter.gates[: len(ticking)] = ticking
    r.ticking, r.phase = sum(ticking), R.EVENT_ITERATION


def _carry_states(old: Driver, new: Driver) -> None:
    memory = new.arrays.interpreter.memory
    for path, block in new.plan.netlist.blocks.items():
        earlier, state = old.plan.netlist.blocks.get(path, block), new.plan.layout.state(path)
        if earlier is not block and state:
            memory[state] = block._state_from(earlier, memory[state])


def _transfer_guards(old: Driver, new: Driver) -> None:
    def elements(driver: Driver) -> dict[tuple[str, str, int], int]:
        found: dict[tuple[str, str, int], int] = {}
        for watched in driver.plan.guards:
            first = sum(key[:2] == (watched.path, watched.guard.name) for key in found)
            for number, index in enumerate(watched.call.writes, first):
                found[watched.path, watched.guard.name, number] = index - driver.plan.watched.start
        # What a sliding mode adds to the guards, or takes from them, starts afresh.
        plan = driver.plan
        fresh = plan.suspended.union(*(watched.call.writes for watched in plan.guards if watched.guard.pause))
        return {key: element for key, element in found.items() if element + plan.watched.start not in fresh}

    source, target, known = old.arrays.guards, new.arrays.guards, elements(old)
    for key, element in elements(new).items():
        if key in known:
            target.record[:, element] = source.record[:, known[key]]
            target.previous[element] = source.previous[known[key]]
    target.previous[target.sides.size :] = source.previous[source.sides.size :]


def _transfer_rows(old: Driver, new: Driver) -> None:
    source, rows = old.arrays, old.arrays.registers.rows
    new.host.arrays = target = with_rows(new.arrays, rows + 1)
    # The layout gives out places in the order of the ports, so equal widths mean the same order of columns.
    target.recorder.times[:rows], target.recorder.rows[:rows] = (
        source.recorder.times[:rows],
        source.recorder.rows[:rows],
    )
