"""Step-size control and the stiffness test of the Dormand-Prince method, for the scheduler and the flows.

The controller is the elementary one, h * 0.9 * error^(-1/5). The stiffness test is Shampine's: the last two
stages are at the same time, so their difference estimates the Jacobian's dominant eigenvalue.
"""

from typing import Any

import numpy as np

from ..vectors import distance, error_norm, norm, vecmat
from .runge_kutta import Field, Stepper

STABILITY_LIMIT = 3.25
"""Where the stability region of Dormand-Prince ends on the negative real axis."""

_STIFF_ABOVE = 1.5
"""Steps that accuracy limits have h |λ| well below this. It is under `STABILITY_LIMIT` because a flow near
rest also limits its error by the distance moved, and so never takes steps at the very edge of stability."""


def next_step_size(h: float, error: float, after_rejection: bool) -> float:
    """The step size to try after a step of size `h` had this error, whether it was accepted or not."""
    factor = 5.0 if error < 0.18**5 else max(0.2, 0.9 * error**-0.2)
    # Growth straight after a rejection tends to be rejected again.
    return h if after_rejection and factor > 1.0 else h * factor


def initial_step_size(s: Stepper, longest: float, rtol: float) -> float:
    """A cautious first step, over which the state moves by about 1% of its size."""
    size = error_norm(s.stages[0], s.stages[0], s.stages[0], rtol, s.atol)
    speed = error_norm(s.stages[1], s.stages[0], s.stages[0], rtol, s.atol)
    if speed == 0.0 or speed == np.inf:
        return 1e-3 * longest
    return min(longest, max(0.01 * size, 100.0) / speed)


def refine_step_size(field: Field, context: Any, s: Stepper, t: float, h: float) -> float:
    """A step over which the derivative changes by about a tenth, judged by one Euler step of size `h`."""
    s.powers[1] = h
    vecmat(s.end, s.powers[:2], s.stages[:2])
    field(context, t + h, s.end, s.spare)
    change = distance(s.spare, s.stages[1])
    return h * min(1e6, 0.1 * norm(s.stages[1]) / change) if 0.0 < change < np.inf else h


def stiffness(s: Stepper, h: float) -> float:
    """`h` times the dominant eigenvalue's size, from the last two stages of an "rk45" `try_step`.

    Steps that stay near `STABILITY_LIMIT` are held back by stability, not accuracy: the problem is stiff.
    """
    count = len(s.nodes)
    vecmat(s.spare, s.weights[count - 2], s.stages)
    apart = distance(s.end, s.spare)
    return h * distance(s.stages[count + 1], s.stages[count]) / apart if apart > 0.0 else 0.0


def is_stiff_step(s: Stepper, h: float) -> bool:
    """Whether stability, and not accuracy, limited the step of size `h` that was just tried."""
    return stiffness(s, h) > _STIFF_ABOVE
