"""Blocks with no input."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..diagrams._engines.python import as_numbers
from ..diagrams._model.block import Block
from ..diagrams._model.equations import Equations, Linear, Output, Rule, UserRule
from ..numerics.instants import just_after, progression
from ..runtime import checks
from ..runtime.checks import Array
from ._arguments import elementwise, fraction, probe


class Constant(Block):
    """``y = value``.

    Parameters
    ----------
    value : array_like
        A number or a vector.

    Examples
    --------
    >>> Constant([1.0, 2.0])
    Constant(value=[1.0, 2.0])
    """

    def __init__(self, value: ArrayLike) -> None:
        (self._value,) = elementwise("Constant", value=value)
        super().__init__(inputs=0, outputs=self._value.size)

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        return Equations([Output("y", Linear(offset=self._value))])


def next_of(t: float, x: Array, u: Array, p: tuple) -> float:
    """The rule for the next breakpoint, from the sorted times in ``p[0]``."""
    at = np.searchsorted(p[0], just_after(t), side="right")
    return p[0][at] if at < p[0].size else np.inf


def _step(t: float, x: Array, u: Array, p: tuple) -> Array:
    time, final, initial = p
    return final if just_after(t) >= time else initial


class Step(Block):
    """``y = initial`` before `time`, and `final` from `time` on.

    Parameters
    ----------
    time : float
        When the step happens. Integration stops there, so the jump is exact.
    final, initial : array_like
        The value after the step, and the value before it.

    Examples
    --------
    >>> Step(time=1.0, final=2.0)
    Step(time=1.0, final=2.0)
    """

    def __init__(self, time: float = 0.0, final: ArrayLike = 1.0, initial: ArrayLike = 0.0) -> None:
        self._time = checks.number(time, "Step: time")
        self._final, self._initial = elementwise("Step", final=final, initial=initial)
        super().__init__(inputs=0, outputs=self._final.size)

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        return Equations(
            [Output("y", Rule(_step, p=(self._time, self._final, self._initial)), "instants")],
            next_time=Rule(next_of, p=(np.array([self._time]),)),
        )


def now(t: float, x: Array, u: Array, p: tuple) -> float:
    return t


class Clock(Block):
    """``y = t``, the time.

    Examples
    --------
    >>> Clock()
    Clock()
    """

    def __init__(self) -> None:
        super().__init__(inputs=0, outputs=1)

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        return Equations([Output("y", Rule(now, timed=True))])


def _ramp(t: float, x: Array, u: Array, p: tuple) -> Array:
    slope, initial, start, duration = p
    return initial + slope * min(max(t - start, 0.0), duration)


class Ramp(Block):
    """``y = initial + slope * (t - start)`` from `start`, and `initial` before. Its corners are breakpoints.

    Parameters
    ----------
    slope, initial : array_like
        The rate, and the value that it starts from.
    start : float
        When it begins.
    duration : float
        How long it lasts. After that ``y`` stays where it is.

    Examples
    --------
    >>> Ramp(slope=0.5, duration=2.0)
    Ramp(slope=0.5, duration=2.0)
    """

    def __init__(
        self,
        slope: ArrayLike = 1.0,
        start: float = 0.0,
        initial: ArrayLike = 0.0,
        *,
        duration: float = np.inf,
    ) -> None:
        self._values = elementwise("Ramp", slope=slope, initial=initial)
        self._span = (
            checks.number(start, "Ramp: start"),
            checks.positive(duration, "Ramp: duration", infinite=True),
        )
        super().__init__(inputs=0, outputs=self._values[0].size)

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        return Equations(
            [Output("y", Rule(_ramp, p=(*self._values, *self._span), timed=True))],
            next_time=Rule(next_of, p=(np.cumsum(self._span),)),
        )


def _cycle(omega: float) -> float:
    return 2 * np.pi / omega if omega else np.inf


def _sine(t: float, x: Array, u: Array, p: tuple) -> Any:
    amplitude, omega, phase = p
    return amplitude * np.sin(omega * t + phase)


class Sine(Block):
    """``y = amplitude * sin(omega * t + phase)``.

    Parameters
    ----------
    amplitude : array_like
        The peak value.
    omega, phase : array_like
        The angular frequency, in radians per unit of time; and the phase, in radians.

    Examples
    --------
    >>> Sine(amplitude=2.0, omega=3.0)
    Sine(amplitude=2.0, omega=3.0)
    """

    def __init__(self, amplitude: ArrayLike = 1.0, omega: ArrayLike = 1.0, phase: ArrayLike = 0.0) -> None:
        self._p = elementwise("Sine", amplitude=amplitude, omega=omega, phase=phase)
        super().__init__(inputs=0, outputs=self._p[0].size)

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        fastest = float(np.abs(self._p[1]).max())
        p = tuple(value.item() if value.size == 1 else value for value in self._p)
        return Equations([Output("y", Rule(_sine, p=p, timed=True))], min_period=_cycle(fastest))


def _chirp(t: float, x: Array, u: Array, p: tuple) -> Array:
    amplitude, first, last, start, duration, growth = p
    swept = min(max(t - start, 0.0), duration)
    if growth:
        angle = first * math.expm1(growth * swept) / growth
    else:
        angle = swept * (first + (last - first) * swept / (2 * duration))
    return amplitude * math.sin(angle + last * max(t - start - duration, 0.0))


class Chirp(Block):
    """A swept sine, ``y = amplitude * sin(angle)``, where ``angle'`` goes from `omega_start` to `omega_end`.

    ``y`` is 0 until `start`. After the sweep it goes on at `omega_end`, with no jump.

    Parameters
    ----------
    omega_start, omega_end : float
        The first and last angular frequency, in radians per unit of time.
    duration, start : float
        How long the sweep takes, and when it begins.
    amplitude : array_like
        The peak value.
    sweep : {"linear", "logarithmic"}
        Spend the same time on equal differences of frequency, or on equal ratios.

    Examples
    --------
    >>> probe = Chirp(0.1, 10.0, duration=60.0, sweep="logarithmic")
    """

    def __init__(
        self,
        omega_start: float,
        omega_end: float,
        duration: float,
        *,
        amplitude: ArrayLike = 1.0,
        start: float = 0.0,
        sweep: str = "linear",
    ) -> None:
        linear = checks.choice(sweep, "Chirp: sweep", ["linear", "logarithmic"]) == "linear"
        first = checks.positive(omega_start, "Chirp: omega_start", zero=linear)
        last = checks.positive(omega_end, "Chirp: omega_end", zero=linear)
        span = checks.number(start, "Chirp: start"), checks.positive(duration, "Chirp: duration")
        growth = 0.0 if linear else math.log(last / first) / span[1]
        self._p: tuple = *elementwise("Chirp", amplitude=amplitude), first, last, *span, growth
        super().__init__(inputs=0, outputs=self._p[0].size)

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        return Equations(
            [Output("y", Rule(_chirp, p=self._p, timed=True))],
            next_time=Rule(next_of, p=(np.cumsum(self._p[3:5]),)),
            min_period=_cycle(max(self._p[1:3])),
        )


def _pulse_edges(t: float, p: tuple) -> tuple[bool, float]:
    """Whether the pulse is on at an instant, and its next edge."""
    offset, period, divisor, width = p[:4]
    latest = just_after(t)
    number = max(0, math.floor((latest * divisor - offset) / period) - 1)
    while True:
        rise, following = (offset + number * period) / divisor, (offset + (number + 1) * period) / divisor
        fall = following if width >= period else (offset + number * period + width) / divisor
        if latest < rise:
            return False, rise
        if latest < following:
            return (True, fall) if latest < fall else (False, following)
        number += 1


def _pulse(t: float, x: Array, u: Array, p: tuple) -> Array:
    return p[4] if _pulse_edges(t, p)[0] else 0.0 * p[4]


def _pulse_next(t: float, x: Array, u: Array, p: tuple) -> float:
    return _pulse_edges(t, p)[1]


class Pulse(Block):
    """A pulse train: ``y = amplitude`` for the first `duty` (0 to 1) of each `period` from `start`, else 0.

    Every edge is a breakpoint, so no pulse is missed. One too short for floats to resolve is refused.

    Parameters
    ----------
    period : float
        The time from one rise to the next.
    duty : float
        The share of the period that is on.
    start : float
        The first rise.
    amplitude : array_like
        The height.

    Examples
    --------
    >>> Pulse(period=2.0, duty=0.25)
    Pulse(period=2.0, duty=0.25)
    """

    def __init__(
        self, period: float, duty: float = 0.5, start: float = 0.0, amplitude: ArrayLike = 1.0
    ) -> None:
        self._period = checks.positive(period, "Pulse: period")
        self._duty = fraction(duty, "Pulse: duty")
        self._start = checks.number(start, "Pulse: start")
        (self._amplitude,) = elementwise("Pulse", amplitude=amplitude)
        super().__init__(inputs=0, outputs=self._amplitude.size)

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        offset, period, divisor = progression(self._start, self._period)
        p = (offset, period, divisor, self._duty * period, self._amplitude)
        return Equations(
            [Output("y", Rule(_pulse, p=p), "instants")],
            next_time=Rule(_pulse_next, p=p),
            breakpoint_rate=2 / self._period,
            min_breakpoint_gap=self._period * (min(self._duty, 1 - self._duty) or 1.0),
        )


def _piece(t: float, x: Array, u: Array, p: tuple) -> Array:
    """The first and last times at which a function may be sampled for the piece that begins at an instant."""
    edges = p[0]
    at = np.searchsorted(edges, just_after(t), side="right")
    first = np.nextafter(edges[at - 1], np.inf) if at > 0 else -1e300
    return np.array([first, np.nextafter(edges[at], -np.inf) if at < edges.size else 1e300])


def _within_piece(t: float, x: Array, u: Array, p: tuple) -> float:
    return min(max(t, u[0]), u[1])


class Source(Block):
    """``y = fn(t)``, for any function of time.

    Parameters
    ----------
    fn : callable
        Returns a number or a vector.
    breakpoints : array_like, optional
        The times at which `fn` jumps or has a corner. Integration stops at each, and sees only the side
        that it is on. Give ``[]`` for a smooth function. If they are not given, steps stay below a thousandth
        of the run, and a pulse shorter than half of that can be missed.
    width : int, optional
        The width of ``y``. By default `fn` is called once to find it.

    Examples
    --------
    >>> kick = Source(lambda t: 100.0 if 5 <= t < 5.01 else 0.0, breakpoints=[5, 5.01])
    """

    def __init__(
        self, fn: Callable[..., Any], *, breakpoints: ArrayLike | None = None, width: int | None = None
    ) -> None:
        self._fn = checks.function_of(fn, "Source: fn", "t")
        self._edges = (
            None if breakpoints is None else np.unique(checks.vector(breakpoints, "Source: breakpoints"))
        )
        super().__init__(
            inputs=0, outputs={"y": None if width is None else checks.count(width, "Source: width")}
        )

    def _output_widths(self, widths: Mapping[str, int]) -> Mapping[str, int]:
        return {"y": probe(lambda t: as_numbers(self._fn(t)), "fn(t)")}

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        if self._edges is None or not self._edges.size:
            return Equations([Output("y", UserRule(self._fn, "t"))], unknown_breakpoints=self._edges is None)
        return Equations(
            [
                Output("piece", Rule(_piece, p=(self._edges,)), "instants"),
                Output("time", Rule(_within_piece, ["piece"], timed=True)),
                Output("y", UserRule(self._fn, "u[0]", ["time"])),
            ],
            hidden={"piece": 2, "time": 1},
            next_time=Rule(next_of, p=(self._edges,)),
        )
