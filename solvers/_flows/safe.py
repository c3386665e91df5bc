"""The safe monotone flow of Allibhoy and Cortés: the field is a QP with control barrier constraints."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ...numerics import finite_differences, matrices
from ...numerics.vectors import norm
from ...problems import VI, NonlinearMPC
from ...problems._functions import ShapeError
from ...problems._geometry import Envelope
from ...problems._sets import is_asymmetric
from ...runtime import checks
from ...runtime.checks import Array
from ...runtime.errors import ArgumentError, SolverError
from .._dense.arrays import Constants, constants
from .._dense.polyhedron import field_multipliers
from .._nonlinear.safe_gradient import SafeGradientSession
from .._nonlinear.shortcut import LocalSearchSession
from .._results import Solution
from .._solver import Limits, Session
from . import box_flow
from . import integration as st
from .base import FlowSession, FlowSolver
from .dense import solve_safe


class FeasibleSession(FlowSession):
    """A flow that stays in the set or, from outside, in its envelope."""

    feasible = True
    envelope: Callable[[float], Envelope] | None = None

    def enter(self, state: Array) -> Array:
        geometry, x = self.geometry, state.copy()
        self.feasible, self.envelope = geometry.contains(x), None
        geometry.restore(x if self.feasible else x.copy())  # refuses an empty set
        self._floor, self._ceiling = np.minimum(geometry.lower, x), np.maximum(geometry.upper, x)
        return x

    def guard_like(self, other: "FeasibleSession") -> None:
        """Keep the trial points of F where `other`, which has entered its run, keeps the flow."""
        self.feasible = other.feasible and not self.geometry.region.moves
        self._floor, self._ceiling = other._floor, other._ceiling

    def correct(self, t: float, state: Array) -> float:
        if self.feasible:
            return self.geometry.restore(state)
        if self.envelope is None:
            before = state.copy()
            np.clip(state, self._floor, self._ceiling, out=state)
            return norm(before - state)
        return self.geometry.restore(state, self.envelope(t))

    def correct_all(self, times: Array, states: Array) -> float:
        suspects = self.geometry.outside(states) if self.feasible else range(len(states))
        return max((self.correct(float(times[i]), states[i]) for i in suspects), default=0.0)

    def trial_operator(self, x: Array) -> Array:
        """F, extended beyond the set. The flow never goes there, but the integrator's trial points do."""
        if self.problem._affine:
            return self.F(x)
        inside = np.minimum(np.maximum(x, self._floor), self._ceiling)
        try:
            F = self.F(inside)
            if math.isfinite(F.dot(F)):
                return F
        except ShapeError:
            raise
        except finite_differences.UNDEFINED:
            pass
        try:
            if self.feasible:
                self.geometry.restore(inside)
        except SolverError:
            return np.full(x.size, np.nan)
        return self.F(inside)


class SafeSession(FeasibleSession, LocalSearchSession):
    def _solve(self, state: Array, limits: Limits) -> Solution:
        to_the_limit = limits.endless and not limits.residual and not self.solver._step_size
        quick = self.by_newton_steps(SafeGradientSession, state) if to_the_limit else None
        return quick or super()._solve(state, limits)

    def enter(self, state: Array) -> Array:
        x = super().enter(state)
        # Forward Euler keeps an envelope of its own, (1 - alpha h)^k.
        if not self.feasible and not self.solver._step_size:
            at, alpha = self.geometry.envelope(x), self.solver.alpha
            self.envelope = lambda t: at(math.exp(-alpha * t))
        return x

    def velocity(self, state: Array) -> Array:
        return self.response(state, self.trial_operator(state))

    def response(self, state: Array, F: Array) -> Array:
        return self.geometry.tangent(state, F, self.solver.alpha)

    def multipliers(self, state: Array, F: Array) -> tuple[Array, Array]:
        return self.geometry.multipliers(state, F, self.solver.alpha)


class NonlinearSession(SafeGradientSession, SafeSession):
    """The safe flow of a `NonlinearMPC`, whose set need not be convex."""


class PolyhedralSession(SafeSession):
    """The safe flow of a dense affine problem on a polyhedron: one product and one warm QP per evaluation."""

    def _prepare(self, state: Array, limits: Limits) -> tuple[Any, float]:
        affine, alpha = self.solver.problem._affine, self.solver.alpha
        self._slope = np.eye(self.size) - affine.M / alpha
        self._alpha = np.array(alpha)  # NumPy would convert a float at each use
        self._shift = affine._offset(self.geometry.p) / alpha
        return super()._prepare(state, limits)

    def trial_velocity(self, state: Array) -> Array:
        target = self._slope.dot(state)
        target -= self._shift
        velocity = self.geometry.onto_polyhedron(target, "field")
        velocity -= state
        velocity *= self._alpha
        return velocity


