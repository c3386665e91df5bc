"""Primal-dual path following on the KKT conditions of a monotone variational inequality.

The conditions are ``F(x) + J'y = 0`` with constraint values ``c(x)``: the first `m` are at most 0, with
multipliers ``y >= 0`` that vanish where they are slack, and the rest are 0. Scale F and the rows of J to
about 1 beforehand. Where a step meets NaN it is shortened or abandoned; the caller judges each candidate.
"""

import contextlib
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...runtime.checks import Array
from .. import matrices
from ..matrices import Matrix

# Keeps the Newton matrix regular when solutions or multipliers are not unique.
_PRIMAL_REGULARISATION = 1e-11


class System(NamedTuple):
    """``values(x)`` gives (F, c); ``rows(x)`` gives J; ``jacobian(x, y)`` is the Jacobian of ``F + J'y``."""

    values: Callable[[Array], tuple[Array, Array]]
    rows: Callable[[Array], Matrix]
    jacobian: Callable[[Array, Array], Matrix]
    m: int


def factor_kkt(K: Matrix, J: Matrix, shift: Array) -> Callable[[Array], Array]:
    """The function that solves equations in ``[[K, J'], [J, 0]] + diag(shift)``. It gives NaN on failure."""
    n = K.shape[0]
    if shift.size > matrices.DENSE_LIMIT:
        from scipy.sparse import block_array
        from scipy.sparse.linalg import splu

        J = matrices.sparse(J)
        whole = block_array([[matrices.sparse(K), J.T], [J, None]]) + matrices.diagonal(shift, True)
        with contextlib.suppress(RuntimeError):
            return splu(whole.tocsc()).solve
    elif shift.size:
        from scipy.linalg.lapack import dgetrf, dgetrs

        J, whole = matrices.dense(J), np.diag(shift)
        whole[:n, :n] += matrices.dense(K)
        whole[:n, n:], whole[n:, :n] = J.T, J
        factors, pivots, singular = dgetrf(whole)
        if not singular:
            return lambda right: dgetrs(factors, pivots, right)[0]
    return lambda right: right * np.nan


def _newton_step(
    K: Matrix, J: Matrix, dual_regularisation: Array, top: Array, bottom: Array
) -> tuple[Array, Array]:
    """Solve ``[[K, J'], [J, -diag(dual_regularisation)]] (dx, dy) = (top, bottom)``; NaN if that fails."""
    shift = np.concatenate([np.full(top.size, _PRIMAL_REGULARISATION), -dual_regularisation])
    step = factor_kkt(K, J, shift)(np.concatenate([top, bottom]))
    return step[: top.size], step[top.size :]


def polish(system: System, x: Array, y: Array, active: np.ndarray) -> Array:
    """The solution if the `active` inequalities hold with equality and the others do not matter."""
    held = np.flatnonzero(np.concatenate([active, np.ones(y.size - system.m, bool)]))
    multipliers = np.zeros(y.size)
    multipliers[held] = y[held]
    last = np.inf
    for _ in range(12):
        F, c = system.values(x)
        J = system.rows(x)[held]
        dx, dy = _newton_step(
            system.jacobian(x, multipliers),
            J,
            np.full(held.size, _PRIMAL_REGULARISATION),
            -F - J.T @ multipliers[held],
            -c[held],
        )
        length = matrices.largest(dx)
        if not length < 2 * last:
            break
        x, last = x + dx, length
        multipliers[held] += dy
        if length <= 1e-13 * matrices.largest(x):
            break
    return x


def candidates(system: System, x: Array, length: float) -> Iterator[Array]:
    """Follow the central path from `x`, and near its end yield ever better guesses at the solution.

    `length` is the typical size of x.
    """
    m = system.m
    F, c = system.values(x)
    length = max(length, c[:m].max(initial=0.0), matrices.largest(c[m:]))
    slack = np.where(-c[:m] > 1e-3 * length, -c[:m], length)
    first_gap = length * max(matrices.largest(F), length)
    y = np.concatenate([first_gap / slack, np.zeros(c.size - m)])

    def residuals(x: Array, y: Array, slack: Array, gap: float) -> tuple[Array, Array, Array, float]:
        F, c = system.values(x)
        c[:m] += slack
        parts = F + system.rows(x).T @ y, c, y[:m] * slack - gap
        return *parts, float(np.linalg.norm(np.concatenate([parts[0], c, parts[2] / length])))

    recent: deque[float] = deque(maxlen=4)
    fraction = 0.5
    for _ in range(200):
        gap = float(y[:m] @ slack) / max(m, 1)
        target = gap * min(0.8, max(0.05, (1 - fraction) ** 2))
        dual, primal, centring, size = residuals(x, y, slack, target)
        if not np.isfinite(size):
            break
        if gap < 1e-6 * first_gap and size < 1e-4 * length:
            yield polish(system, x, y, y[:m] > slack)
            yield x
        if size < 1e-18 * length:
            break
        primal[:m] -= centring / y[:m]
        dual_regularisation = np.concatenate(
            [slack / y[:m] + 1e-15, np.full(y.size - m, _PRIMAL_REGULARISATION)]
        )
        dx, dy = _newton_step(system.jacobian(x, y), system.rows(x), dual_regularisation, -dual, -primal)
        dslack = -(centring + slack * dy[:m]) / y[:m]
        shrinking = np.concatenate([-dslack / slack, -dy[:m] / y[:m]]).max(initial=0.0)
        fraction = min(1.0, 0.995 / max(shrinking, 0.5))
        recent.append(size)
        for _ in range(40):
            trial = x + fraction * dx, y + fraction * dy, slack + fraction * dslack
            if residuals(*trial, target)[3] <= (1 - 1e-4 * fraction) * max(recent):
                break
            fraction /= 2
        else:
            break
        x, y, slack = trial
    yield x
