"""A diagram in Graphviz's DOT language."""

import itertools
from collections.abc import Iterator

from ...runtime import checks
from .._model.caption import printable, quotient
from .._model.limits import MAX_BLOCKS
from .._model.wiring import Wiring
from .graph import Inlet, Node, graph

_SHAPES = {
    "box": "shape=box",
    "subsystem": "shape=box, peripheries=2",
    "gain": "shape=box",
    "sum": "shape=circle",
}


def dot_of(diagram: Wiring, expand: bool) -> str:
    """See `Diagram.to_dot`. Nodes are numbered, so a user's text appears only in labels."""
    nodes = graph(diagram, checks.flag(expand, "to_dot: expand"), MAX_BLOCKS)
    head = [f"label={_quoted(diagram.name)};", "rankdir=LR;"]
    statements, edges = _level(nodes, itertools.count(), {})
    return "digraph {\n" + "".join(f"  {line}\n" for line in head + statements + edges) + "}\n"


def _quoted(*lines: str) -> str:
    # Graphviz reads entities such as &lt; even in a plain string.
    escapes = str.maketrans({"\\": "\\\\", '"': '\\"', "&": "&amp;"})
    return '"' + "\\n".join(printable(line).translate(escapes) for line in lines if line) + '"'


def _level(nodes: list[Node], numbers: Iterator[int], names: dict[Node, str]) -> tuple[list[str], list[str]]:
    statements: list[str] = []
    edges: list[str] = []
    for node in nodes:
        name = names[node] = f"n{next(numbers)}"
        if node.inner is not None:
            inside, inner_edges = _level(node.inner, numbers, names)
            inside.insert(0, f"label={_quoted(node.name)};")
            statements += [f"subgraph cluster_{name} {{", *(f"  {line}" for line in inside), "}"]
            edges += inner_edges
        else:
            face = node.caption
            fraction = quotient(face.fraction or ())
            shape = _SHAPES[face.shape] if node.role == "block" else "shape=plaintext"
            label = _quoted(node.name, node.kind if face.icon else "", fraction, *face.lines, node.rate)
            statements.append(f"{name} [{shape}, label={label}];")

    def end(node: Node, port: str) -> str:
        inner = (n for n in node.inner or () if n.role != "block" and n.name == port)
        return names[next(inner, node)]

    for node in nodes:
        for inlet in node.inlets:
            if inlet.source:
                tail, head = end(inlet.source, inlet.signal.port), end(node, inlet.address.port)
                edges.append(f"{tail} -> {head} [{_ports(node, inlet)}];")
    return statements, edges


def _ports(node: Node, inlet: Inlet) -> str:
    signs = dict(zip(node.inputs, node.caption.signs, strict=False))
    head = inlet.address._replace(port=signs.get(inlet.address.port, inlet.address.port))
    return f"taillabel={_quoted(str(inlet.signal))}, headlabel={_quoted(str(head))}"
