"""The active set of a block that projects onto the tangent cone: the constraints that hold with equality."""

from collections.abc import Callable, Sequence

import numpy as np

from ...diagrams._model.equations import Equations, Guard, Output, Rule
from ...numerics import matrices
from ...numerics.vectors import dot
from ...problems._geometry import Geometry
from ...runtime.checks import Array
from ...runtime.jit import compiled_as

# Hysteresis, so that drift cannot cause chatter: active within this distance, and inactive at twice it.
_NEAR = 1e-6


def _clearances_in_loops(x: Array, u: Array, p: tuple) -> Array:
    """`Geometry.clearances` for a polyhedron, whose rows of length 1 or 0 and their sides are in `p`."""
    rows, sides = p
    point, clearances, scale = x[: rows.shape[1]], np.zeros(sides.size), 0.0
    for j in range(point.size):
        scale = max(scale, abs(point[j]))
    for i in range(sides.size):
        clearances[i] = min((sides[i] - dot(point, rows[i])) / (1e-3 + scale), 1e6)
    return clearances


@compiled_as(_clearances_in_loops)
def _clearances(x: Array, u: Array, p: tuple) -> Array:
    geometry, from_state = p
    return geometry.clearances((x if from_state else u)[: geometry.size])


def _mode(t: float, x: Array, u: Array, p: tuple) -> Array:
    return 1.0 * (_clearances(x, u, p) <= _NEAR)


def _mode_is_wrong(t: float, x: Array, u: Array, p: tuple) -> Array:
    clearances = _clearances(x, u, p)
    return np.where(u[-clearances.size :] > 0, clearances - 2 * _NEAR, -clearances)


def follow_faces(equations: Equations, geometry: Geometry, count: int, point: Sequence[str]) -> None:
    """Add the hidden signal "held", 1 for each of `count` inequalities that is active, and its guard.

    The point is the input named in `point`, or else the start of the block's state.
    """

    def unit_rows() -> tuple[Array, Array]:
        origin, norms = np.zeros(geometry.size), geometry._constant_norms[:count]
        sides, lengths = -geometry.constraints(origin)[0], np.where(norms > 0, norms, 1.0)
        rows = matrices.dense(geometry.jacobian(origin))[:count]
        return rows / lengths[:, None], np.where(norms > 0, sides / lengths, np.inf)

    def rule(function: Callable[..., Array], reads: Sequence[str]) -> Rule:
        compiles = not (point or geometry.region.curves)
        compiled = (lambda: Rule(function, reads, unit_rows())) if compiles else None
        return Rule(function, reads, (geometry, not point), compiled=compiled)

    equations.hidden = {"held": count}
    equations.outputs = [*equations.outputs, Output("held", rule(_mode, point), "instants")]
    equations.guards = [Guard(rule(_mode_is_wrong, [*point, "held"]), count, "level", name="face")]
