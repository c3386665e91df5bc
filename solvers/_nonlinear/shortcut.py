"""What the general solvers borrow from SQP when they are given a `Minimization`."""

import numpy as np

from ...numerics.finite_differences import UNDEFINED
from ...numerics.nlp.restoration import find_feasible
from ...problems import Minimization
from ...problems._nonlinear.programs import program_of
from ...runtime.checks import Array
from ...runtime.errors import SolverError
from .._results import Solution
from .._solver import Limits, Session
from .session import ProgramSession

_SIZES = range(4, 51)
"""With fewer unknowns every method is quick. With more, the Hessian of each step is too dear."""

_LIMITS = Limits(steps=500, rtol=1e-8, atol=1e-9)
"""A flow is followed to a thousandth of each unknown's range, so that it ends in the valley of its start."""


class LocalSearchSession(Session):
    """A session that copes with a `Minimization` whose gradient is dear, or whose set is not convex."""

    def nearest(self, x: Array, p: Array | None) -> Array:
        try:
            return super().nearest(x, p)
        except SolverError:
            # Linearised constraints that conflict prove nothing if g is not convex.
            if not (isinstance(self.problem, Minimization) and self.geometry.region.curves):
                raise
            with np.errstate(all="ignore"):
                point = find_feasible(program_of(self.problem, self.geometry), x)
            if not point.feasible:
                raise
            return point.x

    def by_newton_steps(self, method: type[ProgramSession], x: Array) -> Solution | None:
        """The solution that `method` reaches from `x`. None if it does not apply, or does not get there.

        A flow or an interior-point method takes hundreds of gradients, where these steps take a few dozen.
        """
        problem = self.problem
        if not isinstance(problem, Minimization) or problem._given or self.size not in _SIZES:
            return None
        helper = method(self.solver, self.size)
        helper.move(self.geometry.p)
        try:
            iterate, t, status, steps = helper.follow(helper.begin(x), 0.0, _LIMITS)
            if status == "interrupted":
                return helper.conclude(iterate, t, status, steps)
            if status != "converged":
                return None
            found = iterate.point.x.copy()
            correction = self.geometry.restore(found)
            if self.is_nearly_solved(found):
                return self.solution(found, t, status, steps, helper.evaluations, correction)
        except (SolverError, *UNDEFINED):  # the session's own method will report this, if it meets it too
            pass
        return None
