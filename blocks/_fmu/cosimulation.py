"""Co-simulation: at each tick the FMU takes its inputs, and works out its outputs for the next."""

import math

import numpy as np

from ...diagrams._model.equations import Equations, Guard, Output, Rule, SampleTime
from ...numerics.instants import just_after, progression
from ...runtime.checks import Array
from ...runtime.errors import SimulationError
from .instance import Discarded, Setup, VariableGroup
from .run import FMURun

# The block's state holds the time that the FMU has reached, whether the FMU ends the simulation there, and
# two sets of outputs: those that apply before that time, and those that apply from it on.
_REACHED, _ENDS, _OUTPUTS = range(3)
_LAST_SUCCESSFUL_TIME, _TERMINATED = 2, 3


def _outputs(t: float, x: Array, u: Array, p: tuple) -> Array:
    return x[_OUTPUTS:].reshape(2, -1)[int(x[_REACHED] <= just_after(t))]


def _has_ended(t: float, x: Array, u: Array, p: tuple) -> float:
    return float(x[_ENDS] and x[_REACHED] <= just_after(t))


def _end(t: float, x: Array, u: Array, p: tuple) -> float:
    return x[_REACHED] if x[_ENDS] else math.inf


class CoSimulation(FMURun):
    """The FMU is stepped in the update, which runs once a tick. Outputs only read the state, so are pure."""

    def __init__(self, setup: Setup, period: float) -> None:
        super().__init__(setup)
        self._period = period
        _, self._spacing, self._divisor = progression(0.0, period)
        self._inputs, self._outputs = VariableGroup(setup.inputs), VariableGroup(setup.outputs)
        self._latest = np.zeros(_OUTPUTS + 2 * self._outputs.size)

    def _rules(self) -> Equations:
        ports = self._outputs.ports
        return Equations(
            [Output(ports, Rule(_outputs), "instants")] if ports else [],
            z0=np.zeros(self._latest.size),
            clock=SampleTime(self._period),
            update=Rule(self._update, self._inputs.ports),
            guards=[Guard(Rule(_has_ended), kind="level", name="terminate", stop=True)],
            next_time=Rule(_end),
        )

    def _tick(self, t: float, ahead: int) -> float:
        return (round(t / self._period) + ahead) * self._spacing / self._divisor

    def _begin(self, t: float) -> Array:
        tick = self._tick(t, 0)
        if just_after(min(t, tick)) < max(t, tick) or t < 0:
            raise SimulationError(
                f"co-simulation starts on a tick. Make t_start 0, or a later multiple of {self._period:g}."
            )
        y = self._instance.read(self._outputs)
        self._latest = np.concatenate([[t, 0.0], y, y])
        return self._latest

    def _update(self, t: float, x: Array, u: Array, p: tuple) -> Array:
        now = float(self._latest[_REACHED])
        if now > just_after(t):
            # The engine repeats a pass when it looks for the cause of a failure.
            return self._latest
        if self._latest[_ENDS]:
            raise SimulationError(f"the FMU ended the simulation at t = {now:.9g}, and cannot go on.")
        self._instance.write(self._inputs, self._inputs.rounded(u))
        end = self._step(now)
        reached = self._tick(t, 1) if end is None else max(end, now)
        y = self._instance.read(self._outputs)
        self._latest = np.concatenate([[reached, end is not None], _outputs(t, x, u, p), y])
        return self._latest

    def _step(self, t: float) -> float | None:
        """Returns the time at which the FMU ends the simulation, if it does within this step."""
        instance = self._instance
        try:
            answer = instance.call("doStep", t, self._period)
        except Discarded:
            if instance.version == 2 and instance.call("getBooleanStatus", _TERMINATED):
                return float(instance.call("getRealStatus", _LAST_SUCCESSFUL_TIME))
            raise
        return answer[3] if instance.version == 3 and answer[1] else None
