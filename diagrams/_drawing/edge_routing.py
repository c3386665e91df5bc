"""Orthogonal edge routing, channel by channel.

Wires are horizontal within a column. In the channel between two columns each signal has one vertical trunk,
and the trunks are ordered so that few wires cross and none overlap.
"""

import itertools
from collections.abc import Sequence

from .grid import Channel, Contact, Grid, Item, Signal, Trunk
from .picture import Picture

_TRACK = 9.0
_MARGIN = 10.0
_CLEAR = 5.0  # the least distance between horizontal wires of different signals
_DOT = 2.2


def route(grid: Grid, picture: Picture, prefix: str) -> tuple[list[float], list[float]]:
    """Draw the wires, tagged with `prefix` and the name of their signal.

    Returns the x of each column, and an x between each two that only horizontal wires pass.
    """

    def tag(signal: Signal) -> str:
        return f"{prefix}{signal[0].name}.{signal[1]}"

    taps = _straighten(grid)
    plans = [_Tracks(channel) for channel in grid.channels]
    centres, starts = [], [0.0]
    for column, plan in zip(grid.columns, plans, strict=False):
        centres.append(starts[-1] + plan.width - min((item.bounds.left for item in column), default=0))
        starts.append(centres[-1] + max((item.bounds.right for item in column), default=0))

    def leave(contact: Contact, signal: Signal) -> float:
        """Draw a wire as far as its bend, and return the x from which it is horizontal."""
        x = centres[contact.item.column] + (contact.pin.x if contact.pin else 0)
        if contact.pin and contact.turn:
            picture.add("wire", (x, contact.item.y + contact.pin.y), (x, contact.y), tag=tag(signal))
        return x

    levels: dict[tuple[str, float], list[list[float]]] = {}
    for signal, contact in taps:
        picture.add_round("dot", leave(contact, signal), contact.y, _DOT, tag(signal))
    for plan, start in zip(plans, starts, strict=True):
        for run, track in plan.tracks.items():
            x, name = start + _MARGIN + track * _TRACK, tag(run.signal)
            if run.bottom > run.top:
                picture.add("wire", (x, run.top), (x, run.bottom), tag=name)
            for contact in run.contacts:
                ends = sorted([leave(contact, run.signal), x])
                levels.setdefault((name, round(contact.y, 6)), []).append(ends)
            if run.onward:
                far = start + _MARGIN + plan.tracks[run.onward] * _TRACK
                levels.setdefault((name, run.right[0]), []).append([x, far])
            heights = [*run.left, *run.right]
            for y in sorted(set(heights)):
                if heights.count(y) + (y > run.top) + (y < run.bottom) > 2:
                    picture.add_round("dot", x, y, _DOT, name)
    for (name, y), pieces in levels.items():
        for left, right in _joined(pieces):
            picture.add("wire", (left, y), (right, y), tag=name)
    return centres, [start + _MARGIN / 2 for start in starts[1:-1]]


def _joined(intervals: list[list[float]]) -> list[list[float]]:
    """Intervals that touch, as one: a line drawn in pieces shows its seams."""
    joined: list[list[float]] = []
    for left, right in sorted(intervals):
        if joined and left <= joined[-1][1]:
            joined[-1][1] = max(joined[-1][1], right)
        else:
            joined.append([left, right])
    return joined


def _straighten(grid: Grid) -> list[tuple[Signal, Contact]]:
    """Let a wire from above or below a circle run straight to the level of its signal, where there is room.

    Returns the contacts that thereby meet a lane in their own column, and so need no channel.
    """
    taps = []
    for channel in grid.channels:
        for signal, contacts in channel.items():
            for contact in [c for c in contacts if c.turn]:
                item = contact.item
                onward = [c for c in contacts if not c.turn and contact.turn * (c.y - contact.y) > -1e-6]
                for other in sorted(
                    onward, key=lambda c: (c.item.column != item.column, abs(c.y - contact.y))
                ):
                    tap = other.item.column == item.column and not other.item.node and len(contacts) > 2
                    if _has_room(grid.columns[item.column], contact, other.y, other.item if tap else None):
                        contact.offset = other.y - item.y
                        _, top, _, bottom = item.bounds
                        item.bounds = item.bounds._replace(
                            top=min(top, contact.offset), bottom=max(bottom, contact.offset)
                        )
                        if tap:
                            contacts.remove(contact)
                            taps.append((signal, contact))
                        break
    return taps


