"""The calls of a diagram while some of its switches slide, by Filippov's construction.

On a surface that attracts from both sides, a switch changes infinitely fast. Every signal that it affects is
then a mean of its values for the two sides, weighted so that the state moves along the surface. So the calls
that compute those signals leave the plan, and become the `members` of one call, which runs them for each side
and takes the mean. Blocks with a clock or a memory are not members: they see the mean.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...runtime.checks import Array
from .._model.equations import AnyRule, Equations, Guard, Linear, Rule, Slide, Surface
from .calls import ALWAYS, Call, ancestors, compose, descendants, rows_of, unattached
from .execution_order import in_order
from .memory_map import MemoryMap

MakeCall = Callable[[str, str, AnyRule, list[int]], Call]

# The elements of the guard that ends a slide. Each is positive once its reason holds.
LEAVES_BELOW, LEAVES_ABOVE, OFF_SURFACE, INTERACTS, EXITS = range(5)


class SlidingSwitch(NamedTuple):
    """One element of a block's mode, with its values `below` and `above` the surface with this `number`."""

    path: str
    slide: Slide
    slot: int
    number: int
    below: float
    above: float


@dataclass
class SlidingMode:
    """What `Filippov` needs to run `call`. The lists of integers are places in the memory."""

    call: Call
    leaders: list[SlidingSwitch]  # one for each surface
    switches: list[SlidingSwitch]  # also those of other blocks that switch on the same surfaces
    signals: list[Call]  # each writes the distance from one surface
    members: list[Call]
    results: list[int]  # the modes, and all that the members write
    states: list[int]  # those that the switches move, or that the surfaces depend on
    rates: list[int]  # the members' derivatives of those states
    corrections: list[int]  # what would bring each of those states back to the surfaces
    exits: list[int]

    def guards(self, make: MakeCall) -> list[tuple[str, Guard, Call]]:
        """For each surface, the guard that pauses the run when the slide ends."""
        guard = Guard(Linear(), EXITS, "level", name="sliding ends", listed=False, pause=True)
        calls = [make(switch.path, "sliding mode", guard.rule, [0] * EXITS) for switch in self.leaders]
        for call, reads in zip(calls, np.reshape(self.exits, (-1, EXITS)).tolist(), strict=True):
            call.u, call.needs, call.matrix = reads, reads, np.eye(EXITS)
        return [(call.owner, guard, call) for call in calls]


def surfaces_of(equations: Equations) -> list[Surface]:
    return [guard.surface for guard in equations.guards if guard.surface]


def muted(call: Call, slots: set[int], layout: MemoryMap) -> Call:
    """The call, with its results for these `slots` written where nothing reads them."""
    if slots.isdisjoint(call.writes):
        return call
    return replace(call, writes=[layout.unread if index in slots else index for index in call.writes])


def _plus(t: float, x: Array, u: Array, p: tuple) -> Array:
    return x + u


