"""Where each state and signal lives in the one flat array of a run."""

from collections.abc import Mapping

import numpy as np

from ...runtime.checks import Array
from ...runtime.errors import WiringError
from .._model.equations import Equations
from .._model.netlist import Netlist
from .._model.ports import look_up
from .._model.signal_names import warn_if_hidden
from .._model.wiring import Wire, doubly_wired


class MemoryMap:
    """Indices into the memory: continuous states first, then discrete states and signals.

    A wire copies nothing: an input is the list of the indices that feed it.

    Attributes
    ----------
    owned
        What carries over when a parameter changes, by ``(path, name)``. States are named ``".x"`` and
        ``".z"``, and the inputs latched before a tick ``".left"``, which no port can be.
    ports
        The indices of every port, by full name.
    one, zero
        Two constants, which turn offsets and unread inputs into ordinary reads.
    unread
        Where results that are not wanted are written.
    """

    def __init__(
        self, netlist: Netlist, widths: Mapping[str, int], equations: Mapping[str, Equations]
    ) -> None:
        self.size = 0
        self.owned: dict[tuple[str, str], list[int]] = {}
        self.ports: dict[str, list[int]] = {}
        self._names, self._hidden = netlist.names, netlist.hidden
        for path, block in equations.items():
            self.owned[path, ".x"] = self.allocate(block.x0.size)
        self.states = self.size
        for path, block in equations.items():
            self.owned[path, ".z"] = self.allocate(block.z0.size)
            declared = netlist.blocks[path]
            for port in declared._outputs:
                self.owned[path, port] = self.ports[f"{path}.{port}"] = self.allocate(
                    widths[f"{path}.{port}"]
                )
            for name, width in block.hidden.items():
                self.owned[path, name] = self.allocate(width)
            if block.clock and block.clock.left_limit:
                self.owned[path, ".left"] = self.allocate(
                    sum(widths[f"{path}.{p}"] for p in declared._inputs)
                )
        for name in netlist.externals:
            self.owned["", name] = self.ports[name] = self.allocate(widths[name])
        self.one, self.zero, self.unread = self.allocate(3)
        for port in netlist.drivers:
            self._follow(port, netlist.drivers, widths)

    def allocate(self, count: int) -> list[int]:
        self.size += count
        return list(range(self.size - count, self.size))

    def state(self, path: str) -> list[int]:
        """A block's continuous states, then its discrete ones."""
        return self.owned[path, ".x"] + self.owned[path, ".z"]

    def signal(self, text: str) -> list[int]:
        """The indices of a signal as a user names it."""
        warn_if_hidden(text, self._hidden)
        wanted = look_up(text, self._names)
        address = self._names[wanted.port]
        whole = self.ports[address.port]
        if not (address.pick or wanted.pick):
            return list(whole)
        named = [whole[i] for i in address.elements(len(whole))]
        return [named[i] for i in wanted.elements(len(named))]

    def initial(self, equations: Mapping[str, Equations]) -> Array:
        """A memory that holds the initial states and the constants."""
        memory = np.zeros(self.size)
        memory[self.one] = 1.0
        for path, block in equations.items():
            if block.x0.size or block.z0.size:
                memory[self.state(path)] = np.concatenate([block.x0, block.z0])
        return memory

    def _follow(self, port: str, drivers: Mapping[str, list[Wire]], widths: Mapping[str, int]) -> None:
        trail = [port]
        while trail:
            port = trail[-1]
            waiting = next((w.source.port for w in drivers[port] if w.source.port not in self.ports), None)
            if waiting is None:
                self.ports[trail.pop()] = self._join(port, drivers[port], widths[port])
            elif waiting in trail:
                ring = " -> ".join(reversed([*trail[trail.index(waiting) :], waiting]))
                raise WiringError(
                    f"the wires {ring} form a ring with no block in it. Feed it from an output."
                )
            else:
                trail.append(waiting)

    def _join(self, port: str, wires: list[Wire], width: int) -> list[int]:
        indices: dict[int, int] = {}
        fed_by: dict[int, Wire] = {}
        for wire in wires:
            source = self.ports[wire.source.port]
            for to, at in zip(wire.target.elements(width), wire.source.elements(len(source)), strict=True):
                if to in indices:
                    raise doubly_wired(fed_by[to], wire)
                indices[to], fed_by[to] = source[at], wire
        for element in range(width):
            if element not in indices:
                raise WiringError(
                    f"{port}[{element}] is not wired. Connect a signal to it, such as blocks.Constant(0)."
                )
        return [indices[element] for element in range(width)]
