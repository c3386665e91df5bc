"""A diagram as text: its blocks, wires, rates and order of evaluation, and what is still missing.

It makes no plan, because a plan needs a finished diagram, and calls users' functions to find their widths.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from ...runtime.errors import SafeflowError
from ...runtime.signatures import Recipe
from .._model.block import Block
from .._model.caption import caption, printable, rate, stated_feedthrough
from .._model.equations import AnyRule, Linear
from .._model.netlist import Netlist
from .._model.wiring import Wire, Wiring
from .._planning.calls import Call
from .._planning.execution_order import in_order

_MOST_BLOCKS = 20_000
_WIDEST_NAME = 32


class _Draft(Netlist):
    """A netlist of a diagram that may be unfinished: it collects the faults in place of raising them."""

    def _attach(self, wires: list[Wire]) -> None:
        self.wires = wires
        self.faults: list[str] = []
        for wire in wires:
            if wire.source.port in self.names and wire.target.port in self.drivers:
                self.drivers[wire.target.port].append(wire)
            else:
                self.faults.append(f"the wire from {wire.source} to {wire.target} ends at no port")
        for port, found in self.drivers.items():
            self.faults += [f"{part} is not wired" for part in self._unwired(port, found)]

    def _unwired(self, port: str, wires: list[Wire]) -> list[str]:
        path, _, name = port.rpartition(".")
        width = self.blocks[path]._inputs[name] if path in self.blocks else None
        if not wires or not isinstance(width, int):
            return [] if wires else [port]
        try:
            wired = {element for wire in wires for element in wire.target.elements(width)}
        except SafeflowError as error:
            self.faults.append(str(error))
            return []
        return [f"{port}[{element}]" for element in range(width) if element not in wired]


def listing(diagram: Wiring) -> str:
    """The text of ``print(diagram)``."""
    try:
        netlist = _Draft(diagram, max_blocks=_MOST_BLOCKS)
    except SafeflowError as error:
        reason = str(error).partition(" Raise ")[0]
        return f"{diagram!r}\nNot listed: {printable(reason)}"
    blocks = list(_walk(diagram, ""))
    rates: dict[str, list[str]] = {}
    for path, block in sorted(netlist.blocks.items(), key=lambda b: b[1]._clock.period if b[1]._clock else 0):
        rates.setdefault(rate(block) or "no clock", []).append(path)
    exported = {"inputs": diagram._inputs, "outputs": diagram._outputs}
    sections = {
        "Blocks": _table((path, _describe(block)) for path, block in blocks),
        "Exported": _table((side, ", ".join(ports)) for side, ports in exported.items() if ports),
        "Wires": _table(((str(wire.source), str(wire.target)) for wire in netlist.wires), " -> "),
        "Rates": _table((name, ", ".join(paths)) for name, paths in rates.items()),
        "Order of evaluation": _table((f"{n}.", step) for n, step in enumerate(_order(netlist), 1)),
        "Missing": [printable(fault) for fault in netlist.faults],
    }
    lines = [f"Diagram {diagram.name!r}" + ("" if blocks else ", with no blocks")]
    for title, rows in sections.items():
        lines += [title, *(f"  {row}" for row in rows)] if rows else []
    return "\n".join(lines)


def _walk(diagram: Wiring, prefix: str) -> Iterator[tuple[str, Block | Wiring]]:
    for name, block in diagram._blocks.items():
        yield prefix + name, block
        if isinstance(block, Wiring):
            yield from _walk(block, f"{prefix}{name}.")


def _describe(block: Block | Wiring) -> str:
    if isinstance(block, Wiring):
        return f"subsystem {block.name!r}"
    # Use the base class's repr, so that printing a diagram runs no user code.
    return caption(block).summary or Recipe.__repr__(block)


def _table(rows: Iterable[tuple[str, str]], gap: str = "  ") -> list[str]:
    cells = [(printable(left), printable(right)) for left, right in rows]
    width = min(_WIDEST_NAME, max((len(left) for left, _ in cells), default=0))
    return [left.ljust(width) + gap + right for left, right in cells]


def _order(netlist: _Draft) -> list[str]:
    """The outputs in data-flow order, by the scheduler's own sort. A loop is one step."""
    numbers: dict[str, int] = {}
    calls = []
    for path, block in netlist.blocks.items():
        for port, reads in _direct_reads(block).items():
            sources = [source for read in reads for source in _origins(netlist, f"{path}.{read}")]
            own, *needs = (numbers.setdefault(name, len(numbers)) for name in (f"{path}.{port}", *sources))
            calls.append(Call(path, port, [own], needs, needs))
    steps: list[tuple[str | None, list[str]]] = []
    for call in in_order(calls):
        members = call.members or [call]
        shown = [f"{c.owner}.{c.role}" for c in members if c.role in netlist.blocks[c.owner]._outputs]
        if steps and not call.members and steps[-1][0] == call.owner:
            steps[-1][1].extend(shown)
        elif shown:
            steps.append((None if call.members else call.owner, shown))
    return [("" if owner else "together, as a loop: ") + ", ".join(ports) for owner, ports in steps]


def _origins(netlist: _Draft, port: str) -> list[str]:
    """The outputs that a port carries, through the borders of subsystems."""
    reached = [port]
    for name in reached:
        sources = dict.fromkeys(wire.source.port for wire in netlist.drivers.get(name, ()))
        reached += [source for source in sources if source not in reached]
    return [name for name in reached if name not in netlist.drivers]


def _direct_reads(block: Block) -> Mapping[str, Sequence[str]]:
    """For each output and each hidden signal, the signals of the block that it needs at the same instant."""
    declared = stated_feedthrough(block)
    if block._clock and block._clock.left_limit:
        declared = False
    if declared is None:
        ports = {**block._inputs, **block._outputs}
        try:
            equations = block._equations({p: w if isinstance(w, int) else 1 for p, w in ports.items()})
        except Exception:
            declared = True  # the block needs its true widths, or has a fault that a run will report
        else:
            if equations.close:
                equations.close()
            reads: dict[str, Sequence[str]] = dict.fromkeys(block._outputs, ())
            for output in equations.outputs:
                own = [output.ports] if isinstance(output.ports, str) else output.ports
                reads |= dict.fromkeys(own, tuple(name for name in _reads(output.rule) if name not in own))
            return reads
    if isinstance(declared, Mapping):
        return {port: declared.get(port, ()) for port in block._outputs}
    return dict.fromkeys(block._outputs, tuple(block._inputs) if declared else ())


def _reads(rule: AnyRule) -> list[str]:
    if isinstance(rule, Linear):
        return [name for name, gain in rule.ports.items() if np.any(getattr(gain, "nnz", gain))]
    return [name for name in rule.reads if isinstance(name, str)]
