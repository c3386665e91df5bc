"""Sugiyama's first two steps: cycle removal by depth-first search, and longest-path layering."""

import re

from .._model.ports import Address
from .graph import Inlet, Node

_SENSOR = re.compile("sens|meas|feedback|tacho|encoder|gyro|filter|observer|estimator", re.IGNORECASE)
_PLANT = re.compile("plant|process", re.IGNORECASE)

Link = tuple[Node, Inlet]
Neighbours = dict[Node, list[Node]]


def assign_columns(nodes: list[Node], framed: bool) -> list[Node]:
    """The nodes with their columns, and with an arrow out of each block where the forward path ends.

    In a frame, wires go on from the exported ports to its edge, so those have columns to themselves.
    """
    order = _break_loops(nodes)
    before, after = _neighbours(order)
    _flip_return_paths(order, before, after)
    readers = _readers(order)
    for node in list(order):
        ends = all(successor.flipped for successor in after[node])
        ends &= not (readers[node] and node.caption.passive)
        if ends and node.role == "block" and node.outlets and not node.flipped:
            signal = Address(node.outlets[0])
            order.append(Node(signal.port, "end", inlets=[Inlet(signal, node, signal)]))
    forward = [node for node in order if not node.flipped]
    first = int(any(node.role == "input" for node in nodes))
    _spread(forward, first)
    last = max((node.column for node in forward if node.role != "output"), default=0) + 1
    for node in forward:
        if node.role == "input" or (node.role == "output" and framed):
            node.column = 0 if node.role == "input" else last
    _place_return_paths(order, before, after, first)
    return nodes + order[len(nodes) :]


def _readers(nodes: list[Node]) -> dict[Node, list[Link]]:
    readers: dict[Node, list[Link]] = {node: [] for node in nodes}
    for node in nodes:
        for inlet in node.inlets:
            if inlet.source in readers:
                readers[inlet.source].append((node, inlet))
    return readers


def _neighbours(nodes: list[Node]) -> tuple[Neighbours, Neighbours]:
    """Each node's predecessors and successors, along wires that close no loop."""
    before: Neighbours = {node: [] for node in nodes}
    after: Neighbours = {node: [] for node in nodes}
    for source, readers in _readers(nodes).items():
        for node in dict.fromkeys(node for node, inlet in readers if not inlet.returns):
            before[node].append(source)
            after[source].append(node)
    return before, after


def _break_loops(nodes: list[Node]) -> list[Node]:
    """Mark the wires that lead back. Returns the nodes in the order of flow.

    A loop reads best from its reference, through its comparison, to its plant. Where that leaves a choice,
    the order in which the user added the blocks decides.
    """
    readers, place = _readers(nodes), {node: number for number, node in enumerate(nodes)}

    def lateness(node: Node) -> tuple[bool, ...]:
        compared = any("-" in reader.caption.signs for reader, _ in readers[node])
        fed = any(inlet.source in readers for inlet in node.inlets)
        return fed, not (fed or compared), "-" not in node.caption.signs, bool(_PLANT.search(node.name))

    def awkwardness(closing: list[Link]) -> int:
        return sum(2 + (place[inlet.source or node] < place[node]) for node, inlet in closing)

    trials = []
    for sense in (1, -1):
        for links in readers.values():
            links.sort(key=lambda link: ("-" not in link[0].caption.signs, sense * place[link[0]]))
        trials.append(_depth_first(sorted(nodes, key=lateness), readers))
    order, closing = min(trials, key=lambda trial: awkwardness(trial[1]))
    for _, inlet in closing:
        inlet.returns = True
    return order


def _depth_first(roots: list[Node], readers: dict[Node, list[Link]]) -> tuple[list[Node], list[Link]]:
    """The nodes in an order of flow, and the wires that run against it."""
    finished: dict[Node, bool] = {}
    order: list[Node] = []
    closing: list[Link] = []
    for root in roots:
        trail = [] if root in finished else [(root, iter(readers[root]))]
        while trail:
            node, remaining = trail[-1]
            finished[node] = False
            for reader, inlet in remaining:
                if reader not in finished:
                    trail.append((reader, iter(readers[reader])))
                    break
                if not finished[reader]:
                    closing.append((reader, inlet))
            else:
                finished[node] = True
                order.append(trail.pop()[0])
    return order[::-1], closing


def _flip_return_paths(order: list[Node], before: Neighbours, after: Neighbours) -> None:
    """Turn round the blocks that only carry a measurement back."""
    readers = _readers(order)
    measures: dict[Node, bool] = {}
    for node in order:
        simple = len(node.inlets) == len(before[node]) == 1 and node.role == "block" and node.inner is None
        if simple and node.caption.shape != "sum" and not _PLANT.search(node.name):
            (source,) = before[node]
            sensed = source.role == "block" and not source.caption.passive and source.caption.shape != "sum"
            passive = node.caption.passive and (sensed or measures.get(source))
            measures[node] = bool(passive or _PLANT.search(source.name) or _SENSOR.search(node.name))
    for node in reversed(order):
        if measures.get(node) and readers[node] and all(successor.flipped for successor in after[node]):
            node.flipped = True


def _spread(forward: list[Node], first: int) -> None:
    before, after = _neighbours(forward)
    movable: set[Node] = set()
    for node in forward:
        node.depth = max((source.depth + 1 for source in before[node]), default=0)
        node.column = max((s.column + 1 for s in before[node]), default=0 if node.role == "input" else first)
        if node.role == "block" and all(s in movable and len(after[s]) == 1 for s in before[node]):
            movable.add(node)
    for node in reversed(forward):
        node.height = max((successor.height + 1 for successor in after[node]), default=0)
        # A disturbance, and what only it feeds, stands next to where it enters.
        if node in movable and after[node]:
            node.column = min(successor.column for successor in after[node]) - 1


def _place_return_paths(order: list[Node], before: Neighbours, after: Neighbours, first: int) -> None:
    """Centre each chain of flipped blocks under its loop."""
    readers = _readers(order)
    flipped = [node for node in order if node.flipped]
    goal: dict[Node, int] = {}
    for node in reversed(flipped):
        node.height = max((successor.height + 1 for successor in after[node]), default=0)
        goal[node] = max(goal.get(reader, reader.column) for reader, _ in readers[node])
    for node in flipped:
        (source,) = before[node]
        middle = (source.column + goal[node] + node.height + 1) // 2
        node.column = max(first, source.column - 1 if source.flipped else min(source.column, middle))
