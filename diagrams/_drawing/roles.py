"""Which blocks of a loop estimate its plant's state. The wiring and the blocks' types decide, never names.

An estimator is a block that declares itself one, or a dynamic block that is wired as an observer is: it reads
the output of another, the plant, and also every input that the loop gives to that plant.
"""

import numpy as np

from .graph import Node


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
    for plant in _upstream(node, set()):
        if plant.dynamic and plant is not node and _could_estimate(node, plant):
            inputs = [_chain(source) - {plant, node} for source in _within(plant)]
            read = _upstream(node, set().union(*inputs))
            if plant in read and any(inputs) and all(read & chain for chain in inputs if chain):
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


def _chain(node: Node) -> set[Node]:
    """A node, and those before it that pass on the same signal: back to dynamics, or to a merge."""
    found = {node}
    while not node.dynamic and len(sources := _within(node)) == 1 and sources[0] not in found:
        found.add(node := sources[0])
    return found
