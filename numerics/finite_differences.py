"""Derivatives by finite differences, of functions that may be undefined just beyond the point."""

import contextlib
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..runtime.checks import Array
from .instants import ROUNDING

UNDEFINED = (ArithmeticError, ValueError)
"""What Python's own mathematics raises outside a function's domain, where NumPy gives NaN."""

# Stencils, each as (relative step, offsets in steps, weights). The first that gives finite values is used,
# so the one-sided ones serve at the edge of the function's domain.
_ONE_SIDED = ((2e-6, (0, 1, 2), (-1.5, 2.0, -0.5)), (-2e-6, (0, 1, 2), (-1.5, 2.0, -0.5)))
_BY_ORDER = {
    2: ((2e-6, (-1, 1), (-0.5, 0.5)), *_ONE_SIDED),
    4: ((2e-4, (-2, -1, 1, 2), (1 / 12, -2 / 3, 2 / 3, -1 / 12)), *_ONE_SIDED),
}
_ROUGH = ((1e-6, (0, 1), (-1.0, 1.0)), (-1e-6, (0, 1), (-1.0, 1.0)))


def jacobian(
    function: Callable[[Array], Any],
    x: Array,
    *,
    rough: bool = False,
    order: int = 4,
    columns: range | None = None,
    own_scale: bool = False,
) -> Array:
    """The Jacobian at `x`, or some of its columns.

    A column takes four calls for about 12 digits, two for 10 digits at `order` 2, or one for 6 if `rough`.
    With `own_scale`, four more for each small element of `x` find the slopes that need shorter steps.
    """
    centre = np.atleast_1d(function(x))

    if not np.isfinite(centre).all():
        return np.full((centre.size, x.size if columns is None else len(columns)), np.nan)

    def shifted(i: int, step: float) -> Any:
        point = x.copy()
        point[i] += step
        try:
            return function(point) - centre if step else 0.0
        except UNDEFINED:
            return centre * np.nan

    found = []
    with np.errstate(all="ignore"):
        for i in range(x.size) if columns is None else columns:
            for relative, offsets, weights in _ROUGH if rough else _BY_ORDER[order]:
                h = (x[i] + relative * max(1.0, abs(x[i]))) - x[i]
                column = sum(w * shifted(i, k * h) for k, w in zip(offsets, weights, strict=True)) / h
                if np.isfinite(column).all():
                    break
            if own_scale and _is_small(x[i]):
                finer = _slope_on_own_scale(functools.partial(shifted, i), x[i])
                column = np.where(np.isnan(finer), column, finer)
            found.append(column)
    return np.column_stack(found)


def hessian(function: Callable[[Array], Any], x: Array, variables: int) -> Array:
    """The Hessian of a scalar function in the first `variables` elements of `x`, to about 4 digits.

    One-sided second differences take about one call for every two elements. NaN if neither side is defined.
    """
    H = np.full((variables, variables), np.nan)
    for relative in (3e-5, -3e-5):
        h = (x + relative * np.maximum(1.0, np.abs(x))) - x
        steps = np.eye(variables, x.size) * h
        with np.errstate(all="ignore"), contextlib.suppress(*UNDEFINED):
            centre, *once = np.ravel([function(x + step) for step in (0 * x, *steps)])
            for i, j in itertools.combinations_with_replacement(range(variables), 2):
                twice = np.ravel(function(x + steps[i] + steps[j]))[0]
                H[i, j] = H[j, i] = ((twice - once[i]) - (once[j] - centre)) / (h[i] * h[j])
        if np.isfinite(H).all():
            break
    return H


def forward_jacobian(function: Callable[[Array], Array], x: Array, value: Array, step: float) -> Array:
    """The Jacobian at `x`, where the function has this `value`, by forward differences of a given `step`."""
    return np.column_stack([function(x + shift) - value for shift in step * np.eye(x.size)]) / step


_SHORT = (1e-5, 1e-7, 1e-9, 1e-11, 1e-13)
_LONG = (1e-1, 1e-2, 1e-3, 1e-4)


class _Difference(NamedTuple):
    """At one step size: the central difference, and the forward difference minus the backward one."""

    step: float
    slope: Array
    gap: Array


