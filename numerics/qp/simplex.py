"""Closed-form projection onto products of intervals and simplices, in Python and in machine code."""

import numpy as np

from ...runtime.checks import Array
from ...runtime.jit import allocation_free, compiled_as


def _level_in_loops(x: Array, lower: Array, start: int, stop: int, total: float) -> float:
    # Michelot's method: the level only rises, and stops once no element drops out.
    for i in range(start, stop):
        total -= lower[i]
    level, count = -np.inf, -1
    while True:
        kept, mass = 0, 0.0
        for i in range(start, stop):
            if x[i] - lower[i] > level:
                kept += 1
                mass += x[i] - lower[i]
        if kept == 0 or kept == count:
            return level
        level, count = max(level, (mass - total) / kept), kept


@allocation_free
@compiled_as(_level_in_loops)
def level(x: Array, lower: Array, start: int, stop: int, total: float) -> float:
    """What to take from each of ``x[start:stop]`` so that, once raised to `lower`, they sum to `total`."""
    heights = np.sort(x[start:stop] - lower[start:stop])[::-1]
    spare = total - lower[start:stop].sum()
    return float(((np.cumsum(heights) - spare) / np.arange(1, stop - start + 1)).max())


def _clip_in_loops(x: Array, lower: Array, upper: Array) -> None:
    for i in range(x.size):
        if x[i] < lower[i]:
            x[i] = lower[i]
        elif x[i] > upper[i]:
            x[i] = upper[i]


@allocation_free
@compiled_as(_clip_in_loops)
def clip(x: Array, lower: Array, upper: Array) -> None:
    """Move `x` into the bounds, in place. NaN stays NaN."""
    np.minimum(np.maximum(x, lower, out=x), upper, out=x)


def project(x: Array, lower: Array, upper: Array, simplices: Array) -> None:
    """Project `x` in place. Each row of `simplices` is (start, stop, total): those elements have that sum."""
    for k in range(simplices.shape[0]):
        start, stop = int(simplices[k, 0]), int(simplices[k, 1])
        drop = level(x, lower, start, stop, simplices[k, 2])
        for i in range(start, stop):
            x[i] -= drop
    clip(x, lower, upper)
