"""A diagram flattened: its blocks by path, and the wires into every input."""

from collections.abc import Mapping

from ...runtime.checks import Array
from ...runtime.errors import LimitError, WiringError
from .block import Block, input_hint
from .limits import MAX_BLOCKS, MAX_DEPTH
from .ports import Address
from .signal_names import PortName, hidden_labels, qualified_labels
from .wiring import Wire, Wiring


class Netlist:
    """The blocks of a diagram and of all its subsystems.

    Attributes
    ----------
    blocks
        The leaves, sorted by path, so that the order of adding cannot matter.
    drivers
        The wires into each input of a leaf, and into each port of a subsystem.
    externals
        The inputs of the outermost diagram, but for those that a source feeds.
    initial_point
        The values of an operating point to start from, or None to start from the blocks' own initial states.
    outputs
        Every output port, of subsystems too, in the order of adding.
    names
        Every name by which a user may refer to a signal, without a subscript such as ``[0]``.
    hidden
        For each port that hides a signal of the same name, the spelling that reaches that signal.
    """

    def __init__(self, diagram: Wiring, max_depth: float = MAX_DEPTH, max_blocks: float = MAX_BLOCKS) -> None:
        _check_size(diagram, max_depth, max_blocks)
        self.drivers: dict[str, list[Wire]] = {name: [] for name in diagram._outputs}
        self.externals = list(diagram._inputs)
        self.outputs = list(diagram._outputs)
        self.names = {name: Address(name) for name in (*diagram._inputs, *diagram._outputs)}
        self.hidden: dict[str, str] = {}
        self.initial_point: Mapping[tuple[str, str], Array] | None = None
        leaves: dict[str, Block] = {}
        wires = list(diagram._wires)
        pending = list(reversed(diagram._blocks.items()))
        while pending:
            path, block = pending.pop()
            self._declare(path, block)
            if isinstance(block, Wiring):
                prefix = path + "."
                wires += [
                    Wire(wire.source.within(prefix), wire.target.within(prefix)) for wire in block._wires
                ]
                pending += [(prefix + name, inner) for name, inner in reversed(block._blocks.items())]
            else:
                leaves[path] = block
        self.blocks = dict(sorted(leaves.items()))
        self._attach(wires)

    def feed(self, external: str, source: Block) -> None:
        """Drive an input of the outermost diagram by the first output of a `source` block."""
        # The brackets keep the path apart from any name that a user can give a block.
        path = f"inputs[{external!r}]"
        self.blocks[path] = source
        self.drivers[external] = [Wire(Address(f"{path}.{next(iter(source._outputs))}"), Address(external))]
        self.names[path] = self.drivers[external][0].source
        self.externals.remove(external)
        self.outputs.append(external)

    def _declare(self, path: str, block: Block | Wiring) -> None:
        for port in (*block._inputs, *block._outputs):
            self.names[f"{path}.{port}"] = Address(f"{path}.{port}")
            if port in block._inputs or isinstance(block, Wiring):
                self.drivers[f"{path}.{port}"] = []
        self.outputs += [PortName(f"{path}.{port}") for port in block._outputs]
        for label, (port, elements) in (*block._output_labels.items(), *block._input_labels.items()):
            self.names.setdefault(f"{path}.{label}", Address(f"{path}.{port}", elements))
        if block._output_labels or block._input_labels:
            self.names |= {f"{path}.{k}": at.within(f"{path}.") for k, at in qualified_labels(block).items()}
            self.hidden |= {f"{path}.{port}": f"{path}.{to}" for port, to in hidden_labels(block).items()}
        if block._outputs:
            self.names.setdefault(path, Address(f"{path}.{next(iter(block._outputs))}"))

    def _attach(self, wires: list[Wire]) -> None:
        for wire in wires:
            # A replaced block may lack the ports of the one that was wired.
            if wire.source.port not in self.names or wire.target.port not in self.drivers:
                raise WiringError(
                    f"the wire from {wire.source} to {wire.target} ends at a port that no longer exists. "
                    f"Replace a block only with one that has the wired ports."
                )
            self.drivers[wire.target.port].append(wire)
        unwired = [port for port, found in self.drivers.items() if not found]
        if unwired:
            others = f" So are {', '.join(unwired[1:6])}." if len(unwired) > 1 else ""
            raise WiringError(
                f"the input {unwired[0]} is not wired.{others} Connect a signal to it, such as "
                f"blocks.Constant(0), or export it with export_input().{input_hint(self.blocks, unwired[0])}"
            )


def _check_size(diagram: Wiring, max_depth: float, max_blocks: float) -> None:
    """Count the blocks breadth first, so that exponentially many nested copies are refused unexpanded."""
    level, depth, total = {diagram: 1}, 0, 0
    seen = {diagram}
    while level:
        below: dict[Wiring, int] = {}
        for outer, copies in level.items():
            total += copies * len(outer._blocks)
            for block in outer._blocks.values():
                if isinstance(block, Wiring):
                    below[block] = below.get(block, 0) + copies
        level, depth = below, depth + 1
        seen |= level.keys()
        if level and depth >= len(seen):
            raise WiringError(f"{next(iter(level)).name!r} contains itself. Add a copy() of it instead.")
        if level and depth > max_depth:
            raise LimitError(f"subsystems nest more than {max_depth:g} deep. Raise max_depth= to allow it.")
        if total > max_blocks:
            raise LimitError(
                f"the diagram has more than {max_blocks:g} blocks. Raise max_blocks= to allow it."
            )
