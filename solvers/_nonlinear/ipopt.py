"""The exact solve of a nonlinear MPC: IPOPT by multiple shooting, polished by SQP."""

import contextlib
import math

import numpy as np

from ...runtime.checks import Array
from ...runtime.errors import Interrupted, SolverError
from .._results import Solution
from .._solver import Limits
from .sqp import SQPSession


class IpoptSession(SQPSession):
    def nearest(self, x: Array, p: Array | None) -> Array:
        """IPOPT needs no feasible start."""
        self.move(p)
        with np.errstate(all="ignore"):
            return self.program.cold_start(x)

    def _solve(self, state: Array, limits: Limits) -> Solution:
        start = self.program.clip(self.first_plan(state))
        try:
            x, iterations = self.program.by_ipopt(start)
        except KeyboardInterrupt:
            raise Interrupted(
                "Exact was interrupted.", self.solution(start, 0, "interrupted", 0, 0)
            ) from None
        if x is None:
            iterate, _, status, steps = self.follow(self.begin(start), 0.0, Limits())
            if status == "not_converging":
                raise SolverError(
                    "Exact found no solution. The cost may be unbounded, or a function not smooth. Bound the "
                    "inputs, give a better x0, or use SQP or SafeFlow with a budget."
                )
        else:
            # IPOPT stops a little inside the active constraints, at tolerances that depend on the units, and
            # with states that the inputs reproduce only nearly. Steps of SQP remove all three errors.
            iterate, status, steps = self.begin(x), "converged", 0
            with contextlib.suppress(SolverError):
                polished, _, ending, steps = self.follow(iterate, 0.0, Limits(steps=30))
                if ending == "interrupted":
                    status = ending
                elif polished.point.feasible:
                    iterate = polished
        self.evaluations += iterations
        return self.conclude(iterate, math.inf, status, iterations + steps)
