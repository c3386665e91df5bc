"""What a solver returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..runtime.checks import Array

STATUSES = (
    "converged",
    "t_f",
    "steps",
    "residual",
    "deadline",
    "not_converging",
    "diverged",
    "interrupted",
    "infeasible",
    "no_plan",
    "failed",
)
"""Why a solve ended. A status port carries the position in this tuple, so new ones go at the end."""

_CURE = "solvers.Extragradient or solvers.Exact will solve any monotone problem that has a solution."
_MESSAGES = {
    "converged": "The solution was reached.",
    "t_f": "The flow was stopped at t_f.",
    "steps": "The budget of steps was spent.",
    "residual": "The residual fell to the level asked for.",
    "deadline": "The wall-clock deadline passed.",
    "not_converging": "The iterates circle, or approach a solution too slowly to reach it, as they do when F "
    f"is not strongly monotone. {_CURE}",
    "diverged": f"The iterates grow without bound: there is no solution, or the step is too long. {_CURE}",
    "interrupted": "Ctrl-C stopped the solve at this iterate.",
    "failed": "An error stopped the solve at this iterate.",
    "infeasible": "The set is empty.",
    "no_plan": "No plan was found. The search is local, so one may exist.",
}


@dataclass(eq=False, slots=True)
class Solution:
    """The point at which a solver stopped. Give it as ``x0`` to go on from there, multipliers included.

    Attributes
    ----------
    x : ndarray
        The point reached.
    u, v : ndarray
        Multipliers of the inequalities and of the equalities. The inequalities are in the order: finite
        upper bounds, finite lower bounds, linear rows, curved rows.
    t : float
        The flow's time, or the number of iterations. It is infinite where the limit was computed directly.
    status : str
        Why the solve ended: one of `STATUSES`.
    violation : float
        The largest of 0, ``g(x)`` and ``|h(x)|``.
    residual : float
        The natural residual ``|x - P_C(x - F(x))|``, with curved constraints linearised at x.
    steps, evaluations : int
        The accepted steps or iterations, and the evaluations of the field or the operator.
    correction : float
        The farthest that any step was moved to keep it feasible.
    """

    x: Array
    u: Array
    v: Array
    t: float
    status: str
    violation: float
    residual: float
    steps: int
    evaluations: int
    correction: float

    @property
    def message(self) -> str:
        """The status in a sentence, with a cure if one is needed."""
        return _MESSAGES[self.status]


@dataclass(eq=False)
class Trajectory:
    """A solver's iterates over time. Time is the first axis of each array.

    Attributes
    ----------
    t, x : ndarray
        The times, and the point at each.
    u, v, violation, residual : ndarray
        As in `Solution`, at each time. They are computed when first read.
    status : str
        "t_f" or "steps" if every time was reached; otherwise the arrays end early, and this says why.
    steps, evaluations, correction
        As in `Solution`, for the whole run.
    """

    t: Array
    x: Array
    status: str
    steps: int
    evaluations: int
    correction: float
    _describe: Callable[[], tuple[Array, ...]] = field(repr=False)

    @cached_property
    def _details(self) -> tuple[Array, ...]:
        with np.errstate(all="ignore"):
            return self._describe()

    @property
    def u(self) -> Array:
        """The multipliers of the inequalities."""
        return self._details[0]

    @property
    def v(self) -> Array:
        """The multipliers of the equalities."""
        return self._details[1]

    @property
    def violation(self) -> Array:
        """The worst violation of a constraint."""
        return self._details[2]

    @property
    def residual(self) -> Array:
        """The natural residual."""
        return self._details[3]
