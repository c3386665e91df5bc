"""Sequential quadratic programming with a line search. One step is the real-time iteration of Diehl."""

from ...numerics.nlp.steps import Iterate
from ...problems import VI
from ...problems._nonlinear.programs import has_cost
from ...runtime.errors import ArgumentError
from .._solver import Limits, Method
from .session import Course, ProgramSession

_FRACTIONS = [0.4**k for k in range(25)]
"""The shares of a full step that the line search tries."""


class SQPSession(ProgramSession):
    def course(self, iterate: Iterate, t: float, limits: Limits) -> Course:
        while True:
            iterate, status = self._step(self.differentiated(iterate))
            t += 1
            yield iterate, t, status

    def _step(self, iterate: Iterate) -> tuple[Iterate, str | None]:
        for fraction in _FRACTIONS:
            step = iterate.attempt(iterate.curvature / fraction, fraction, safe=False)
            if step is None:
                break
            if step.negligible and fraction == 1 and step.point.feasible:
                return iterate.after(step), "converged"
            if step.accepted and not (step.negligible and iterate.point.feasible):
                return iterate.after(step), None
            if step.negligible:
                break
        if not iterate.point.feasible:
            return self.restored(iterate), None
        return iterate, self.stalled(iterate)


class SQP(Method):
    """Sequential quadratic programming: at each step, linearise the problem and solve that QP.

    Limit it with ``steps``. On a `NonlinearMPC`, one step at each tick from the shifted plan is the real-time
    iteration. The first step of a solve uses the Gauss-Newton Hessian, and later ones correct it by BFGS
    updates. A step is shortened if it does not lower the cost plus a penalty on the violation.

    Every iterate meets the bounds exactly. Unlike those of `SafeFlow`, an iterate may break the other
    constraints until the solve has converged. The solution is a local one.

    Parameters
    ----------
    problem : VI
        A problem that has a cost: a `NonlinearMPC`, a `Minimization`, a `QP` or an `MPC`.

    Examples
    --------
    >>> from safeflow import problems
    >>> outside = problems.Constraints(lambda x: 1 - x @ x)
    >>> nearest = problems.Minimization(lambda x: (x[0] - 0.3) ** 2 + (x[1] - 0.4) ** 2, outside)
    >>> SQP(nearest).solve([1.0, 1.0]).x.round(6)
    array([0.6, 0.8])
    """

    _session_type = SQPSession
    _counts_iterations = True

    def __init__(self, problem: VI) -> None:
        self._take(problem, "auto")
        if not has_cost(problem):
            raise ArgumentError(
                f"SQP: this {type(problem).__name__} has no cost to minimise. Give a NonlinearMPC, a "
                "Minimization or a QP, or use SafeFlow or Exact."
            )
