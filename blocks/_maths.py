"""Blocks with no state, whose output is a smooth function of their inputs."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..diagrams._binding import as_numbers
from ..diagrams._block import Block
from ..diagrams._equations import Equations, Linear, Output, UserRule
from ..numerics import checks
from ..numerics.errors import ArgumentError
from ._arguments import ANY_WIDTH, elementwise, like, probe


class Gain(Block):
    """``y = k * u`` for a number or a vector `k`, element by element; ``y = k @ u`` for a matrix.

    Examples
    --------
    >>> Gain([[1.0, 0.5]])
    Gain(k=[[1.0, 0.5]])
    """

    def __init__(self, k: ArrayLike) -> None:
        self._k = checks.array(k, "Gain: k")
        if self._k.ndim > 2 or not self._k.size:
            raise ArgumentError(f"Gain: k has shape {self._k.shape}; give a number, a vector or a matrix.")
        if self._k.ndim == 2:
            super().__init__(inputs=self._k.shape[1], outputs=self._k.shape[0])
        else:
            super().__init__(**like(*elementwise("Gain", k=k)))

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        return Equations([Output("y", Linear({"u": self._k}))])


class Sum(Block):
    """``y = ±u1 ± u2 ...``, with one input for each character of `signs`.

    Examples
    --------
    >>> Sum("+-")
    Sum(signs='+-')
    """

    def __init__(self, signs: str) -> None:
        if not isinstance(signs, str) or not signs or set(signs) - set("+-"):
            raise ArgumentError(
                f'Sum: signs is {signs!r:.40}; give one "+" or "-" for each input, as in "+-".'
            )
        self._signs = {f"u{i}": 1.0 if sign == "+" else -1.0 for i, sign in enumerate(signs, 1)}
        super().__init__(inputs=dict.fromkeys(self._signs, ANY_WIDTH), outputs={"y": ANY_WIDTH})

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        return Equations([Output("y", Linear(self._signs))])


class Function(Block):
    """``y = fn(u)``, where ``u`` is a 1-D array.

    Jumps and corners inside `fn` are not located: use the switching blocks for those.

    Parameters
    ----------
    fn : callable
        Returns a number or a vector.
    width : int, optional
        The width of ``y``. By default `fn` is called on a trial input to find it.

    Examples
    --------
    >>> energy = Function(lambda u: 0.5 * u @ u)
    """

    def __init__(self, fn: Callable[..., Any], *, width: int | None = None) -> None:
        self._fn = checks.function(fn, "Function: fn", "fn(u)")
        super().__init__(
            inputs={"u": ANY_WIDTH},
            outputs={"y": None if width is None else checks.count(width, "Function: width")},
        )

    def _output_widths(self, widths: Mapping[str, int]) -> Mapping[str, int]:
        width = widths["u"]
        return {
            "y": probe(lambda u: as_numbers(self._fn(np.full(width, u))), f"fn(u), with u of width {width},")
        }

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        return Equations([Output("y", UserRule(self._fn, "u", ["u"]))])