class KernelSession(SafeSession):
    """The safe flow of a dense affine problem on intervals and simplices, with its steps in machine code."""

    def dense(self, limits: Limits) -> None:
        """No QP is needed here, and `box_flow` compiles faster."""

    def enter(self, state: Array) -> Array:
        region = self.geometry.region
        if region.is_box and not np.count_nonzero((state < region.lower) | (state > region.upper)):
            self.feasible, self.envelope = True, None
            self._floor, self._ceiling = region.lower, region.upper
            return state.copy()
        return super().enter(state)

    def _prepare(self, state: Array, limits: Limits) -> tuple[Any, float]:
        # A deadline must not be spent on compiling.
        self._compiled = (limits.deadline == math.inf or box_flow.KERNEL.is_loaded) and box_flow.KERNEL.pays()
        self.patience = 4000.0 if self._compiled else FlowSession.patience
        if not self._compiled:
            return super()._prepare(state, limits)
        # About 20 ms between chances for Ctrl-C, or 0.2 ms between looks at the clock.
        work = 1e7 if limits.deadline == math.inf else 1e5
        return np.zeros(st.RUN_SIZE), 1 + work // (state.size**2 + 300)

    def _explicit(self, state: Array, run: Any, times: Array, outputs: Array) -> int:
        if not self._compiled:
            before = run[st.EVALUATIONS]
            outcome = super()._explicit(state, run, times, outputs)
            box_flow.KERNEL.charge(12e-6 * (run[st.EVALUATIONS] - before))
            return outcome
        region, affine = self.geometry.region, self.solver.problem._affine
        q = affine._offset(self.geometry.p)
        return box_flow.KERNEL(
            affine._transposed, q, region.lower, region.upper, region.simplices, self.solver.alpha,
            self.feasible, state, run, times, outputs,
        )  # fmt: skip

    def _to_python(self, state: Array, run: Any) -> None:
        if self._compiled:
            super()._prepare(state, Limits(atol=run[st.ATOL]))
            self._compiled, run[st.STIFF_STEP_LIMIT] = False, FlowSession.patience

    def _latest(self, state: Array) -> Array:
        return state if self._compiled else super()._latest(state)

    def _conclude(self, state: Array, run: Any, status: str) -> Solution:
        if not self.feasible or not self.geometry.region.is_box:
            run[st.CORRECTION] = max(run[st.CORRECTION], self.correct(run[st.T], state))
        return super()._conclude(state, run, status)

    def describe(self, state: Array) -> tuple[Array, Array, float, float]:
        region = self.geometry.region
        if not region.is_box:
            return super().describe(state)
        # Written out, because this runs at every tick of a controller whose whole solve takes 50 µs.
        descent, below, above = -self.F(state), region.lower - state, region.upper - state
        alpha = self.solver.alpha
        u, v = self.geometry.split(descent - np.minimum(np.maximum(descent, alpha * below), alpha * above))
        residual = norm(np.minimum(np.maximum(descent, below), above))
        return u, v, max(0.0, float(np.maximum(below, -above).max())), residual


