"""Blocks with no state, whose output is a smooth function of their inputs."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..diagrams._engines.python import as_numbers
from ..diagrams._model.block import Block
from ..diagrams._model.equations import Equations, Linear, Output, Rule, UserRule
from ..runtime import checks
from ..runtime.checks import Array
from ..runtime.errors import ArgumentError
from ._arguments import ANY_WIDTH, elementwise, like, numbered, probe


class Gain(Block):
    """``y = k * u`` for a number or a vector `k`, element by element; ``y = k @ u`` for a matrix.

    Parameters
    ----------
    k : array_like
        The gain. A matrix has a column for each element of ``u``.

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
        if self._k.ndim == 1 and self._k.size > 1:
            flat = f"is a flat vector, so it scales {self._k.size} elements one by one"
            self._input_hint = f" The Gain's k {flat}. To spread one input, give a column: [[k1], [k2]]."
            self._output_hint = f"Its k {flat}. For their weighted sum, give a row: Gain([[k1, k2]])."

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        return Equations([Output("y", Linear({"u": self._k}))])


def _signs(signs: Any, owner: str, pair: str) -> dict[str, float]:
    """An input for each character: 1 for the first of the `pair`, and -1 for the second."""
    if not isinstance(signs, str) or not signs or set(signs) - set(pair):
        raise ArgumentError(
            f'{owner}: signs is {signs!r:.40}; give one "{pair[0]}" or "{pair[1]}" for each input, '
            f'as in "{pair}".'
        )
    ports = numbered("u", len(signs), f"{owner}: signs")
    return {port: 1.0 if sign == pair[0] else -1.0 for port, sign in zip(ports, signs, strict=True)}


class Sum(Block):
    """``y = ±u1 ± u2 ...``, with one input for each character of `signs`.

    Parameters
    ----------
    signs : str
        Such as ``"+-"``. The inputs are equally wide.

    Examples
    --------
    >>> Sum("+-")
    Sum(signs='+-')
    """

    _second_wire_hint = 'For one more input, give the Sum one more sign, as in Sum("+-+").'

    def __init__(self, signs: str) -> None:
        self._signs = _signs(signs, "Sum", "+-")
        super().__init__(inputs=dict.fromkeys(self._signs, ANY_WIDTH), outputs={"y": ANY_WIDTH})

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        return Equations([Output("y", Linear(self._signs))])


def _product(t: float, x: Array, u: Array, p: tuple) -> Array:
    powers = p[0]
    y = np.ones(u.size // powers.size)
    for j in range(u.size):
        i = j % y.size
        y[i] = y[i] * u[j] if powers[j // y.size] > 0.0 else y[i] / u[j]
    return y


class Product(Block):
    """``y = u1 * u2 ...``, element by element, with one input for each character of `signs`.

    A division by zero ends the run with an error that names the block. To scale a vector by a signal of width
    1, widen that first with ``Selector([0, 0, ...])``.

    Parameters
    ----------
    signs : str
        ``"*"`` multiplies by an input and ``"/"`` divides by it: ``"*/"`` is ``u1 / u2``.

    Examples
    --------
    >>> Product("*/")
    Product(signs='*/')
    """

    def __init__(self, signs: str = "**") -> None:
        self._powers = _signs(signs, "Product", "*/")
        super().__init__(inputs=dict.fromkeys(self._powers, ANY_WIDTH), outputs={"y": ANY_WIDTH})

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        powers = np.array(list(self._powers.values()))
        return Equations([Output("y", Rule(_product, list(self._powers), (powers,)))])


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
        self._fn = checks.function_of(fn, "Function: fn", "u")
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