class SlidingPlanner:
    """Rewrites the calls of a plan for the slides that its `Equations` name."""

    def __init__(self, layout: MemoryMap, equations: Mapping[str, Equations], make: MakeCall) -> None:
        self._layout, self._equations, self._make = layout, equations, make

    def find(self, outputs: list[Call], between: list[Call], derivatives: list[Call]) -> SlidingMode | None:
        """The sliding mode, or None if no switch acts on the rate of its own input, and on nothing sooner."""
        layout = self._layout
        leaders, switches, signals = self._switches(between)
        modes = [switch.slot for switch in switches]
        measured = [index for signal in signals for index in signal.needs]
        # A bus may carry a switched signal beside a measured one, so linear calls are taken row by row.
        for call in descendants([call for call in outputs if self._is_member(call)], modes):
            if call.matrix is not None and call in between and 1 < len(call.writes) <= 100:
                rows = rows_of(call)
                for calls in (outputs, between):
                    calls[calls.index(call) : calls.index(call) + 1] = rows
        affected = descendants([call for call in outputs if self._is_member(call)], modes)
        changed = {*modes, *(index for call in affected for index in call.writes)}
        chain = ancestors(between, measured)
        sensed = {*measured, *(index for call in chain for index in call.needs)}
        driven = {call for call in derivatives if not changed.isdisjoint(call.needs)}
        observed = {call for call in derivatives if not sensed.isdisjoint(call.writes)}
        if changed & sensed or not driven & observed:
            return None
        moving = [call for call in derivatives if call in driven or call in observed]
        copies = [replace(call, writes=layout.allocate(len(call.writes))) for call in moving]
        members = in_order(affected + copies)
        results = sorted(changed) + [index for call in copies for index in call.writes]
        states = [index for call in moving for index in call.writes]
        exits, corrections = layout.allocate(EXITS * len(leaders)), layout.allocate(len(states))
        reads = sorted({index for call in members for index in call.u + call.x}.union(sensed) - set(results))
        others = [call for call in between if changed.isdisjoint(call.writes)]
        if any(not set(call.writes).isdisjoint(reads) for call in descendants(others, results)):
            return None
        call = Call(leaders[0].path, "equivalent value", exits + corrections + results, reads, reads)
        call.step = unattached
        rates = results[len(changed) :]
        return SlidingMode(
            call, leaders, switches, signals, members, results, states, rates, corrections, exits
        )

    def rewrite(
        self, mode: SlidingMode, outputs: list[Call], between: list[Call], derivatives: list[Call]
    ) -> bool:
        """Put the sliding mode's call in place of its members. True if it feeds itself through a sampler."""
        members, modes = set(mode.members), {switch.slot for switch in mode.switches}
        between[:] = [call for call in between if call not in members] + [mode.call]
        outputs[:] = [muted(call, modes, self._layout) for call in outputs if call not in members]
        later = {index for call in descendants(outputs, mode.results) for index in call.writes}
        outputs.append(mode.call)
        looped = not later.isdisjoint(mode.call.needs)
        if looped:
            # At an instant it then runs twice: first with those samples as they were.
            early = [index for index in mode.call.needs if index not in later]
            outputs[-1] = replace(mode.call, needs=early, step=lambda t: mode.call.step and mode.call.step(t))
        rate_of = dict(zip(mode.states, mode.rates, strict=True))
        for number, call in enumerate(derivatives):
            if call.writes[0] in rate_of:
                reads = [rate_of[state] for state in call.writes]
                derivatives[number] = Call(call.owner, call.role, call.writes, reads, reads)
                derivatives[number].matrix = np.eye(len(reads))
        return looped

    def projection(self, mode: SlidingMode) -> Call:
        """The call that removes the drift from the surfaces after each step."""
        states, corrections = mode.states, mode.corrections
        return Call(mode.call.owner, "projection", states, corrections, corrections, states, Rule(_plus))

    def _is_member(self, call: Call) -> bool:
        """Whether an output follows a chattering input at once, and remembers nothing of it."""
        equations = self._equations[call.owner]
        if call.gate != ALWAYS or equations.left:
            return False
        writes = {self._layout.owned[call.owner, port][0] for port in _held_ports(equations)}
        if writes.isdisjoint(call.writes):
            return True
        surfaces = surfaces_of(equations)
        sharp = bool(surfaces) and all(np.all(surface.sharp) for surface in surfaces)
        return not call.x and not equations.fork and (sharp or set(call.u).isdisjoint(call.writes))

    def _switches(self, between: list[Call]) -> tuple[list[SlidingSwitch], list[SlidingSwitch], list[Call]]:
        """The switch that leads on each surface, all the switches on them, and the surfaces' signals.

        Two switches are on one surface if their signals are multiples of one linear form.
        """
        layout = self._layout
        found: list[tuple[str, Surface, int, Call]] = []
        for path, equations in self._equations.items():
            for surface in surfaces_of(equations):
                width = len(layout.owned[path, surface.mode])
                signal = self._make(path, "switching function", surface.signal, layout.allocate(width))
                sharp = np.broadcast_to(surface.sharp, width)
                found += [(path, surface, i, row) for i, row in enumerate(rows_of(signal)) if sharp[i]]
        rows = [row for *_, row in found]
        linear = [call for call in between if call.matrix is not None]
        needed = in_order(ancestors(linear, [index for row in rows for index in row.needs]))
        whole = compose(needed + rows, {row.writes[0] for row in rows})
        constant = np.array(whole.u) == layout.one
        forms, offsets = whole.matrix[:, ~constant], whole.matrix[:, constant].sum(axis=1)

        wanted = {(path, s.mode, s.element): s for path, e in self._equations.items() for s in e.sliding}
        leaders, signals, switches = list[SlidingSwitch](), list[Call](), dict[int, SlidingSwitch]()
        for first, (path, surface, element, row) in enumerate(found):
            slide = wanted.get((path, surface.mode, element))
            if slide is None or first in switches or not forms[first].any():
                continue
            pivot = np.abs(forms[first]).argmax()
            ratios = forms[:, pivot] / forms[first, pivot]
            parallel = (np.abs(forms - np.outer(ratios, forms[first])) <= 1e-14 * np.abs(forms)).all(axis=1)
            for other in np.flatnonzero(parallel & (ratios != 0)).tolist():
                owner, twin, at, _ = found[other]
                value = ratios[other] * (slide.level - offsets[first]) + offsets[other]
                level = 0.0 if twin.sides else float(np.round(value))
                if abs(value - level) <= 1e-14 * (abs(offsets[other]) + abs(level)):
                    sides = (twin.sides or (level, level + 1.0))[:: 1 if ratios[other] > 0 else -1]
                    slot = layout.owned[owner, twin.mode][at]
                    switches[other] = SlidingSwitch(
                        owner, Slide(twin.mode, at, level), slot, len(leaders), *sides
                    )
            leaders.append(switches[first])
            reads = [*row.u, layout.one]
            signals.append(replace(row, u=reads, matrix=np.append(row.matrix, [[-slide.level]], axis=1)))
        return leaders, list(switches.values()), signals


def _held_ports(equations: Equations) -> list[str]:
    held = (output.ports for output in equations.outputs if output.when != "always")
    return [ports if isinstance(ports, str) else ports[0] for ports in held]


def is_obsolete(mode: SlidingMode, between: Sequence[Call], guard: Guard, call: Call) -> bool:
    """Whether a guard has no meaning during the slide, or would fire at every rounding error.

    The mode of a member is chosen afresh for each side. A corner may lie on the surface itself, as that of
    the saturation in a clamped integrator does; without its guard, error control still holds.
    """
    if guard.kind != "kink":
        held = [member for member in mode.members if member.owner == call.owner and not member.x]
        return guard.surface is not None and any(set(member.writes) & set(call.u) for member in held)
    sources = {*call.needs, *(index for source in ancestors(between, call.needs) for index in source.needs)}
    return not sources.isdisjoint(mode.states)
