"""Implicit steps, by Radau IIA, for a flow that has turned out to be stiff."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import numpy as np

from ...numerics import matrices
from ...numerics.finite_differences import UNDEFINED, forward_jacobian
from ...numerics.ode.implicit import StiffMethod
from ...numerics.ode.runge_kutta import Stepper
from ...problems._geometry import Geometry
from ...problems._vi import VI
from ...runtime.checks import Array
from . import integration as st

LARGEST_IMPLICIT = 1000
"""The largest number of states for implicit steps, which factor a dense Jacobian."""


class StiffFlow(Protocol):
    """What the steps need of a `FlowSession`."""

    problem: VI
    geometry: Geometry
    size: int
    guarded: bool
    F: Callable[[Array], Array]

    def response(self, state: Array, F: Array) -> Array: ...
    def reach(self, stepper: Stepper, h: float) -> tuple[float, bool]: ...
    def correct(self, t: float, state: Array) -> float: ...
    def _residual(self, state: Array) -> float: ...
    def _field(self, t: float, state: Array, out: Array) -> None: ...


class ImplicitSteps:
    """Radau's method, from the start of `stepper` and the time in `run`."""

    def __init__(self, session: StiffFlow, stepper: Stepper, run: Any) -> None:
        self._session, self._stepper, self._run = session, stepper, run
        self._method: StiffMethod | None = None

    def step(self, times: Array, outputs: Array) -> int:
        """Take one step, and return as `advance` does."""
        session, s, run = self._session, self._stepper, self._run
        t, stop = run[st.T], min(run[st.T_F], 1e300)
        if self._method is None:
            self._method = StiffMethod(
                "radau",
                self._field,
                t,
                s.stages[0],
                stop,
                rtol=run[st.RTOL],
                atol=run[st.ATOL],
                first_step=min(run[st.H], stop - t),
                jac=self._jacobian,
            )
        t_end = self._method.step(s)
        if t_end is None or not np.isfinite(s.end).all():
            return st.FAILED
        run[st.H], kind = t_end - t, type(session)
        outcome = st.complete(
            kind.reach, kind.correct, kind._residual, session, s, run, t_end, times, outputs
        )
        if run[st.CHANGED] and session.guarded:
            self._method = None
        return st.PAUSED if outcome == st.GOING else outcome

    def _field(self, t: float, state: Array) -> Array:
        self._run[st.EVALUATIONS] += 1
        out = np.empty(state.size)
        self._session._field(t, state, out)
        return out

    def _jacobian(self, t: float, state: Array) -> Array:
        """The Jacobian of the field, by the chain rule from that of F wherever F is defined round x.

        Differences of the whole field would bury the slow directions of a badly conditioned F in rounding,
        and would step right across the thin region in which a steep F is not capped by the constraints.
        """
        session = self._session
        x = state[: session.size]
        with contextlib.suppress(*UNDEFINED):
            F, M = session.F(x), session.problem._slope(x, session.geometry.p)
            if np.isfinite(matrices.largest(M) + matrices.largest(F)):
                return self._by_chain_rule(state, F, M)
        step = 1e-8 * (matrices.largest(state) + 1e-6)
        return forward_jacobian(partial(self._field, t), state, self._field(t, state), step)

    def _by_chain_rule(self, state: Array, F: Array, M: matrices.Matrix) -> Array:
        session = self._session
        velocity = session.response(state, F)
        size = matrices.largest(state) + 1e-6
        force = matrices.largest(velocity) + size + 1e-4 * matrices.largest(F)

        J = forward_jacobian(lambda moved: session.response(moved, F), state, velocity, 1e-7 * size)
        by_force = forward_jacobian(partial(session.response, state), F, velocity, 1e-6 * force)
        J[:, : session.size] += by_force @ M
        self._run[st.EVALUATIONS] += state.size + F.size
        return J
