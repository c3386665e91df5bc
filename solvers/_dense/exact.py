"""The solution of a strongly monotone problem, for machine code.

In the metric of ``(M + M') / 2`` the operator is ``y + Ky + c``, with K skew. If K is zero, the solution is
the projection of -c. Otherwise Douglas-Rachford splitting alternates between that projection and the
resolvent of the operator.
"""

import math

import numpy as np

from ...numerics import matrices
from ...numerics.qp.dual_active_set import Undecided, active_count, project
from ...numerics.vectors import axpy, copy, norm, vecmat
from ...problems import VI
from ...runtime.checks import Array
from ...runtime.jit import allocation_free, inlined
from .._results import STATUSES
from .arrays import ALPHA, EVALUATIONS, RESIDUAL, STEPS, Constants, DenseContext, T, constants
from .polyhedron import from_metric, hold_all_rows, operator, read_multipliers, restore

_CONVERGED, _INFEASIBLE = STATUSES.index("converged"), STATUSES.index("infeasible")

# Splitting gains a digit in about twice as many iterations as the norm of K.
_MOST_SKEW, _MOST_ITERATIONS = 30.0, 3000


def exact_constants(problem: VI) -> Constants | None:
    """The data of `solve_exactly`; None if the problem is too near to singular, or too skew, for it."""
    affine = problem._affine
    assert affine
    M, scaled = matrices.dense(affine.M), matrices.dense(affine._scaled)
    # An operator that keeps a square root of M does so because M itself has lost digits.
    if affine._root is not None or matrices.least_eigenvalue((scaled + scaled.T) / 2) < 1e-9:
        return None
    metric = (M + M.T) / 2
    if affine._symmetric:
        return constants(problem, metric=metric)
    L = np.linalg.cholesky(metric)
    in_metric = np.linalg.solve(L, np.linalg.solve(L, M).T).T
    steepness = matrices.spectral_norm(in_metric)
    if steepness > _MOST_SKEW:
        return None
    gain = math.sqrt(steepness)
    return constants(problem, (gain,), metric, np.linalg.inv(in_metric + gain * np.eye(len(M))).T)


@allocation_free
def solve_exactly(c: DenseContext, x: Array, times: Array, outputs: Array) -> int:
    """Overwrite `x` with the solution, which is accepted only if it meets the KKT conditions."""
    P, z, y, gain = c.main, c.z, c.y, c.settings[ALPHA]
    offset, reflected, resolved = c.scratch[0], c.scratch[1], c.scratch[2]
    hold_all_rows(c)
    if c.has_metric:
        vecmat(offset, c.q, c.gradient_to_y)
    else:
        copy(offset, c.q)
    for j in range(x.size):
        z[j] = -offset[j]
    for _ in range(_MOST_ITERATIONS):
        if not project(P, z, y, 0.0, np.inf):
            return _INFEASIBLE
        size = norm(z) + norm(y)
        if c.extra.shape[0] == 0:
            break
        for j in range(x.size):
            reflected[j] = gain * (2.0 * y[j] - z[j]) - offset[j]
        vecmat(resolved, reflected, c.extra)
        axpy(resolved, resolved, -1.0, y)
        if norm(resolved) <= 4e-15 * size:
            break
        axpy(z, z, 1.0, resolved)
    from_metric(c, y, x)
    for k in range(active_count(P)):
        bound = c.bounds[int(P.members[k])]
        if bound:
            x[int(abs(bound)) - 1] = c.at_x.sides[int(P.members[k])] * (1.0 if bound > 0.0 else -1.0)
    restore(c, x)
    # x is the projection of x - F + r, where r is F plus the pull of the active rows. So |r| bounds the
    # natural residual.
    operator(c, x)
    for k in range(active_count(P)):
        i = int(P.members[k])
        axpy(c.F, c.F, gain * P.multipliers[k] * c.lengths[i] / c.metric_lengths[i], c.at_x.rows[i])
    for j in range(x.size):
        if not abs(c.F[j]) <= 1e-11 * size * math.sqrt(c.MT[j, j]):
            raise Undecided
    c.numbers[T], c.numbers[STEPS], c.numbers[EVALUATIONS], c.numbers[RESIDUAL] = np.inf, 1.0, 1.0, norm(c.F)
    return _CONVERGED


@inlined
def exact_multipliers(c: DenseContext, x: Array) -> None:
    """Set `duals` after `solve_exactly`."""
    read_multipliers(c, c.main, c.metric_lengths, c.settings[ALPHA])
