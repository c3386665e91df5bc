"""Sugiyama's layered layout: assign columns, make symbols, assign rows, route the wires, and wrap."""

from typing import Any

from ...runtime import checks
from .._model.wiring import Wiring
from .edge_routing import route
from .graph import Inlet, Node, graph
from .grid import Grid
from .layering import assign_columns
from .picture import Picture
from .placement import assign_rows
from .symbols import BlockSymbol, Pin, frame, symbol
from .wrapping import wrap

_LANES_PER_BLOCK = 60


def picture_of(diagram: Wiring, expand: Any, max_blocks: Any) -> Picture:
    """See `Diagram.draw`."""
    max_blocks = checks.positive(max_blocks, "draw: max_blocks", infinite=True)
    nodes = graph(diagram, checks.flag(expand, "draw: expand"), max_blocks)
    return _arrange(nodes, "", _LANES_PER_BLOCK * max_blocks)[0]


def _arrange(nodes: list[Node], prefix: str, max_lanes: float) -> tuple[Picture, dict[Inlet | str, Pin]]:
    """The picture of one level, and the pins where wires from outside meet its exported ports."""
    symbols = {
        node: symbol(node) if node.inner is None else _expanded(node, prefix, max_lanes)
        for node in assign_columns(nodes, framed=bool(prefix))
    }
    grid, picture = Grid(symbols, max_lanes), Picture()
    assign_rows(grid)
    centres, gaps = route(grid, picture, prefix)
    pins: dict[Inlet | str, Pin] = {}
    for node, made in symbols.items():
        x, y = centres[node.column], grid.items[node].y
        picture.paste(made.picture, x, y)
        keys: list[Inlet | str] = [*node.inlets] if node.role == "input" else []
        keys += [node.name] if node.role == "output" else []
        pins |= {key: made.pins[key]._replace(x=made.pins[key].x + x, y=made.pins[key].y + y) for key in keys}
    picture, move = wrap(picture, gaps)
    return picture, {key: Pin(*move((pin.x, pin.y)), pin.side) for key, pin in pins.items()}


def _expanded(node: Node, prefix: str, max_lanes: float) -> BlockSymbol:
    assert node.inner is not None
    for port in node.inner:
        if port.role == "input":
            port.inlets = [inlet for inlet in node.inlets if inlet.address.port == port.name]
    return frame(node, *_arrange(node.inner, f"{prefix}{node.name}.", max_lanes))