class SafeFlow(FlowSolver):
    """The safe monotone flow: ``x' = argmin |ξ + F(x)|²`` with ``Jg ξ <= -alpha g(x)``, ``Hξ = -alpha h(x)``.

    From a feasible start, every point that it returns is feasible to rounding, at any tolerance and any
    stopping time. From any other, each constraint obeys ``g(x(t)) <= exp(-alpha t) g(x0)``.

    On a `NonlinearMPC` it is the safe gradient flow. From a feasible plan it keeps the input bounds exactly
    and all other constraints to 1e-9, convex or not, and never raises the cost.

    Parameters
    ----------
    problem : VI
        What to solve.
    alpha : float
        How fast the flow may approach the boundary, and must approach the set from outside.
    metric : array_like or "gauss-newton", optional
        A symmetric positive definite P, or its diagonal. The flow then minimises ``|ξ + P⁻¹F|`` in the norm
        of P. A P near the Jacobian of F cures bad conditioning. "gauss-newton" is the Gauss-Newton
        Hessian of a `NonlinearMPC` at the present plan, or the Hessian of a QP.
    step_size : float, optional
        Take forward Euler steps of this length, at most ``1 / alpha``, in place of adaptive ones.
    qp : {"auto", "daqp", "osqp", "piqp"}
        The QP back end. "auto" takes PIQP for large sparse constraints, and DAQP otherwise.

    Attributes
    ----------
    alpha : float
        As given to the constructor.

    Examples
    --------
    >>> from safeflow.problems import VI, Affine, Box
    >>> flow = SafeFlow(VI(Affine([[1, -1], [1, 1]], [0, 0.5]), Box(-1, 1)))
    >>> flow.solve([1, -1], t_f=0.1).x.round(4)
    array([ 0.8097, -1.    ])
    >>> flow.solve([1, -1]).x.round(9)
    array([-0.25, -0.25])
    """

    _session_type: type[Session] = SafeSession
    _gauss_newton = False
    _dense_functions = solve_safe, field_multipliers

    def __init__(
        self,
        problem: VI,
        alpha: float = 1.0,
        *,
        metric: Any = None,
        step_size: float | None = None,
        qp: str = "auto",
    ) -> None:
        self._take_flow(problem, step_size, qp)
        self.alpha = checks.positive(alpha, "SafeFlow: alpha")
        if self._step_size * self.alpha > 1 + 1e-12:
            raise ArgumentError(
                f"SafeFlow: step_size is {self._step_size:g}, and steps longer than 1/alpha = "
                f"{1 / self.alpha:g} leave the set. Shorten the step or lower alpha."
            )
        if isinstance(problem, NonlinearMPC):
            self._session_type = NonlinearSession
        if isinstance(metric, str):
            checks.choice(metric, "SafeFlow: metric", ["gauss-newton"])
            self._gauss_newton = isinstance(problem, NonlinearMPC)
            metric = None if self._gauss_newton else _hessian_of(problem)
        self._metric = None if metric is None else _checked_metric(metric, problem.size)
        region, affine = problem._known_region, problem._affine
        dense = affine is not None and not matrices.is_sparse(affine.M)
        self._in_kernel = bool(dense and region and region.closed_form and metric is None and not step_size)
        rows = region and not region.closed_form and not region.curves
        self._on_polyhedron = bool(dense and rows and metric is None)

    def _session(self, size: int | None = None) -> Session:
        if self._in_kernel:
            return KernelSession(self, self.problem.size or 0)
        if self._on_polyhedron:
            return PolyhedralSession(self, self.problem.size or 0)
        if self._metric is not None and size not in (None, len(self._metric)):
            raise ArgumentError(f"SafeFlow: metric is for {len(self._metric)} unknowns, but x0 has {size}.")
        return super()._session(size)

    @cached_property
    def _dense_data(self) -> Constants:
        return constants(self.problem, (self.alpha,), self._metric)

    def _box_data(self) -> tuple[Array, Array, Array, Array, Array, bool] | None:
        """(M', q, E, lower, upper, strongly monotone) if `solve_on_box` can stand for this solver."""
        region, affine = self.problem._known_region, self.problem._affine
        if not (self._in_kernel and region and affine and region.is_box):
            return None
        E = np.zeros((region.size, 0)) if affine.E is None else matrices.dense(affine.E)
        return affine._transposed, affine.q, E, region.lower, region.upper, affine._mu > 0


def _hessian_of(problem: VI) -> Any:
    """The Gauss-Newton metric of a problem other than a `NonlinearMPC`."""
    if not (problem._affine and problem._affine._symmetric and problem._affine._mu > 0):
        raise ArgumentError(
            'SafeFlow: metric="gauss-newton" needs a NonlinearMPC or a strictly convex QP. Give the '
            "metric as a matrix near the Jacobian of F."
        )
    return problem._affine.M


def _checked_metric(metric: Any, size: int | None) -> Array:
    """A full matrix, or a vector if it is diagonal."""
    name = "SafeFlow: metric"
    if not matrices.is_sparse(metric) and checks.array(metric, name).ndim < 2:
        P = checks.vector(metric, name, size)
    else:
        P = matrices.checked(metric, name, size, size)
        if P.shape[0] != P.shape[1] or is_asymmetric(P):
            raise ArgumentError(f"{name} must be symmetric. For an operator Mx + q, try (M + M.T) / 2.")
        diagonal = (P != 0).sum() == np.count_nonzero(P.diagonal())
        P = P.diagonal().copy() if diagonal else matrices.dense((P + P.T) / 2)
    least = P.min() if P.ndim == 1 else matrices.least_eigenvalue(P) - 1e-14 * matrices.largest(P)
    if least <= 0:
        raise ArgumentError(f"{name} must be positive definite; its smallest eigenvalue is {least:.3g}.")
    return P
