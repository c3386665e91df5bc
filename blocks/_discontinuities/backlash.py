"""Backlash: the play operator of hysteresis theory. See `follower` for the method."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from ...diagrams._model.equations import Equations
from ...runtime.checks import Array
from .._arguments import positives, spread
from .follower import Follower, value_before
from .guards import noise


def _dragged(y: float, value: float, half: float) -> float:
    return min(max(y, value - half), value + half)


def _push(y: float, value: float, half: float, side: float) -> float:
    """How far the input has pushed an output that was at `y`, towards `side`. Negative is a gap."""
    return side * (value - side * half - y)


def _play_origin(t: float, x: Array, u: Array, p: tuple) -> Array:
    """The output, and the mode: 1 if it is being pushed up, -1 if down, and 0 if it is free."""
    half, initial = p
    n = half.size
    origin = np.zeros(2 * n)
    for i in range(n):
        origin[i] = y = _dragged(value_before(t, x, u, i, initial), u[i], half[i])
        for side in (-1.0, 1.0):
            if _push(y, u[i], half[i], side) >= 0.0:
                origin[n + i] = side
    return origin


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


class Backlash(Follower):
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
        rules = _play_origin, _play_output, _play_switch, _play_turn
        return self._follow(widths["u"], spread(widths["u"], self._p[0] / 2), rules, 0, False)
