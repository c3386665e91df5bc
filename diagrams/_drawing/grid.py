"""Symbols in columns, and the signals that meet in the channel between each two.

Channel ``c`` lies to the left of column ``c``. A signal that must pass a column has a lane in it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ...runtime.errors import LimitError
from .graph import Node
from .picture import Bounds
from .symbols import BlockSymbol, Pin

Signal = tuple[Node, str]


@dataclass(eq=False)
class Item:
    """What takes up room in a column: the symbol of a node, or the lane of a signal. `y` is its origin.

    A `branch` is a lane that has passed every reader on the forward path, and leads on only to flipped ones.
    """

    column: int
    bounds: Bounds
    backward: bool
    node: Node | None = None
    signal: Signal | None = None
    y: float = 0.0
    branch: bool = False


@dataclass(eq=False)
class Contact:
    """Where a signal enters a channel, from an item on its left or its right. `offset` is from ``item.y``."""

    item: Item
    from_left: bool
    offset: float = 0.0
    pin: Pin | None = None

    @property
    def y(self) -> float:
        return self.item.y + self.offset

    @property
    def turn(self) -> int:
        """Whether the wire leaves its symbol upward (-1), sideways (0) or downward (1)."""
        return 0 if self.pin is None or self.pin.bend is None else 1 if self.pin.bend > 0 else -1


Channel = dict[Signal, list[Contact]]


class Grid:
    """The items of each column, and the contacts of each signal in each channel."""

    def __init__(self, symbols: Mapping[Node, BlockSymbol], max_lanes: float) -> None:
        count = max((node.column for node in symbols), default=0) + 1
        self.columns: list[list[Item]] = [[] for _ in range(count)]
        self.channels: list[Channel] = [{} for _ in range(count + 1)]
        self.items: dict[Node, Item] = {}
        ends: dict[Signal, list[tuple[Node, Pin]]] = {}
        for node, symbol in symbols.items():
            left, top, right, bottom = symbol.picture.bounds()
            bends = [pin.bend for pin in symbol.pins.values() if pin.bend is not None]
            bounds = Bounds(left, min([top, *bends]), right, max([bottom, *bends]))
            self.items[node] = Item(node.column, bounds, node.flipped, node)
            self.columns[node.column].append(self.items[node])
            for inlet in node.inlets:
                if inlet.source and inlet.source in symbols:
                    source = inlet.source, symbols[inlet.source].pins[inlet.signal.port]
                    signal = inlet.source, inlet.signal.port
                    ends.setdefault(signal, [source]).append((node, symbol.pins[inlet]))
        for signal, pins in ends.items():
            max_lanes -= self._connect(signal, pins)
            if max_lanes < 0:
                raise LimitError(
                    "the diagram has too many long wires for one drawing. Group its blocks into subsystems, "
                    "or raise max_blocks=."
                )

    def _connect(self, signal: Signal, pins: Sequence[tuple[Node, Pin]]) -> int:
        """Give a signal its contacts and lanes. Its source comes first. Returns the number of lanes."""
        reached = [node.column + (pin.side > 0) for node, pin in pins]
        for (node, pin), channel in zip(pins, reached, strict=True):
            contact = Contact(self.items[node], pin.side > 0, pin.y if pin.bend is None else pin.bend, pin)
            self.channels[channel].setdefault(signal, []).append(contact)
        last = max((at for (node, _), at in zip(pins, reached, strict=True) if not node.flipped), default=0)
        for column in range(min(reached), max(reached)):
            lane = Item(column, Bounds(0, 0, 0, 0), column < reached[0], signal=signal)
            lane.branch = column >= last and not lane.backward
            self.columns[column].append(lane)
            self.channels[column].setdefault(signal, []).append(Contact(lane, from_left=False))
            self.channels[column + 1].setdefault(signal, []).append(Contact(lane, from_left=True))
        return max(reached) - min(reached)


class Trunk:
    """The vertical run of a signal in a channel, and the heights at which wires join it from each side."""

    def __init__(self, left: Sequence[float], right: Sequence[float]) -> None:
        self.left, self.right = left, right
        self.top, self.bottom = min(*left, *right, float("inf")), max(*left, *right, -float("inf"))

    def crossings(self, other: "Trunk") -> int:
        """How often the two signals cross, if this trunk stands to the left of the other."""
        return sum(other.top < y < other.bottom for y in self.right) + sum(
            self.top < y < self.bottom for y in other.left
        )
