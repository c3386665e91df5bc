"""A test for rest that rounding noise cannot fool: the net movement over many steps."""

import math

from ...numerics.vectors import distance, norm
from ...runtime.checks import Array


class RestDetector:
    """Tells when a stiff flow has stopped.

    A steep F magnifies the rounding error in x into a velocity that never dies away, so no single step looks
    still. But the steps only jitter about one point.
    """

    def __init__(self, state: Array) -> None:
        self._anchor, self._since, self.steps = state.copy(), 0.0, 0

    def is_at_rest(self, state: Array, t: float, t_f: float) -> bool:
        """Call after each step. `steps` counts those since the state last moved by more than 9 digits."""
        if distance(state, self._anchor) > 1e-9 * norm(state):
            self._anchor, self._since, self.steps = state.copy(), t, 0
            return False
        self.steps += 1
        # The stay must also be long beside the time that matters, or the flow may just be slow.
        horizon = t if t_f == math.inf else min(t_f - t, 100 * t)
        return self.steps >= 20 and t - self._since >= 0.1 * horizon
