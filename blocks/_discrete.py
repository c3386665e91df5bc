"""Blocks that tick."""

from collections.abc import Mapping

from numpy.typing import ArrayLike

from ..diagrams._block import Block, make_clock
from ..diagrams._equations import Equations, Linear, Output
from ._arguments import elementwise, like


class ZOH(Block):
    """Sample and hold: ``y`` is ``u`` at the latest tick, ``offset + k * period``.

    Parameters
    ----------
    period, offset : float
        The clock.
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
