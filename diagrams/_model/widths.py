"""The width of every port, inferred by constraint propagation along the wires, in both directions."""

from collections import deque
from collections.abc import Mapping

from ...runtime.errors import ArgumentError, WiringError
from .netlist import Netlist
from .wiring import Wire, width_error


def infer_widths(netlist: Netlist, given: Mapping[str, int]) -> dict[str, int]:
    """Widths by full port name. `given` are those of external inputs. A width that nothing fixes is 1."""
    solver = _Inference(netlist)
    solver.spread()
    for port, width in given.items():
        if solver.widths.setdefault(port, width) != width:
            raise WiringError(f"the input {port} has width {solver.widths[port]}, but its value has {width}.")
        solver.fresh.append(port)
        solver.spread()
    # Guess the widths that are still unknown. Ports wired element by element go first, since their subscripts
    # give a lower bound. An output whose width its block computes from its inputs goes last.
    piecewise = [port for port, wires in netlist.drivers.items() if wires[0].target.pick]
    for port in (*piecewise, *netlist.drivers, *netlist.externals, *netlist.outputs):
        if port not in solver.widths and port not in solver.derived and not solver.awaits_derived(port):
            solver.guess(port)
    for port in (*netlist.drivers, *netlist.externals, *netlist.outputs):
        if port not in solver.widths:
            solver.guess(port)
    return solver.widths


class _Inference:
    def __init__(self, netlist: Netlist) -> None:
        self.netlist = netlist
        self.widths: dict[str, int] = {}
        self.origins: dict[str, str] = {}  # for each port, the port whose width it took
        self.fresh: deque[str] = deque()
        self.alike: dict[str, list[str]] = {}
        self.derived: set[str] = set()
        self.wires: dict[str, list[Wire]] = {}
        self.waiting: set[str] | None = None
        for path, block in netlist.blocks.items():
            groups: dict[str, list[str]] = {}
            for port, width in (*block._inputs.items(), *block._outputs.items()):
                name = f"{path}.{port}"
                if isinstance(width, int):
                    self.settle(name, width)
                elif width is None:
                    self.derived.add(name)
                else:
                    self.alike[name] = groups.setdefault(width, [])
                    self.alike[name].append(name)
        for wires in netlist.drivers.values():
            for wire in wires:
                self.wires.setdefault(wire.source.port, []).append(wire)
                self.wires.setdefault(wire.target.port, []).append(wire)
                if wire.source.pick or wire.target.pick:
                    self.follow(wire)
        for path, block in netlist.blocks.items():
            if not block._inputs:
                self.derive(path)

    def settle(self, port: str, width: int, neighbour: str = "") -> None:
        # A block's ports of equal width are set together, so any conflict is reported on a wire.
        for name in self.alike.get(port, [port]):
            self.widths[name], self.origins[name] = width, self.origins.get(neighbour, port)
            self.fresh.append(name)

    def guess(self, port: str) -> None:
        ends = [end for wire in self.wires.get(port, []) for end in wire if end.port == port]
        self.settle(port, max((end.least_width() for end in ends), default=1))
        self.spread()

    def awaits_derived(self, port: str) -> bool:
        """Whether `port` is as wide as an output whose width its block has yet to give."""
        if self.waiting is None:
            self.waiting, frontier = set(), [name for name in self.derived if name not in self.widths]
            while frontier:
                name = frontier.pop()
                if name not in self.waiting and name not in self.widths:
                    self.waiting.add(name)
                    frontier += self.alike.get(name, [])
                    frontier += [w.target.port for w in self.wires.get(name, []) if not w.target.pick]
        return port in self.waiting

    def spread(self) -> None:
        while self.fresh:
            port = self.fresh.popleft()
            for wire in self.wires.get(port, []):
                self.follow(wire)
            if self.derived and port in self.netlist.drivers:
                self.derive(port.rpartition(".")[0])

    def follow(self, wire: Wire) -> None:
        source, target = (end.width(self.widths.get(end.port)) for end in wire)
        if source and target and source != target:
            wide = wire.source if source > target else wire.target
            origin = "" if wide.pick else self.origins.get(wide.port, "")
            raise width_error(self.netlist.blocks, wire, source, target, origin)
        if source and not target and not wire.target.pick:
            self.settle(wire.target.port, source, "" if wire.source.pick else wire.source.port)
        if target and not source and not wire.source.pick:
            self.settle(wire.source.port, target, "" if wire.target.pick else wire.target.port)

    def derive(self, path: str) -> None:
        block = self.netlist.blocks.get(path)
        if block is None or not any(f"{path}.{port}" in self.derived for port in block._outputs):
            return
        if any(f"{path}.{port}" not in self.widths for port in block._inputs):
            return
        try:
            found = block._output_widths({port: self.widths[f"{path}.{port}"] for port in block._inputs})
        except ArgumentError as error:
            raise WiringError(f"{path}: {error}") from error.__cause__
        for port, width in found.items():
            self.derived.discard(f"{path}.{port}")
            self.settle(f"{path}.{port}", width)
