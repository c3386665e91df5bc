"""Blocks whose state moves in continuous time."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..diagrams._model.block import Block, Event
from ..diagrams._model.equations import Equations, Guard, Linear, Output, Rule
from ..runtime import checks
from ..runtime.checks import Array
from ..runtime.errors import ArgumentError
from ._arguments import copied_params, elementwise, like, limits, spread, width_of, with_params
from ._discontinuities.guards import edge_direction, on_edge


def _pinned(t: float, x: Array, u: Array, p: tuple) -> Array:
    """1 where the input holds the state against its upper limit, -1 against the lower, else 0."""
    side = np.zeros(x.size)
    for i in range(x.size):
        if x[i] >= p[1][i] and u[i] >= 0.0:
            side[i] = 1.0
        elif x[i] <= p[0][i] and u[i] <= 0.0:
            side[i] = -1.0
    return side


def _free_rate(t: float, x: Array, u: Array, p: tuple) -> Array:
    return u[: x.size] * (1.0 - np.abs(u[x.size :]))


def _release(t: float, x: Array, u: Array, p: tuple) -> Array:
    side = u[x.size :]
    return np.abs(side) - 1.0 - side * u[: x.size]


def _overrun(t: float, x: Array, u: Array, p: tuple) -> Array:
    past = np.full(2 * x.size, -1.0)
    for j in range(past.size):
        i, side = j % x.size, -1.0 if j < x.size else 1.0
        limit = p[0][i] if j < x.size else p[1][i]
        if abs(limit) < np.inf:
            past[j] = side * (x[i] - limit)
            # As the state leaves a limit, the interpolant of a step may stray a hair beyond it.
            if past[j] > 0.0 and side * u[i] <= 0.0:
                past[j] -= 1e-9 * (1.0 + abs(limit))
    return past


def _within(t: float, x: Array, u: Array, p: tuple) -> Array:
    return np.minimum(np.maximum(x, p[0]), p[1])


class Integrator(Block):
    """``y' = u``, from ``y = x0``, with limits and a reset if wanted.

    At a limit the state stops, and it leaves as soon as ``u`` changes sign, so it does not wind up. ``y`` is
    never outside the limits. There is no feedthrough.

    Parameters
    ----------
    x0 : array_like
        The initial state, within the limits.
    lower, upper : array_like
        The limits.
    reset : {"rising", "falling", "either"}, optional
        Adds the input ``reset``, of width 1. The state is reset when that turns positive, when it stops being
        positive, or on both. A positive value at the start causes no reset.
    reset_to : array_like or "input", optional
        The state after a reset, by default `x0`. ``"input"`` adds the input ``value``, which is read just
        before the reset, and so may depend on ``y``. A value past a limit gives the limit.

    Examples
    --------
    >>> Integrator(x0=1.0, lower=0.0)
    Integrator(x0=1.0, lower=0.0)
    """

    def __init__(
        self,
        x0: ArrayLike = 0.0,
        *,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        reset: str | None = None,
        reset_to: ArrayLike | str | None = None,
    ) -> None:
        from_input = isinstance(reset_to, str) and checks.choice(reset_to, "Integrator: reset_to", ["input"])
        given: dict[str, Any] = {"x0": x0, "reset_to": x0 if reset_to is None or from_input else reset_to}
        elementwise("Integrator", **given)
        self._p = elementwise("Integrator", **given, lower=lower, upper=upper, infinite=True)
        start, (low, high) = self._p[0], limits("Integrator", *self._p[2:])
        for i in np.flatnonzero((start < low) | (start > high)):
            raise ArgumentError(
                f"Integrator: x0 = {start[i]:g} is outside the limits {low[i]:g} and {high[i]:g}. "
                f"Give an x0 within them."
            )
        ports = like(start)
        if reset is not None:
            self._direction = edge_direction(reset, "Integrator: reset")
            ports["inputs"] |= {"reset": 1} | ({"value": width_of(start)} if from_input else {})
        elif reset_to is not None:
            raise ArgumentError('Integrator: reset_to has no effect without a reset. Give reset="rising".')
        super().__init__(**ports)

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        n = widths["y"]
        start, restart, low, high = spread(n, *self._p)
        equations = Equations([Output("y", Linear(state=1.0))], x0=start, derivative=Linear({"u": 1.0}))
        equations.unknown_units = True
        if np.isfinite([low, high]).any():
            within, reads = Rule(_within, p=(low, high)), ["u", "pinned"]
            pinned = Output("pinned", Rule(_pinned, ["u"], (low, high)), "instants")
            equations.outputs = [Output("y", within), pinned]
            equations.hidden, equations.derivative = {"pinned": n}, Rule(_free_rate, reads)
            equations.guards = [
                Guard(Rule(_overrun, ["u"], (low, high)), 2 * n, "level", name="limit", reset=within),
                Guard(Rule(_release, reads), n, "level", name="release"),
            ]
        if "reset" in self._inputs:
            value = Linear({"value": 1.0}) if "value" in self._inputs else Linear(offset=restart)
            equations.guards = [*equations.guards, on_edge("reset", self._direction, value)]
        return equations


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
    params : dict, optional
        If given, `f` is called as ``f(t, x, u, params)``, as in python-control. `Diagram.replace`, sweeps and
        `Simulation.set_parameter` reach each by name, as in ``"car.params.m"``.

    Examples
    --------
    >>> pendulum = ODE(lambda t, x, u: np.array([x[1], u[0] - np.sin(x[0])]), x0=[1.0, 0.0])
    """

    _input_hint = " Or give the ODE inputs=, the width of its u: 0 for none."

    def __init__(
        self,
        f: Callable[..., Any],
        x0: ArrayLike,
        inputs: int = 1,
        *,
        events: Sequence[Event] = (),
        params: Mapping[str, Any] | None = None,
    ) -> None:
        if params is None:
            if callable(f) and checks.takes(f, 4) and not checks.takes(f, 3):
                raise ArgumentError(
                    "ODE: f takes (t, x, u, params), but there is no params=. Give it a dict."
                )
            self._f = checks.function_of(f, "ODE: f", "t", "x", "u")
        else:
            checks.function_of(f, "ODE: f, with params=,", "t", "x", "u", "params")
            self._f = with_params(f, copied_params(params, "ODE"))
        (start,) = elementwise("ODE", x0=x0)
        super().__init__(
            inputs=checks.count(inputs, "ODE: inputs", 0), outputs=start.size, x0=start, events=events
        )

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        return self._user_equations(widths, None, self._f, None)
