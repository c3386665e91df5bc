"""A flow as the right-hand side of a continuous block, which the diagram's integrator advances."""

from typing import Any

import numpy as np

from ...problems._geometry import Geometry
from ...runtime.checks import Array
from .base import FlowSolver
from .projected import ProjectedSession
from .safe import FeasibleSession


class EmbeddedFlow:
    """The functions that a continuous block needs, for one run.

    The state is the flow's own, then the flow's time. Only the constraints that do not move are
    enforced, so that the iterate does not depend directly on the parameter.
    """

    def __init__(self, solver: FlowSolver, x0: Array, probe: Array | None) -> None:
        self.size, self._parametric = x0.size, solver.problem._parametric
        sessions: list[Any] = [solver._session(x0.size) for _ in range(2)]
        self._session, self._keeper = sessions
        self.geometry: Geometry = self._session.geometry
        self._keeper.geometry = Geometry.fixed(self.geometry.region.fixed_part(), solver._qp)
        with np.errstate(all="ignore"):
            start = self._keeper.enter(x0)
        self.counts = self._session.counts(start, probe)
        self.start = np.append(self._session.start(start, probe), 0.0)
        self.starts_inside = not isinstance(self._keeper, FeasibleSession) or self._keeper.feasible
        self.follows_faces = isinstance(self._session, ProjectedSession)
        if isinstance(self._session, FeasibleSession):
            self._session.guard_like(self._keeper)
        if self._session.carries:
            self._keeper = self._session

    def _move(self, p: Array) -> None:
        if self._parametric:
            self._session.move(p.copy())

    def velocity(self, state: Array, p: Array, held: np.ndarray | None = None) -> Array:
        """The state's derivative in the flow's time. The projected flow needs the faces that are `held`."""
        self._move(p)
        x = state[:-1]
        if held is None:
            return np.append(self._session.velocity(x), 1.0)
        return np.append(self.geometry.tangent(x, self._session.trial_operator(x), 1.0, held=held), 1.0)

    def corrected(self, state: Array) -> Array:
        """A copy of the state, projected back into the set or its envelope."""
        state = state.copy()
        if np.isfinite(state).all():
            self._keeper.correct(max(state[-1], 0.0), state[:-1])
        return state

    def diagnostics(self, state: Array, p: Array) -> Array:
        """The violation, the residual, u and v."""
        self._move(p)
        u, v, violation, residual = self._session.describe(self.corrected(state)[:-1])
        return np.concatenate([[violation, residual], u, v])
