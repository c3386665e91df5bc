"""A drawing as plain geometry. Lengths are in points, and y runs down the page."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from .fonts import text_width

Point = tuple[float, float]
Kind = Literal["frame", "block", "circle", "ink", "wire", "arrow", "dot", "socket", "missing"]


class Bounds(NamedTuple):
    left: float
    top: float
    right: float
    bottom: float


def _around(points: Sequence[Point]) -> Bounds:
    xs, ys = zip(*points or [(0.0, 0.0)], strict=True)
    return Bounds(min(xs), min(ys), max(xs), max(ys))


class Mark(NamedTuple):
    """A polygon, a polyline, or two corners of a round mark. `tag` is a block's rate or a wire's signal."""

    kind: Kind
    points: Sequence[Point]
    tag: str = ""

    def bounds(self) -> Bounds:
        return _around(self.points)


class Label(NamedTuple):
    """One line of text, centred on `y`. It lies before `x`, around it or after it, by `side`."""

    x: float
    y: float
    text: str
    size: float
    side: int = 0
    faint: bool = False

    def bounds(self) -> Bounds:
        width = text_width(self.text, self.size)
        left = self.x + (self.side - 1) * width / 2
        return Bounds(left, self.y - self.size / 2, left + width, self.y + self.size / 2)


@dataclass
class Picture:
    marks: list[Mark] = field(default_factory=list)
    labels: list[Label] = field(default_factory=list)

    def add(self, kind: Kind, *points: Point, tag: str = "") -> None:
        self.marks.append(Mark(kind, points, tag))

    def add_round(self, kind: Kind, x: float, y: float, radius: float, tag: str = "") -> None:
        self.add(kind, (x - radius, y - radius), (x + radius, y + radius), tag=tag)

    def add_rectangle(self, kind: Kind, bounds: Bounds, tag: str = "") -> None:
        left, top, right, bottom = bounds
        self.add(kind, (left, top), (right, top), (right, bottom), (left, bottom), tag=tag)

    def paste(self, other: "Picture", dx: float, dy: float) -> None:
        self.marks += [m._replace(points=[(x + dx, y + dy) for x, y in m.points]) for m in other.marks]
        self.labels += [label._replace(x=label.x + dx, y=label.y + dy) for label in other.labels]

    def bounds(self) -> Bounds:
        parts = [mark.bounds() for mark in self.marks] + [label.bounds() for label in self.labels]
        return _around([corner for b in parts for corner in ((b.left, b.top), (b.right, b.bottom))])
