"""Pulse-width modulation with regular sampling: each falling edge is a breakpoint, known from the tick on."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from ...diagrams._model.block import Block, make_clock
from ...diagrams._model.equations import Equations, Output, Rule
from ...numerics.instants import just_after
from ...runtime.checks import Array
from .._arguments import elementwise, like, spread

_NEVER = 1e300
"""Stands for an infinite time, since signals must be finite."""


def _falling_edges(t: float, x: Array, u: Array, p: tuple) -> Array:
    edges = np.empty(u.size)
    for i in range(u.size):
        edges[i] = _NEVER if u[i] >= 1.0 else t + p[0] * max(u[i], 0.0)
    return edges


def _pulses(t: float, x: Array, u: Array, p: tuple) -> Array:
    y = np.empty(u.size)
    for i in range(u.size):
        y[i] = p[1][i] if just_after(t) < u[i] else p[0][i]
    return y


def _next_edge(t: float, x: Array, u: Array, p: tuple) -> float:
    soonest = np.inf
    for edge in u:
        if just_after(t) < edge < soonest:
            soonest = edge
    return soonest


class PWM(Block):
    """Pulse-width modulation: from each tick, ``y`` is `on` for the fraction ``u`` of the period, then `off`.

    The duty cycle ``u`` is sampled at the tick, and limited to the range from 0 to 1. Every edge is at its
    exact time, so a linear plant is advanced exactly. Before the first tick ``y`` is `off`. In a linear model
    the block stands as its average over a period.

    Parameters
    ----------
    period, offset : float
        The clock, which ticks at ``offset + k * period``.
    off, on : array_like
        The two values of ``y``.

    Examples
    --------
    >>> PWM(1e-3, on=24.0)
    PWM(period=0.001, on=24.0)
    """

    def __init__(
        self, period: float, *, offset: float = 0.0, off: ArrayLike = 0.0, on: ArrayLike = 1.0
    ) -> None:
        self._levels = elementwise("PWM", off=off, on=on)
        super().__init__(**like(self._levels[0]))
        self._clock = make_clock("PWM", period, offset)

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        assert self._clock
        return Equations(
            [
                Output("edge", Rule(_falling_edges, ["u"], (self._clock.period,)), "ticks", -_NEVER),
                Output("y", Rule(_pulses, ["edge"], spread(widths["u"], *self._levels)), "instants"),
            ],
            hidden={"edge": widths["u"]},
            clock=self._clock,
            next_time=Rule(_next_edge, ["edge"]),
        )
