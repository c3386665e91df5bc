"""Derivatives by finite differences, of functions that may be undefined just beyond the point."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .checks import Array

UNDEFINED = (ArithmeticError, ValueError)
"""What Python's own mathematics raises outside a function's domain, where NumPy gives NaN."""

# Each is a relative step, offsets in steps, and weights. The first that gives finite values is used.
_ACCURATE = (
    (2e-4, (-2, -1, 1, 2), (1 / 12, -2 / 3, 2 / 3, -1 / 12)),
    (2e-6, (0, 1, 2), (-1.5, 2.0, -0.5)),
    (-2e-6, (0, 1, 2), (-1.5, 2.0, -0.5)),
)
_ROUGH = ((1e-6, (0, 1), (-1.0, 1.0)), (-1e-6, (0, 1), (-1.0, 1.0)))


def jacobian(
    function: Callable[[Array], Any], x: Array, *, rough: bool = False, columns: range | None = None
) -> Array:
    """The Jacobian at `x`, or some of its columns: to about 12 digits, or 6 at a quarter of the cost."""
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
            for relative, offsets, weights in _ROUGH if rough else _ACCURATE:
                h = (x[i] + relative * max(1.0, abs(x[i]))) - x[i]
                column = sum(w * shifted(i, k * h) for k, w in zip(offsets, weights, strict=True)) / h
                if np.isfinite(column).all():
                    break
            found.append(column)
    return np.column_stack(found)