def _agree(long: _Difference, short: _Difference, tolerance: Array | float) -> np.ndarray:
    """Where two step sizes give the same slope, and the gap extrapolates to 0 (at a corner it does not)."""
    corner = (long.step * short.gap - short.step * long.gap) / (long.step - short.step)
    return np.maximum(np.abs(long.slope - short.slope), np.abs(corner) / 10) <= tolerance * np.abs(
        short.slope
    )


def _difference(change: Callable[[float], Array], x: float, step: float) -> _Difference:
    """`change(h)` is f(x + h) - f(x). A step that lands on a pole gives NaN, which agrees with nothing."""
    h = (x + step) - x
    ahead, behind = (np.where(np.isfinite(d), d, np.nan) for d in (change(h) / h, -change(-h) / h))
    return _Difference(h, (ahead + behind) / 2, ahead - behind)


def _is_small(x: float) -> bool:
    """Whether `x` is well below 1, and yet more than what rounding leaves of a 0."""
    return 1e-13 < abs(x) < 0.1


def _slope_on_own_scale(change: Callable[[float], Array], x: float) -> Array:
    """The slope from steps relative to `x`, of each element that curves on that scale, as 1/x does; else NaN.

    The curvature shows that `x` is the right scale. Without it, so short a step may lose a term in rounding.
    """
    long, short = (_difference(change, x, relative * abs(x)) for relative in (1e-4, 1e-6))
    curved = np.abs(long.gap) > 1e-6 * np.abs(long.slope)
    return np.where(curved & _agree(long, short, 1e-6), short.slope, np.nan)


def derivative_or_nan(function: Callable[[float], Array], x: float) -> Array:
    """The derivative of each element at `x`, or NaN at a corner, a jump or the edge of the domain.

    A central difference is accepted once one with a shorter step confirms it. Short steps avoid crossing a
    nearby corner. Long steps are needed when large terms cancel, as forces do at an equilibrium, because
    rounding error then swamps a short one.
    """
    with np.errstate(all="ignore"):
        centre = function(x)
        found = np.full(centre.size, np.nan)

        def change(h: float) -> Array:
            return function(x + h) - centre

        def difference(relative: float) -> _Difference:
            return _difference(change, x, relative * max(1.0, abs(x)))

        def take(slope: Array | float, where: np.ndarray) -> None:
            np.copyto(found, slope, where=where & np.isnan(found))

        if _is_small(x):
            found[:] = _slope_on_own_scale(change, x)
        shorts = [difference(relative) for relative in _SHORT[:2]]
        take(shorts[0].slope, _agree(shorts[0], shorts[1], 1e-6))
        if not np.isnan(found).any():
            return found
        shorts += map(difference, _SHORT[2:])
        longs = [difference(relative) for relative in _LONG]
        # The shortest step may change nothing because it is lost in rounding, or because it is in a narrow
        # dead zone. Only in a dead zone does the same step, taken a little way off, show the slope there.
        still, aside, h = (
            (shorts[-1].slope == 0) & (shorts[-1].gap == 0),
            x + longs[-1].step,
            shorts[-1].step,
        )
        slope_aside = (function(aside + h) - function(aside)) / h
        take(0.0, still & (np.abs(slope_aside / longs[-1].slope - 1) < 0.5))
        pairs = list(itertools.pairwise(longs + shorts))
        for tolerance, (long, short) in itertools.product((1e-6, 1e-4, 1e-2 * still), pairs):
            take(short.slope, _agree(long, short, tolerance) & (short.slope != 0))
        for long, short in itertools.pairwise(shorts):
            noise = ROUNDING * (np.abs(centre) + np.abs(short.slope * x)) / short.step
            agrees = np.abs(short.slope - long.slope) <= 1e-6 * np.abs(short.slope) + noise
            smooth = np.abs(short.gap) <= 0.1 * np.abs(long.gap) + 1e-5 * np.abs(short.slope) + noise
            take(long.slope, agrees & smooth)
        # The derivative is 0 where the differences shrink with the step, as for x |x| at 0.
        first, last = (np.abs(d.slope) + np.abs(d.gap) for d in (shorts[0], shorts[-1]))
        take(0.0, last <= 1e-3 * first)
    return found
