"""One level of a diagram, as the nodes and wires that a drawing shows."""

import contextlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from ...runtime.errors import LimitError, WiringError
from .._model.block import Block
from .._model.caption import Caption, caption, has_dynamics, rate
from .._model.netlist import _check_size
from .._model.ports import Address
from .._model.signal_names import element_names
from .._model.wiring import Wiring

# Frames are laid out by recursion, and deeper ones could not be read anyway.
_DEEPEST = 20
_LONGEST_NAMES = 20


@dataclass(eq=False)
class Inlet:
    """Where one wire enters a node: a port, or some elements of it. An unwired input has no `source`."""

    address: Address
    source: "Node | None" = None
    signal: Address = field(default=Address(""))
    returns: bool = False  # whether the wire closes a loop


@dataclass(eq=False)
class Node:
    """A block, an exported port, or the end of an arrow that leads nowhere.

    `outlets` are the outputs in use, and `inner` holds the nodes of an expanded subsystem. `widths` are
    those of the ports that have a fixed one, and `signal_names` those of the ports' elements.
    """

    name: str
    role: Literal["block", "input", "output", "end"]
    kind: str = ""
    caption: Caption = field(default=Caption())
    rate: str = ""
    inputs: Sequence[str] = ()
    outputs: Sequence[str] = ()
    dynamic: bool = False
    widths: Mapping[str, int] = field(default_factory=dict)
    signal_names: dict[str, Mapping[int, str]] = field(default_factory=dict)
    inlets: list[Inlet] = field(default_factory=list)
    outlets: list[str] = field(default_factory=list)
    inner: "list[Node] | None" = None
    loop: int = -1  # shared by the nodes that lie on a common loop
    column: int = 0
    depth: int = 0  # the longest path that leads here
    height: int = 0  # the longest path from here
    flipped: bool = False

    def sources(self) -> "list[Node]":
        """The nodes of this level that are wired to this one. An exported input is fed from outside."""
        inlets = () if self.role == "input" else self.inlets
        return list(dict.fromkeys(inlet.source for inlet in inlets if inlet.source))

    def label(self, address: Address) -> str:
        """A port of this node, or some of its elements, by the block's own names if they are few enough."""
        names = self.signal_names.get(address.port)
        if names:
            with contextlib.suppress(KeyError, WiringError):
                text = ", ".join(names[i] for i in address.elements(self.widths[address.port]))
                if len(text) <= _LONGEST_NAMES or ", " not in text:
                    return text
        return str(address)


def graph(diagram: Wiring, expand: bool, max_blocks: float) -> list[Node]:
    """The nodes of a diagram, which need not be finished."""
    if expand:
        _check_size(diagram, float("inf"), max_blocks)
    if len(diagram._blocks) > max_blocks:
        raise LimitError(
            f"{diagram.name!r} has {len(diagram._blocks)} blocks, too many for one drawing. Group them "
            f"into subsystems, or raise max_blocks= from {max_blocks:g}."
        )
    return _level(diagram, expand, (), (), 0)


def _level(
    diagram: Wiring, expand: bool, entering: Collection[str], leaving: Collection[str], depth: int
) -> list[Node]:
    """`entering` and `leaving` are ports that outer wires use. Some may be inner ones, not exported."""
    if depth > _DEEPEST:
        raise LimitError(f"subsystems nest more than {_DEEPEST} deep. Draw them with expand=False.")
    blocks = {name: _node(name, block) for name, block in diagram._blocks.items()}
    ports = {name: Node(name, "input", outputs=[name]) for name in (*diagram._inputs, *entering)}
    ports |= {name: Node(name, "output", inputs=[name]) for name in (*diagram._outputs, *leaving)}

    def end(address: Address) -> tuple[Node, Address]:
        if "." not in address.port:
            return ports[address.port], address
        name, _, port = address.port.partition(".")
        return blocks[name], Address(port, address.pick)

    wires = [(end(source), end(target)) for source, target in diagram._wires]
    for name, port in ports.items():
        if "." in name:
            outer, inner = (port, Address(name)), end(Address(name))
            wires.append((outer, inner) if port.role == "input" else (inner, outer))
    for (start, signal), (node, address) in wires:
        node.inlets.append(Inlet(address, start, signal))
        if signal.port not in start.outlets:
            start.outlets.append(signal.port)
    nodes = [*ports.values(), *blocks.values()]
    for node in nodes:
        _complete(node)
    for name, block in diagram._blocks.items():
        if expand and isinstance(block, Wiring):
            node = blocks[name]
            used = [inlet.address.port for inlet in node.inlets]
            node.inner = _level(block, expand, used, node.outlets, depth + 1)
    return nodes


def _node(name: str, block: Block | Wiring) -> Node:
    node = Node(name, "block", type(block).__name__, caption(block), rate(block))
    node.inputs, node.outputs, node.dynamic = list(block._inputs), list(block._outputs), has_dynamics(block)
    node.widths = {port: w for port, w in {**block._inputs, **block._outputs}.items() if isinstance(w, int)}
    for port in node.widths:
        # python-control calls a signal that the user did not name y[0], y[1], ...
        named = {i: text for i, text in element_names(block, port).items() if text != f"{port}[{i}]"}
        node.signal_names[port] = named
    return node


def _complete(node: Node) -> None:
    """Add the inputs that have no wire, and put the ports in the block's own order."""
    wired = {inlet.address.port for inlet in node.inlets}
    node.inlets += [Inlet(Address(port)) for port in node.inputs if port not in wired]
    place = {port: number for number, port in enumerate((*node.inputs, *node.outputs))}
    node.inlets.sort(
        key=lambda inlet: (place.get(inlet.address.port, len(place)), inlet.address.least_width())
    )
    node.outlets = sorted(node.outlets or node.outputs[:1], key=lambda port: place.get(port, len(place)))
