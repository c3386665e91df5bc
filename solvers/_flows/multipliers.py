"""The recursive safe flow and the primal-dual flow, whose multipliers are states, so that they need no QP.

Neither is ever projected back into the set: its violation is what users study.
"""

from functools import cached_property

import numpy as np

from ...problems import VI
from ...runtime import checks
from ...runtime.checks import Array
from .._dense.arrays import Constants, constants
from .._dense.polyhedron import carried_multipliers
from .base import FlowSession, FlowSolver
from .dense import solve_with_multipliers


class MultiplierSession(FlowSession):
    carries = True

    def velocity(self, state: Array) -> Array:
        return self.response(state, self.F(state[: self.size]))

    def response(self, state: Array, F: Array) -> Array:
        x, y = state[: self.size], state[self.size :]
        g, h = self.geometry.constraints(x)
        J = self.geometry.jacobian(x)
        return self._rates(-F, J, g, h, y)

    def _rates(self, descent: Array, J: Array, g: Array, h: Array, y: Array) -> Array:
        raise NotImplementedError

    def correct(self, t: float, state: Array) -> float:
        """Keep u from falling below 0, which is part of the dynamics. x is left alone."""
        u = state[self.size : state.size - self.geometry.equalities]
        lowest = u.min(initial=0.0)
        np.maximum(u, 0.0, out=u)
        return -float(lowest)


class RecursiveSession(MultiplierSession):
    def _rates(self, descent: Array, J: Array, g: Array, h: Array, y: Array) -> Array:
        flow, m = self.solver, g.size
        f = descent - y @ J
        push = J @ f + flow.alpha * np.concatenate([g, h])
        push[:m] = np.maximum(-flow.sigma * y[:m], push[:m])
        return np.concatenate([f, push / flow.tau])


class PrimalDualSession(MultiplierSession):
    def _rates(self, descent: Array, J: Array, g: Array, h: Array, y: Array) -> Array:
        u = np.maximum(y[: g.size], 0.0)
        f = descent - np.concatenate([u, y[g.size :]]) @ J
        return np.concatenate([f, np.where(u > 0, g, np.maximum(g, 0.0)), h])


class RecursiveFlow(FlowSolver):
    """The recursive safe monotone flow, whose multipliers track those of the safe flow's QP.

    With ``f = -F(x) - Jg'u - H'v``::

        x' = f,    tau u' = max(-sigma u, Jg f + alpha g),    tau v' = Hf + alpha h

    It needs no QP, and leaves the set by an amount that shrinks with `tau`.

    Parameters
    ----------
    problem : VI
        What to solve.
    alpha : float
        As in `SafeFlow`.
    sigma : float
        How fast a multiplier may fall towards 0.
    tau : float
        The time scale of the multipliers.
    step_size : float, optional
        Take forward Euler steps of this length in place of adaptive ones.
    qp : {"auto", "daqp", "osqp", "piqp"}
        The library that solves QPs, as in `SafeFlow`. Here it only computes the residual.

    Attributes
    ----------
    alpha, sigma, tau : float
        As given to the constructor.

    Examples
    --------
    >>> from safeflow.problems import VI, Affine, Box
    >>> flow = RecursiveFlow(VI(Affine([[1, -1], [1, 1]], [0, 0.5]), Box(-1, 1)))
    >>> round(flow.solve([1, -1], t_f=0.25).violation, 2)
    0.03
    """

    _session_type = RecursiveSession
    _dense_functions = solve_with_multipliers, carried_multipliers

    def __init__(
        self,
        problem: VI,
        alpha: float = 1.0,
        sigma: float = 1.0,
        tau: float = 0.25,
        *,
        step_size: float | None = None,
        qp: str = "auto",
    ) -> None:
        self._take_flow(problem, step_size, qp)
        self.alpha = checks.positive(alpha, "RecursiveFlow: alpha")
        self.sigma = checks.positive(sigma, "RecursiveFlow: sigma")
        self.tau = checks.positive(tau, "RecursiveFlow: tau")

    @cached_property
    def _dense_data(self) -> Constants:
        return constants(self.problem, (self.alpha, self.sigma, self.tau))


class PrimalDualFlow(FlowSolver):
    """The primal-dual flow: ``x' = -F(x) - Jg'u - H'v``, ``u' = g`` projected so that ``u >= 0``, ``v' = h``.

    It is not safe: a multiplier grows only while its constraint is broken.

    Parameters
    ----------
    problem : VI
        What to solve.
    step_size : float, optional
        Take forward Euler steps of this length in place of adaptive ones.
    qp : {"auto", "daqp", "osqp", "piqp"}
        The library that solves QPs, as in `SafeFlow`. Here it only computes the residual.

    Examples
    --------
    >>> from safeflow.problems import VI, Affine, Box
    >>> result = PrimalDualFlow(VI(Affine([[1]], [-3]), Box(upper=1))).solve([0])
    >>> result.x.round(6), result.u.round(6)
    (array([1.]), array([2.]))
    """

    _session_type = PrimalDualSession
    _dense_functions = solve_with_multipliers, carried_multipliers

    def __init__(self, problem: VI, *, step_size: float | None = None, qp: str = "auto") -> None:
        self._take_flow(problem, step_size, qp)

    @cached_property
    def _dense_data(self) -> Constants:
        return constants(self.problem, (1.0, 0.0, 0.0))
