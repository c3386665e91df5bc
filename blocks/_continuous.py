"""Blocks whose state moves in continuous time."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..diagrams._block import Block, Event
from ..diagrams._equations import Equations, Lag, Linear, Output
from ..numerics import checks
from ._arguments import elementwise, like


class Integrator(Block):
    """``y' = u``, from ``y = x0``.

    Examples
    --------
    >>> Integrator(x0=1.0)
    Integrator(x0=1.0)
    """

    def __init__(self, x0: ArrayLike = 0.0) -> None:
        (self._start,) = elementwise("Integrator", x0=x0)
        super().__init__(**like(self._start))

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        return Equations(
            [Output("y", Linear(state=1.0))],
            x0=np.resize(self._start, widths["y"]),
            derivative=Linear({"u": 1.0}),
        )


class ODE(Block):
    """``x' = f(t, x, u)`` and ``y = x``, where ``x`` and ``u`` are 1-D arrays.

    Parameters
    ----------
    f : callable
        Returns the derivative.
    x0 : array_like
        The initial state.
    inputs : int
        The width of ``u``. With 0 the block has no input, and ``u`` is empty.
    events : list of Event
        State events, with resets or stops.

    Examples
    --------
    >>> pendulum = ODE(lambda t, x, u: np.array([x[1], u[0] - np.sin(x[0])]), x0=[1.0, 0.0])
    """

    def __init__(
        self, f: Callable[..., Any], x0: ArrayLike, inputs: int = 1, *, events: Sequence[Event] = ()
    ) -> None:
        self._f = checks.function(f, "ODE: f", "f(t, x, u)")
        (start,) = elementwise("ODE", x0=x0)
        super().__init__(
            inputs=checks.count(inputs, "ODE: inputs", 0), outputs=start.size, x0=start, events=events
        )

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        return self._user_equations(widths, None, self._f, None)


class Delay(Block):
    """A true delay: ``y(t) = u(t - time)``, and `initial` until `time` has passed since the start.

    Jumps come out as jumps, at the exact time. A delay has no feedthrough, so it may close a loop. Steps are
    no longer than `time`, and only that much of the past is kept.

    Examples
    --------
    >>> Delay(0.5, initial=1.0)
    Delay(time=0.5, initial=1.0)
    """

    def __init__(self, time: float, *, initial: ArrayLike = 0.0) -> None:
        self._time = checks.positive(time, "Delay: time", zero=True)
        (self._initial,) = elementwise("Delay", initial=initial)
        super().__init__(**like(self._initial))

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        if not self._time:
            return Equations([Output("y", Linear({"u": 1.0}))])
        return Equations(lag=Lag("y", "u", self._time, np.resize(self._initial, widths["y"])))
