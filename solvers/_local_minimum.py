"""Compass search, to tell a minimum of a cost from other stationary points.

Newton's method is drawn to a maximum or a saddle point as much as to a minimum, and at a corner such as
that of ``-|x|`` even the Hessian shows nothing. Only the values of the cost do.
"""

import contextlib
from collections.abc import Callable

import numpy as np

from ..numerics.finite_differences import UNDEFINED
from ..numerics.vectors import norm
from ..problems._geometry import Geometry
from ..runtime.checks import Array
from ..runtime.errors import SolverError

# With more unknowns than this, only a few oblique directions are tried.
_MOST_AXES = 50


def lower_neighbour(cost: Callable[[Array], float], geometry: Geometry, x: Array) -> Array | None:
    """A point of the set that lies clearly downhill from `x`, or None if none is found."""
    lengths = 1e-3 * np.minimum(np.maximum(np.abs(x), 1.0), geometry.upper - geometry.lower)
    oblique = np.random.default_rng(0).uniform(-1, 1, (4, x.size))
    steps = lengths * (np.vstack([np.eye(x.size), oblique]) if x.size <= _MOST_AXES else oblique)
    level = cost(x)

    def probe(step: Array) -> tuple[float, Array]:
        """The rise of the cost, and the point. A step that the set or the cost does not allow gives 0."""
        point = x + step
        with contextlib.suppress(SolverError, *UNDEFINED):
            geometry.restore(point)
            if norm(point - x) > 1e-3 * norm(step) and np.isfinite(rise := cost(point) - level):
                return rise, point
        return 0.0, x

    probes = [probe(step) for step in (*steps, *-steps)]
    rise, best = min(probes, key=lambda pair: pair[0])
    if rise >= -1e-9 * abs(level) - 1e-6 * max(abs(rise) for rise, _ in probes):
        return None
    # Go on while the cost falls, so that Newton's method is not drawn back.
    for _ in range(30):
        further, point = probe(2 * (best - x))
        if further >= rise:
            break
        rise, best = further, point
    return best
