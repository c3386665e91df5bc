"""Blocks that follow their input as closely as a limit allows.

Their output is a closed form in the input and an anchor, which is set at each instant from the output just
before it. The form holds until the input turns, so a guard of kind "peak" makes an instant there. No state is
integrated, and so the limits hold to rounding at any tolerance. The peak guards are relative to the size of
the anchor, as the search for a peak would never resolve the rounding in a large signal.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..diagrams._block import Block
from ..diagrams._equations import Equations, Guard, Output, Rule
from ..numerics.checks import Array
from ._arguments import elementwise, like, positives, spread
from ._sources import now
from ._thresholds import noise


def _before(t: float, x: Array, u: Array, i: int, initial: Array) -> float:
    """Element `i` of the output just before an instant, from the input and the left limit, end to end."""
    if t != x[0]:
        return u[u.size // 2 + i]
    return initial[i] if initial.size else u[i]


class _Follower(Block):
    """The one state is the time at which the run began. The anchor begins with ``y`` and the mode."""

    def __init__(self, initial: ArrayLike | None, **values: Any) -> None:
        kind = type(self).__name__
        *self._p, start = elementwise(kind, **values, initial=0.0 if initial is None else initial)
        self._initial = None if initial is None else start
        super().__init__(**like(start))

    def _follow(self, n: int, p: tuple, rules: tuple, extra: int, timed: bool) -> Equations:
        anchor, output, switch, turn = rules
        initial = np.zeros(0) if self._initial is None else np.resize(self._initial, n)
        reads = ["u", "anchor"]
        return Equations(
            [
                Output("anchor", Rule(anchor, ["u", "before"], (*p, initial)), "instants"),
                Output("y", Rule(output, reads, p, timed)),
            ],
            z0=np.zeros(1),
            start=Rule(now),
            hidden={"before": n, "anchor": 2 * n + extra},
            left={"before": "y"},
            guards=[
                Guard(Rule(switch, reads, p, timed), 2 * n, "level"),
                Guard(Rule(turn, reads, p, timed), 2 * n, "peak", name="turn"),
            ],
        )


def _slew_noise(t: float, value: float, rate: float) -> float:
    return noise(abs(value) + rate * abs(t))


def _slew_anchor(t: float, x: Array, u: Array, p: tuple) -> Array:
    """The output, the mode (1 rising at the limit, -1 falling at it, 0 equal to the input), and the time."""
    rising, falling, initial = p
    n = rising.size
    anchor = np.full(2 * n + 1, t)
    for i in range(n):
        anchor[i] = y = _before(t, x, u, i, initial)
        above = u[i] - y > _slew_noise(t, u[i], rising[i])
        anchor[n + i] = 1.0 if above else -1.0 if y - u[i] > _slew_noise(t, u[i], falling[i]) else 0.0
    return anchor


def _reach(t: float, u: Array, i: int, p: tuple) -> tuple[float, float]:
    """The lowest and highest values that the output can have got to since the anchor."""
    y, elapsed = u[p[0].size + i], t - u[-1]
    return y - p[1][i] * elapsed, y + p[0][i] * elapsed


def _slew_output(t: float, x: Array, u: Array, p: tuple) -> Array:
    y = np.empty(p[0].size)
    for i in range(y.size):
        lowest, highest = _reach(t, u, i, p)
        y[i] = min(max(u[i], lowest), highest)
    return y


def _slew_switch(t: float, x: Array, u: Array, p: tuple) -> Array:
    """Positive once the input has outrun the output, or the output has caught up."""
    n = p[0].size
    past = np.full(2 * n, -1.0)
    for i in range(n):
        lowest, highest = _reach(t, u, i, p)
        mode = u[2 * n + i]
        if mode == 0.0:
            past[i] = u[i] - highest - _slew_noise(t, u[i], p[0][i])
            past[n + i] = lowest - u[i] - _slew_noise(t, u[i], p[1][i])
        elif mode > 0.0:
            past[i] = highest - u[i]
        else:
            past[n + i] = u[i] - lowest
    return past


def _slew_turn(t: float, x: Array, u: Array, p: tuple) -> Array:
    """The unused reach, which peaks where the slope of the input passes a limit."""
    n = p[0].size
    spare = np.full(2 * n, -1.0)
    for i in range(n):
        if u[2 * n + i] == 0.0:
            lowest, highest = _reach(t, u, i, p)
            size = 1.0 + abs(u[n + i]) + 0.01 * abs(u[-1]) * min(p[0][i], p[1][i])
            spare[i] = (highest - u[i] - 2 * _slew_noise(t, u[i], p[0][i])) / size
            spare[n + i] = (u[i] - lowest - 2 * _slew_noise(t, u[i], p[1][i])) / size
    return spare


class RateLimiter(_Follower):
    """``y`` equals ``u`` where it can, and otherwise moves towards it with ``-falling <= y' <= rising``.

    This is the ideal limiter in continuous time, with no lag and no step size: a jump becomes a ramp. As
    ``y`` can equal ``u``, the block has feedthrough.

    Parameters
    ----------
    rising : array_like
        The fastest rise, per unit of time.
    falling : array_like, optional
        The fastest fall, as a positive number. By default the same as `rising`.
    initial : array_like, optional
        ``y`` at the start. By default it starts at ``u``, so give 0 to limit a step at the start.

    Examples
    --------
    >>> RateLimiter(2.0, initial=0.0)
    RateLimiter(rising=2.0, initial=0.0)
    """

    def __init__(
        self, rising: ArrayLike, falling: ArrayLike | None = None, *, initial: ArrayLike | None = None
    ) -> None:
        super().__init__(initial, rising=rising, falling=rising if falling is None else falling)
        for rate, name in zip(self._p, ("rising", "falling"), strict=True):
            positives(rate, f"RateLimiter: {name}")

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        rules = _slew_anchor, _slew_output, _slew_switch, _slew_turn
        return self._follow(widths["u"], spread(widths["u"], *self._p), rules, 1, True)


def _dragged(y: float, value: float, half: float) -> float:
    return min(max(y, value - half), value + half)


def _push(y: float, value: float, half: float, side: float) -> float:
    """How far the input has pushed an output that was at `y`, towards `side`. Negative is a gap."""
    return side * (value - side * half - y)


def _play_anchor(t: float, x: Array, u: Array, p: tuple) -> Array:
    """The output, and the mode: 1 if it is being pushed up, -1 if down, and 0 if it is free."""
    half, initial = p
    n = half.size
    anchor = np.zeros(2 * n)
    for i in range(n):
        anchor[i] = y = _dragged(_before(t, x, u, i, initial), u[i], half[i])
        for side in (-1.0, 1.0):
            if _push(y, u[i], half[i], side) >= 0.0:
                anchor[n + i] = side
    return anchor


def _play_output(t: float, x: Array, u: Array, p: tuple) -> Array:
    y = np.empty(p[0].size)
    for i in range(y.size):
        y[i] = _dragged(u[y.size + i], u[i], p[0][i])
    return y


def _pushed(u: Array, p: tuple) -> Array:
    """How far the output has been pushed each way, less rounding."""
    n = p[0].size
    pushed = np.empty(2 * n)
    for j in range(2 * n):
        i, side = j % n, 1.0 if j < n else -1.0
        pushed[j] = _push(u[n + i], u[i], p[0][i], side) - noise(abs(u[i]) + p[0][i])
    return pushed


def _play_turn(t: float, x: Array, u: Array, p: tuple) -> Array:
    n = p[0].size
    pushed = _pushed(u, p)
    for j in range(2 * n):
        pushed[j] /= 1.0 + abs(u[n + j % n])
    return pushed


def _play_switch(t: float, x: Array, u: Array, p: tuple) -> Array:
    """Positive once a side has made contact, or lost it."""
    n = p[0].size
    past = _pushed(u, p)
    for j in range(2 * n):
        i, side = j % n, 1.0 if j < n else -1.0
        if p[0][i] == 0.0:
            past[j] = -1.0
        elif u[2 * n + i] == side:
            past[j] = -past[j] - 2 * noise(abs(u[i]) + p[0][i])
    return past


class Backlash(_Follower):
    """Play, as in a gear: ``y`` stays put until ``u`` is ``width / 2`` away, and is then dragged along.

    So ``|y - u| <= width / 2`` at all times. Contacts and the turning points of ``u`` are located.

    Parameters
    ----------
    width : array_like
        The whole gap.
    initial : array_like, optional
        ``y`` at the start, or the nearest value within reach of ``u``. By default ``u`` itself.

    Examples
    --------
    >>> Backlash(0.1)
    Backlash(width=0.1)
    """

    def __init__(self, width: ArrayLike, *, initial: ArrayLike | None = None) -> None:
        super().__init__(initial, width=width)
        positives(self._p[0], "Backlash: width", zero=True)

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        rules = _play_anchor, _play_output, _play_switch, _play_turn
        return self._follow(widths["u"], spread(widths["u"], self._p[0] / 2), rules, 0, False)
