"""Blocks with no memory and with corners, which they locate."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from ...diagrams._model.block import Block
from ...diagrams._model.equations import Equations, Guard, Output, Rule
from ...runtime import checks
from ...runtime.checks import Array
from ...runtime.errors import ArgumentError
from .._arguments import ANY_WIDTH, like, limits, numbered
from .guards import noise, outside


def _clip(t: float, x: Array, u: Array, p: tuple) -> Array:
    return np.minimum(np.maximum(u, p[0]), p[1])


def _clip_number(t: float, x: Array, u: Array, p: tuple) -> float:
    value = u[0]
    return p[0] if value < p[0] else p[1] if value > p[1] else value


def clipped(port: str, width: int, lower: Array, upper: Array) -> Rule:
    """The rule that keeps a signal within bounds."""
    if width == 1:
        return Rule(_clip_number, [port], (lower.item(), upper.item()))
    return Rule(_clip, [port], (lower, upper))


def corners(port: str, width: int, lower: Array, upper: Array) -> list[Guard]:
    """The guards for where a signal passes its bounds."""
    return outside(port, width, {"lower": lower, "upper": upper}, kind="kink")


class Saturation(Block):
    """``y = min(max(u, lower), upper)``.

    Parameters
    ----------
    lower, upper : array_like
        The bounds. They may be infinite.

    Examples
    --------
    >>> Saturation(-1.0, 1.0)
    Saturation(lower=-1.0, upper=1.0)
    """

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        self._lower, self._upper = limits("Saturation", lower, upper)
        super().__init__(**like(self._lower))

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        given = ("u", widths["u"], self._lower, self._upper)
        return Equations([Output("y", clipped(*given))], guards=corners(*given))


def _beyond(t: float, x: Array, u: Array, p: tuple) -> Array:
    return u - _clip(t, x, u, p)


class DeadZone(Block):
    """``y = 0`` while ``u`` is in the zone, ``u - upper`` above it, and ``u - lower`` below it.

    Parameters
    ----------
    lower, upper : array_like
        The ends of the zone. They may be infinite.

    Examples
    --------
    >>> DeadZone(-0.1, 0.1)
    DeadZone(lower=-0.1, upper=0.1)
    """

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        self._bounds = limits("DeadZone", lower, upper)
        super().__init__(**like(self._bounds[0]))

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        return Equations(
            [Output("y", Rule(_beyond, ["u"], self._bounds))], guards=corners("u", widths["u"], *self._bounds)
        )


def _leaders(t: float, x: Array, u: Array, p: tuple) -> Array:
    """For each element of the output, where in ``u`` its extreme is."""
    sign, width = p
    leaders = np.empty(width)
    for i in range(width):
        best = i
        for j in range(i + width, u.size, width):
            if sign * u[j] > sign * u[best]:
                best = j
        leaders[i] = best
    return leaders


def _extreme(t: float, x: Array, u: Array, p: tuple) -> Array:
    values = _leaders(t, x, u, p)
    for i in range(values.size):
        values[i] = u[int(values[i])]
    return values


def _overtaking(t: float, x: Array, u: Array, p: tuple) -> Array:
    sign, width = p
    leads = np.empty(u.size - width)
    for j in range(leads.size):
        leader = u[width + int(u[j % width])]
        leads[j] = sign * (u[width + j] - leader) - noise(leader)
    return leads


class _Extreme(Block):
    def __init__(self, inputs: int, sign: float) -> None:
        name = f"{type(self).__name__}: inputs"
        count = checks.count(inputs, name)
        self._sign = sign
        if count == 1:
            super().__init__(inputs={"u": ANY_WIDTH}, outputs=1)
        else:
            super().__init__(
                inputs=dict.fromkeys(numbered("u", count, name), ANY_WIDTH), outputs={"y": ANY_WIDTH}
            )

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        reads, p = list(self._inputs), (self._sign, widths["y"])
        size = sum(widths[port] for port in reads)
        return Equations(
            [Output("y", Rule(_extreme, reads, p)), Output("leader", Rule(_leaders, reads, p), "instants")],
            hidden={"leader": widths["y"]},
            guards=[Guard(Rule(_overtaking, ["leader", *reads], p), size, "kink")],
        )


class Min(_Extreme):
    """``y = min(u1, u2, ...)``, element by element.

    Parameters
    ----------
    inputs : int
        The number of inputs. With 1, the input is ``u`` and ``y`` is its smallest element.

    Examples
    --------
    >>> Min(3)
    Min(inputs=3)
    """

    def __init__(self, inputs: int = 2) -> None:
        super().__init__(inputs, -1.0)


class Max(_Extreme):
    """``y = max(u1, u2, ...)``, element by element.

    Parameters
    ----------
    inputs : int
        The number of inputs. With 1, the input is ``u`` and ``y`` is its largest element.

    Examples
    --------
    >>> Max(3)
    Max(inputs=3)
    """

    def __init__(self, inputs: int = 2) -> None:
        super().__init__(inputs, 1.0)


def _segments(t: float, x: Array, u: Array, p: tuple) -> Array:
    """For each element, how many points are at or below it."""
    found = np.empty(u.size)
    for i in range(u.size):
        found[i] = np.searchsorted(p[0], u[i], side="right")
    return found


def _looked_up(t: float, x: Array, u: Array, p: tuple) -> Array:
    points, values, slopes = p
    y = _segments(t, x, u, p)
    for i in range(u.size):
        segment = int(y[i])
        base = max(segment - 1, 0)
        y[i] = values[base] + slopes[segment] * (u[i] - points[base])
    return y


def _leaving_segment(t: float, x: Array, u: Array, p: tuple) -> Array:
    points, n = p[0], u.size // 2
    past = np.full(2 * n, -1.0)
    for i in range(n):
        segment, value = int(u[i]), u[n + i]
        if segment > 0:
            past[i] = points[segment - 1] - value - noise(value)
        if segment < points.size:
            past[n + i] = value - points[segment] - noise(value)
    return past


def table_points(points: ArrayLike, name: str) -> Array:
    """The inputs at which a table has values, from a user's argument."""
    inputs = checks.vector(points, name)
    if inputs.size < 2 or (np.diff(inputs) <= 0).any():
        raise ArgumentError(
            f"{name} must be two or more numbers, each above the one before. Sort the table, "
            f"and make a jump with a Switch."
        )
    return inputs


