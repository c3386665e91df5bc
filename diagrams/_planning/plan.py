"""A diagram, flattened and checked, as calls on one flat array."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...numerics.instants import progression
from ...runtime.checks import Array
from ...runtime.errors import ArgumentError, WiringError
from ...runtime.introspection import ignores
from .._model.equations import AnyRule, Equations, Guard, Linear, TransportDelay, UserRule
from .._model.initial_point import equations_at
from .._model.netlist import Netlist
from .._model.widths import infer_widths
from .calls import ALWAYS, Call, ancestors, linear_terms, unattached
from .execution_order import in_order
from .memory_map import MemoryMap
from .sliding import SlidingMode, SlidingPlanner, is_obsolete, muted


class Watched(NamedTuple):
    """A guard that the run keeps. Its `gate` opens when it fires."""

    path: str
    guard: Guard
    call: Call
    gate: int


class Delayed(NamedTuple):
    path: str
    time: float
    source: list[int]
    target: list[int]
    varies: bool


class DelayLookup(NamedTuple):
    """The calls of the variable delay with this `number`. `VariableDelays` says what they do."""

    number: int
    initial: Array
    piece: Call
    output: Call
    bounds: Call


class Plan:
    """Every rule of a diagram as a `Call`, grouped by purpose and not yet ordered.

    The memory holds, in this order: what the `MemoryMap` places, which must stay finite; the values that are
    `watched` across a step (guards, then the inputs of delays); the derivatives of the continuous
    states; and the next `breakpoints`. Gates are numbered clocks first, then guards.

    `reuse` gives equations to take as they are, by path.
    """

    def __init__(
        self, netlist: Netlist, input_widths: Mapping[str, int], reuse: Mapping[str, Equations] | None = None
    ) -> None:
        self.netlist = netlist
        self.widths = infer_widths(netlist, input_widths)
        self.equations: dict[str, Equations] = {}
        try:
            for path in netlist.blocks:
                self.equations[path] = (reuse or {}).get(path) or self._equations_of(path)
            self._build()
        except BaseException:
            self.close(sparing=reuse or {})
            raise

    def close(self, sparing: Mapping[str, Equations] | None = None) -> None:
        """Free what the blocks hold, but for equations that another plan goes on using."""
        for path, equations in self.equations.items():
            if equations.close and (sparing or {}).get(path) is not equations:
                equations.close()

    def _equations_of(self, path: str) -> Equations:
        block = self.netlist.blocks[path]
        widths = {port: self.widths[f"{path}.{port}"] for port in (*block._inputs, *block._outputs)}
        try:
            point = self.netlist.initial_point
            return block._equations(widths) if point is None else equations_at(path, block, widths, point)
        except ArgumentError as error:
            raise WiringError(f"{path}: {error}") from error.__cause__

    def _build(self) -> None:
        layout = self.layout = MemoryMap(self.netlist, self.widths, self.equations)
        self.clocks: dict[tuple[float, float, float], int] = {}
        self.outputs: list[Call] = []
        self.at_rest: list[Call] = []
        self.latches: list[Call] = []
        self.updates: list[Call] = []
        self.starts: list[Call] = []
        self.projections: list[Call] = []
        self.delays: list[Delayed] = []
        self.lookups: list[DelayLookup] = []
        self._initial: list[tuple[Call, Any]] = []
        self._between: list[Call] = []
        for path, equations in self.equations.items():
            self._add_block(path, equations)
        self.derivatives = [
            self._call(path, "derivative", equations.derivative, layout.owned[path, ".x"])
            for path, equations in self.equations.items()
            if equations.derivative and equations.x0.size
        ]
        self._add_sliding()
        self.finite = layout.size
        self._find_varying()
        self._add_watches()
        self.derivative_slots = slice(layout.size, layout.size + layout.states)
        for call in self.derivatives:
            call.writes = layout.allocate(len(call.writes))
        self.next_times = [
            self._call(path, "next breakpoint", equations.next_time, layout.allocate(1))
            for path, equations in self.equations.items()
            if equations.next_time
        ]
        self.breakpoints = slice(self.derivative_slots.stop, layout.size)

    def _add_block(self, path: str, equations: Equations) -> None:
        owned, gate = self.layout.owned, ALWAYS
        if clock := equations.clock:
            gate = self.clocks.setdefault(progression(clock.offset, clock.period), len(self.clocks))
            if clock.left_limit:
                inputs = [
                    i
                    for port in self.netlist.blocks[path]._inputs
                    for i in self.layout.ports[f"{path}.{port}"]
                ]
                self.latches.append(self._copy(path, "input", inputs, owned[path, ".left"]))
        for name, signal in equations.left.items():
            self.latches.append(self._copy(path, "left limit", self._read(path, signal), owned[path, name]))
            self.latches[-1].needs = []
        for output in equations.outputs:
            ports = [output.ports] if isinstance(output.ports, str) else output.ports
            writes = [index for port in ports for index in owned[path, port]]
            # Messages speak of a port that the user knows.
            public = list(self.netlist.blocks[path]._outputs)
            name = next((port for port in public if port in ports), (public or ports)[0])
            call = self._call(path, f"output {name}", output.rule, writes, ports)
            self.outputs.append(call)
            if output.when == "always":
                self._between.append(call)
            else:
                call.gate = gate if output.when == "ticks" else ALWAYS
                self._initial.append((call, output.initial))
                # Before its first tick, an output that reads no input is already known.
                if (
                    isinstance(output.rule, UserRule)
                    and output.initial is None
                    and set(call.u) <= {self.layout.zero}
                ):
                    self.at_rest.append(call)
        if equations.update and equations.z0.size:
            self.updates.append(self._call(path, "update", equations.update, owned[path, ".z"]))
            self.updates[-1].gate = gate
        if equations.start:
            call = self._call(path, "initial state", equations.start, self.layout.state(path))
            own = set(call.writes)
            call.needs = [index for index in call.needs if index not in own]
            self.starts.append(call)
        if equations.project:
            self.projections.append(self._call(path, "projection", equations.project, owned[path, ".x"]))
        if delay := equations.delay:
            source, target = self._read(path, delay.source), owned[path, delay.port]
            if delay.variable:
                self._add_lookup(path, delay, self._read(path, delay.variable))
                target = self.layout.allocate(len(source))
            self.delays.append(Delayed(path, delay.time, source, target, delay.varies))

    def _add_lookup(self, path: str, delay: TransportDelay, lag: list[int]) -> None:
        piece, output, bounds = (self.layout.owned[path, name] for name in ("piece", delay.port, "bounds"))
        calls = [
            Call(path, f"output {delay.port}", writes, reads, reads, step=unattached)
            for writes, reads in ((piece, lag), (output, lag + piece), (bounds, lag + piece))
        ]
        self.outputs += calls
        self._between += calls[1:]
        self.lookups.append(DelayLookup(len(self.delays), delay.initial, *calls))

    def _add_sliding(self) -> None:
        self.sliding: SlidingMode | None = None
        self.repeated: list[Call] = []
        """Calls that run a second time at each instant."""
        if any(equations.sliding for equations in self.equations.values()):
            planner = SlidingPlanner(self.layout, self.equations, self._call)
            calls = self.outputs, self._between, self.derivatives
            if mode := planner.find(*calls):
                self.sliding, self.repeated = mode, self._between if planner.rewrite(mode, *calls) else []
                self.projections.append(planner.projection(mode))

    def value_of(self, path: str, rule: Linear, width: int, memory: Array) -> Array:
        """The value that a linear rule of a block has in a memory."""
        call = self._call(path, "", rule, [0] * width)
        return call.matrix @ memory[call.u]

    def _read(self, path: str, name: str | int) -> list[int]:
        layout = self.layout
        if isinstance(name, int):
            return [layout.zero] * name
        if (path, name) in layout.owned:
            return layout.owned[path, name]
        if (path, ".left") not in layout.owned:
            return layout.ports[f"{path}.{name}"]
        inputs = list(self.netlist.blocks[path]._inputs)
        first = sum(self.widths[f"{path}.{port}"] for port in inputs[: inputs.index(name)])
        return layout.owned[path, ".left"][first : first + self.widths[f"{path}.{name}"]]

    def _call(self, path: str, role: str, rule: AnyRule, writes: list[int], own: Sequence[str] = ()) -> Call:
        x = self.layout.state(path)
        if isinstance(rule, Linear):
            ports = {name: self._read(path, name) for name in rule.ports}
            matrix, reads = linear_terms(rule, len(writes), x, ports, self.layout.one)
            recalled = {index for name in own if name in ports for index in ports[name]}
            return Call(path, role, writes, reads, [i for i in reads if i not in recalled], matrix=matrix)
        u = [index for name in rule.reads for index in self._read(path, name)]
        needs = [index for name in rule.reads if name not in own for index in self._read(path, name)]
        return Call(path, role, writes, u, needs + x, x, rule)

    def _copy(self, path: str, role: str, source: list[int], target: list[int]) -> Call:
        matrix, reads = linear_terms(Linear(state=1.0), len(target), source, {}, self.layout.one)
        return Call(path, role, target, reads, reads, matrix=matrix)

    def _find_varying(self) -> None:
        """Find the values that change between instants. All others are held, and cost nothing in a step."""
        reaches: dict[int, list[list[int]]] = {}
        for needs, writes in [(c.needs, c.writes) for c in self._between] + [
            (d.source, d.target) for d in self.delays
        ]:
            for index in needs:
                reaches.setdefault(index, []).append(writes)
        self.varying: set[int] = set()
        frontier = [list(range(self.layout.states))] + [c.writes for c in self._between if _is_timed(c)]
        frontier += [d.target for d in self.delays if d.varies]
        while frontier:
            indices = frontier.pop()
            if indices and indices[0] not in self.varying:
                self.varying.update(indices)
                frontier += [writes for index in indices for writes in reaches.get(index, ())]
        self.between = [call for call in self._between if call.writes[0] in self.varying]

    def varies(self, call: Call) -> bool:
        """Whether the result of a call can change between instants."""
        return _is_timed(call) or not self.varying.isdisjoint(call.needs)

    def _add_watches(self) -> None:
        layout = self.layout
        guards = [
            (path, guard, self._call(path, f"guard {guard.name!r}", guard.rule, [0] * guard.size))
            for path, equations in self.equations.items()
            for guard in equations.guards
        ]
        if mode := self.sliding:
            guards = [found for found in guards if not is_obsolete(mode, self.between, *found[1:])]
            guards += mode.guards(self._call)
        switching = [call for _, guard, call in guards if guard.kind != "kink"]
        stepped = [index for call in self.derivatives + switching for index in call.needs]
        stepped += [index for delay in self.delays for index in delay.source]
        self.stepped = {
            call.owner for call in ancestors(self.between, stepped) + self.derivatives + switching
        }
        self.guards: list[Watched] = []
        self.resets: list[Call] = []
        for path, guard, call in guards:
            acts = guard.kind == "edge" or guard.reset or guard.stop or guard.failure
            # A corner that only a sampler sees is not worth a search in every step.
            matters = guard.kind != "kink" or path in self.stepped or not self.clocks
            if acts or (matters and self.varies(call)):
                call.writes = layout.allocate(guard.size)
                self.guards.append(Watched(path, guard, call, len(self.clocks) + len(self.guards)))
                self.stepped.add(path)
                if guard.reset:
                    self.resets.append(
                        self._call(path, f"reset {guard.name!r}", guard.reset, layout.state(path))
                    )
                    self.resets[-1].gate = self.guards[-1].gate
        self.suspended = {slot for watched in self.guards for slot in self._suspended(watched)}
        """The elements of guards whose switches slide."""
        self.watches = [muted(watched.call, self.suspended, layout) for watched in self.guards]
        self.watches += [
            self._copy(d.path, "input", d.source, layout.allocate(len(d.source))) for d in self.delays
        ]
        self.watched = slice(self.finite, layout.size)

    def _suspended(self, watched: Watched) -> list[int]:
        if not (self.sliding and watched.guard.surface):
            return []
        modes = self.layout.owned[watched.path, watched.guard.surface.mode]
        sliding = {switch.slot for switch in self.sliding.switches}
        return [slot for i, slot in enumerate(watched.call.writes) if modes[i % len(modes)] in sliding]

    def initial_memory(self) -> Array:
        """The memory before the first instant."""
        states = self.layout.initial(self.equations)
        memory = states.copy()
        for call, initial in self._initial:
            if initial is not None:
                memory[call.writes] = initial
            elif call.matrix is not None:
                memory[call.writes] = call.matrix @ states[call.u]
        for path, equations in self.equations.items():
            if equations.delay:
                memory[self.layout.owned[path, equations.delay.port]] = equations.delay.initial
        return memory

    def owner(self, index: int) -> str:
        """The path of the block that owns a state or a signal."""
        return next(path for (path, _), indices in self.layout.owned.items() if index in indices)

    def state_pattern(self) -> Any:
        """Which continuous states each derivative can depend on, as a sparse matrix."""
        from scipy.sparse import coo_array

        sources = {index: {index} for index in range(self.layout.states)}
        for call in in_order(self.between + self.derivatives):
            found = set().union(*(sources.get(index, ()) for index in call.needs))
            sources.update(dict.fromkeys(call.writes, found))
        pairs = [
            (row, at)
            for row in range(self.layout.states)
            for at in sources[self.derivative_slots.start + row] | {row}
        ]
        return coo_array((np.ones(len(pairs)), tuple(np.array(pairs).T))).tocsc()


def _is_timed(call: Call) -> bool:
    rule = call.rule
    if isinstance(rule, UserRule):
        return "t" in rule.arguments and not ignores(rule.function, 0)
    return bool(call.step) or (rule is not None and rule.timed)
