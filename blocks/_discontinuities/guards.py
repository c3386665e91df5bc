"""What the rules of switching blocks share: guards that agree with their modes in floating point."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...diagrams._model.equations import AnyRule, Guard, Linear, Rule
from ...numerics.instants import ROUNDING
from ...runtime import checks
from ...runtime.checks import Array

TINY = 1e-300

_EDGES = {"rising": 1, "falling": -1, "either": 0}


def signed(distance: float, beyond: Any) -> float:
    """A guard's value: `distance`, nudged so that it is above zero if and only if `beyond` is true.

    The block picks its mode by the test `beyond`. This keeps the guard from disagreeing with it at a tie.
    """
    return max(distance, TINY) if beyond else min(distance, -TINY)


def noise(size: float) -> float:
    """How far rounding may move a signal of this size. A switch that waits for more cannot flicker."""
    return 4 * ROUNDING * abs(size) + TINY


def excess(port: str, width: int, level: Array, sign: float = 1.0) -> tuple[Linear, int]:
    """``sign * (signal - level)`` for the finite elements of `level`, and how many they are."""
    level = np.resize(level, width)
    finite = np.isfinite(level)
    picked = sign if finite.all() else sign * np.eye(width)[finite]
    return Linear({port: picked}, offset=-sign * level[finite]), int(finite.sum())


def outside(port: str, width: int, levels: Mapping[str, Array], **options: Any) -> list[Guard]:
    """Guards that are positive below the first of two named `levels`, and above the second."""
    found = [
        (name, *excess(port, width, level, sign))
        for (name, level), sign in zip(levels.items(), (-1.0, 1.0), strict=True)
    ]
    return [Guard(rule, size, name=name, **options) for name, rule, size in found if size]


def _positive(t: float, x: Array, u: Array, p: tuple) -> float:
    return signed(u[0], u[0] > 0.0)


def edge_direction(edge: Any, name: str) -> int:
    """The direction of a guard, from a user's word."""
    return _EDGES[checks.choice(edge, name, _EDGES)]


def on_edge(port: str, direction: int, reset: AnyRule) -> Guard:
    """The guard that fires when a signal turns positive or stops being so. A pulse from 0 is an edge."""
    return Guard(Rule(_positive, [port]), direction=direction, name=port, reset=reset)
