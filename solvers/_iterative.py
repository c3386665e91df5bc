"""Projection methods in discrete time, against which to compare the flows."""

import contextlib
import math
import time

import numpy as np

from ..numerics import matrices
from ..numerics.vectors import norm
from ..problems import VI, Affine
from ..runtime import checks
from ..runtime.checks import Array
from ..runtime.errors import ArgumentError, Interrupted, SolverError
from ._flows.integration import DIVERGENCE_FACTOR
from ._results import Solution, Trajectory
from ._solver import Limits, Method, Progress, Session


def require_convex_qp(problem: VI, name: str) -> Affine:
    """The operator of a convex QP. Any other problem is refused in the `name` of a solver."""
    affine, region = problem._affine, problem._known_region
    if not affine or not region:
        fault = "F is not an Affine"
    elif region.curves:
        fault = "the set has curved constraints"
    elif not affine._symmetric:
        fault = "M is not symmetric, as in a game"
    elif affine._mu < -1e-9 * matrices.largest(affine.M):
        fault = "M is not positive semidefinite"
    else:
        return affine
    raise ArgumentError(f"{name} solves only convex QPs, and here {fault}. Use Extragradient or a flow.")


class IterativeSession(Session):
    """Repeats `iterate` until there is a reason to stop."""

    evaluations = 0
    solved = False
    """Set by a method that can tell when it has reached the solution."""

    def restart(self, state: Array) -> Array:
        """Prepare to iterate from `state`, and return the first iterate."""
        raise NotImplementedError

    def iterate(self, state: Array, count: int) -> tuple[Array, int]:
        """The iterate after at least one and at most `count` iterations, and how many were made."""
        raise NotImplementedError

    def finish(self, state: Array) -> Array:
        """The iterate as users should see it."""
        return state

    def _run(
        self, state: Array, limits: Limits, marks: list[int], seen: list[Array]
    ) -> tuple[Array, int, str]:
        """Iterate, add the iterates numbered in `marks` to `seen`, and return the last with its status."""
        stop = time.perf_counter() + limits.deadline
        self.evaluations = done = stationary = 0
        self.solved = False
        state = self.restart(state)
        progress, path, peak = Progress(state.size), 0.0, norm(state)
        largest = DIVERGENCE_FACTOR * (1 + peak)
        watched = bool(limits.residual or marks or limits.deadline < math.inf)
        try:
            while True:
                while len(seen) < len(marks) and marks[len(seen)] == done:
                    seen.append(self.finish(state))
                x = state[: self.size]
                if limits.residual and self.geometry.residual(x, self.F(x)) <= limits.residual:
                    return state, done, "residual"
                if self.solved and not marks:
                    return state, done, "converged"
                if done >= limits.steps:
                    return state, done, "steps"
                if time.perf_counter() >= stop:
                    return state, done, "deadline"
                if stationary >= 100 and not marks:
                    if self.is_nearly_solved(x):
                        return state, done, "converged"
                    stationary = 0
                if limits.endless and done >= progress.checkpoint and progress.stalled(path, done):
                    return state, done, "converged" if self.is_nearly_solved(x) else "not_converging"
                new, made = self.iterate(state, 1 if watched else int(min(100, limits.steps - done)))
                moved, size = norm(new - state), norm(new)
                if not size < largest:
                    return state, done, "diverged"
                state, done, path, peak = new, done + made, path + moved, max(peak, size)
                drift = moved * done / (made * (size + 1e-3 * peak) + 1e-300)
                stationary = 0 if drift > 1e-8 else stationary + (50 if drift <= 1e-11 else made)
        except KeyboardInterrupt:
            return state, done, "interrupted"
        except SolverError as error:
            with contextlib.suppress(SolverError):
                state = self.finish(state)
            error.result = self.last_iterate(state, done, done, self.evaluations)
            raise

    def _solve(self, state: Array, limits: Limits) -> Solution:
        state, done, status = self._run(state, limits, [], [])
        solution = self.solution(self.finish(state), done, status, done, self.evaluations)
        if status == "interrupted":
            raise Interrupted(f"{self.name} was interrupted after {done} iterations.", solution)
        return solution

    def trace(self, state: Array, times: Array, limits: Limits) -> Trajectory:
        seen: list[Array] = []
        _, done, status = self._run(state, limits._replace(steps=times[-1]), times.astype(int).tolist(), seen)
        states = np.reshape(seen, (len(seen), state.size))
        result = self.trajectory(times[: len(seen)], states, status, done, self.evaluations)
        if status == "interrupted":
            raise Interrupted(f"{self.name} was interrupted after {done} iterations.", result)
        return result


