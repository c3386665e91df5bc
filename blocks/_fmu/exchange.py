"""Model exchange: the FMU gives derivatives and event indicators, and the engine integrates."""

import functools
import math

import numpy as np

from ...diagrams._model.equations import Equations, Guard, Output, Rule
from ...numerics.instants import just_after
from ...runtime.checks import Array
from ...runtime.errors import SimulationError
from .instance import Discarded, Setup, VariableGroup
from .run import FMURun

_MOST_ITERATIONS = 1000
# FMI counts an indicator that falls to exactly zero as having crossed, and a level guard must be above it.
_TINY = 1e-300


class ModelExchange(FMURun):
    """Each evaluation sets the time, states and continuous inputs afresh, so trial points leave no trace.

    The FMU's discrete state changes only in `_event`, the reset of a guard that watches every cause of an
    event: an indicator changing sides, a time event, a discrete input, and a request after a step.
    """

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._continuous = VariableGroup(
            setup.inputs, [port for port, v in setup.inputs.items() if v.continuous]
        )
        self._discrete = VariableGroup(
            setup.inputs, [port for port, v in setup.inputs.items() if not v.continuous]
        )
        self._states, self._indicators = setup.description.states, setup.description.indicators
        self._positive = np.zeros(self._indicators, bool)
        self._applied: Array = np.zeros(self._discrete.size)
        self._last_event, self._next_event, self._completed = -math.inf, math.inf, -math.inf
        self._wants_event = self._wants_end = self._ended = False

    def _rules(self) -> Equations:
        continuous, every = self._continuous.ports, self._continuous.ports + self._discrete.ports
        return Equations(
            [*self._output_rules(), Output(".due", Rule(self._is_due), "instants")],
            # An FMU with no state gets a constant one. Otherwise the engine would take no steps,
            # and never call completedIntegratorStep.
            x0=np.zeros(max(1, self._states)),
            hidden={".due": 1},
            derivative=Rule(self._derivative, continuous, timed=True),
            guards=[
                Guard(
                    Rule(self._causes, [*every, ".due"], timed=True),
                    size=self._indicators + 1,
                    kind="level",
                    name="event",
                    reset=Rule(self._event, every),
                ),
                Guard(Rule(self._has_ended, timed=True), kind="level", name="terminate", stop=True),
            ],
            next_time=Rule(self._next_time),
            project=Rule(self._complete_step, continuous),
        )

    def _output_rules(self) -> list[Output]:
        inputs, outputs = self._setup.inputs, self._setup.outputs
        alike: dict[tuple[bool, tuple[str, ...]], list[str]] = {}
        for port, v in outputs.items():
            direct = tuple(p for p in self._continuous.ports if v.continuous and inputs[p].name in v.direct)
            alike.setdefault((v.continuous, direct), []).append(port)
        return [
            Output(
                ports,
                Rule(
                    functools.partial(
                        self._output, VariableGroup(inputs, direct), VariableGroup(outputs, ports)
                    ),
                    direct,
                    timed=varies,
                ),
                "always" if varies else "instants",
            )
            for (varies, direct), ports in alike.items()
        ]

    def _time(self, t: float) -> float:
        """The time to give the FMU. Within rounding of its time event, that is the event's own time."""
        return self._next_event if self._next_event <= just_after(t) else max(t, self._last_event)

    def _move_to(self, t: float, x: Array, u: Array, inputs: VariableGroup) -> None:
        if self._ended:
            return
        self._instance.call("setTime", self._time(t))
        self._instance.vector("setContinuousStates", self._states, x[: self._states])
        self._instance.write(inputs, u)

    def _output(
        self, inputs: VariableGroup, outputs: VariableGroup, t: float, x: Array, u: Array, p: tuple
    ) -> Array | float:
        if self._live is None:
            # The FMU's first inputs are being worked out from its own outputs: these are a first guess.
            self._start(t, x, np.zeros(0), p)
        try:
            self._move_to(t, x, u, inputs)
            return self._instance.read(outputs)
        except Discarded:
            return math.nan

    def _derivative(self, t: float, x: Array, u: Array, p: tuple) -> Array | float:
        if self._ended:
            raise SimulationError(
                f"the FMU ended the simulation at t = {self._last_event:.9g}, and cannot go on."
            )
        method = "getDerivatives" if self._instance.version == 2 else "getContinuousStateDerivatives"
        try:
            self._move_to(t, x, u, self._continuous)
            return self._instance.vector(method, self._states) if self._states else 0.0
        except Discarded:
            # The FMU asks for a shorter step, which is what the integrators try after a NaN.
            return math.nan

    def _is_due(self, t: float, x: Array, u: Array, p: tuple) -> float:
        return float(self._wants_event or self._next_event <= just_after(t))

    def _next_time(self, t: float, x: Array, u: Array, p: tuple) -> float:
        return self._next_event

    def _has_ended(self, t: float, x: Array, u: Array, p: tuple) -> float:
        return 1.0 if self._ended else -1.0

    def _causes(self, t: float, x: Array, u: Array, p: tuple) -> Array:
        causes = np.full(self._indicators + 1, -1.0)
        if self._ended:
            return causes
        if self._indicators:
            self._move_to(t, x, u, self._continuous)
            z = self._instance.vector("getEventIndicators", self._indicators)
            causes[:-1] = np.where(self._positive, _TINY - z, z)
        wanted = self._discrete.rounded(u[self._continuous.size : -1])
        # If the FMU asks for an event after a step, the guard turns positive just after the end of that step,
        # so that the engine locates it like any other zero crossing.
        if u[-1] or (self._wants_event and t > self._completed) or (wanted != self._applied).any():
            causes[-1] = 1.0
        return causes

    def _complete_step(self, t: float, x: Array, u: Array, p: tuple) -> Array:
        self._move_to(t, x, u, self._continuous)
        if t > self._completed and not (self._ended or self._wants_end):
            self._completed = t
            event, ends = self._instance.call("completedIntegratorStep")
            self._wants_event |= bool(event or ends)
            self._wants_end |= bool(ends)
        return x

    def _begin(self, t: float) -> Array:
        self._next_event = math.inf
        x = self._iterate(t)
        self._applied = self._instance.read(self._discrete)
        return x

    def _event(self, t: float, x: Array, u: Array, p: tuple) -> Array:
        self._complete_step(t, x, u, p)
        if self._wants_end:
            self._ended, self._last_event = True, t
            return x
        self._instance.call("enterEventMode")
        self._applied = self._discrete.rounded(u[self._continuous.size :])
        self._instance.write(self._discrete, self._applied)
        return self._iterate(self._time(t))

    def _iterate(self, t: float) -> Array:
        """Settle the discrete state in event mode, and leave that mode. Returns the continuous state."""
        instance = self._instance
        for _ in range(_MOST_ITERATIONS):
            again, ends, _, _, timed, time = instance.call(
                "newDiscreteStates" if instance.version == 2 else "updateDiscreteStates"
            )
            if ends or not again:
                break
        else:
            raise SimulationError(f"the FMU's event has not settled after {_MOST_ITERATIONS} iterations.")
        self._last_event = self._completed = max(t, self._last_event)
        self._next_event = time if timed and time > t else math.inf
        self._wants_event, self._ended = False, bool(ends)
        if not ends:
            instance.call("enterContinuousTimeMode")
            self._positive = instance.vector("getEventIndicators", self._indicators) > 0
        return instance.vector("getContinuousStates", self._states) if self._states else np.zeros(1)
