"""What the rate limiter and backlash share: an output that follows the input as closely as a limit allows.

No state is integrated, so the limit holds to rounding at any tolerance. Instead, the hidden signal "origin"
stores the output and the mode at the last instant, and the output is a formula in those and the input.
The formula is valid until the input changes direction, so a guard of kind "peak" makes an instant there.

That guard is divided by the size of the output. Otherwise the search for a peak would take the rounding in a
large signal for detail, and would shrink its windows without end.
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
    """Element `i` of the output just before an instant. `u` holds the input, then the output's left limit."""
    if t != x[0]:
        return u[u.size // 2 + i]
    return initial[i] if initial.size else u[i]


class Follower(Block):
    """The one state is the time at which the run began, when there is no earlier output to follow on from."""

    def __init__(self, initial: ArrayLike | None, **values: Any) -> None:
        kind = type(self).__name__
        *self._p, start = elementwise(kind, **values, initial=0.0 if initial is None else initial)
        self._initial = None if initial is None else start
        super().__init__(**like(start))

    def _follow(self, n: int, p: tuple, rules: tuple, extra: int, timed: bool) -> Equations:
        origin, output, switch, turn = rules
        initial = np.zeros(0) if self._initial is None else np.resize(self._initial, n)
        reads = ["u", "origin"]
        return Equations(
            [
                Output("origin", Rule(origin, ["u", "before"], (*p, initial)), "instants"),
                Output("y", Rule(output, reads, p, timed)),
            ],
            z0=np.zeros(1),
            start=Rule(now),
            hidden={"before": n, "origin": 2 * n + extra},
            left={"before": "y"},
            guards=[
                Guard(Rule(switch, reads, p, timed), 2 * n, "level"),
                Guard(Rule(turn, reads, p, timed), 2 * n, "peak", name="turn"),
            ],
        )
