"""Transport delays, constant or varying. The scheduler keeps their past, by the method of steps."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..diagrams._model.block import Block
from ..diagrams._model.equations import Equations, Guard, Linear, Output, TransportDelay, UserRule
from ..runtime import checks
from ..runtime.checks import Array
from ._arguments import elementwise, like


def _varying(longest: float, initial: Array) -> Equations:
    """A delay of ``u`` by the signal ``delay``. The plan supplies the outputs "piece" and "bounds"."""
    # A delay that only touches a limit may pass it by rounding, or by the error of a step.
    slack = 1e-9 * longest if longest < np.inf else 1e-15
    negative = "its delay is negative, which would need the future. Limit it to 0 or more."
    guards = [
        Guard(Linear({"bounds": 1.0}), 2, "level", name="jump", listed=False),
        Guard(Linear({"delay": -1.0}, offset=-slack), kind="level", name="delay", failure=negative),
    ]
    if longest < np.inf:
        long = f"its delay is above max_delay = {longest:g}, beyond the past that it keeps. Raise max_delay."
        excess = Linear({"delay": 1.0}, offset=-longest - slack)
        guards.append(Guard(excess, kind="level", name="delay", failure=long))
    return Equations(
        hidden={"piece": 1, "bounds": 2},
        guards=guards,
        delay=TransportDelay("y", "u", longest, initial, variable="delay"),
    )


class Delay(Block):
    """A true delay: ``y(t) = u(t - time)``, and `initial` until `time` has passed since the start.

    Jumps come out as jumps, at the exact time. A delay has no feedthrough, so it may close a loop. Steps are
    no longer than `time`, and only that much of the past is kept.

    Parameters
    ----------
    time : float or callable
        The delay. With 0 the block is a wire. A function of ``t`` gives a delay that varies, as in
        `VariableDelay`, and all of the past is then kept.
    initial : array_like
        The input before the start.

    Examples
    --------
    >>> Delay(0.5, initial=1.0)
    Delay(time=0.5, initial=1.0)
    """

    def __init__(self, time: float | Callable[[float], Any], *, initial: ArrayLike = 0.0) -> None:
        self._time = (
            checks.function_of(time, "Delay: time", "t")
            if callable(time)
            else checks.positive(time, "Delay: time", zero=True)
        )
        (self._initial,) = elementwise("Delay", initial=initial)
        super().__init__(**like(self._initial))

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        initial = np.resize(self._initial, widths["y"])
        if callable(self._time):
            equations = _varying(np.inf, initial)
            equations.outputs = [Output("delay", UserRule(self._time, "t"))]
            equations.hidden = {**equations.hidden, "delay": 1}
            return equations
        if not self._time:
            return Equations([Output("y", Linear({"u": 1.0}))])
        return Equations(delay=TransportDelay("y", "u", self._time, initial))


class VariableDelay(Block):
    """A delay set by a second input: ``y(t) = u(t - delay(t))``, and `initial` if that is before the start.

    The input ``delay`` has width 1, and must stay from 0 to `max_delay`. Jumps of ``u`` come out as jumps,
    at the exact time. There is no feedthrough from ``u``. Steps are no longer than half the present delay.
    The past is read in Python under either engine, which is slower than a constant `Delay`.

    Parameters
    ----------
    max_delay : float
        How much of the past is kept. By default all of it is.
    initial : array_like
        The input before the start.

    Examples
    --------
    >>> VariableDelay(2.0)
    VariableDelay(max_delay=2.0)
    """

    def __init__(self, max_delay: float = np.inf, *, initial: ArrayLike = 0.0) -> None:
        self._longest = checks.positive(max_delay, "VariableDelay: max_delay", infinite=True)
        (self._initial,) = elementwise("VariableDelay", initial=initial)
        ports = like(self._initial)
        ports["inputs"]["delay"] = 1
        super().__init__(**ports)

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        return _varying(self._longest, np.resize(self._initial, widths["y"]))
