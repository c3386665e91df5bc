"""A step of sequential quadratic programming, with second-order corrections and an l1 merit function.

See Nocedal and Wright, "Numerical Optimization", chapter 18.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...runtime.checks import Array
from .program import Derivatives, Point, Program
from .subproblem import Subproblem

_ARMIJO = 0.05
"""The share of the predicted decrease that a step must achieve."""

_MEMORY = 10
"""The number of past steps that correct the Hessian."""

_MOST_CORRECTIONS = 20


class TrialStep(NamedTuple):
    """A trial step to `point`. It is `negligible` if rounding would hide the decrease that it predicts."""

    point: Point
    multipliers: Array
    penalty: float
    predicted: float
    accepted: bool
    negligible: bool
    stabilised: bool


class Iterate:
    """A point on the way to a solution, and the `step` from the `previous` one that led to it."""

    def __init__(
        self, program: Program, point: Point, previous: "Iterate | None" = None, step: TrialStep | None = None
    ) -> None:
        self.program, self.point = program, point
        self.penalty = step.penalty if step else 0.0
        self._past: tuple[Array, Derivatives, Array] | None = None
        # A step that had to be stabilised went too far for its change of gradient to measure a curvature.
        if previous and step and not step.stabilised:
            self._past = previous.point.x, previous.derivatives, step.multipliers
            self._earlier_pairs = previous._pairs[1 - _MEMORY :]

    def after(self, step: TrialStep) -> "Iterate":
        """The next iterate."""
        return Iterate(self.program, step.point, self, step)

    @cached_property
    def derivatives(self) -> Derivatives:
        """The program's derivatives here."""
        return self.program.differentiate(self.point)

    @cached_property
    def _pairs(self) -> list[tuple[Array, Array]]:
        """Past steps, each with the change in the Lagrangian's gradient that the Hessians did not explain."""
        if not self._past:
            return []
        (x, old, multipliers), new = self._past, self.derivatives
        s = self.point.x - x
        change = new.gradient - old.gradient + multipliers @ (new.jacobian - old.jacobian)
        return [*self._earlier_pairs, (s, change - (new.hessian @ s + old.hessian @ s) / 2)]

    @cached_property
    def curvature(self) -> Array:
        """The program's Hessian, corrected by structured BFGS updates with Powell's damping.

        A Gauss-Newton Hessian leaves out the curvature of the dynamics and the constraints. Where that is
        large, as it is far from the target, uncorrected steps zigzag.
        """
        H = B = self.derivatives.hessian
        for s, unexplained in self._pairs:
            y, Bs = H @ s + unexplained, B @ s
            sy, sBs = s @ y, s @ Bs
            if not 0 < sBs < math.inf or not abs(sy) < 1e6 * sBs:
                continue
            if sy < 0.2 * sBs:
                y, sy = Bs + 0.8 * sBs / (sBs - sy) * (y - Bs), 0.2 * sBs
            B = B + y[:, None] * (y / sy) - Bs[:, None] * (Bs / sBs)
        return B if B is H or B.diagonal().min() > 0 else H

    def subproblem(self, B: Array) -> Subproblem:
        """The QP with this Hessian, and the constraints linearised here."""
        program, derivatives = self.program, self.derivatives
        return Subproblem(B, derivatives.gradient, derivatives.jacobian, program.equal, program.slacks)

    def sides(self, fraction: float) -> tuple[Array, Array, Array]:
        """The sides of the QP, if a step may go this `fraction` of the way to each constraint."""
        program, x = self.program, self.point.x
        return fraction * (program.lower - x), fraction * (program.upper - x), -fraction * self.point.rows

    def attempt(self, B: Array, fraction: float, *, safe: bool) -> TrialStep | None:
        """Try the step of `subproblem` with these `sides`. None if the linearised constraints conflict.

        A `safe` step is accepted only if every row that holds still does, and every other has come nearer.
        """
        program, here = self.program, self.point
        gradient, jacobian = self.derivatives.gradient, self.derivatives.jacobian
        qp, (lower, upper, right) = self.subproblem(B), self.sides(fraction)
        found = qp.solve(lower, upper, right)
        if found is None:
            return None
        d, multipliers = found[0], found[1][here.x.size :]
        penalty = max(self.penalty, 2 * np.abs(multipliers).max(initial=0.0))
        excess = penalty * here.excess.sum()
        predicted = fraction * excess - gradient @ d
        negligible = predicted <= 2e-15 * abs(here.cost) or (np.abs(d) <= 1e-13 * program.scale(here.x)).all()
        ceiling = (1 - fraction / 2) * here.excess if safe else np.inf
        required = here.cost + excess - (0.0 if negligible else _ARMIJO * predicted)

        error, worst, stabilise = np.zeros(right.size), math.inf, False
        for _ in range(_MOST_CORRECTIONS if safe else 2):
            trial = program.evaluate(program.clip(here.x + d))
            # The cost is far from its quadratic model: that is the dynamics' doing, and not the constraints'.
            stabilise = stabilise or not (
                negligible or trial.cost - here.cost <= gradient @ d + 0.8 * d @ B @ d
            )
            if stabilise:
                other = program.stabilised(here, self.derivatives, d)
                stabilise = bool(other and other.defined and not trial.cost < other.cost)
                trial = other if other and stabilise else trial
            accepted = trial.cost + penalty * trial.excess.sum() <= required and trial.defined
            if accepted and (trial.excess <= ceiling).all():
                return TrialStep(trial, multipliers, penalty, predicted, True, bool(negligible), stabilise)
            before, worst = worst, (trial.excess - ceiling if safe else trial.excess).max(initial=0.0)
            if not 0 < worst < 0.5 * before or not trial.defined:
                break
            # Solve again, allowing for how far the rows curved away from their linearisation. Aiming a little
            # inside an inequality ends this in a few rounds, where aiming at it would only converge to it.
            last, error = error, trial.rows - here.rows - jacobian @ d
            found = qp.solve(lower, upper, right - error - 0.2 * np.abs(error - last) * ~program.equal)
            if found is None:
                break
            d = found[0]
        return TrialStep(trial, multipliers, penalty, predicted, False, bool(negligible), stabilise)

    def is_nearly_stationary(self) -> bool:
        """Whether a point from which no step succeeds is a solution, up to the noise in its derivatives."""
        found = self.subproblem(self.curvature).solve(*self.sides(1.0))
        if found is None or not self.point.feasible:
            return False
        small = (np.abs(found[0]) <= 1e-6 * self.program.scale(self.point.x)).all()
        return bool(small or -self.derivatives.gradient @ found[0] <= 1e-9 * abs(self.point.cost))

    def stationarity(self) -> tuple[float, Array]:
        """The natural residual ``|x - P(x - gradient)|``, and the signed multipliers of that projection."""
        (lower, upper, right), descent = self.sides(1.0), -self.derivatives.gradient
        d = np.minimum(np.maximum(descent, lower), upper)
        duals = np.concatenate([descent - d, np.zeros(right.size)])
        if right.size and (self.program.equal.any() or (self.derivatives.jacobian @ d > right).any()):
            qp = self.subproblem(np.eye(d.size))
            # Where the linearised rows conflict, ask only that none gets worse.
            relaxed = np.where(self.point.excess > 0, 0.0, right)
            d, duals = qp.solve(lower, upper, right) or qp.solve(lower, upper, relaxed) or (d, duals)
        return math.sqrt(d.dot(d)), duals
