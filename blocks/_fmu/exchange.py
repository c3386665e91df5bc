"""Model exchange: the FMU gives derivatives and event indicators, and the engine integrates.

The calls follow the state machine of section 3.2 of FMI 2, which FMI 3 keeps.
"""

import functools
import math

import numpy as np

from ...diagrams._model.equations import Equations, Guard, Output, Rule
from ...numerics.instants import just_after
from ...runtime.checks import Array
from ...runtime.errors import SimulationError, warn
from .instance import Discarded, Setup, VariableGroup
from .run import FMURun

_MOST_ITERATIONS = 1000
_SMALLEST = np.finfo(float).tiny
# An input that changes at an instant by less than this fraction has only been rounded differently.
_LEAST_JUMP = 1e-12


class ModelExchange(FMURun):
    """Each evaluation sets the time, states and continuous inputs afresh, so trial points leave no trace.

    The FMU's discrete state changes only in `_event`, which is the reset of two guards. One watches the
    causes that a result lists: an indicator changing sides, a time event, a discrete input, and a request
    after a step. The other watches the routine ones: the start of the run, and a jump of a continuous input.

    The engine's states are the FMU's divided by their nominal values, which scales ``atol`` for each.
    """

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        inputs = setup.inputs
        self._continuous = VariableGroup(inputs, [port for port, v in inputs.items() if v.continuous])
        self._discrete = VariableGroup(inputs, [port for port, v in inputs.items() if not v.continuous])
        self._states, self._indicators = setup.description.states, setup.description.indicators
        self._scales: Array = np.ones(self._states)
        self._positive = np.zeros(self._indicators, bool)
        # The discrete inputs as last set, and the continuous ones at the last completed step or event.
        self._applied: Array = np.zeros(self._discrete.size)
        self._accepted: Array = np.zeros(self._continuous.size)
        self._last_event, self._next_event, self._completed = -math.inf, math.inf, -math.inf
        self._wants_event = self._wants_end = self._ended = False
        self._starting = True

    def _rules(self) -> Equations:
        continuous, every = self._continuous.ports, self._continuous.ports + self._discrete.ports
        return Equations(
            [
                *self._output_rules(),
                Output(".due", Rule(self._is_due), "instants"),
                Output(".jumped", Rule(self._has_jumped, continuous), "instants"),
            ],
            # An FMU with no state gets a constant one. Otherwise the engine would take no steps,
            # and never call completedIntegratorStep.
            x0=np.zeros(max(1, self._states)),
            hidden={".due": 1, ".jumped": 1},
            derivative=Rule(self._derivative, continuous, timed=True),
            guards=[
                Guard(
                    Rule(self._causes, [*every, ".due"], timed=True),
                    size=self._indicators + 1,
                    kind="level",
                    name="event",
                    reset=Rule(self._event, every),
                ),
                Guard(
                    Rule(_signed, [".jumped"]),
                    kind="level",
                    name="input jump",
                    reset=Rule(self._routine_event, every),
                    listed=False,
                ),
                Guard(Rule(self._has_ended, timed=True), kind="level", name="terminate", stop=True),
            ],
            next_time=Rule(self._next_time),
            project=Rule(self._complete_step, continuous),
            set_rtol=self._set_rtol,
        )

    def _set_rtol(self, rtol: float) -> None:
        self._tolerance = self._setup.tolerance or rtol

    def _output_rules(self) -> list[Output]:
        inputs, outputs = self._setup.inputs, self._setup.outputs
        alike: dict[tuple[bool, tuple[str, ...]], list[str]] = {}
        for port, v in outputs.items():
            direct = tuple(p for p in self._continuous.ports if v.continuous and inputs[p].name in v.direct)
            alike.setdefault((v.continuous, direct), []).append(port)
        rules = []
        for (varies, direct), ports in alike.items():
            read = functools.partial(
                self._output, VariableGroup(inputs, direct), VariableGroup(outputs, ports)
            )
            rules.append(Output(ports, Rule(read, direct, timed=varies), "always" if varies else "instants"))
        return rules

    def _time(self, t: float) -> float:
        """The time to give the FMU. Within rounding of its time event, that is the event's own time."""
        return self._next_event if self._next_event <= just_after(t) else max(t, self._last_event)

    def _move_to(self, t: float, x: Array, u: Array, inputs: VariableGroup) -> None:
        if self._ended:
            return
        # Initialisation leaves the FMU in event mode, where only its inputs may be set.
        if not self._starting:
            self._instance.call("setTime", self._time(t))
            self._instance.vector("setContinuousStates", self._states, x[: self._states] * self._scales)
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
            return self._instance.vector(method, self._states) / self._scales if self._states else 0.0
        except Discarded:
            # The FMU asks for a shorter step, which is what the integrators try after a NaN.
            return math.nan

    def _is_due(self, t: float, x: Array, u: Array, p: tuple) -> float:
        return float(self._wants_event or self._next_event <= just_after(t))

    def _has_jumped(self, t: float, x: Array, u: Array, p: tuple) -> float:
        now = u[: self._continuous.size]
        jumped = (np.abs(now - self._accepted) > _LEAST_JUMP * np.abs(now)).any()
        return float(not self._ended and (self._starting or jumped))

    def _next_time(self, t: float, x: Array, u: Array, p: tuple) -> float:
        return self._next_event

    def _has_ended(self, t: float, x: Array, u: Array, p: tuple) -> float:
        return 1.0 if self._ended else -1.0

    def _causes(self, t: float, x: Array, u: Array, p: tuple) -> Array:
        causes = np.full(self._indicators + 1, -1.0)
        if self._ended or self._starting:
            return causes
        if self._indicators:
            try:
                self._move_to(t, x, u, self._continuous)
                z = self._instance.vector("getEventIndicators", self._indicators)
            except Discarded:
                # The FMU asks for a shorter step. Reporting a crossing has the engine search the step for
                # the first event, and end the step there.
                return -causes
            # FMI's two sides are z > 0 and z <= 0, so falling to exactly zero is a crossing.
            causes[:-1] = np.where(self._positive, np.where(z == 0, _SMALLEST, -z), z)
        wanted = self._discrete.rounded(u[self._continuous.size : -1])
        # If the FMU asks for an event after a step, the guard turns positive just after the end of that step,
        # so that the engine locates it like any other zero crossing.
        if u[-1] or (self._wants_event and t > self._completed) or (wanted != self._applied).any():
            causes[-1] = 1.0
        return causes

    def _complete_step(self, t: float, x: Array, u: Array, p: tuple) -> Array:
        if t > self._completed and not (self._ended or self._wants_end):
            self._completed, self._accepted = t, u[: self._continuous.size].copy()
            self._move_to(t, x, u, self._continuous)
            event, ends = self._instance.call("completedIntegratorStep")
            self._wants_event |= bool(event or ends)
            self._wants_end |= bool(ends)
        return x

    def _begin(self, t: float) -> Array:
        # The first event iteration waits until the whole diagram has its initial values.
        self._starting = True
        return self._read_states(nominals_changed=True)

    def _begin_copy(self, t: float) -> None:
        self._begin(t)
        self._iterate(t)

    def _routine_event(self, t: float, x: Array, u: Array, p: tuple) -> Array:
        """`_event`, unless the other guard fired as well and has just dealt with the jump."""
        return self._event(t, x, u, p) if self._has_jumped(t, x, u, p) else x

    def _event(self, t: float, x: Array, u: Array, p: tuple) -> Array:
        if not self._starting:
            self._complete_step(t, x, u, p)
            # The FMU enters event mode with the inputs from before the instant, and gets the new ones there.
            self._move_to(t, x, self._accepted, self._continuous)
            if self._wants_end:
                self._ended, self._last_event = True, t
                return x
            self._instance.call("enterEventMode")
        self._accepted = u[: self._continuous.size].copy()
        self._applied = self._discrete.rounded(u[self._continuous.size :])
        self._instance.write(self._continuous, self._accepted)
        self._instance.write(self._discrete, self._applied)
        return self._iterate(self._time(t))

    def _iterate(self, t: float) -> Array:
        """Settle the discrete state in event mode, and leave that mode. Returns the continuous state."""
        instance, rescale, announced = self._instance, False, math.nan
        for remaining in reversed(range(_MOST_ITERATIONS)):
            ends, changed, time = self._update_discrete_states()
            rescale |= changed
            if not ends:
                instance.call("enterContinuousTimeMode")
            # A time event that is already due is a further event at this instant. Some FMUs, though, go on
            # announcing their last one after it has passed.
            if ends or time > t or time == announced < t:
                break
            if remaining:
                announced = time
                instance.call("enterEventMode")
        else:
            warn(
                f"{self._setup.description.path.name} still announces a time event at t = {time:.9g} after "
                f"{_MOST_ITERATIONS} events there. The run goes on as if it had no further time event."
            )
        self._last_event = self._completed = max(t, self._last_event)
        self._next_event = time if time > t else math.inf
        self._starting, self._wants_event, self._ended = False, False, ends
        if not ends:
            self._positive = instance.vector("getEventIndicators", self._indicators) > 0
        return self._read_states(rescale)

    def _update_discrete_states(self) -> tuple[bool, bool, float]:
        """Returns whether the FMU ends the run, whether its nominals changed, and its next time event."""
        instance, rescale = self._instance, False
        for _ in range(_MOST_ITERATIONS):
            again, ends, changed, _, timed, time = instance.call(
                "newDiscreteStates" if instance.version == 2 else "updateDiscreteStates"
            )
            rescale |= bool(changed)
            if ends or not again:
                return bool(ends), rescale, time if timed else math.inf
        raise SimulationError(f"the FMU's event has not settled after {_MOST_ITERATIONS} iterations.")

    def _read_states(self, nominals_changed: bool) -> Array:
        if not self._states:
            return np.zeros(1)
        if nominals_changed:
            nominals = np.abs(self._instance.vector("getNominalsOfContinuousStates", self._states))
            # Scaling by a power of two rounds nothing. A large nominal does not loosen the user's atol.
            self._scales = np.exp2(np.floor(np.log2(np.where((nominals > 0) & (nominals < 1), nominals, 1))))
        return self._instance.vector("getContinuousStates", self._states) / self._scales


def _signed(t: float, x: Array, u: Array, p: tuple) -> float:
    """A flag of 0 or 1, as the value of a guard."""
    return 2 * u[0] - 1
