"""The ideal rate limiter in continuous time. See `follower` for the method."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from ...diagrams._model.equations import Equations
from ...runtime.checks import Array
from .._arguments import positives, spread
from .follower import Follower, value_before
from .guards import noise


def _slew_rounding(t: float, value: float, rate: float) -> float:
    return noise(abs(value) + rate * abs(t))


def _slew_origin(t: float, x: Array, u: Array, p: tuple) -> Array:
    """The output, the mode (1 rising at the limit, -1 falling at it, 0 equal to the input), and the time."""
    rising, falling, initial = p
    n = rising.size
    origin = np.full(2 * n + 1, t)
    for i in range(n):
        origin[i] = y = value_before(t, x, u, i, initial)
        above = u[i] - y > _slew_rounding(t, u[i], rising[i])
        origin[n + i] = 1.0 if above else -1.0 if y - u[i] > _slew_rounding(t, u[i], falling[i]) else 0.0
    return origin


def _reachable_range(t: float, u: Array, i: int, p: tuple) -> tuple[float, float]:
    """The lowest and highest values that the output can have reached since the last instant."""
    y, elapsed = u[p[0].size + i], t - u[-1]
    return y - p[1][i] * elapsed, y + p[0][i] * elapsed


def _slew_output(t: float, x: Array, u: Array, p: tuple) -> Array:
    y = np.empty(p[0].size)
    for i in range(y.size):
        lowest, highest = _reachable_range(t, u, i, p)
        y[i] = min(max(u[i], lowest), highest)
    return y


def _slew_switch(t: float, x: Array, u: Array, p: tuple) -> Array:
    """Positive once the input has outrun the output, or the output has caught up."""
    n = p[0].size
    past = np.full(2 * n, -1.0)
    for i in range(n):
        lowest, highest = _reachable_range(t, u, i, p)
        mode = u[2 * n + i]
        if mode == 0.0:
            past[i] = u[i] - highest - _slew_rounding(t, u[i], p[0][i])
            past[n + i] = lowest - u[i] - _slew_rounding(t, u[i], p[1][i])
        elif mode > 0.0:
            past[i] = highest - u[i]
        else:
            past[n + i] = u[i] - lowest
    return past


def _slew_turn(t: float, x: Array, u: Array, p: tuple) -> Array:
    """How much further the output could have moved. It peaks where the input's slope passes a limit."""
    n = p[0].size
    spare = np.full(2 * n, -1.0)
    for i in range(n):
        if u[2 * n + i] == 0.0:
            lowest, highest = _reachable_range(t, u, i, p)
            size = 1.0 + abs(u[n + i]) + 0.01 * abs(u[-1]) * min(p[0][i], p[1][i])
            spare[i] = (highest - u[i] - 2 * _slew_rounding(t, u[i], p[0][i])) / size
            spare[n + i] = (u[i] - lowest - 2 * _slew_rounding(t, u[i], p[1][i])) / size
    return spare


class RateLimiter(Follower):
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
        rules = _slew_origin, _slew_output, _slew_switch, _slew_turn
        return self._follow(widths["u"], spread(widths["u"], *self._p), rules, 1, True)