def table_corners(port: str, segment: str, width: int, points: Array) -> tuple[Output, Guard]:
    """The output `segment`, which says between which `points` an input lies, and the guard that ends it."""
    return (
        Output(segment, Rule(_segments, [port], (points,)), "instants"),
        Guard(Rule(_leaving_segment, [segment, port], (points,)), 2 * width, "kink", name="point"),
    )


class Lookup(Block):
    """``y = f(u)`` for each element, where ``f`` joins the pairs of a table by straight lines.

    Parameters
    ----------
    points : array_like
        Two or more inputs, each above the one before.
    values : array_like
        The output at each point.
    extrapolate : bool
        Continue the first and last lines beyond the table. By default the end values are kept there.

    Examples
    --------
    >>> valve = Lookup([0.0, 0.5, 1.0], [0.0, 0.2, 1.0])
    """

    def __init__(self, points: ArrayLike, values: ArrayLike, *, extrapolate: bool = False) -> None:
        inputs = table_points(points, "Lookup: points")
        outputs = checks.vector(values, "Lookup: values", inputs.size)
        ends: dict = {"mode": "edge" if checks.flag(extrapolate, "Lookup: extrapolate") else "constant"}
        self._p = inputs, outputs, np.pad(np.diff(outputs) / np.diff(inputs), 1, **ends)
        super().__init__(inputs={"u": ANY_WIDTH}, outputs={"y": ANY_WIDTH})

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        segment, guard = table_corners("u", "segment", widths["u"], self._p[0])
        return Equations(
            [Output("y", Rule(_looked_up, ["u"], self._p)), segment],
            hidden={"segment": widths["u"]},
            guards=[guard],
        )
