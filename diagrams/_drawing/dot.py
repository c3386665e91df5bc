"""A diagram in Graphviz's DOT language.

Graphviz keeps room for an edge's ``label``, but none for labels at its ends. So signals are named in the
middle of their wires. Only the signs of a feedback sum stand at an end, beside the arrowhead.
"""

import itertools
import math
from collections.abc import Iterator

from ...runtime import checks
from .._model.caption import printable, quotient
from .._model.limits import MAX_BLOCKS
from .._model.wiring import Wiring
from .graph import Inlet, Node, graph
from .layering import reading_order

_SHAPES = {
    "box": "shape=box",
    "subsystem": "shape=box, peripheries=2",
    "gain": "shape=box",
    "sum": "shape=circle, margin=0.02",
}
_STYLE = [
    "rankdir=LR;",
    'graph [fontname="Helvetica", nodesep=0.4];',
    'node [fontname="Helvetica", fontsize=11];',
    'edge [fontname="Helvetica", fontsize=10, arrowsize=0.7, labelfontsize=14, labeldistance=1.7];',
]
_MOST_COLUMNS = 12


def dot_of(diagram: Wiring, expand: bool) -> str:
    """See `Diagram.to_dot`. Nodes are numbered, so a user's text appears only in labels."""
    nodes = graph(diagram, checks.flag(expand, "to_dot: expand"), MAX_BLOCKS)
    statements, edges = _level(nodes, itertools.count(), {})
    lines = [f"label={_quoted(diagram.name)};", *_STYLE, *statements, *edges]
    return "digraph {\n" + "".join(f"  {line}\n" for line in lines) + "}\n"


def _quoted(*lines: str) -> str:
    # Graphviz reads entities such as &lt; even in a plain string.
    escapes = str.maketrans({"\\": "\\\\", '"': '\\"', "&": "&amp;"})
    return '"' + "\\n".join(printable(line).translate(escapes) for line in lines if line) + '"'


def _level(nodes: list[Node], numbers: Iterator[int], names: dict[Node, str]) -> tuple[list[str], list[str]]:
    statements: list[str] = []
    edges: list[str] = []
    # Graphviz breaks loops by a depth-first search in the order of the text, so the forward path goes first.
    nodes = reading_order(nodes)
    width = _row_width(nodes)
    rows = {node: place // width for place, node in enumerate(nodes)}
    for node in nodes:
        name = names[node] = f"n{next(numbers)}"
        if node.inner is not None:
            inside, inner_edges = _level(node.inner, numbers, names)
            inside.insert(0, f"label={_quoted(node.name)};")
            statements += [f"subgraph cluster_{name} {{", *(f"  {line}" for line in inside), "}"]
            edges += inner_edges
        else:
            group = f", group=row{rows[node]}" if width < len(nodes) else ""
            statements.append(f"{name} [{_face(node)}{group}];")

    def end(node: Node, port: str) -> str:
        inner = (n for n in node.inner or () if n.role != "block" and n.name == port)
        return names[next(inner, node)]

    for node in nodes:
        for inlet in node.inlets:
            if source := inlet.source:
                options = _labels(source, node, inlet)
                if rows[source] != rows[node]:
                    options.append("constraint=false")  # so each row starts at the left again
                elif not (inlet.returns or node.flipped):
                    options.append("weight=8")  # which keeps the forward path straight
                wire = f"{end(source, inlet.signal.port)} -> {end(node, inlet.address.port)}"
                edges.append(f"{wire} [{', '.join(options)}];" if options else f"{wire};")
    return statements, edges


def _face(node: Node) -> str:
    face = node.caption
    lines = [node.kind if face.icon else "", quotient(face.fraction or ()), *face.lines, node.rate]
    shape = _SHAPES[face.shape] if node.role == "block" else "shape=plaintext"
    return f"{shape}, label={_quoted(node.name, *([] if face.signs else lines))}"


def _row_width(nodes: list[Node]) -> int:
    """The number of columns in a row. Only a plain chain is wrapped: Graphviz would tangle anything else."""
    count = len(nodes)
    plain = all(a in b.sources() and not (a.inner or b.inner) for a, b in itertools.pairwise(nodes))
    if count <= _MOST_COLUMNS or not plain:
        return count
    return math.ceil(count / math.ceil(count / max(_MOST_COLUMNS - 2, math.sqrt(2 * count))))


def _labels(source: Node, node: Node, inlet: Inlet) -> list[str]:
    """The names of a wire's ends, but for a lone ``y`` or ``u``, and its sign if it enters a sum."""
    sign = dict(zip(node.inputs, node.caption.signs.replace("-", "−"), strict=False)).get(inlet.address.port)
    tail = source.label(inlet.signal) if source.role == "block" or inlet.signal.pick else "y"
    head = node.label(inlet.address) if (node.role == "block" and not sign) or inlet.address.pick else "u"
    text = " → ".join(dict.fromkeys([tail] * (tail != "y") + [head] * (head != "u")))
    labels = []
    # Signs beside the arrowheads stay apart only if the wires arrive from different sides.
    sides = {bool(i.returns and i.source and i.source.loop == node.loop) for i in node.inlets}
    if sign and len(sides) == len(node.inlets):
        labels.append(f'headlabel="{sign}", labelangle=-38')
    elif sign:
        text = f"{text} ({sign})".lstrip()
    if text:
        labels.append(f"label={_quoted(f' {text} ')}")
    return labels
