"""One step of the primal active-set method, and the safeguard built on it, in Python and in machine code.

The cost is ``x'Mx/2 + q'x``. The *working set* at x is the equalities, and the inequalities that are active
there. A problem is four functions of a `context`:

- ``product(context, x, out)`` writes Mx;
- ``direction(context, x, gradient, out)`` writes the d that minimises ``gradient'd + d'Pd/2`` while x + d
  meets the constraints of the working set. They stay inequalities, so d may leave a face;
- ``ratio_test(context, x, d, limit)`` returns the largest t up to `limit` for which x + td is feasible;
- ``restore(context, x)`` removes, in place, what rounding has left of a violation.

A step that is cut short keeps every constraint that bound d, and gains one that x + d breaks. So the least
cost over the working set rises at each step, no working set returns, and the method cannot cycle.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...numerics.vectors import axpy, copy, distance, dot, norm
from ...runtime.checks import Array

ACTIVE = 1e-6
"""A constraint is in the working set within this distance of its face, relative to the size of x. It keeps
its true side there, so a generous distance costs no accuracy, and saves steps of almost no length."""

PARALLEL = 1e-9
"""A direction that approaches a face of the working set at a smaller angle runs along it."""

MOVED, SOLVED, UNBOUNDED = range(3)

WORK_ROWS = 4
"""The rows of `work`, each as long as x."""

_BENDS = 3

Function = Callable[..., Any]


def active_set_step(
    product: Function,
    direction: Function,
    ratio_test: Function,
    restore: Function,
    context: Any,
    q: Array,
    damping: Array,
    x: Array,
    work: Array,
) -> int:
    """Move the feasible `x` towards the minimiser over its working set, until a constraint blocks the way.

    P is M plus the diagonal `damping`, which is zero unless M is singular.
    """
    gradient, d, change, damped = work[0], work[1], work[2], work[3]
    product(context, x, change)
    axpy(gradient, q, 1.0, change)
    direction(context, x, gradient, d)
    singular, best = damping[0] > 0.0, 1.0
    if singular:
        rounding = 1e-11 * (norm(q) + norm(change))
        product(context, d, change)
        for i in range(x.size):
            damped[i] = change[i] + damping[i] * d[i]
        if norm(damped) <= rounding or dot(gradient, d) >= 0.0:
            return SOLVED
        # Damping shortens d, so the cost goes on falling beyond x + d.
        curvature, damped_curvature = dot(d, change), dot(d, damped)
        best = max(1.0, damped_curvature / curvature) if curvature > 1e-9 * damped_curvature else np.inf
    length = ratio_test(context, x, d, best)
    if length == np.inf:
        return UNBOUNDED
    axpy(x, x, length, d)
    restore(context, x)
    return SOLVED if length == 1.0 and not singular else MOVED


def safeguard(
    product: Function,
    direction: Function,
    ratio_test: Function,
    restore: Function,
    context: Any,
    q: Array,
    x: Array,
    candidate: Array,
    work: Array,
) -> None:
    """Move the feasible `x` towards any `candidate`, without leaving the set or raising the cost. P is I.

    A straight move would stall at a face that the candidate lies just beyond. So the path bends along the
    faces that it meets: a few active-set steps on the distance to the candidate. An exact line search
    between x and the end of that path then takes care of the cost.

    A solver that is cut short can keep offering the same useless candidate. If x hardly moves, it therefore
    takes a step of steepest descent along its faces, no longer than the distance to the candidate.
    """
    gradient, d, change, end = work[0], work[1], work[2], work[3]
    offered = distance(x, candidate)
    copy(end, x)
    for _ in range(_BENDS):
        axpy(gradient, end, -1.0, candidate)
        direction(context, end, gradient, d)
        length = ratio_test(context, end, d, 1.0)
        axpy(end, end, length, d)
        restore(context, end)
        if length == 1.0:
            break
    axpy(d, end, -1.0, x)
    product(context, x, change)
    axpy(gradient, q, 1.0, change)
    product(context, d, change)
    length = _line_search(gradient, d, dot(d, change), 1.0)
    axpy(x, x, length, d)
    restore(context, x)
    if length * norm(d) < 0.1 * offered:
        axpy(gradient, gradient, length, change)
        direction(context, x, gradient, d)
        product(context, d, change)
        # Where x is a solution, d is rounding error, and must not be stretched.
        longest = offered / norm(d) if norm(d) > 1e-9 * norm(gradient) else 0.0
        length = _line_search(gradient, d, dot(d, change), longest)
        axpy(x, x, ratio_test(context, x, d, length), d)
        restore(context, x)


def _line_search(gradient: Array, d: Array, curvature: float, limit: float) -> float:
    """The t from 0 to `limit` at which x + td costs least."""
    descent = -dot(gradient, d)
    if descent <= 0.0:
        return 0.0
    return limit if descent >= limit * curvature else descent / curvature
