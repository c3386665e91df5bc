"""Which blocks of a loop estimate its plant's state. The wiring and the blocks' types decide, never names.

An estimator is a block that declares itself one, or a dynamic block that is wired as an observer is: it reads
the output of another, the plant, and also every input that the loop gives to that plant.
"""

import numpy as np

from .graph import Node

# A plant may be made of several blocks. This many bounds the search in a very large loop.
_LARGEST_PLANT = 100


def number_loops(nodes: list[Node]) -> None:
    """Set each node's `loop` to the number of its strongly connected component."""
    from scipy.sparse import coo_array, csgraph

    place = {node: number for number, node in enumerate(nodes)}
    wires = [(place[source], place[node]) for node in nodes for source in node.sources()]
    rows, columns = np.array(wires, np.int32).reshape(-1, 2).T
    matrix = coo_array((np.ones(len(wires)), (rows, columns)), shape=(len(nodes) + 1,) * 2)
    for node, loop in zip(nodes, csgraph.connected_components(matrix, connection="strong")[1], strict=False):
        node.loop = int(loop)


def _within(node: Node) -> list[Node]:
    """The sources of a node that are on a loop with it."""
    return [source for source in node.sources() if source.loop == node.loop and source is not node]


def compares(node: Node) -> bool:
    """Whether a node subtracts a signal of its loop from a reference."""
    signs = dict(zip(node.inputs, node.caption.signs, strict=False))
    found = {
        (signs.get(inlet.address.port), inlet.source is not None and inlet.source.loop == node.loop)
        for inlet in node.inlets
    }
    return found >= {("+", False), ("-", True)}


def estimation_path(nodes: list[Node]) -> set[Node]:
    """The estimators that close a loop, and the blocks that serve only them: all that is on the way back."""
    path = {
        node
        for node in nodes
        if node.inner is None
        and _within(node)
        and (node.caption.estimator or (node.dynamic and _is_observer(node)))
    }
    estimators = set(path)
    readers: dict[Node, list[Node]] = {node: [] for node in nodes}
    for node in nodes:
        for source in node.sources():
            readers[source].append(node)
    pending = [node for node in nodes if node in path]
    for member in pending:
        for node in (*member.sources(), *readers[member]):
            if node in path or node.role != "block" or node.dynamic or node.inner is not None:
                continue
            feeds = readers[node] and path.issuperset(readers[node])
            # A state-feedback gain is on the way back too, unless it gives the plant's input itself.
            follows = (
                node.caption.passive
                and path.issuperset(node.sources())
                and node.loop == member.loop
                and not any(reader.dynamic and reader not in estimators for reader in readers[node])
            )
            if feeds or follows:
                path.add(node)
                pending.append(node)
    return path


def _is_observer(node: Node) -> bool:
    read = _upstream(node, set())
    for plant in read:
        if plant.dynamic and plant is not node and _could_estimate(node, plant):
            shared = _shared_inputs(plant, node, read)
            if shared and plant in _upstream(node, shared):
                return True
    return False


def _could_estimate(node: Node, plant: Node) -> bool:
    """Whether the sizes fit an observer, where they are known. An actuator and its load do not."""
    states, wanted, width = node.widths.get("x"), plant.widths.get("x"), node.widths.get("y")
    if plant.caption.estimator:
        return False
    return not (states and wanted and width) or (wanted in (states, width) and wanted > 1) or width >= states


def _upstream(node: Node, ends: set[Node]) -> set[Node]:
    """What a node reads from its loop, as far back as dynamics, a comparison with a reference, or `ends`."""
    pending, found = _within(node), set()
    for source in pending:
        if source not in found:
            found.add(source)
            if not (source.dynamic or source in ends or compares(source)):
                pending += _within(source)
    return found


def _shared_inputs(plant: Node, observer: Node, read: set[Node]) -> set[Node]:
    """Those of `read` that drive the plant. Empty if the observer reaches the plant in some other way too."""
    pending, seen, shared = _within(plant), {plant}, set()
    for node in pending:
        if node is observer or len(seen) > _LARGEST_PLANT:
            return set()
        if node not in seen:
            seen.add(node)
            if node in read:
                shared.add(node)
            else:
                pending += _within(node)
    return shared
