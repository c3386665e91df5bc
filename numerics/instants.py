"""Comparison of times up to rounding, and tick times in rational arithmetic so that clocks never drift."""

import functools
import math
from fractions import Fraction

EPSILON = 2.0**-52
ROUNDING = 16 * EPSILON
"""Times this close, relative to their size, are one instant: 0.1 + 0.2 is the tick at 0.3."""


def just_after(t: float) -> float:
    """The latest time that still counts as the instant `t`. A breakpoint at or before it has been reached."""
    return t + ROUNDING * abs(t)


def tidy(t: float) -> float:
    """`t`, snapped to a six-place decimal if within rounding of one, so that repeated sums do not drift."""
    if abs(t) > 1e9:
        return t
    decimal = math.floor(t * 1e6 + 0.5) / 1e6
    return decimal if abs(decimal - t) <= 2 * EPSILON * abs(t) else t


@functools.lru_cache(maxsize=256)
def rational(value: float) -> Fraction:
    """The fraction that a user means by a float: 1/10 for 0.1, 3/10 for 3 * 0.1, and 1/3 for 1 / 3."""
    if value.is_integer():
        return Fraction(int(value))
    for simple in (Fraction(f"{value:.12g}"), Fraction(value).limit_denominator(10**6)):
        if abs(simple.numerator / simple.denominator - value) <= 4 * EPSILON * abs(value):
            return simple
    return Fraction(value)


@functools.lru_cache(maxsize=256)
def progression(first: float, spacing: float) -> tuple[float, float, float]:
    """``(a, b, d)`` such that ``(a + k * b) / d`` is ``first + k * spacing``, rounded once.

    The three are whole numbers where they fit a float exactly. Two ticks that are equal as fractions
    are then equal as floats too. Otherwise a time is off by at most two roundings, within `just_after`.
    """
    start, step = rational(first), rational(spacing)
    common = math.lcm(start.denominator, step.denominator)
    if common * (abs(start) + step + 1) >= 2**53:
        return first, spacing, 1.0
    return float(start * common), float(step * common), float(common)
