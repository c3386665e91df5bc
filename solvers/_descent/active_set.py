"""The primal active-set method for convex QPs."""

from functools import cached_property

import numpy as np

from ...numerics import matrices
from ...problems import VI
from ...runtime.checks import Array
from ...runtime.errors import LimitError
from .._dense.arrays import Constants, constants, suits_machine_code
from .._dense.kernel import DenseSolver
from .._dense.polyhedron import field_multipliers
from .._iterative import IterativeSession, require_convex_qp
from .._solver import Limits, Method
from .dense import solve_active_set
from .operations import OPERATIONS
from .steps import SOLVED, UNBOUNDED, WORK_ROWS, active_set_step

_MOST_UNKNOWNS = 3000


class ActiveSetSession(IterativeSession):
    def restart(self, state: Array) -> Array:
        self._q, self._work = self.F(np.zeros(self.size)), np.zeros((WORK_ROWS, self.size))
        return self.geometry.nearest(state)

    def iterate(self, state: Array, count: int) -> tuple[Array, int]:
        x = state.copy()
        outcome = active_set_step(*OPERATIONS, self, self._q, self.solver._damping, x, self._work)
        self.evaluations += 1
        self.solved = outcome == SOLVED
        return (np.full(self.size, np.inf) if outcome == UNBOUNDED else x), 1


class ActiveSet(Method):
    """The primal active-set method, for a convex QP. Each step is feasible and does not raise the cost.

    A step finds the minimiser subject to the constraints that are active at x, and moves towards it until
    another constraint blocks the way. Limit the steps with ``steps=``; with no limit it ends at the solution.
    A start outside the set is first moved to the nearest point inside, which is a whole QP.

    Parameters
    ----------
    problem : VI
        One with a symmetric positive semidefinite `Affine` operator and linear constraints, such as a `QP`,
        an `MPC` or an `AnytimeMPC`.
    qp : {"auto", "daqp", "osqp", "piqp"}
        The QP back end, as in `SafeFlow`.

    Examples
    --------
    >>> from safeflow.problems import QP, Box
    >>> solver = ActiveSet(QP([[1, 0], [0, 1]], [-4, -2], Box(-1, 1)))
    >>> solver.trajectory([0, 0], [1, 2]).x
    array([[1. , 0.5],
           [1. , 1. ]])
    """

    _session_type = ActiveSetSession
    _counts_iterations = True

    def __init__(self, problem: VI, *, qp: str = "auto") -> None:
        self._take(problem, qp)
        M = require_convex_qp(problem, "ActiveSet").M
        diagonal = np.maximum(M.diagonal(), 0.0)
        is_diagonal = (M != 0).sum() == np.count_nonzero(diagonal)
        if not is_diagonal and diagonal.size > _MOST_UNKNOWNS:
            raise LimitError(
                f"ActiveSet factors M as a dense matrix, and {diagonal.size} unknowns are too many for that. "
                "Use Safeguarded(ADMM(problem)), which keeps a sparse problem sparse."
            )
        scales = np.where(diagonal > 0, diagonal, diagonal.max() or 1.0)
        # Scaled to a unit diagonal, so that the units of the unknowns cannot make M look singular.
        roots = np.sqrt(scales)
        definite = diagonal.all() and (
            is_diagonal or matrices.least_eigenvalue(matrices.dense(M) / roots / roots[:, None]) > 1e-12
        )
        self._damping = scales * (0.0 if definite else 1e-6)
        self._metric = diagonal + self._damping if is_diagonal else matrices.dense(M) + np.diag(self._damping)

    def _dense(self, limits: Limits) -> DenseSolver | None:
        suits = suits_machine_code(self.problem, self._qp)
        return DenseSolver(solve_active_set, field_multipliers, self) if suits else None

    @cached_property
    def _dense_data(self) -> Constants:
        return constants(self.problem, (), self._metric, self._damping[None])
