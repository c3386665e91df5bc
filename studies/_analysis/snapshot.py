"""A diagram with time stopped: the functions of its state that equilibria and linear models come from."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...blocks import (
    PWM,
    Backlash,
    Gain,
    LossyChannel,
    Noise,
    Quantizer,
    RateLimiter,
    RecedingHorizon,
    StateMachine,
)
from ...blocks._optimisation.controller_step import AGE, COMMAND, DUE
from ...diagrams import Block, Diagram
from ...diagrams._engines.python import bind
from ...diagrams._model.equations import Equations, Linear, Output
from ...diagrams._model.netlist import Netlist
from ...diagrams._model.ports import Address, look_up
from ...diagrams._model.widths import infer_widths
from ...diagrams._model.wiring import Wire
from ...diagrams._planning.calls import Call
from ...diagrams._planning.plan import Plan
from ...diagrams._planning.programs import Programs
from ...diagrams._scheduler import registers as R
from ...diagrams._scheduler.loop import MOST_ROUNDS
from ...runtime.checks import Array
from ...runtime.errors import ArgumentError, SimulationError, SolverError


class Moment(NamedTuple):
    """A time, and every state and signal then, by the keys of `MemoryMap.owned`."""

    t: float
    values: Mapping[tuple[str, str], Array]


def moment_of(plan: Plan, memory: Array, t: float) -> Moment:
    return Moment(t, {key: memory[indices] for key, indices in plan.layout.owned.items()})


def _stand_in(block: Block, width: int) -> Equations | None:
    """Simpler equations for a block whose memory or randomness has no place in a model."""
    passing = Output("y", Linear({"u": 1.0}))
    if isinstance(block, RateLimiter | Backlash | Quantizer):
        return Equations([passing])
    if isinstance(block, LossyChannel):
        outputs = [Output("y", passing.rule, "ticks"), Output("received", Linear(offset=1.0))]
        return Equations(outputs, clock=block._clock)
    if isinstance(block, PWM):
        off, on = block._levels
        mean = Linear({"u": np.resize(on - off, width)}, offset=off)
        return Equations([Output("y", mean, "ticks")], clock=block._clock)
    if isinstance(block, Noise):
        return Equations([Output("y", Linear(offset=block._mean))])
    return None


def _tap(netlist: Netlist, port: str) -> None:
    """Give a port that a wire feeds values of its own, so that they can change apart from their source."""
    path = f"{port}[tap]"
    if port in netlist.drivers and path not in netlist.blocks:
        netlist.blocks[path] = Gain(1.0)
        wires = netlist.drivers[port]
        netlist.drivers[f"{path}.u"] = [Wire(w.source, Address(f"{path}.u", w.target.pick)) for w in wires]
        netlist.drivers[port] = [Wire(Address(f"{path}.y"), Address(port))]


class Snapshot:
    """The plan of a diagram and a memory for it, at the time `t`, with every clock ticking.

    A delay stands as a first-order lag, which has the same equilibria. `delays` has the true times, and
    `replaced` the paths of all blocks with other equations than their own. The `tapped` signals share their
    places in the memory with no other port that they do not feed.
    """

    def __init__(
        self, diagram: Any, t: float, input_widths: Mapping[str, int], tapped: Sequence[str] = ()
    ) -> None:
        if not isinstance(diagram, Diagram):
            raise ArgumentError(f"diagram must be an sf.Diagram; got {diagram!r:.60}.")
        netlist = Netlist(diagram)
        # The wires as the user drew them come first, so that an error in them names the user's ports.
        widths = infer_widths(netlist, input_widths)
        for signal in tapped:
            port = netlist.names[look_up(signal, netlist.names).port].port
            # With the inputs of its block tapped, a wire back to that block differs from its own use of y.
            path = port.rpartition(".")[0]
            inputs = netlist.blocks[path]._inputs if path in netlist.blocks else ()
            for name in (port, *(f"{path}.{other}" for other in inputs)):
                _tap(netlist, name)
        plain = Plan(netlist, {name: widths[name] for name in netlist.externals})
        plain.close()
        self.t, self.delays = t, {delay.path: delay.time for delay in plain.delays}
        self.replaced: dict[str, Equations] = {}
        for path, equations in plain.equations.items():
            if equations.fork:
                raise ArgumentError(
                    f"{path} keeps a state that the diagram cannot set, so it has no operating point "
                    f"or linear model here. Put a Plant or an ODE in its place with diagram.replace()."
                )
            if equations.delay and equations.delay.variable:
                raise ArgumentError(
                    f"{path} is a delay that varies, so it has no operating point or linear model here. "
                    f"Put a constant Delay in its place with diagram.replace()."
                )
            if delay := equations.delay:
                rate = Linear({delay.source: 1 / delay.time}, -1 / delay.time)
                self.replaced[path] = Equations(
                    [Output(delay.port, Linear(state=1.0))], delay.initial, derivative=rate
                )
            elif simpler := _stand_in(netlist.blocks[path], widths.get(f"{path}.y", 0)):
                self.replaced[path] = simpler
        self.plan = Plan(
            netlist, {name: widths[name] for name in netlist.externals}, plain.equations | self.replaced
        )
        self.memory = self.plan.initial_memory()
        self.bookkeeping = self._pin_horizons()
        self._programs = Programs(self.plan, [])
        self._gates = np.ones(len(self.plan.clocks) + len(self.plan.guards), np.int64)
        self._settling = [self.bound(call) for call in self._programs[R.ALL_TICK]]
        owned = self.plan.layout.owned
        self.motions: list[tuple[Call, list[int]]] = [
            *((call, owned[call.owner, ".x"]) for call in self.plan.derivatives),
            *((call, call.writes) for call in self.plan.updates + self.plan.latches),
        ]
        """Each call that moves states, by their derivative or to their next value, and those states."""

    def _pin_horizons(self) -> dict[int, float]:
        """The states in which receding-horizon blocks keep reports and times, as they are once under way."""
        pinned: dict[int, float] = {}
        for path, block in self.plan.netlist.blocks.items():
            if isinstance(block, RecedingHorizon):
                if block._speed < np.inf:
                    raise ArgumentError(
                        f"{path} has a finite speed, so its command changes between ticks. Analyse "
                        f'diagram.replace({{"{path}.speed": None}}), with a Delay after it if wanted.'
                    )
                record = self.plan.layout.state(path)
                pinned |= dict.fromkeys(record[:COMMAND], 0.0) | {record[AGE]: 1.0, record[DUE]: -1e300}
        return pinned

    def bound(self, call: Call) -> Any:
        """The function of time that makes a call on the memory."""
        return bind(call, self.memory, self._gates)

    def start(self) -> None:
        """Set the states that depend on the first inputs."""
        with np.errstate(all="ignore"):
            for call in self._programs[R.START]:
                self.bound(call)(self.t)

    def take_transitions(self, *, waited: bool) -> bool:
        """Let state machines move on until no condition holds, and say whether any moved.

        With `waited` their timers have run out, as they have in a diagram at rest.
        """
        plan = self.plan
        machines = {path: b for path, b in plan.netlist.blocks.items() if isinstance(b, StateMachine)}
        resets = {call.gate: call for call in plan.resets if call.owner in machines}
        for rounds in range(MOST_ROUNDS if machines else 0):
            for path, machine in machines.items() if waited else ():
                state = plan.layout.state(path)
                self.memory[state] = machine._after_waiting(self.memory[state])
            self.settle()
            due = [
                resets[w.gate] for w in plan.guards if w.gate in resets and self.memory[w.call.writes[0]] > 0
            ]
            if not due:
                return rounds > 0
            for reset in due:
                self.bound(reset)(self.t)
        if machines:
            raise SolverError(
                f"{due[0].owner} keeps changing its state, so the diagram is never at rest. Put a Constant "
                f"in its place with diagram.replace()."
            )
        return False

    def restore(self, moment: Moment) -> None:
        """Take the states, modes and inputs of a moment."""
        for (path, name), indices in self.plan.layout.owned.items():
            if path.endswith("[tap]") or (path in self.replaced and path not in self.delays):
                continue
            values = moment.values.get((path, "y" if path in self.delays and name == ".x" else name), ())
            if len(values) == len(indices):
                self.memory[indices] = values
            elif not path or name in (".x", ".z"):
                raise ArgumentError(
                    f"at= has no values that fit {path or name}, so it belongs to another diagram. "
                    f"Give an operating point or a simulation of this one."
                )

    def settle(self) -> None:
        """Bring the signals up to date with the states."""
        self.memory[list(self.bookkeeping)] = list(self.bookkeeping.values())
        with np.errstate(all="ignore"):
            for step in self._settling:
                step(self.t)

    def check_finite(self) -> None:
        """Raise an error that names the first block to give NaN or infinity."""
        if np.isfinite(self.memory).all():
            return
        self.memory[~np.isfinite(self.memory)] = 0.0
        with np.errstate(all="ignore"):
            for call in self._programs.unfused(R.ALL_TICK) + [call for call, _ in self.motions]:
                self.bound(call)(self.t)
                if not np.isfinite(self.memory[call.writes]).all():
                    raise SimulationError(
                        f"the {call.role} of {call.owner} is not finite at this state. Start from one "
                        f"at which the model is defined.",
                        call.owner,
                        self.t,
                    )
