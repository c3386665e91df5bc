"""Seeded randomness.

A sample is a function of the seed, the number of its tick and the element, by the counter-based generator
Threefry-2x32-20 (Salmon, Moraes, Dror and Shaw, 2011). With no state, it cannot depend on the engine, the
tolerance, the start time, or anything else in the diagram.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..diagrams._model.block import Block, make_clock
from ..diagrams._model.equations import Equations, Linear, Output, Rule, SampleTime
from ..numerics.instants import just_after, progression
from ..runtime import checks
from ..runtime.checks import Array
from ._arguments import elementwise, fraction, positives, width_of

_WORD = 2**32 - 1
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)


def threefry(key0: int, key1: int, a: int, b: int) -> tuple[int, int]:
    """Two random words of 32 bits, for the counter ``(a, b)``."""
    keys = (key0, key1, key0 ^ key1 ^ 0x1BD11BDA)
    a, b = (a + key0) & _WORD, (b + key1) & _WORD
    for group in range(1, 6):
        for turn in range(4):
            shift = _ROTATIONS[4 * ((group - 1) % 2) + turn]
            a = (a + b) & _WORD
            b = (((b << shift) & _WORD) | (b >> (32 - shift))) ^ a
        a, b = (a + keys[group % 3]) & _WORD, (b + keys[(group + 1) % 3] + group) & _WORD
    return a, b


def _uniforms(t: float, element: int, p: tuple) -> tuple[float, float]:
    """Two numbers strictly between 0 and 1, which belong to the latest tick."""
    offset, period, divisor, key0, key1 = p[0], p[1], p[2], p[3], p[4]
    tick = max(0, math.floor((t * divisor - offset) / period + 0.5))
    if tick and (offset + tick * period) / divisor > just_after(t):
        tick -= 1
    a, b = threefry(key0, key1 ^ (tick >> 32), tick & _WORD, element)
    return (a + 0.5) / 2.0**32, (b + 0.5) / 2.0**32


def _stream(clock: SampleTime, seed: Any, owner: str) -> tuple:
    """What `_uniforms` needs. Blocks of different kinds are independent even with one seed."""
    sequence = np.random.SeedSequence(
        checks.count(seed, f"{owner}: seed", 0), spawn_key=tuple(owner.encode())
    )
    return *progression(clock.offset, clock.period), *sequence.generate_state(2).tolist()


def _noise(t: float, x: Array, u: Array, p: tuple) -> Array:
    std, mean, normal = p[5], p[6], p[7]
    y = np.empty(std.size)
    for i in range(y.size):
        a, b = _uniforms(t, i, p)
        unit = (
            math.sqrt(-2 * math.log(a)) * math.cos(2 * math.pi * b) if normal else math.sqrt(12) * (a - 0.5)
        )
        y[i] = mean[i] + std[i] * unit
    return y


class Noise(Block):
    """Independent random samples, each held for a `period`.

    The value at a time depends on the seed alone: not on the tolerance, the grid, the engine or ``t_start``.
    Two blocks with one seed give the same samples, so give each its own. For white noise of spectral
    density ``S``, take ``std = sqrt(S / period)``.

    Parameters
    ----------
    period : float
        A new sample comes at each multiple of it. Before time 0, ``y`` is the first sample.
    std, mean : array_like
        The standard deviation and the mean. A vector gives independent elements.
    seed : int
        Picks the sequence.
    distribution : {"normal", "uniform"}
        A uniform sample lies within ``sqrt(3) * std`` of the mean.

    Examples
    --------
    >>> Noise(period=0.01, std=0.1, seed=7)
    Noise(period=0.01, std=0.1, seed=7)
    """

    def __init__(
        self,
        period: float,
        std: ArrayLike = 1.0,
        mean: ArrayLike = 0.0,
        *,
        seed: int = 0,
        distribution: str = "normal",
    ) -> None:
        spread, self._mean = elementwise("Noise", std=std, mean=mean)
        normal = checks.choice(distribution, "Noise: distribution", ["normal", "uniform"]) == "normal"
        super().__init__(inputs=0, outputs=spread.size)
        self._clock = make_clock("Noise", period)
        self._p = (
            *_stream(self._clock, seed, "Noise"),
            positives(spread, "Noise: std", zero=True),
            self._mean,
            normal,
        )
        self._random_key = self._p[3:5]

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        # At every instant, so that a run that starts between ticks has its sample too.
        return Equations([Output("y", Rule(_noise, p=self._p), "instants")], clock=self._clock)


def _arrives(t: float, x: Array, u: Array, p: tuple) -> float:
    return 1.0 if _uniforms(t, 0, p)[0] > p[5] else 0.0


def _delivered(t: float, x: Array, u: Array, p: tuple) -> Array:
    return u[1:] if u[0] else x


class LossyChannel(Block):
    """A link that sends ``u`` at each tick, and loses each packet independently with probability `loss`.

    ``y`` is the last packet that arrived. The output ``received`` is 1 if the latest one did, and else 0.
    Which packets are lost depends on the seed alone. Put a `UnitDelay` or a `Delay` after it for latency.

    Parameters
    ----------
    period, offset : float
        The block ticks at ``offset + k * period``, for k = 0, 1, 2, ...
    loss : float
        From 0 to 1. A vector is one packet.
    seed : int
        Picks the losses. Give each channel its own.
    on_loss : {"hold", "zero"}
        What ``y`` does when a packet is lost.
    initial : array_like
        ``y`` before the first tick, and with ``"hold"`` until a packet arrives.

    Examples
    --------
    >>> LossyChannel(period=0.1, loss=0.2, seed=1)
    LossyChannel(period=0.1, loss=0.2, seed=1)
    """

    def __init__(
        self,
        period: float,
        loss: float,
        *,
        seed: int = 0,
        on_loss: str = "hold",
        initial: ArrayLike = 0.0,
        offset: float = 0.0,
    ) -> None:
        (self._initial,) = elementwise("LossyChannel", initial=initial)
        self._holds = checks.choice(on_loss, "LossyChannel: on_loss", ["hold", "zero"]) == "hold"
        width = width_of(self._initial)
        super().__init__(inputs={"u": width}, outputs={"y": width, "received": 1})
        self._clock = make_clock("LossyChannel", period, offset)
        self._p = *_stream(self._clock, seed, "LossyChannel"), fraction(loss, "LossyChannel: loss")
        self._random_key = self._p[3:5]

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        initial = np.resize(self._initial, widths["y"])
        return Equations(
            [
                Output("received", Rule(_arrives, p=self._p), "ticks"),
                Output("y", Rule(_delivered, ["received", "u"]), "ticks", initial),
            ],
            z0=initial if self._holds else np.zeros(initial.size),
            clock=self._clock,
            update=Linear({"y": 1.0}) if self._holds else None,
        )
