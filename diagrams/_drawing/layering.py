"""Sugiyama's first two steps: cycle removal by depth-first search, and longest-path layering.

Blocks that only carry a measurement or an estimate back are flipped, and placed from right to left.
"""

from .._model.ports import Address
from .graph import Inlet, Node
from .roles import compares, estimation_path, number_loops

Link = tuple[Node, Inlet]
Neighbours = dict[Node, list[Node]]


def _orient(nodes: list[Node]) -> list[Node]:
    """Mark the wires that close loops, and flip the blocks on the way back. Returns the order of flow."""
    number_loops(nodes)
    for node in estimation_path(nodes):
        node.flipped = True
    for source, links in _readers(nodes).items():
        for node, inlet in links:
            inlet.returns = source.flipped and not node.flipped
    order = _break_loops([node for node in nodes if not node.flipped])
    order += _break_loops([node for node in nodes if node.flipped])
    _flip_measurements(order)
    return order


def reading_order(nodes: list[Node]) -> list[Node]:
    """The forward path from left to right, and then the way back in the order of flow."""
    order = _orient(nodes)
    _spread([node for node in order if not node.flipped], 0)
    return sorted(order, key=lambda node: (node.flipped, node.column))


def assign_columns(nodes: list[Node], framed: bool) -> list[Node]:
    """The nodes with their columns, and with an arrow out of each block where the forward path ends.

    In a frame, wires go on from the exported ports to its edge, so those have columns to themselves.
    """
    order = _orient(nodes)
    after, readers = _neighbours(order)[1], _readers(order)
    for node in list(order):
        if node.role == "block" and node.outlets and _is_output(node, after[node], bool(readers[node])):
            signal = Address(node.outlets[0])
            order.append(Node(node.label(signal), "end", inlets=[Inlet(signal, node, signal)]))
    forward = [node for node in order if not node.flipped]
    first = int(any(node.role == "input" for node in nodes))
    _spread(forward, first)
    _place_return_paths(order, first)
    last = max((node.column for node in order if node.role != "output"), default=0) + 1
    for node in forward:
        if node.role == "input" or (node.role == "output" and framed):
            node.column = 0 if node.role == "input" else last
    return nodes + order[len(nodes) :]


def _is_output(node: Node, successors: list[Node], is_read: bool) -> bool:
    if node.flipped or (is_read and node.caption.passive):
        return False
    return all(other.flipped or (node.dynamic and _is_monitor(other)) for other in successors)


def _is_monitor(node: Node) -> bool:
    """Whether a block outside the loop reads an estimate, as one that finds the estimator's error does."""
    return any(source.flipped and source.dynamic and source.loop != node.loop for source in node.sources())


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
        # A loop with no source starts at its controller: a static block, or a clocked one.
        controls = (node.dynamic, node.dynamic and not node.rate) if fed else ()
        return fed, not (fed or compared), "-" not in node.caption.signs, *controls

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


def _flip_measurements(order: list[Node]) -> None:
    """Turn round the blocks that come after the plant, and whose outputs only go back."""
    before, after = _neighbours(order)
    readers = _readers(order)
    # The plant that each node is, or whose output it passes on.
    plants: dict[Node, Node] = {}
    measures: set[Node] = set()
    exported = {source for node in order if node.role == "output" for source in node.sources()}
    for node in order:
        sources = [source for source in before[node] if source.loop == node.loop]
        plant = plants[sources[0]] if sources and all(source in plants for source in sources) else None
        if plant and node.dynamic:
            # A second dynamic block may be more of the plant, unless the diagram's output is behind us, or
            # it is a digital filter after a continuous plant.
            plant = plant if plant in exported or (node.rate and not plant.rate) else None
        if plant and not compares(node):
            plants[node] = node if node in exported else plant
            # A sum that adds a disturbance or a parallel branch gives the output, and so stays in front.
            joins = node.caption.signs and any(source.dynamic for source in sources)
            whole = all(inlet.source in sources and not inlet.returns for inlet in node.inlets)
            if whole and node.role == "block" and node.inner is None and not joins:
                measures.add(node)
        elif node.dynamic or node in exported:
            plants[node] = node
    for node in reversed(order):
        if node in measures and readers[node] and all(successor.flipped for successor in after[node]):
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


def _goals(flipped: list[Node], readers: dict[Node, list[Link]], first: int) -> dict[Node, int]:
    """For each flipped block, the leftmost column that the end of its chain may take."""
    goals: dict[Node, int] = {}
    for node in reversed(flipped):
        ends = [reader for reader, _ in readers[node] if reader.loop == node.loop or reader.flipped]
        # A wire enters a sum from below, so it comes from the right of that sum.
        columns = [end.column + bool(end.caption.signs) for end in ends if not end.flipped]
        goals[node] = max([first, *columns, *(goals[end] for end in ends if end in goals)])
    return goals


def _place_return_paths(order: list[Node], first: int) -> None:
    """Centre each chain of flipped blocks under its loop, which is widened if the chain is longer."""
    before, after = _neighbours(order)
    readers = _readers(order)
    flipped = [node for node in order if node.flipped]
    origins = {node: [source for source in before[node] if not source.flipped] for node in flipped}
    # The blocks of a chain that must fit under the loop. Those before an estimator may stand to its right.
    lengths: dict[Node, int] = {}
    estimating: set[Node] = set()
    for node in reversed(flipped):
        node.height = max((successor.height + 1 for successor in after[node]), default=0)
        ahead = [lengths[successor] for successor in after[node] if successor in estimating]
        lengths[node] = max(ahead, default=node.height)
        estimating |= {node} if ahead or node.dynamic else set()
    goals = _goals(flipped, readers, first)
    for node in flipped:
        plants = [source.column for source in origins[node] if source.dynamic or node not in estimating]
        if plants and goals[node] <= max(plants) < goals[node] + lengths[node]:
            for other in order:
                if other.column >= max(plants) and not other.flipped:
                    other.column += goals[node] + lengths[node] - max(plants)
            goals = _goals(flipped, readers, first)
    fed: set[Node] = set()
    for node in flipped:
        previous = [source.column - 1 for source in before[node] if source in fed]
        if origins[node] or previous:
            fed.add(node)
            start, least = max((s.column for s in origins[node]), default=0), goals[node] + node.height
            node.column = max(first, min(previous, default=max(least, min(start, (start + least) // 2))))
    # Measurement noise, and what only it feeds, stands next to where it enters.
    for node in reversed(flipped):
        if node not in fed:
            node.column = max((successor.column + 1 for successor in after[node]), default=first)
    # An output arrow reaches past the point where its signal turns back.
    for node in order:
        if node.role in ("end", "output") and before[node]:
            turns = (other.column + 1 for source in before[node] for other in after[source] if other.flipped)
            node.column = max([node.column, *turns])
