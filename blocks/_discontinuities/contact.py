"""A mass with dry friction or hard stops, as a hybrid automaton with Newton's law of impact.

The mode of each element is 0 at rest, and otherwise the direction in which it moves. At rest the derivative
is exactly zero, so nothing creeps. The state holds the positions, then the velocities, and then the speed of
the hardest impact since the mass last lay at a stop.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...diagrams._model.block import Block
from ...diagrams._model.equations import Equations, Guard, Linear, Output, Rule
from ...runtime.checks import Array
from ...runtime.errors import ArgumentError
from .._arguments import elementwise, fraction, limits, positives, spread, width_of
from .guards import signed

# The rows of the matrix of parameters, which has a column for each element.
_MASS, _COULOMB, _STATIC, _VISCOUS, _LOWER, _UPPER, _RESTITUTION = range(7)

_SLOWEST_REBOUND = 1e-6
"""Bouncing ends below this fraction of the hardest impact's speed, and so 1e-12 of the highest bounce."""


def _spare_force(position: float, force: float, side: float, c: Array) -> float:
    """By how much the force exceeds what holds a resting mass back from `side`. A stop holds any force."""
    blocked = position >= c[_UPPER] if side > 0.0 else position <= c[_LOWER]
    return -1.0 if blocked else side * force - c[_STATIC]


def _mode(t: float, x: Array, u: Array, p: tuple) -> Array:
    mode = np.zeros(u.size)
    for i in range(u.size):
        c = p[0][:, i]
        if x[u.size + i] != 0.0:
            mode[i] = np.sign(x[u.size + i])
        elif _spare_force(x[i], u[i], 1.0, c) > 0.0:
            mode[i] = 1.0
        elif _spare_force(x[i], u[i], -1.0, c) > 0.0:
            mode[i] = -1.0
    return mode


def _friction(t: float, x: Array, u: Array, p: tuple) -> Array:
    """Like the rules below, it reads the forces and then the modes."""
    n = u.size // 2
    force = np.empty(n)
    for i in range(n):
        c, mode = p[0][:, i], u[n + i]
        if mode:
            force[i] = mode * c[_COULOMB] + c[_VISCOUS] * x[n + i]
        else:
            force[i] = min(max(u[i], -c[_STATIC]), c[_STATIC])
    return force


def _rates(t: float, x: Array, u: Array, p: tuple) -> Array:
    n = u.size // 2
    rates, friction = np.zeros(2 * n), _friction(t, x, u, p)
    for i in range(n):
        if u[n + i]:
            rates[i], rates[n + i] = x[n + i], (u[i] - friction[i]) / p[0][_MASS, i]
    return rates


