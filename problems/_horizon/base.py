"""What `RecedingHorizon` and the studies need to know of a problem whose unknown is a plan."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...runtime.checks import Array
from .._standard_form import Region
from .._vi import VI, Affine
from .stages import Stages, successors


@dataclass(frozen=True, eq=False)
class AffineMap:
    """``plan @ x + parameter @ p + offset``, clipped to `lower` and `upper`."""

    plan: Array
    parameter: Array
    offset: Array
    lower: Array
    upper: Array

    def __call__(self, x: Array, p: Array) -> Array:
        value = self.plan.dot(x) + self.parameter.dot(p) + self.offset
        return np.minimum(np.maximum(value, self.lower), self.upper)


PlanMap = np.ndarray | AffineMap | Callable[[Array, Array], Array]
"""Positions in the plan, or a function of the plan and the present parameter."""


class Assumptions(NamedTuple):
    """What a closed-loop guarantee assumes of each tick, as rows ``Gv <= c``.

    v is the parameter, then the state and the command of the tick before. The first `present` rows read
    only the parameter, and are the only ones that apply to the first tick.
    """

    G: Array
    c: Array
    present: int

    def hold(self, v: Array, first_tick: bool) -> bool:
        """Whether the rows hold, to nine digits of their terms."""
        count = self.present if first_tick else self.c.size
        G, sizes = self.G[:count], np.abs(v)
        # An element that should be 0 holds the rounding errors of the largest one.
        rounding = np.abs(G).dot(1e-9 * sizes + 1e-14 * sizes.max() + 1e-300)
        return bool((G.dot(v) <= self.c[:count] + rounding).all())


class HorizonProblem(VI):
    """A problem whose unknown is a plan, and which knows how `RecedingHorizon` is to use it.

    The parameter is the signals of ``_ports`` end to end, and then the previous input if it `_recalls` one.
    `_first` gives the command, and `_shift` the plan one stage later. `_input_region` constrains the command,
    and may move with the parameter. A problem has `_assumptions` if its shifted plan is feasible under them.
    """

    _ports: dict[str, int]
    _input_region: Region
    _first: PlanMap
    _shift: PlanMap
    _multiplier_shift: np.ndarray
    _recalls = False
    _period: float | None = None
    _guess: Array | float = 0.0
    _assumptions: Assumptions | None = None
    _no_plan_cure = "Loosen them or make them soft"

    def _pose(
        self, operator: Array, stages: Stages, first: Array, soft: float | None = None, L: Array | None = None
    ) -> None:
        """Become the VI whose F, slacks aside, is `operator`. The slacks s cost ``soft * (s + s²)``.

        If given, `L` states the rest of the cost more accurately, as ``|L (x, p, 1)|²``.
        """
        # In these units the slacks have a curvature of 1, so that a heavy penalty makes no flow stiff.
        root = np.sqrt(soft or 1.0)
        whole, plan, rows = stages.assemble(1 / root)
        n, size = len(operator), len(plan)
        M, q, E = np.eye(size), np.full(size, root / 2), np.zeros((size, stages.parameters))
        M[:n, :n], E[:n], q[:n] = operator[:, :n], operator[:, n:-1], operator[:, -1]
        F = Affine(M, q, E)
        if L is not None:
            widened = np.hstack([L[:, :n], np.zeros((len(L), size - n)), L[:, n:]])
            F._root = np.vstack([widened, np.column_stack([M, E, q])[n:]])
        VI.__init__(self, F, whole)
        self._first, self._shift = first.argmax(axis=-1), successors(plan)
        self._multiplier_shift = successors(rows)

    def _closed_loop_cost(self, parameters: Array, inputs: Array) -> float:
        """The sum of the stage cost over a run, from the parameter and the input at each tick."""
        raise NotImplementedError

    def _state_violation(self, parameters: Array, inputs: Array) -> float:
        """The worst violation of the constraints on states and outputs in such a run."""
        raise NotImplementedError
