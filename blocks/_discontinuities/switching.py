"""Blocks whose output jumps. Each keeps its mode between instants, and a guard finds where it must change."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from ...diagrams._model.block import Block
from ...diagrams._model.equations import Equations, Guard, Linear, Output, Rule, Surface
from ...numerics.instants import EPSILON
from ...runtime import checks
from ...runtime.checks import Array
from ...runtime.errors import ArgumentError
from .._arguments import ANY_WIDTH, elementwise, like, limits, positives, spread, width_of
from .guards import signed


def _relay_is_on(was_on: float, value: float, lower: float, upper: float) -> bool:
    return was_on != 0.0 if value == lower == upper else value > lower if was_on else value >= upper


def _relay_mode(t: float, x: Array, u: Array, p: tuple) -> Array:
    lower, upper = p
    on = np.empty(lower.size)
    for i in range(on.size):
        on[i] = _relay_is_on(u[i], u[on.size + i], lower[i], upper[i])
    return on


def _relay_guard(t: float, x: Array, u: Array, p: tuple) -> Array:
    lower, upper = p
    past = np.empty(lower.size)
    for i in range(past.size):
        on, value = u[i] != 0.0, u[past.size + i]
        distance = lower[i] - value if on else value - upper[i]
        past[i] = signed(distance, _relay_is_on(u[i], value, lower[i], upper[i]) != on)
    return past


def _relay_output(t: float, x: Array, u: Array, p: tuple) -> Array:
    return u * p[1] + (1.0 - u) * p[0]


class Relay(Block):
    """A switch with hysteresis: ``y`` turns `on` as ``u`` rises to `upper`, and `off` as it falls to `lower`.

    With ``lower == upper`` there is no hysteresis, and a continuous loop round the relay may slide along the
    threshold. ``y`` is then the value between `off` and `on` that keeps ``u`` there.

    Parameters
    ----------
    lower, upper : array_like
        The thresholds.
    off, on : array_like
        The two values of ``y``.
    initially_on : bool
        The state at the start, if ``u`` is then between the thresholds.

    Examples
    --------
    >>> thermostat = Relay(-0.5, 0.5, on=2000.0)
    """

    def __init__(
        self,
        lower: ArrayLike = 0.0,
        upper: ArrayLike = 0.0,
        *,
        off: ArrayLike = 0.0,
        on: ArrayLike = 1.0,
        initially_on: bool = False,
    ) -> None:
        self._p = elementwise("Relay", lower=lower, upper=upper, off=off, on=on)
        limits("Relay", lower, upper)
        self._initially_on = checks.flag(initially_on, "Relay: initially_on")
        super().__init__(**like(self._p[0]))

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        p, reads = spread(widths["u"], *self._p), ["on", "u"]
        surface = Surface("on", Linear({"u": 1.0}, offset=-p[1]), sharp=p[0] == p[1])
        return Equations(
            [
                Output("on", Rule(_relay_mode, reads, p[:2]), "instants", float(self._initially_on)),
                Output("y", Rule(_relay_output, ["on"], p[2:]), "instants"),
            ],
            hidden={"on": widths["u"]},
            guards=[Guard(Rule(_relay_guard, reads, p[:2]), widths["u"], "level", surface=surface)],
        )


def _sign(t: float, x: Array, u: Array, p: tuple) -> Array:
    return np.sign(u)


def _sign_guard(t: float, x: Array, u: Array, p: tuple) -> Array:
    """Two guards for each element. From +1 or -1, one fires on reaching zero and the other on passing it.

    Guards that fire together are taken at the later time, so an input that crosses zero never gives 0.
    """
    n = u.size // 2
    past = np.empty(2 * n)
    for i in range(n):
        held, value = u[i], u[n + i]
        if held:
            past[i] = signed(-held * value, held * value <= 0.0)
            past[n + i] = signed(-held * value, held * value < 0.0)
        else:
            past[i], past[n + i] = value, -value
    return past


class Sign(Block):
    """``y = 1`` where ``u > 0``, ``-1`` where ``u < 0``, and 0 where ``u = 0``.

    Each change is located. In a continuous loop that drives ``u`` to zero from both sides, the block slides:
    ``u`` stays at zero, and ``y`` is the value from -1 to 1 that keeps it there.

    Examples
    --------
    >>> Sign()
    Sign()
    """

    def __init__(self) -> None:
        super().__init__(inputs={"u": ANY_WIDTH}, outputs={"y": ANY_WIDTH})

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        surface = Surface("y", Linear({"u": 1.0}), (-1.0, 1.0))
        return Equations(
            [Output("y", Rule(_sign, ["u"]), "instants")],
            guards=[Guard(Rule(_sign_guard, ["y", "u"]), 2 * widths["u"], "level", surface=surface)],
        )


_OPERATORS = {">": (1.0, False), ">=": (1.0, True), "<": (-1.0, False), "<=": (-1.0, True)}


def _lead(u: Array, i: int, p: tuple) -> float:
    """By how much element `i` passes the test. ``u`` holds the second side too, if that is a signal."""
    threshold = p[2]
    return p[0] * (u[i] - (u[threshold.size + i] if p[3] else threshold[i]))


def _truth(t: float, x: Array, u: Array, p: tuple) -> Array:
    truth = np.empty(p[2].size)
    for i in range(truth.size):
        lead = _lead(u, i, p)
        truth[i] = lead > 0.0 or (p[1] and lead == 0.0)
    return truth


def _truth_guard(t: float, x: Array, u: Array, p: tuple) -> Array:
    past = _truth(t, x, u, p)
    for i in range(past.size):
        held = u[u.size - past.size + i]
        past[i] = signed((1.0 - 2.0 * held) * _lead(u, i, p), past[i] != held)
    return past


def comparison(port: str, sides: list[str], operator: str, threshold: Array) -> tuple[Output, Guard]:
    """The output `port`, which is 1 where the test holds, and the guard that keeps it true."""
    p = (*_OPERATORS[operator], threshold, len(sides) == 2)
    lead = Linear(dict(zip(sides, (p[0], -p[0]), strict=False)), offset=-p[0] * threshold)
    return (
        Output(port, Rule(_truth, sides, p), "instants"),
        Guard(Rule(_truth_guard, [*sides, port], p), threshold.size, "level", surface=Surface(port, lead)),
    )


class Comparator(Block):
    """``y = 1`` where ``u1 > u2``, and 0 elsewhere. With a `threshold`, the one input is ``u``.

    Parameters
    ----------
    operator : {">", ">=", "<", "<="}
        The test.
    threshold : array_like, optional
        A constant in the place of ``u2``.

    Examples
    --------
    >>> too_hot = Comparator(">", threshold=90.0)
    """

    def __init__(self, operator: str = ">", *, threshold: ArrayLike | None = None) -> None:
        self._operator = checks.choice(operator, "Comparator: operator", _OPERATORS)
        (self._threshold,) = elementwise("Comparator", threshold=0.0 if threshold is None else threshold)
        width = width_of(self._threshold)
        sides = ["u1", "u2"] if threshold is None else ["u"]
        super().__init__(inputs=dict.fromkeys(sides, width), outputs={"y": width})

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        threshold = np.resize(self._threshold, widths["y"])
        output, guard = comparison("y", list(self._inputs), self._operator, threshold)
        return Equations([output], guards=[guard])


def _chosen(t: float, x: Array, u: Array, p: tuple) -> Array:
    y = np.empty(p[0])
    modes = u.size - 2 * y.size
    for i in range(y.size):
        y[i] = u[i] if u[2 * y.size + i % modes] else u[y.size + i]
    return y


class Switch(Block):
    """``y = u1`` while ``control > threshold``, and ``u2`` otherwise.

    The input ``control`` is one number for the whole signal, or one for each element. Both ``u1`` and ``u2``
    are computed at all times, so both must stay finite.

    Parameters
    ----------
    threshold : float
        The default suits the 0 and 1 of a `Comparator`, a `Relay` or a `Pulse`.
    operator : {">", ">=", "<", "<="}
        The test.

    Examples
    --------
    >>> Switch(threshold=0.5)
    Switch(threshold=0.5)
    """

    def __init__(self, threshold: float = 0.0, *, operator: str = ">") -> None:
        self._threshold = checks.number(threshold, "Switch: threshold")
        self._operator = checks.choice(operator, "Switch: operator", _OPERATORS)
        super().__init__(inputs={"u1": ANY_WIDTH, "u2": ANY_WIDTH, "control": "m"}, outputs={"y": ANY_WIDTH})

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        modes, width = widths["control"], widths["y"]
        if modes not in (1, width):
            raise ArgumentError(
                f"control has width {modes}, and u1 has {width}. Give control width 1, or that of u1."
            )
        mode, guard = comparison("first", ["control"], self._operator, np.full(modes, self._threshold))
        return Equations(
            [mode, Output("y", Rule(_chosen, ["u1", "u2", "first"], (width,)))],
            hidden={"first": modes},
            guards=[guard],
        )


# Where the inputs that give a level begin, in steps from that level.
_ROUNDINGS = {"nearest": -0.5, "down": 0.0, "up": -1.0}


def _level(steps: float, begins: float) -> float:
    # 0.3 / 0.1 is just below 3, and must count as 3.
    slack = min(4 * EPSILON * abs(steps), 0.25)
    if begins == -1.0 or (begins == -0.5 and steps < 0.0):
        return np.ceil(steps - (1.0 + begins) - slack) + 0.0
    return np.floor(steps - begins + slack)


def _levels(t: float, x: Array, u: Array, p: tuple) -> Array:
    levels = np.empty(u.size)
    for i in range(u.size):
        levels[i] = _level(u[i] / p[0][i], p[1])
    return levels


def _leaving_level(t: float, x: Array, u: Array, p: tuple) -> Array:
    step, begins = p
    past = np.empty(u.size)
    for i in range(step.size):
        held, steps = u[i], u[step.size + i] / step[i]
        level = _level(steps, begins)
        past[i] = signed(held + begins - steps, level < held)
        past[step.size + i] = signed(steps - (held + begins + 1.0), level > held)
    return past


class Quantizer(Block):
    """``y = step * round(u / step)``.

    Each change of level is located. To model a converter, put the quantizer after the `ZOH`, where it costs
    nothing between ticks. A continuous loop that comes to rest between two levels slides there, and ``y``
    is then the value between them that keeps it at rest.

    Parameters
    ----------
    step : array_like
        The distance between levels.
    rounding : {"nearest", "down", "up"}
        Which level is taken. Halves go away from zero.

    Examples
    --------
    >>> Quantizer(0.25)
    Quantizer(step=0.25)
    """

    def __init__(self, step: ArrayLike, *, rounding: str = "nearest") -> None:
        self._step = positives(elementwise("Quantizer", step=step)[0], "Quantizer: step")
        self._begins = _ROUNDINGS[checks.choice(rounding, "Quantizer: rounding", _ROUNDINGS)]
        super().__init__(**like(self._step))

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        step = np.resize(self._step, widths["u"])
        p = step, self._begins
        surface = Surface("level", Linear({"u": 1 / step}, offset=-1.0 - self._begins), None)
        return Equations(
            [Output("level", Rule(_levels, ["u"], p), "instants"), Output("y", Linear({"level": step}))],
            hidden={"level": step.size},
            guards=[
                Guard(
                    Rule(_leaving_level, ["level", "u"], p),
                    2 * step.size,
                    "level",
                    name="level",
                    surface=surface,
                )
            ],
        )