def _position(t: float, x: Array, u: Array, p: tuple) -> Array:
    position = np.empty(x.size // 3)
    for i in range(position.size):
        position[i] = min(max(x[i], p[0][_LOWER, i]), p[0][_UPPER, i])
    return position


def _breakaway(t: float, x: Array, u: Array, p: tuple) -> Array:
    n = u.size // 2
    past = np.full(2 * n, -1.0)
    for i in range(n):
        if not u[n + i]:
            for j, side in ((i, -1.0), (n + i, 1.0)):
                past[j] = _spare_force(x[i], u[i], side, p[0][:, i])
    return past


def _reversal(t: float, x: Array, u: Array, p: tuple) -> Array:
    """Positive once the velocity has passed zero, where the friction must turn round or hold."""
    n = u.size // 2
    past = np.full(n, -1.0)
    for i in range(n):
        mode, backwards = u[n + i], -u[n + i] * x[n + i]
        if mode and p[0][_STATIC, i] > 0.0:
            # Just after breakaway a step's interpolant may stray backwards, though the force drives on.
            past[i] = signed(backwards, backwards > 0.0 and mode * u[i] <= p[0][_COULOMB, i])
    return past


def _halt(t: float, x: Array, u: Array, p: tuple) -> Array:
    after, past = x.copy(), _reversal(t, x, u, p)
    for i in range(past.size):
        if past[i] > 0.0:
            after[past.size + i] = 0.0
    return after


def _penetration(t: float, x: Array, u: Array, p: tuple) -> Array:
    """Positive once the mass has reached the lower stop, or the upper one, and is moving into it."""
    n = x.size // 3
    past = np.full(2 * n, -1.0)
    for i in range(n):
        for j, side, stop in ((i, -1.0, p[0][_LOWER, i]), (n + i, 1.0, p[0][_UPPER, i])):
            if abs(stop) < np.inf:
                depth = side * (x[i] - stop)
                past[j] = signed(depth, depth >= 0.0 and side * x[n + i] > 0.0)
    return past


def _impact(t: float, x: Array, u: Array, p: tuple) -> Array:
    n, after, past = u.size, x.copy(), _penetration(t, x, u, p)
    for i in range(n):
        if max(past[i], past[n + i]) > 0.0:
            c, side = p[0][:, i], 1.0 if past[n + i] > 0.0 else -1.0
            stop, speed = c[_UPPER] if side > 0.0 else c[_LOWER], side * x[n + i]
            rebound, hardest = c[_RESTITUTION] * speed, max(x[2 * n + i], speed)
            # The bounces form a geometric series. It is cut where the rest is negligible, or where floats
            # could no longer resolve the time or the height of the next bounce.
            pressing = max(side * u[i] / c[_MASS], 0.0)
            unresolved = rebound < 1e-12 * abs(t) * pressing or rebound**2 < 1e-14 * abs(stop) * pressing
            if unresolved or (pressing > 0.0 and rebound < _SLOWEST_REBOUND * hardest):
                rebound = hardest = 0.0
            after[i], after[n + i], after[2 * n + i] = stop, 0.0 - side * rebound, hardest
    return after


class _Mass(Block):
    def __init__(self, outputs: list[str], *, lower: ArrayLike, upper: ArrayLike, **finite: Any) -> None:
        kind = type(self).__name__
        elementwise(kind, **finite)
        arrays = elementwise(kind, **finite, lower=lower, upper=upper, infinite=True)
        given = dict(zip([*finite, "lower", "upper"], arrays, strict=True))
        low, high = limits(kind, given["lower"], given["upper"])
        for name in ("mass", "coulomb", "viscous"):
            positives(given[name], f"{kind}: {name}", zero=name != "mass")
        for share in given["restitution"]:
            fraction(share, f"{kind}: restitution")
        if (given["static"] < given["coulomb"]).any():
            raise ArgumentError(f"{kind}: static is below coulomb. Raise it, or leave it out.")
        if (low == high).any():
            raise ArgumentError(f"{kind}: lower equals upper, so the mass cannot move. Part the stops.")
        for i in np.flatnonzero((given["x0"] < low) | (given["x0"] > high)):
            raise ArgumentError(
                f"{kind}: x0 = {given['x0'][i]:g} is outside the stops at {low[i]:g} and {high[i]:g}. "
                f"Give an x0 between them."
            )
        rows = ("mass", "coulomb", "static", "viscous", "lower", "upper", "restitution")
        self._constants, self._start = [given[name] for name in rows], (given["x0"], given["v0"])
        width = width_of(low)
        super().__init__(inputs={"u": width}, outputs=dict.fromkeys(outputs, width))

    def _state_from(self, earlier: Block, state: Array) -> Array:
        n = state.size // 3
        return np.concatenate([np.clip(state[:n], *self._constants[_LOWER : _UPPER + 1]), state[n:]])

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        n, reads = widths["u"], ["u", "mode"]
        constants = np.array(spread(n, *self._constants))
        p, has_stops = (constants,), np.isfinite(constants[[_LOWER, _UPPER]]).any()
        outputs = [
            Output("y", Rule(_position, p=p) if has_stops else Linear(state=np.eye(n, 3 * n))),
            Output("velocity", Linear(state=np.eye(n, 3 * n, n))),
            Output("mode", Rule(_mode, ["u"], p), "instants"),
        ]
        if "friction" in self._outputs:
            outputs.append(Output("friction", Rule(_friction, reads, p)))
        guards = [Guard(Rule(_breakaway, reads, p), 2 * n, "level", name="breakaway")]
        if constants[_STATIC].any():
            guards.append(
                Guard(Rule(_reversal, reads, p), n, "level", name="halt", reset=Rule(_halt, reads, p))
            )
        if has_stops:
            impact = Rule(_impact, ["u"], p)
            guards.append(
                Guard(Rule(_penetration, p=p), 2 * n, "level", name="impact", reset=impact, ends_zeno=True)
            )
        return Equations(
            outputs,
            x0=np.concatenate(spread(n, *self._start)),
            z0=np.zeros(n),
            hidden={"mode": n},
            derivative=Rule(_rates, reads, p),
            guards=guards,
        )


class Friction(_Mass):
    """A mass with static, Coulomb and viscous friction, pushed by the force ``u``::

        mass y'' = u - friction
        friction = coulomb sign(y') + viscous y'    while it moves
        friction = u                                while it sticks

    It sticks when its velocity reaches zero with ``|u| <= static``, and does not move at all until ``|u|``
    exceeds `static`. The outputs are the position ``y``, ``velocity`` and ``friction``. Only the last has
    feedthrough, so ``u`` may come from a spring or a damper. The events are ``"halt"``, where the velocity
    reaches zero, ``"breakaway"`` and ``"impact"``. Vectors give independent masses.

    Parameters
    ----------
    mass : array_like
        The mass, above 0. For a shaft, give its inertia, and read torque for force.
    coulomb : array_like
        The friction force in motion, at least 0.
    static : array_like, optional
        The largest force that it can hold at rest: `coulomb`, which is the default, or more.
    viscous : array_like
        The force per unit of velocity, at least 0.
    x0, v0 : array_like
        The initial position and velocity.
    lower, upper, restitution : array_like
        Hard stops, as in `HardStop`. By default there are none.

    Examples
    --------
    >>> Friction(2.0, coulomb=0.5, static=0.8)
    Friction(mass=2.0, coulomb=0.5, static=0.8)
    """

    def __init__(
        self,
        mass: ArrayLike = 1.0,
        *,
        coulomb: ArrayLike = 0.0,
        static: ArrayLike | None = None,
        viscous: ArrayLike = 0.0,
        x0: ArrayLike = 0.0,
        v0: ArrayLike = 0.0,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        restitution: ArrayLike = 0.0,
    ) -> None:
        super().__init__(
            ["y", "velocity", "friction"],
            mass=mass,
            coulomb=coulomb,
            static=coulomb if static is None else static,
            viscous=viscous,
            x0=x0,
            v0=v0,
            lower=lower,
            upper=upper,
            restitution=restitution,
        )


class HardStop(_Mass):
    """A mass between hard stops, pushed by the force ``u``: ``mass y'' = u - viscous y'``.

    At a stop the velocity is reversed and multiplied by `restitution`. If ``u`` presses the mass against the
    stop, the bounces die out in finite time, and it lies there until ``u`` pulls it away. The outputs are the
    position ``y``, which is never beyond a stop, and ``velocity``. There is no feedthrough. The events are
    ``"impact"`` and ``"breakaway"``. For dry friction as well, use `Friction`.

    Parameters
    ----------
    mass : array_like
        Above 0.
    lower, upper : array_like
        The positions of the stops. Either may be infinite.
    restitution : array_like
        From 0, for no rebound, to 1, for no loss. Bouncing ends at a millionth of the hardest impact's speed.
    viscous : array_like
        The drag per unit of velocity, at least 0.
    x0, v0 : array_like
        The initial position, between the stops, and the initial velocity.

    Examples
    --------
    >>> ball = HardStop(lower=0.0, restitution=0.8, x0=1.0)
    """

    def __init__(
        self,
        mass: ArrayLike = 1.0,
        *,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        restitution: ArrayLike = 0.0,
        viscous: ArrayLike = 0.0,
        x0: ArrayLike = 0.0,
        v0: ArrayLike = 0.0,
    ) -> None:
        super().__init__(
            ["y", "velocity"],
            mass=mass,
            coulomb=0.0,
            static=0.0,
            viscous=viscous,
            x0=x0,
            v0=v0,
            lower=lower,
            upper=upper,
            restitution=restitution,
        )
