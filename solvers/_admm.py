"""OSQP's own iteration, as a method that can be cut short."""

from typing import Any

import numpy as np

from ..numerics import matrices
from ..numerics.qp.program import QP_INFINITY
from ..numerics.qp.sparse import osqp_model, run_osqp
from ..problems import VI
from ..runtime import checks
from ..runtime.checks import Array
from ..runtime.errors import SolverError
from ._iterative import IterativeSession, require_convex_qp
from ._solver import Method

_ADAPT_EVERY = 100


class ADMMSession(IterativeSession):
    carries = True
    _model: Any = None

    def __init__(self, solver: Any, size: int) -> None:
        import osqp  # noqa: F401  (now, so that the import does not count in the first solve's time)

        super().__init__(solver, size)

    def restart(self, state: Array) -> Array:
        geometry, region, n = self.geometry, self.geometry.region, self.size
        # A few iterations cannot tell an empty set, and OSQP would go on with its old sides.
        geometry.restore(state[:n].copy())
        above, below = region.bounded
        self._bounded = bounded = np.union1d(above, below)
        lower, upper = geometry.bounds(region.lower[bounded], region.upper[bounded], geometry.right)
        lower, upper, q = np.maximum(lower, -QP_INFINITY), np.minimum(upper, QP_INFINITY), self.F(np.zeros(n))
        if self._model is None:
            identity = matrices.diagonal(np.ones(n), True)
            # OSQP scales the cost by the q that it is set up with, and results must not depend on history.
            self._model = osqp_model(
                self.solver.problem._affine.M,
                self.solver.problem._affine.q,
                matrices.stack([identity[bounded], region.linear.A]),
                lower,
                upper,
                rho=self.solver._rho,
                adaptive_rho=False,
                check_termination=0,
                eps_prim_inf=1e-30,
                eps_dual_inf=1e-14,
            )
            self._rho = self.solver._rho
        self._model.update(q=q, l=lower, u=upper)
        self._set_rho(self.solver._rho)
        u, v = self.multipliers(state, q)
        bound_multipliers = np.zeros(n)
        bound_multipliers[above] = u[: above.size]
        bound_multipliers[below] -= u[above.size : above.size + below.size]
        self._model.warm_start(
            x=state[:n].copy(),
            y=np.concatenate([bound_multipliers[bounded], v, u[above.size + below.size :]]),
        )
        return state.copy()

    def _set_rho(self, rho: float) -> None:
        if rho != self._rho:
            self._model.update_settings(rho=rho)
            self._rho = rho

    def iterate(self, state: Array, count: int) -> tuple[Array, int]:
        self._model.update_settings(max_iter=count)
        result = run_osqp(self._model)
        self.evaluations += count
        if "infeasible" in result.info.status:
            # OSQP's x is then a finite placeholder, also if its status ends in "inaccurate".
            if "primal" in result.info.status:
                raise SolverError(
                    f"ADMM: OSQP stopped with the status {result.info.status!r}, though the set has a point. "
                    "Scale the constraints alike, or use Exact."
                )
            # The cost is unbounded below.
            return np.full(state.size, np.inf), count
        # OSQP's rule for rho, on a count that runs across calls.
        estimate = result.info.rho_estimate
        if self.evaluations % _ADAPT_EVERY == 0 and not 0.2 < estimate / self._rho < 5 and estimate > 0:
            self._set_rho(estimate)
        bound_multipliers = np.zeros(self.size)
        bound_multipliers[self._bounded] = result.y[: self._bounded.size]
        u, v = self.geometry.split(np.concatenate([bound_multipliers, result.y[self._bounded.size :]]))
        return np.concatenate([result.x, u, v]), count


class ADMM(Method):
    """The alternating direction method of multipliers, as OSQP runs it, for a convex QP.

    Its iterates meet the constraints only in the limit, and are returned as they are. Limit its iterations
    with ``steps=``.

    Parameters
    ----------
    problem : VI
        One with a symmetric positive semidefinite `Affine` operator and linear constraints.
    rho : float
        The penalty with which each solve starts. It is adapted every 100 iterations.
    qp : {"auto", "daqp", "osqp", "piqp"}
        The QP back end, here only for the residual and for telling an empty set.

    Examples
    --------
    >>> from safeflow.problems import QP, Box
    >>> solver = ADMM(QP([[1]], [-3], Box(0, 1)))
    >>> solver.solve(steps=1).violation > 0, solver.solve().x.round(8)
    (True, array([1.]))
    """

    _session_type = ADMMSession
    _counts_iterations = True

    def __init__(self, problem: VI, *, rho: float = 0.1, qp: str = "auto") -> None:
        self._take(problem, qp)
        self._rho = checks.positive(rho, "ADMM: rho")
        require_convex_qp(problem, "ADMM")
