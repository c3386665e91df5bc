"""Blocks with corners, which they locate."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from ..diagrams._block import Block
from ..diagrams._equations import Equations, Guard, Linear, Output, Rule
from ..numerics.checks import Array
from ..numerics.errors import ArgumentError
from ._arguments import elementwise, like


def limits(owner: str, lower: ArrayLike, upper: ArrayLike) -> tuple[Array, Array]:
    """Bounds from a user's arguments. Either may be infinite."""
    low, high = elementwise(owner, lower=lower, upper=upper, infinite=True)
    for i in np.flatnonzero((low > high) | (low == np.inf) | (high == -np.inf)):
        raise ArgumentError(
            f"{owner}: no number lies from lower = {low[i]:g} to upper = {high[i]:g}. Swap or widen them."
        )
    return low, high


def corners(width: int, **levels: Array) -> list[Guard]:
    """Guards where the input ``u`` passes the finite elements of these levels."""
    guards = []
    for name, level in levels.items():
        level = np.resize(level, width)
        finite = np.isfinite(level)
        if finite.any():
            picked = 1.0 if finite.all() else np.eye(width)[finite]
            guards.append(
                Guard(Linear({"u": picked}, offset=-level[finite]), int(finite.sum()), "kink", name=name)
            )
    return guards


def _clip(t: float, x: Array, u: Array, p: tuple) -> Array:
    return np.minimum(np.maximum(u, p[0]), p[1])


def _clip_number(t: float, x: Array, u: Array, p: tuple) -> float:
    value = u[0]
    return p[0] if value < p[0] else p[1] if value > p[1] else value


class Saturation(Block):
    """``y = min(max(u, lower), upper)``. The bounds may be vectors, and may be infinite.

    Examples
    --------
    >>> Saturation(-1.0, 1.0)
    Saturation(lower=-1.0, upper=1.0)
    """

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        self._lower, self._upper = limits("Saturation", lower, upper)
        super().__init__(**like(self._lower))

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        if widths["u"] == 1:
            rule = Rule(_clip_number, ["u"], (self._lower.item(), self._upper.item()))
        else:
            rule = Rule(_clip, ["u"], (self._lower, self._upper))
        return Equations(
            [Output("y", rule)], guards=corners(widths["u"], lower=self._lower, upper=self._upper)
        )
