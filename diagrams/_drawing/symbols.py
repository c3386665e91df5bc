"""The symbol of each node: its outline and text around (0, 0), and the pins where wires meet it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from .._model.ports import Address
from .fonts import shortened, text_width, wrapped
from .graph import Inlet, Node
from .picture import Bounds, Label, Picture

TEXT, NAME, SMALL = 10.0, 9.0, 7.5
_PITCH = 16.0
_ARROW = 6.5
_RADIUS = 10.0
_WIDEST_GAIN = 48.0
_ICON = 26.0, 16.0


class Pin(NamedTuple):
    """A wire leaves (x, y) to the left or the right, by `side`, after running to the height `bend`."""

    x: float
    y: float
    side: int
    bend: float | None = None


@dataclass
class BlockSymbol:
    """`pins` has a key for each inlet and each outlet."""

    picture: Picture = field(default_factory=Picture)
    pins: dict[Inlet | str, Pin] = field(default_factory=dict)

    def write(self, x: float, y: float, text: str, size: float, side: int = 0, faint: bool = False) -> None:
        if text:
            self.picture.labels.append(Label(x, y, text, size, side, faint))

    def enter(self, inlet: Inlet, x: float, y: float, dx: int, dy: int = 0) -> None:
        """An arrowhead with its tip at (x, y), for a wire that comes from the direction (dx, dy)."""
        bx, by, half = x + dx * _ARROW, y + dy * _ARROW, 0.4 * _ARROW
        self.picture.add("arrow", (x, y), (bx + dy * half, by + dx * half), (bx - dy * half, by - dx * half))
        self.pins[inlet] = Pin(bx, by, dx)
        if inlet.source is None:
            self.picture.add("ink", (bx, by), (bx + 7 * dx, by + 7 * dy))
            self.picture.add_round("missing", bx + 9.5 * dx, by + 9.5 * dy, 2.5)

    def title(self, node: Node, top: float, x: float = 0.0, side: int = 0) -> None:
        for row, line in enumerate(reversed(wrapped(node.name))):
            self.write(x, top - 8 - 11 * row, line, NAME, side)


def symbol(node: Node) -> BlockSymbol:
    """The symbol of anything but an expanded subsystem."""
    if node.role != "block":
        return _terminal(node)
    whole = [inlet.address.port for inlet in node.inlets if not inlet.address.pick] == list(node.inputs)
    if node.caption.shape == "sum" and whole and len(node.inlets) == len(node.inputs) <= 3:
        return _junction(node)
    if node.caption.shape == "gain" and whole and len(node.inlets) == 1:
        return _triangle(node) if text_width(node.caption.lines[0], NAME) <= _WIDEST_GAIN else _box(node)
    return _box(node)


def _picked(inlet: Inlet) -> str:
    """The elements that a wire carries, if not all."""
    source, signal = inlet.source, inlet.signal
    if not (source and signal.pick) or source.label(signal) == source.label(Address(signal.port)):
        return ""
    return shortened(source.label(signal))


def _plug(made: BlockSymbol, inlet: Inlet, x: float, y: float, side: int) -> None:
    made.enter(inlet, x, y, side)
    made.write(x + side * (_ARROW + 2), y - 6.5, _picked(inlet), SMALL, side, faint=True)


def _rows(count: int) -> list[float]:
    return [(row - (count - 1) / 2) * _PITCH for row in range(count)]


def _widest(texts: Sequence[str], size: float) -> float:
    return max((text_width(text, size) for text in texts), default=0.0)


def _port_names(node: Node) -> tuple[list[str], list[str]]:
    """Names for the inlets and outlets. A lone ``u`` or ``y`` goes without saying."""
    signs = dict(zip(node.inputs, node.caption.signs.replace("-", "−"), strict=False))
    entering = [
        shortened(node.label(inlet.address._replace(port=signs.get(inlet.address.port, inlet.address.port))))
        for inlet in node.inlets
    ]
    leaving = [shortened(node.label(Address(port))) for port in node.outlets]
    return [""] if entering == ["u"] else entering, [""] if leaving == ["y"] else leaving


def _box(node: Node) -> BlockSymbol:
    made, face, out = BlockSymbol(), node.caption, -1 if node.flipped else 1
    lines = [
        (part, SMALL if number or face.icon or face.fraction else TEXT)
        for number, line in enumerate(face.lines)
        for part in wrapped(line)
    ]
    fraction = face.fraction or ()
    wide = max(_widest(fraction, TEXT), _ICON[0] * bool(face.icon), *(text_width(*line) for line in lines), 0)
    tall = (_ICON[1] + 4) * bool(face.icon) + 15 * len(fraction) + sum(size + 3 for _, size in lines)
    entering, leaving = _port_names(node)
    margins = [_widest(names, SMALL) + 2 * any(names) for names in (entering, leaving)]
    half_width = max(20.0, (wide + sum(margins)) / 2 + 8)
    half_height = max(16.0, tall / 2 + 4, _PITCH * max(len(entering), len(leaving)) / 2 + 2)
    made.picture.add_rectangle("block", Bounds(-half_width, -half_height, half_width, half_height), node.rate)
    if face.shape == "subsystem":
        x, y = half_width - 2, half_height - 2
        made.picture.add("ink", (-x, -y), (x, -y), (x, y), (-x, y), (-x, -y))
    x, y = out * (margins[0] - margins[1]) / 2, -tall / 2
    if face.icon:
        made.picture.add(
            "ink", *((x + (a - 0.5) * _ICON[0], y + 2 + (1 - b) * _ICON[1]) for a, b in face.icon)
        )
        y += _ICON[1] + 4
    if fraction:
        bar = _widest(fraction, TEXT) / 2 + 1
        made.write(x, y + 7.5, fraction[0], TEXT)
        made.picture.add("ink", (x - bar, y + 15), (x + bar, y + 15))
        made.write(x, y + 23, fraction[1], TEXT)
        y += 30
    for line, size in lines:
        made.write(x, y + (size + 3) / 2, line, size)
        y += size + 3
    for inlet, name, y in zip(node.inlets, entering, _rows(len(entering)), strict=True):
        _plug(made, inlet, -out * half_width, y, -out)
        made.write(-out * (half_width - 4), y, name, SMALL, out, faint=not face.signs)
    for port, name, y in zip(node.outlets, leaving, _rows(len(leaving)), strict=True):
        made.pins[port] = Pin(out * half_width, y, out)
        made.write(out * (half_width - 4), y, name, SMALL, -out, faint=True)
    made.title(node, -half_height)
    made.write(0, half_height + 8, node.rate, SMALL, faint=True)
    return made


def _triangle(node: Node) -> BlockSymbol:
    made, out, text = BlockSymbol(), -1 if node.flipped else 1, node.caption.lines[0]
    wide = text_width(text, NAME)
    x, y = max(17.0, 0.8 * wide + 5), 16.0
    made.picture.add("block", (-out * x, -y), (out * x, 0), (-out * x, y))
    made.write(out * (wide / 2 + 3.5 - x), 0, text, NAME)
    _plug(made, node.inlets[0], -out * x, 0, -out)
    made.pins[node.outlets[0]] = Pin(out * x, 0, out)
    made.title(node, -y)
    return made


def _comes_back(inlet: Inlet) -> bool:
    return inlet.returns or bool(inlet.source and inlet.source.flipped)


def _directions_on_the_way_back(inlets: Sequence[Inlet]) -> dict[Inlet, int]:
    """`_directions` for a flipped circle, which has the forward path above it."""
    sources = [inlet for inlet in inlets if inlet.source and not inlet.source.inlets]
    above = [inlet for inlet in inlets if inlet.source and inlet.source.inlets and not inlet.source.flipped]
    main = [inlet for inlet in inlets if inlet not in sources and not inlet.returns]
    main.sort(key=lambda inlet: inlet in above)
    ordered = list(dict.fromkeys([*main, *inlets]))
    directions, free = {ordered[0]: 0}, [-1, 1]
    for inlet in ordered[1:]:
        directions[inlet] = free.pop(0 if inlet in above else -1)
    return directions


def _directions(inlets: Sequence[Inlet]) -> dict[Inlet, int]:
    """Whether each wire enters a circle from above (-1), the left (0) or below (1)."""
    depths = {inlet: inlet.source.depth if inlet.source else 0 for inlet in inlets if not _comes_back(inlet)}
    if len(depths) == 3 and len(set(depths.values())) == 1:
        return dict(zip(inlets, (-1, 0, 1), strict=True))
    forward = sorted(depths, key=lambda inlet: -depths[inlet])
    directions, free = dict.fromkeys(forward[:1], 0), [1, 0, -1] if not forward else [1, -1]
    for inlet in [*filter(_comes_back, inlets), *sorted(forward[1:], key=depths.__getitem__)]:
        parallel = inlet not in depths or depths[inlet] == depths[forward[0]] > 0
        directions[inlet] = free.pop(0 if parallel else -1)
    return directions


def _junction(node: Node) -> BlockSymbol:
    made, out = BlockSymbol(), -1 if node.flipped else 1
    directions = (_directions_on_the_way_back if node.flipped else _directions)(node.inlets)
    made.picture.add_round("circle", 0, 0, _RADIUS)
    made.pins[node.outlets[0]] = Pin(out * _RADIUS, 0, out)
    if -1 in directions.values():
        made.title(node, -_RADIUS + 2, 7 * out, out)
    else:
        made.title(node, -_RADIUS - 2)
    reach = {-1: min(made.picture.bounds().top - 8, -32), 1: 32}
    for inlet, sign in zip(node.inlets, node.caption.signs.replace("-", "−"), strict=True):
        direction = directions[inlet]
        x, y = (-4.0, 20.0 * direction) if direction else (-_RADIUS - 4, -8.5)
        level = -out * (not direction)
        made.enter(inlet, _RADIUS * level, _RADIUS * direction, level, direction)
        made.write(out * x, y, sign, NAME, -out)
        made.write(out * (x - 10), y, _picked(inlet), SMALL, -out, faint=True)
        if direction:
            side = 1 if _comes_back(inlet) else -1
            if inlet.source and (node.flipped or inlet.source.flipped):
                side = 1 if inlet.source.column > node.column - (not inlet.source.flipped) else -1
            made.pins[inlet] = made.pins[inlet]._replace(side=side, bend=reach[direction])
    return made


def _terminal(node: Node) -> BlockSymbol:
    """An exported port: a socket under its name. Several wires into one port meet at a bar."""
    made, rows = BlockSymbol(), _rows(len(node.inlets))
    if node.role == "end":
        made.enter(node.inlets[0], 0, 0, -1)
        made.write(4, -1, shortened(node.name), NAME, 1)
        return made
    if any(inlet.address.pick for inlet in node.inlets):
        made.picture.add_rectangle("arrow", Bounds(-3, rows[0] - 6, 0, rows[-1] + 6))
        for inlet, y in zip(node.inlets, rows, strict=True):
            made.write(3, y - 6.5, shortened(str(inlet.address._replace(port=""))), SMALL, 1, faint=True)
        made.title(node, rows[0] - 9)
    else:
        made.picture.add_round("socket", 0, 0, 3)
        made.title(node, -4)
    for inlet, y in zip(node.inlets, rows, strict=True):
        _plug(made, inlet, -3, y, -1)
    made.pins[node.name] = Pin(0, rows[0] if rows else 0, 1)
    return made


def frame(node: Node, inside: Picture, pins: Mapping[Inlet | str, Pin]) -> BlockSymbol:
    """An expanded subsystem: a frame round its picture. `pins` are those of its exported ports."""
    made, (left, top, right, bottom) = BlockSymbol(), inside.bounds()
    dx, half_width = -(left + right) / 2, (right - left) / 2 + 10
    made.picture.add_rectangle("frame", Bounds(-half_width, top - 10, half_width, bottom + 10))
    made.picture.paste(inside, dx, 0)
    made.pins = {key: pin._replace(x=pin.x + dx) for key, pin in pins.items()}
    made.title(node, top - 10, -half_width, 1)
    return made
