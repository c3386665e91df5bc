"""Wrapping a wide picture into rows, as text is wrapped into lines.

The picture is cut between columns, where few wires cross. Each of those wires turns down at the end of its
row, runs back between the rows, and enters the next row from the left. Nested turns keep them from crossing.
"""

import bisect
import itertools
import math
from collections.abc import Callable, Sequence

from .picture import Mark, Picture, Point

_WIDEST = 950.0
"""Up to this width, in points, the text of a picture that fills a slide is still legible."""
_ASPECT = 2.0
_MOST_WIRES = 4
_TRACK, _GAP = 9.0, 14.0


def wrap(picture: Picture, places: Sequence[float]) -> tuple[Picture, Callable[[Point], Point]]:
    """The picture, cut at some of the x `places`, and the function that moves a point of it."""
    cuts = _cuts(picture, places)
    if not cuts:
        return picture, lambda point: point
    rows = [Picture() for _ in range(len(cuts) + 1)]
    for label in picture.labels:
        rows[bisect.bisect(cuts, label.x)].labels.append(label)
    edges = [-math.inf, *cuts, math.inf]
    for mark in picture.marks:
        left, _, right, _ = mark.bounds()
        for k in range(bisect.bisect(cuts, left), bisect.bisect(cuts, right) + 1):
            points = [(min(max(x, edges[k]), edges[k + 1]), y) for x, y in mark.points]
            rows[k].marks.append(mark._replace(points=points))
    shifts = [(-picture.bounds().left, 0.0)]
    turns: list[tuple[str, list[Point]]] = []
    for above, row, cut in zip(rows, rows[1:], cuts, strict=False):
        wires, (dx, dy), bottom = _crossing(picture, cut), shifts[-1], above.bounds().bottom
        floor = bottom + dy + _GAP
        shifts.append((-cut, floor + _TRACK * (len(wires) - 1) + _GAP - row.bounds().top))
        for number, wire in enumerate(wires):
            y, outward = wire.points[0][1], _TRACK * (len(wires) - 1 - number)
            turn = [(cut + dx, y + dy), (cut + dx + outward + _TRACK, y + dy)]
            if y >= bottom - 1e-6:
                # A wire below all else in its row, as a long feedback is, can turn down at once.
                turn = [(_remove_last_wire(above, wire.tag, cut, y) + dx, y + dy)]
                for _, earlier in turns:
                    if earlier[-1] == turn[0]:
                        earlier.pop()
                        turn = [earlier[-1]]
            left, level, end = -_TRACK * (number + 1), floor + outward, y + shifts[-1][1]
            turns.append((wire.tag, [*turn, (turn[-1][0], level), (left, level), (left, end), (0.0, end)]))
    wrapped = Picture()
    for row, shift in zip(rows, shifts, strict=True):
        wrapped.paste(row, *shift)
    for tag, turn in turns:
        for a, b in itertools.pairwise(turn):
            wrapped.add("wire", a, b, tag=tag)

    def move(point: Point) -> Point:
        dx, dy = shifts[bisect.bisect(cuts, point[0])]
        return point[0] + dx, point[1] + dy

    return wrapped, move


def _remove_last_wire(row: Picture, tag: str, cut: float, y: float) -> float:
    """Take out the wire that ends at (`cut`, `y`), and return the x at which it began."""
    wire = next(m for m in row.marks if m.kind == "wire" and m.tag == tag and m.points[-1] == (cut, y))
    row.marks.remove(wire)
    return wire.points[0][0]


def _crossing(picture: Picture, x: float) -> list[Mark]:
    """The wires that pass `x`, from the top."""
    wires = (mark for mark in picture.marks if mark.kind == "wire")
    return sorted((w for w in wires if w.points[0][0] < x < w.points[-1][0]), key=lambda w: w.points[0][1])


def _cuts(picture: Picture, places: Sequence[float]) -> list[float]:
    """Places that give rows of about equal width, in a picture with about the shape of a slide."""
    left, top, right, bottom = picture.bounds()
    widest = max(_WIDEST, math.sqrt(_ASPECT * (right - left) * (bottom - top + 2 * _GAP)))
    cuts: list[float] = []
    for remaining in range(math.ceil((right - left) / widest), 1, -1):
        width = (right - left) / remaining
        near = [x for x in places if abs(x - left - width) < 0.3 * width]
        wires = {x: count for x in near if (count := len(_crossing(picture, x))) <= _MOST_WIRES}
        if wires:
            left = min(wires, key=lambda x: wires[x] + 4 * abs(x - left - width) / width)
            cuts.append(left)
    return cuts
