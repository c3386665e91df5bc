"""Blocks that sample and hold."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..diagrams._engines.python import as_numbers
from ..diagrams._model.block import Block, make_clock
from ..diagrams._model.equations import Equations, Linear, Output
from ..runtime import checks
from ..runtime.errors import ArgumentError
from ._arguments import elementwise, like, probe
from ._discontinuities.guards import edge_direction, on_edge
from ._signal_routing import picking

MOST_STORED = 1_000_000


class ZOH(Block):
    """Sample and hold: ``y`` is ``u`` at the latest tick, ``offset + k * period``.

    Parameters
    ----------
    period, offset : float
        The block ticks at ``offset + k * period``, for k = 0, 1, 2, ...
    left_limit : bool
        Take the value just before the tick, as Modelica's ``sample`` does. This breaks an algebraic loop.
    initial : array_like
        The output before the first tick.

    Examples
    --------
    >>> ZOH(period=0.1)
    ZOH(period=0.1)
    """

    def __init__(
        self, period: float, offset: float = 0.0, left_limit: bool = False, *, initial: ArrayLike = 0.0
    ) -> None:
        (self._initial,) = elementwise("ZOH", initial=initial)
        super().__init__(**like(self._initial))
        self._clock = make_clock("ZOH", period, offset, left_limit)

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        return Equations([Output("y", Linear({"u": 1.0}), "ticks", self._initial)], clock=self._clock)


class UnitDelay(Block):
    """``y[k] = u[k - samples]``: at each tick, the input of an earlier one, held.

    There is no feedthrough, so it breaks an algebraic loop.

    Parameters
    ----------
    period, offset : float
        The block ticks at ``offset + k * period``, for k = 0, 1, 2, ...
    samples : int
        The delay, in periods. With 0 the block is a `ZOH`. At most a million numbers are stored.
    initial : array_like
        The output until the first input comes through.

    Examples
    --------
    >>> UnitDelay(period=0.1, samples=3)
    UnitDelay(period=0.1, samples=3)
    """

    def __init__(
        self, period: float, *, samples: int = 1, initial: ArrayLike = 0.0, offset: float = 0.0
    ) -> None:
        self._samples = checks.count(samples, "UnitDelay: samples", 0)
        (self._initial,) = elementwise("UnitDelay", initial=initial)
        super().__init__(**like(self._initial))
        self._clock = make_clock("UnitDelay", period, offset)

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        n = widths["u"]
        size = n * self._samples
        if size > MOST_STORED:
            raise ArgumentError(
                f"a delay of {self._samples} samples stores {size} numbers, and the most is {MOST_STORED}. "
                f"Use a ZOH and then a Delay."
            )
        # The state is a queue, oldest first. An update appends the input and drops the oldest.
        oldest, shift = picking(np.arange(n), size + n), picking(np.arange(n, size + n), size + n)
        output, update = (Linear({"u": rows[:, size:]}, rows[:, :size]) for rows in (oldest, shift))
        return Equations(
            [Output("y", output, "ticks", self._initial)],
            z0=np.resize(self._initial, size),
            clock=self._clock,
            update=update,
        )


class FirstOrderHold(Block):
    """Sample ``u``, and go on in a straight line: ``y = u[k] + (t - t[k]) (u[k] - u[k-1]) / period``.

    Parameters
    ----------
    period, offset : float
        The block ticks at ``offset + k * period``, for k = 0, 1, 2, ...
    interpolate : bool
        Go from ``u[k-1]`` to ``u[k]`` instead. ``y`` is then continuous, one period late, and has no
        feedthrough.
    initial : array_like
        The sample before the first, and the output until the first tick.

    Examples
    --------
    >>> FirstOrderHold(period=0.1, interpolate=True)
    FirstOrderHold(period=0.1, interpolate=True)
    """

    def __init__(
        self, period: float, *, interpolate: bool = False, initial: ArrayLike = 0.0, offset: float = 0.0
    ) -> None:
        self._interpolate = checks.flag(interpolate, "FirstOrderHold: interpolate")
        (self._initial,) = elementwise("FirstOrderHold", initial=initial)
        super().__init__(**like(self._initial))
        self._clock = make_clock("FirstOrderHold", period, offset)

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        assert self._clock
        n, rate = widths["u"], 1 / self._clock.period
        # The output is a state that integrates a held slope, so a linear plant after it is advanced exactly.
        integral, previous = (picking(np.arange(first, first + n), 2 * n) for first in (0, n))
        base = Linear(state=previous - integral) if self._interpolate else Linear({"u": 1.0}, -integral)
        return Equations(
            [
                Output("slope", Linear({"u": rate}, -rate * previous), "ticks", 0.0),
                Output("base", base, "ticks", self._initial),
                Output("y", Linear({"base": 1.0}, integral)),
            ],
            x0=np.zeros(n),
            z0=np.resize(self._initial, n),
            hidden={"slope": n, "base": n},
            derivative=Linear({"slope": 1.0}),
            clock=self._clock,
            update=Linear({"u": 1.0}),
        )


class DifferenceEquation(Block):
    """``x[k+1] = f(t, x[k], u[k])`` and ``y = x[k]``, held between ticks. ``x`` and ``u`` are 1-D arrays.

    Parameters
    ----------
    f : callable
        Returns the next state.
    x0 : array_like
        The initial state.
    period, offset : float
        The block ticks at ``offset + k * period``, for k = 0, 1, 2, ...
    inputs : int
        The width of ``u``. With 0 the block has no input, and ``u`` is empty.
    output : callable, optional
        ``output(t, x, u)`` gives ``y`` in the place of the state. There is feedthrough if it mentions ``u``.
        ``y`` is then 0 until the first tick.
    width : int, optional
        The width of what `output` returns. By default it is called once to find that.

    Examples
    --------
    >>> logistic = DifferenceEquation(lambda t, x, u: 3.2 * x * (1 - x), x0=0.4, period=1.0, inputs=0)
    """

    def __init__(
        self,
        f: Callable[..., Any],
        x0: ArrayLike,
        period: float,
        *,
        inputs: int = 1,
        output: Callable[..., Any] | None = None,
        width: int | None = None,
        offset: float = 0.0,
    ) -> None:
        self._f, self._output = checks.function_of(f, "DifferenceEquation: f", "t", "x", "u"), output
        (start,) = elementwise("DifferenceEquation", x0=x0)
        count, size = checks.count(inputs, "DifferenceEquation: inputs", 0), start.size
        if output is not None:
            checks.function_of(output, "DifferenceEquation: output", "t", "x", "u")
        if width is not None:
            size = checks.count(width, "DifferenceEquation: width")
        elif output is not None:
            size = probe(
                lambda trial: as_numbers(output(trial, start + trial, np.full(count, trial))),
                "DifferenceEquation: output(t, x, u)",
            )
        super().__init__(inputs=count, outputs=size, x0=start)
        self._clock = make_clock("DifferenceEquation", period, offset)

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        return self._user_equations(widths, self._output, None, self._f)


class TriggeredSample(Block):
    """``y`` is ``u`` at the latest edge of the input ``trigger``, which has width 1.

    The edge is located, and is listed in the result's events. ``y`` is a state, so ``u`` and ``trigger`` may
    both depend on it, as in event-triggered control. No sample is taken at the start of the run.

    Parameters
    ----------
    edge : {"rising", "falling", "either"}
        Sample when ``trigger`` turns positive, when it stops being positive, or on both.
    initial : array_like
        The output until the first edge.

    Examples
    --------
    >>> TriggeredSample(edge="falling")
    TriggeredSample(edge='falling')
    """

    def __init__(self, edge: str = "rising", *, initial: ArrayLike = 0.0) -> None:
        self._direction = edge_direction(edge, "TriggeredSample: edge")
        (self._initial,) = elementwise("TriggeredSample", initial=initial)
        ports = like(self._initial)
        super().__init__(inputs=ports["inputs"] | {"trigger": 1}, outputs=ports["outputs"])

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        return Equations(
            [Output("y", Linear(state=1.0))],
            z0=np.resize(self._initial, widths["y"]),
            guards=[on_edge("trigger", self._direction, Linear({"u": 1.0}))],
        )
