"""The safe gradient flow of a nonlinear program, by linearly implicit Euler steps.

In the metric P, a step of length h minimises ``F'd + d'(P/h + W)d/2``, where W estimates the Hessian. Each
linearised constraint may go the fraction ``1 - exp(-alpha h)`` of the way to its limit. Short steps follow
the flow, and long ones become those of SQP, so stiffness does not limit them. A step is taken only once the
true constraints and the true cost have been checked at its end.
"""

import math

import numpy as np

from ...numerics.nlp.steps import Iterate
from ...runtime.checks import Array
from .._solver import Limits
from .session import Course, ProgramSession

_LOOSENING = 1e5
"""Of `rtol` and `atol`. First-order steps at the default tolerance would cost more than the exact solve."""

_MOST_REJECTIONS = 60


class SafeGradientSession(ProgramSession):
    def _metric(self, iterate: Iterate) -> Array:
        if self.solver._gauss_newton:
            return iterate.derivatives.hessian
        P = np.ones(self.size) if self.solver._metric is None else self.solver._metric
        return np.diag(P) if P.ndim == 1 else P

    def velocity(self, state: Array) -> Array:
        """The field of the flow."""
        iterate = self.differentiated(self.begin(state))
        found = iterate.subproblem(self._metric(iterate)).solve(*iterate.sides(self.solver.alpha))
        if found is None:
            raise self.no_plan(iterate.point)
        return found[0]

    def _coefficients(self, iterate: Iterate, h: float) -> tuple[Array, float]:
        """The Hessian of the QP for a step of `h`, and the fraction of the way to the constraints."""
        P, alpha = self._metric(iterate), self.solver.alpha
        if self._fixed_step:
            return P / h, min(alpha * h, 1.0)
        # In the Gauss-Newton metric the distance to the solution decays as exp(-t). This matches it exactly.
        inverse = 1 / math.expm1(min(h, 100.0)) if self.solver._gauss_newton else 1 / h
        return inverse * P + iterate.curvature, -math.expm1(-alpha * h)

    def course(self, iterate: Iterate, t: float, limits: Limits) -> Course:
        # With no budget only the limit matters, and fixed steps can take far longer to reach it.
        fixed = self._fixed_step = 0.0 if limits.endless and not limits.residual else self.solver._step_size
        h = fixed or 1 / self.solver.alpha
        while True:
            tried = _clipped(h, limits.t_f - t)
            iterate, taken, h, status = self._step(self.differentiated(iterate), tried, limits)
            # A fixed step that had to be shortened counts in full, so that t_f still bounds the work.
            taken, h = (tried, fixed) if fixed else (taken, h)
            t = limits.t_f if taken >= limits.t_f - t else t + taken
            yield iterate, t, status

    def _step(self, iterate: Iterate, h: float, limits: Limits) -> tuple[Iterate, float, float, str | None]:
        """The next iterate, the length of the step to it, the length to try next, and any status."""
        first = h
        for _ in range(_MOST_REJECTIONS):
            step = iterate.attempt(*self._coefficients(iterate, h), safe=True)
            if step is None or (step.negligible and h < first):
                break
            following = iterate.after(step) if step.accepted else iterate
            if step.negligible:
                full = iterate.attempt(iterate.curvature, 1.0, safe=True)
                arrived = full and full.negligible and following.point.feasible
                return following, h, 10 * h, "converged" if arrived else None
            if not step.accepted:
                h = min(h, 10.0) / 3 if self.solver._gauss_newton else h / 3
                continue
            error = 0.0 if self._fixed_step else self._error(iterate, following, h, limits)
            factor = 0.9 / math.sqrt(error) if error else math.inf
            if error <= 1:
                return following, h, h * min(factor, 100.0 if h == first else 1.0), None
            h *= max(factor, 0.1)
        if iterate.point.feasible:
            return iterate, 0.0, first, self.stalled(iterate)
        return self.restored(iterate), min(first, 1 / self.solver.alpha), first, None

    def _error(self, before: Iterate, after: Iterate, h: float, limits: Limits) -> float:
        """The local error in units of the tolerance: half the difference between this step and the next."""
        B, fraction = self._coefficients(self.differentiated(after), h)
        found, x = after.subproblem(B).solve(*after.sides(fraction)), after.point.x
        if found is None:
            return 0.0
        allowed = _LOOSENING * (limits.atol + limits.rtol * self.program.scale(x))
        return float((np.abs(found[0] - (x - before.point.x)) / allowed).max() / 2)


def _clipped(h: float, remaining: float) -> float:
    """A step that ends at `t_f` if it would pass it, or would miss it only by rounding."""
    return remaining if h > remaining * (1 - 1e-9) else min(h, 1e100)
