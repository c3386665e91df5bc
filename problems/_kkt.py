"""Solve a variational inequality to rounding: an active-set guess, then an interior-point method."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from ..numerics import finite_differences, matrices
from ..numerics.matrices import Matrix
from ..numerics.qp import interior_point
from ..runtime.checks import Array
from ..runtime.errors import SolverError
from ._standard_form import Region

Operator = Callable[[Array], Array]


class FeasibleSet(Protocol):
    """What the solve needs of a `Geometry`, which itself calls the solve to project onto a curved set."""

    region: Region
    lower: Array
    upper: Array

    def constraints(self, x: Array) -> tuple[Array, Array]: ...
    def jacobian(self, x: Array) -> Matrix: ...
    def tangent(self, x: Array, F: Array, alpha: float, purpose: str, /) -> Array: ...
    def residual(self, x: Array, F: Array) -> float: ...
    def restore(self, x: Array) -> float: ...


def _system(
    geometry: FeasibleSet, F: Operator, jacobian: Callable[[Array], Matrix], x: Array, unit: float
) -> interior_point.System:
    """The KKT conditions, with rows of length 1 and without those that can never bind."""
    region = geometry.region
    g, h = geometry.constraints(x)
    norms = matrices.row_norms(geometry.jacobian(x))
    curved = np.zeros(norms.size, bool)
    curved[region.bound_rows.c.size + region.inequalities.c.size : g.size] = True
    values = np.concatenate([g, h])
    # A curved row's gradient may vanish here and yet not at the boundary.
    norms[curved] = np.maximum(norms, np.abs(values) / unit)[curved]
    norms[curved & (norms == 0)] = 1.0
    kept = np.flatnonzero((norms > 0) & (values > -np.inf))
    weights = 1 / norms[kept]

    def rows(x: Array) -> Matrix:
        return matrices.scale_rows(geometry.jacobian(x)[kept], weights)

    def total_jacobian(x: Array, y: Array) -> Matrix:
        if not y[curved[kept]].any():
            return jacobian(x)
        return jacobian(x) + finite_differences.jacobian(lambda point: rows(point).T @ y, x, rough=True)

    fixed = None if region.curves else rows(x)
    return interior_point.System(
        lambda x: (F(x), np.concatenate(geometry.constraints(x))[kept] * weights),
        rows if fixed is None else lambda x: fixed,
        total_jacobian,
        int((kept < g.size).sum()),
    )


def _unit(geometry: FeasibleSet, x: Array) -> float:
    """A typical length: that of x, or else 1 unless the set leaves less room than that."""
    probe = np.cos(np.arange(x.size))
    room = max(matrices.largest(geometry.tangent(x, sign * probe, 1.0, "guess")) for sign in (1, -1))
    return max(matrices.largest(x), room if room > 1e-9 else 1.0)


def solve_kkt(
    geometry: FeasibleSet, F: Operator, jacobian: Callable[[Array], Matrix], x: Array
) -> tuple[Array, bool]:
    """The best feasible point found from the feasible `x`, and whether it solves the problem.

    `jacobian` is the Jacobian of `F`. Both are evaluated only within the bounds.
    """
    unit = _unit(geometry, x)
    best, solved = _attempt(geometry, F, jacobian, x, unit)
    if not solved and (steepness := matrices.largest(jacobian(x))) > 0:
        # A start near 0 says nothing of how large the solution is. The distance over which F changes may.
        reach = matrices.largest(F(x)) / steepness
        if 10 * unit < reach < np.inf:
            return _attempt(geometry, F, jacobian, x, reach)
    return best, solved


def _attempt(
    geometry: FeasibleSet, F: Operator, jacobian: Callable[[Array], Matrix], x: Array, unit: float
) -> tuple[Array, bool]:
    lower, upper = geometry.lower, geometry.upper
    margin = np.minimum(0.1 * unit, 0.25 * (upper - lower))
    inner = np.clip(x, lower + margin, upper - margin)
    if not np.isfinite(F(inner)).all():
        inner = x
    # Dividing F by the size of its Jacobian gives the residual the units of x.
    gain = matrices.largest(jacobian(inner))
    force = matrices.largest(F(inner)) / unit
    gain = max(gain, 1e-6 * force) if gain > 0 else force or 1.0

    def scaled(x: Array) -> Array:
        return F(np.clip(x, lower, upper)) / gain

    system = _system(geometry, scaled, lambda x: jacobian(np.clip(x, lower, upper)) / gain, inner, unit)

    def error(x: Array) -> float:
        with contextlib.suppress(SolverError):
            if np.isfinite(x).all():
                geometry.restore(x)
                # An iterate may run away, and far enough out any residual looks small beside x or is lost in
                # its rounding. So x counts only up to a limit.
                size = matrices.largest(x)
                return max(geometry.residual(x, scaled(x)), 1e-16 * size) / min(max(unit, size), 1e4 * unit)
        return np.inf

    def guesses(x: Array) -> Iterator[Array]:
        # Near the solution the linearised problem has the right active set, and no path is needed.
        for _ in range(2):
            try:
                step = geometry.tangent(x, scaled(x), 1.0, "guess")
            except SolverError:  # the interior-point method does not need a guess
                return
            J, values = system.rows(x), system.values(x)[1]
            active = (values + J @ step)[: system.m] > -1e-9 * (matrices.largest(step) + matrices.largest(x))
            x = interior_point.polish(system, x, np.maximum(-(J @ (scaled(x) + step)), 0.0), active)
            yield x
            if not np.isfinite(scaled(x)).all():
                return

    best, least, idle = x, np.nan_to_num(error(x), nan=np.inf), 0
    for candidate in itertools.chain(guesses(x), interior_point.candidates(system, inner, unit)):
        point = candidate.copy()
        found = error(point)
        idle = 0 if found < 0.5 * least else idle + 1
        if found < least:
            best, least = point, found
        if least < 1e-13 or (least < 1e-10 and idle >= 4):
            break
    return best, bool(least < 1e-9)