def _has_room(column: Sequence[Item], contact: Contact, y: float, joined: Item | None) -> bool:
    top, bottom = min(y, contact.y) - _CLEAR, max(y, contact.y) + _CLEAR
    return not any(
        item.y + item.bounds.top < bottom and item.y + item.bounds.bottom > top
        if item.node
        else abs(item.y - y) < _CLEAR
        for item in column
        if item is not contact.item and item is not joined
    )


class _Segment(Trunk):
    """A trunk with its contacts. Half of one that had to be split has a `bridge` to the other half."""

    def __init__(self, signal: Signal, contacts: Sequence[Contact], bridge: float | None = None) -> None:
        # Heights that differ by rounding alone are one height.
        left, right = ([round(c.y, 6) for c in contacts if c.from_left == side] for side in (True, False))
        joined = [] if bridge is None else [bridge]
        super().__init__(left or joined, right or joined)
        self.signal, self.contacts = signal, contacts
        self.onward: _Segment | None = None

    def must_precede(self, other: "_Segment") -> bool:
        """Whether this trunk must be left of `other`, because their horizontal wires would overlap."""
        return any(abs(a - b) < _CLEAR for a in self.left for b in other.right)

    def meets(self, other: "_Segment") -> bool:
        return self.top < other.bottom + _TRACK and other.top < self.bottom + _TRACK


class _Tracks:
    """The trunks of one channel from left to right. Those that do not meet may share a track."""

    def __init__(self, channel: Channel) -> None:
        runs = [_Segment(signal, contacts) for signal, contacts in channel.items()]
        self.tracks = {run: 0 for run in runs if run.top == run.bottom}
        self._levels = [y for run in runs for y in (*run.left, *run.right)]
        placed: list[_Segment] = []
        for run in self._ordered([run for run in runs if run not in self.tracks]):
            self.tracks[run] = max(
                (self.tracks[other] + 1 for other in placed if run.meets(other)), default=0
            )
            placed.append(run)
        self.width = 2 * _MARGIN + _TRACK * max(self.tracks.values(), default=0)

    def _ordered(self, runs: list[_Segment]) -> list[_Segment]:
        near = {run: [other for other in runs if other is not run and run.meets(other)] for run in runs}
        waits = {run: sum(other.must_precede(run) for other in near[run]) for run in runs}
        penalty = {run: sum(run.crossings(o) - o.crossings(run) for o in near[run]) for run in runs}
        first, middle, last = [], [], []
        while waits:
            run = min(waits, key=lambda run: (waits[run] > 0, waits[run] > 0 and not run.left, penalty[run]))
            if waits.pop(run):
                # Two signals that swap heights would each have to be left of the other. Splitting one
                # trunk in two (a dogleg) breaks that cycle.
                bridge = self._free_level((run.top + run.bottom) / 2)
                left, right = (
                    _Segment(run.signal, [c for c in run.contacts if c.from_left == side], bridge)
                    for side in (True, False)
                )
                left.onward = right
                first.append(left)
                last.append(right)
            else:
                middle.append(run)
            for other in near[run]:
                if other in waits:
                    waits[other] -= run.must_precede(other)
                    penalty[other] -= other.crossings(run) - run.crossings(other)
        return first + middle + last

    def _free_level(self, wanted: float) -> float:
        trials = (wanted + sign * step for step in itertools.count() for sign in (1, -1))
        self._levels.append(next(y for y in trials if all(abs(y - used) >= _CLEAR for used in self._levels)))
        return self._levels[-1]
