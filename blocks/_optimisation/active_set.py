"""The active set of a block that projects onto the tangent cone: the constraints that hold with equality."""

from collections.abc import Sequence

import numpy as np

from ...diagrams._model.equations import Equations, Guard, Output, Rule
from ...problems._geometry import Geometry
from ...runtime.checks import Array

# Hysteresis, so that drift cannot cause chatter: active within this distance, and inactive at twice it.
_NEAR = 1e-6


def _clearances(x: Array, u: Array, geometry: Geometry, from_state: bool) -> Array:
    return geometry.clearances((x if from_state else u)[: geometry.size])


def _mode(t: float, x: Array, u: Array, p: tuple) -> Array:
    return (_clearances(x, u, *p) <= _NEAR).astype(float)


def _mode_is_wrong(t: float, x: Array, u: Array, p: tuple) -> Array:
    clearances = _clearances(x, u, *p)
    return np.where(u[-clearances.size :] > 0, clearances - 2 * _NEAR, -clearances)


def follow_faces(equations: Equations, geometry: Geometry, count: int, point: Sequence[str]) -> None:
    """Add the hidden signal "held", 1 for each of `count` inequalities that is active, and its guard.

    The point is the input named in `point`, or else the start of the block's state.
    """
    data = geometry, not point
    equations.hidden = {"held": count}
    equations.outputs = [*equations.outputs, Output("held", Rule(_mode, point, data), "instants")]
    equations.guards = [Guard(Rule(_mode_is_wrong, [*point, "held"], data), count, "level", name="face")]
