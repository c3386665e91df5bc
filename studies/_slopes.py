"""Derivatives of functions that may have corners, and of unknown scale."""

from collections.abc import Callable

import numpy as np

from ..numerics.checks import Array
from ..numerics.instants import ROUNDING

_STEPS = (1e-5, 1e-7, 1e-9, 1e-11, 1e-13)


def slope_or_nan(function: Callable[[float], Array], x: float) -> Array:
    """The derivative of each element at `x`, or NaN at a corner, a jump or the edge of the domain.

    A central difference is taken once a far shorter one confirms it, so a corner nearby does not spoil it.
    """
    with np.errstate(all="ignore"):
        centre = function(x)
        found = np.full(centre.size, np.nan)
        slopes, bends = [], []
        for relative in _STEPS:
            h = (x + relative * max(1.0, abs(x))) - x
            ahead, behind = (function(x + h) - centre) / h, (centre - function(x - h)) / h
            slopes.append((ahead + behind) / 2)
            bends.append(np.abs(ahead - behind))
            if len(slopes) > 1:
                noise = ROUNDING * (np.abs(centre) + np.abs(slopes[-1] * x)) / h
                agrees = np.abs(slopes[-1] - slopes[-2]) <= 1e-6 * np.abs(slopes[-1]) + noise
                # Terms that cancel within the function leave more rounding than its value shows.
                smooth = bends[-1] <= 0.1 * bends[-2] + 1e-5 * np.abs(slopes[-1]) + noise
                found = np.where(np.isnan(found) & agrees & smooth, slopes[-2], found)
                if not np.isnan(found).any():
                    return found
        # Such as x |x| at 0, whose differences shrink with the step.
        vanishes = np.abs(slopes[-1]) + bends[-1] <= 1e-3 * (np.abs(slopes[0]) + bends[0])
    return np.where(np.isnan(found) & vanishes, 0.0, found)