class ProjectingSession(IterativeSession):
    """Keeps F at the iterate, and the step: given, from the constants of an affine F, or found by halving."""

    def restart(self, state: Array) -> Array:
        x, affine = self.geometry.nearest(state), self.problem._affine
        self.searching = not (self.solver._step_size or affine)
        self.step = self.solver._step_size or (self.safe_step(affine) if affine and affine._ell else 1.0)
        self.value = self.defined(x)
        self.lag = np.zeros(self.size)
        self.evaluations += 1
        return x

    def safe_step(self, affine: Affine) -> float:
        """A step with which the method converges, if any does."""
        raise NotImplementedError

    def accepts(self, dx: Array, dF: Array) -> bool:
        """Whether the step is short enough for an F that changed by `dF` over `dx`."""
        raise NotImplementedError

    def operator(self, x: Array) -> Array:
        self.evaluations += 1
        return self.F(x) if self.searching else self.defined(x)

    def forward(self, x: Array) -> tuple[Array, Array]:
        """``P(x - step F(x) - lag)`` and F there."""
        if self.searching:
            self.step = min(1.1 * self.step, 1e12)
        for _ in range(100):
            y = self.geometry.project(x - self.step * self.value - self.lag)
            value = self.operator(y)
            settled = norm(y - x) <= 1e-13 * norm(x)
            if not self.searching or settled or self.accepts(y - x, value - self.value):
                break
            self.step /= 2
        return y, value if np.isfinite(value).all() else self.defined(y)

    def finish(self, state: Array) -> Array:
        x = state.copy()
        self.geometry.restore(x)
        return x


class GradientSession(ProjectingSession):
    def safe_step(self, affine: Affine) -> float:
        return affine._mu / affine._ell**2 if affine._mu > 0 and not affine._symmetric else 1 / affine._ell

    def accepts(self, dx: Array, dF: Array) -> bool:
        # No step is short enough for a pure rotation, so the halving must end somewhere.
        return bool(self.step * dF.dot(dF) <= dF.dot(dx) or self.step * norm(dF) <= 0.01 * norm(dx))

    def iterate(self, state: Array, count: int) -> tuple[Array, int]:
        x, self.value = self.forward(state)
        return x, 1


class ExtragradientSession(ProjectingSession):
    margin = 0.7

    def safe_step(self, affine: Affine) -> float:
        return self.margin / affine._ell

    def accepts(self, dx: Array, dF: Array) -> bool:
        return self.step * norm(dF) <= self.margin * norm(dx)

    def iterate(self, state: Array, count: int) -> tuple[Array, int]:
        _, ahead = self.forward(state)
        x = self.geometry.project(state - self.step * ahead)
        self.value = self.defined(x)
        self.evaluations += 1
        return x, 1


class ReflectedSession(ExtragradientSession):
    margin = 0.45

    def iterate(self, state: Array, count: int) -> tuple[Array, int]:
        x, value = self.forward(state)
        self.lag, self.value = self.step * (value - self.value), value
        return x, 1


class _Projecting(Method):
    _counts_iterations = True

    def __init__(self, problem: VI, *, step_size: float | None = None, qp: str = "auto") -> None:
        self._take(problem, qp)
        name = f"{type(self).__name__}: step_size"
        self._step_size = 0.0 if step_size is None else checks.positive(step_size, name)


class ProjectedGradient(_Projecting):
    """``x+ = P(x - h F(x))``, from the point of the set nearest to the start.

    It converges if F is strongly monotone or a gradient. Limit its iterations with ``steps=``.

    Parameters
    ----------
    problem : VI
        What to solve.
    step_size : float, optional
        h. By default ``1/ell`` for a symmetric affine F, ``mu/ell²`` for another, and else found by halving.
    qp : {"auto", "daqp", "osqp", "piqp"}
        The QP back end, as in `SafeFlow`.

    Examples
    --------
    >>> from safeflow.problems import VI, Affine, Box
    >>> ProjectedGradient(VI(Affine([[1]], [-4]), Box(0, 9)), step_size=0.5).solve([0], steps=2).x
    array([3.])
    """

    _session_type = GradientSession


class Extragradient(_Projecting):
    """Korpelevich's method: ``y = P(x - h F(x))``, ``x+ = P(x - h F(y))``.

    It converges for any monotone Lipschitz F, bilinear games included. Limit its iterations with ``steps=``.

    Parameters
    ----------
    problem : VI
        What to solve.
    step_size : float, optional
        h. By default ``0.7/ell`` for an affine F, and else found by halving.
    qp : {"auto", "daqp", "osqp", "piqp"}
        The QP back end, as in `SafeFlow`.

    Examples
    --------
    >>> from safeflow.problems import VI, Affine
    >>> Extragradient(VI(Affine([[0, 1], [-1, 0]], [-2, 1]))).solve([0, 0]).x.round(8)
    array([1., 2.])
    """

    _session_type = ExtragradientSession


class ForwardReflectedBackward(_Projecting):
    """Malitsky and Tam's method: ``x+ = P(x - h (2 F(x) - F(x-)))``, where ``x-`` is the iterate before x.

    It converges where `Extragradient` does, with one evaluation and one projection per iteration. Each solve
    starts with ``x- = x``. Limit its iterations with ``steps=``.

    Parameters
    ----------
    problem : VI
        What to solve.
    step_size : float, optional
        h. By default ``0.45/ell`` for an affine F, and else found by halving.
    qp : {"auto", "daqp", "osqp", "piqp"}
        The QP back end, as in `SafeFlow`.

    Examples
    --------
    >>> from safeflow.problems import VI, Affine
    >>> ForwardReflectedBackward(VI(Affine([[0, 1], [-1, 0]], [-2, 1]))).solve([0, 0]).x.round(8)
    array([1., 2.])
    """

    _session_type = ReflectedSession
