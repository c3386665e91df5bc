"""Blocks that follow their input as closely as a limit allows.

Their output is a closed form in the input and an anchor, which is set at each instant from the output just
before it. The form holds until the input turns, so a guard of kind "peak" makes an instant there. No state is
integrated, and so the limits hold to rounding at any tolerance. The peak guards are relative to the size of
the anchor, as the search for a peak would never resolve the rounding in a large signal.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...diagrams._model.block import Block
from ...diagrams._model.equations import Equations, Guard, Output, Rule
from ...runtime.checks import Array
from .._arguments import elementwise, like
from .._sources import now


def value_before(t: float, x: Array, u: Array, i: int, initial: Array) -> float:
    """Element `i` of the output just before an instant, from the input and the left limit, end to end."""
    if t != x[0]:
        return u[u.size // 2 + i]
    return initial[i] if initial.size else u[i]


class Follower(Block):
    """The one state is the time at which the run began. The anchor begins with ``y`` and the mode."""

    def __init__(self, initial: ArrayLike | None, **values: Any) -> None:
        kind = type(self).__name__
        *self._p, start = elementwise(kind, **values, initial=0.0 if initial is None else initial)
        self._initial = None if initial is None else start
        super().__init__(**like(start))

    def _follow(self, n: int, p: tuple, rules: tuple, extra: int, timed: bool) -> Equations:
        anchor, output, switch, turn = rules
        initial = np.zeros(0) if self._initial is None else np.resize(self._initial, n)
        reads = ["u", "anchor"]
        return Equations(
            [
                Output("anchor", Rule(anchor, ["u", "before"], (*p, initial)), "instants"),
                Output("y", Rule(output, reads, p, timed)),
            ],
            z0=np.zeros(1),
            start=Rule(now),
            hidden={"before": n, "anchor": 2 * n + extra},
            left={"before": "y"},
            guards=[
                Guard(Rule(switch, reads, p, timed), 2 * n, "level"),
                Guard(Rule(turn, reads, p, timed), 2 * n, "peak", name="turn"),
            ],
        )
