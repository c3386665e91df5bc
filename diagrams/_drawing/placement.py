"""Crossing reduction by sifting, and vertical placement by medians: the height of every item.

Items that a straight wire should join form a strand, which moves as one. Strands are put in an order with few
crossings and with feedback below, stacked in that order, and then drawn towards those that they are wired to.
"""

import itertools
import statistics
from collections.abc import Mapping

from .grid import Channel, Contact, Grid, Item, Trunk

Strand = dict[Item, float]
"""Items in neighbouring columns, with the y of each relative to the first."""

_GAP = 14.0
# Sifting stops after this many comparisons. A limit on time would make the drawing depend on the machine.
_EFFORT = 400_000


def assign_rows(grid: Grid) -> None:
    """Set the `y` of every item, and sort each column from the top."""
    strands = _strands(grid)
    strand_of = {item: number for number, strand in enumerate(strands) for item in strand}
    ties: list[list[tuple[Contact, Contact]]] = [[] for _ in strands]
    for channel in grid.channels:
        for first, *others in channel.values():
            for other in others:
                if strand_of[first.item] != strand_of[other.item]:
                    ties[strand_of[first.item]].append((first, other))
                    ties[strand_of[other.item]].append((other, first))
    order = _Sifting(grid, strands, strand_of).improve(_first_order(strands, strand_of, ties))
    rank = {number: place for place, number in enumerate(order)}
    # Each gap keeps the origin of a lower item at least so far under that of an upper one.
    gaps: list[tuple[Item, Item, float]] = []
    for column in grid.columns:
        column.sort(key=lambda item: rank[strand_of[item]])
        gaps += [(a, b, a.bounds.bottom + _GAP - b.bounds.top) for a, b in itertools.pairwise(column)]
    for a, b in itertools.chain.from_iterable(ties):
        if a.turn > b.turn and rank[strand_of[a.item]] < rank[strand_of[b.item]]:
            gaps.append((a.item, b.item, a.offset - b.offset))
    above: list[list[tuple[Item, Item, float]]] = [[] for _ in strands]
    below: list[list[tuple[Item, Item, float]]] = [[] for _ in strands]
    for gap in gaps:
        below[strand_of[gap[0]]].append(gap)
        above[strand_of[gap[1]]].append(gap)
    for number in order:
        start = max((a.y + gap - strands[number][b] for a, b, gap in above[number]), default=0.0)
        for item, y in strands[number].items():
            item.y = start + y
    for number in (order[::-1] + order) * 6:
        shift = statistics.median_low([other.y - own.y for own, other in ties[number]] or [0.0])
        shift = min([shift, *(b.y - a.y - gap for a, b, gap in below[number])])
        shift = max([shift, *(a.y + gap - b.y for a, b, gap in above[number])])
        for item in strands[number]:
            item.y += shift


def _strands(grid: Grid) -> list[Strand]:
    """Join each item to at most one on either side: lanes first, then along the longest paths."""
    following: dict[Item, tuple[Item, float]] = {}
    taken: set[Item] = set()
    for channel in grid.channels:
        links = []
        for (source, _), contacts in channel.items():
            straight = [contact for contact in contacts if not contact.turn]
            for a, b in itertools.product([c for c in straight if c.from_left], straight):
                if not b.from_left and a.item.backward == b.item.backward:
                    length = source.depth + (b.item.node.height + 1 if b.item.node else 0)
                    order = b.item.branch, bool(a.item.node or b.item.node), -length, a.offset, b.offset
                    links.append((order, a, b))
        for _, a, b in sorted(links, key=lambda link: link[0]):
            if a.item not in following and b.item not in taken:
                following[a.item] = b.item, a.offset - b.offset
                taken.add(b.item)
    strands = []
    for item in [item for column in grid.columns for item in column if item not in taken]:
        strand = {item: 0.0}
        while item in following:
            successor, step = following[item]
            strand[successor], item = strand[item] + step, successor
        strands.append(strand)
    return strands


def _first_order(
    strands: list[Strand], strand_of: Mapping[Item, int], ties: list[list[tuple[Contact, Contact]]]
) -> list[int]:
    """From the longest strand of each connected part outward, with short strands nearest to their parent."""
    order: list[int] = []
    seen: set[int] = set()
    for root in sorted(
        range(len(strands)), key=lambda n: -sum(bool(i.node) - i.backward for i in strands[n])
    ):
        queue = [] if root in seen else [root]
        order += queue
        seen.add(root)
        for parent in queue:
            for own, other in sorted(ties[parent], key=lambda tie: -len(strands[strand_of[tie[1].item]])):
                if (child := strand_of[other.item]) not in seen:
                    lower = other.item.backward or (own.turn - other.turn or own.offset - other.offset) >= 0
                    order.insert(order.index(parent) + lower, child)
                    seen.add(child)
                    queue.append(child)
    return order


class _Sifting:
    """Sifting: each strand in turn is tried in every place, and left in the best."""

    def __init__(self, grid: Grid, strands: list[Strand], strand_of: Mapping[Item, int]) -> None:
        self.grid, self.strand_of, self.effort = grid, strand_of, 0
        self.reach = [{item.column + side for item in strand for side in (0, 1)} for strand in strands]
        self.rank: dict[int, float] = {}

    def improve(self, order: list[int]) -> list[int]:
        for _ in range(4):
            before = list(order)
            for strand in before:
                self._sift(order, strand)
            if order == before:
                break
        return order

    def _sift(self, order: list[int], strand: int) -> None:
        if self.effort > _EFFORT:
            return
        self.rank = {number: float(place) for place, number in enumerate(order)}
        home = order.index(strand)
        best = 0.0, home
        for step in (-1, 1):
            self.rank[strand], change = home, 0.0
            for place in range(home + step, len(order) if step > 0 else -1, step):
                shared = [self.grid.channels[c] for c in self.reach[strand] & self.reach[order[place]]]
                if shared and self.effort <= _EFFORT:
                    change -= sum(map(self._cost, shared))
                    self.rank[strand] = place + step / 2
                    change += sum(map(self._cost, shared))
                    if change < best[0] - 1e-9:
                        best = change, place
        order.insert(best[1], order.pop(home))

    def _cost(self, channel: Channel) -> float:
        """The crossings in a channel, and a price for feedback above and for a wire round a circle."""
        cost, trunks = 0.0, []
        for contacts in channel.values():
            heights = {c: self.rank[self.strand_of[c.item]] + 1e-6 * c.offset for c in contacts}
            sides = ([y for c, y in heights.items() if c.from_left == side] for side in (True, False))
            trunks.append(Trunk(*sides))
            for a, b in itertools.permutations(contacts, 2):
                if a.item.backward and not b.item.backward and heights[a] < heights[b]:
                    cost += 20
                elif a.turn * (heights[b] - heights[a]) < 0 and not b.turn:
                    cost += 1.5
            self.effort += len(contacts) ** 2
        for one, other in itertools.combinations(trunks, 2):
            if one.top < other.bottom and other.top < one.bottom:
                cost += min(one.crossings(other), other.crossings(one)) + 0.1
        self.effort += len(trunks) ** 2 // 4
        return cost
