"""A quadratic program solved to rounding: DAQP or PIQP finds the active set, and Newton's method polishes it.

The problem is to find x with ``lower <= (x, Ax) <= upper`` and multipliers y with ``Mx + q + (I, A')y = 0``,
where y is positive only at an upper side and negative only at a lower one. No solver's verdict is trusted:
an answer is returned only if it meets these KKT conditions, element by element, in scaled unknowns.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...runtime.checks import Array
from .. import matrices
from ..matrices import Matrix
from . import scaling
from .interior_point import factor_kkt

QP_INFINITY = 1e30
"""What the QP solvers take for infinity."""

# Relative errors in the KKT conditions: one that polishing cannot improve, and the most that is accepted.
_ROUNDING, _ACCEPTED = 1e-13, 1e-10


class KKTPoint(NamedTuple):
    """A point, the multipliers of its bounds and then its rows, and the relative error in the conditions."""

    x: Array
    y: Array
    error: float


class _Data(NamedTuple):
    """The part of a program that changes from one solve to the next."""

    q: Array
    lower: Array
    upper: Array


class ScaledProgram:
    """M and A for the unknowns ``x / scales``, with rows of length about 1. `solve` takes unscaled data."""

    def __init__(self, M: Matrix, A: Matrix, scales: Array, q: Array | None = None) -> None:
        """Give `q` if `scales` are the true sizes of the unknowns, and not just in proportion to them."""
        self.size, self._scales, self._sized = scales.size, scales, q is not None
        M, A = scaling.scale_both_sides(M, scales), scaling.scale_columns(A, scales)
        slopes = np.abs(M.diagonal()) + (0.0 if q is None else np.abs(q * scales))
        self._gain = float(scaling.power_of_two(np.median(slopes[slopes > 0]))) if slopes.any() else 1.0
        norms = matrices.row_norms(A)
        weights = scaling.power_of_two(1 / np.where(norms > 0, norms, 1.0))
        self._factors = np.concatenate([1 / scales, weights])
        self._zero_rows = self.size + np.flatnonzero(norms == 0)
        self.M, self.A = M / self._gain, matrices.scale_rows(A, weights)
        self._transpose = self.A.T
        self._magnitudes = abs(self.M), abs(self.A), abs(self._transpose)

    def _scaled(self, q: Array, lower: Array, upper: Array) -> tuple[_Data, float]:
        """The data, and a further scale of all unknowns that brings them to about 1, as the solvers need."""
        q, lower, upper = q * self._scales / self._gain, lower * self._factors, upper * self._factors
        lower[self._zero_rows], upper[self._zero_rows] = -np.inf, np.inf
        size = 1.0 if self._sized else max(matrices.largest(q), lower.max(), -upper.min()) or 1.0
        unit = float(2.0 ** np.round(np.log2(size)))
        return _Data(q / unit, lower / unit, upper / unit), unit

    def error(self, q: Array, lower: Array, upper: Array, point: KKTPoint) -> float:
        """The error, in this scaling, of a point that was found in another."""
        data, unit = self._scaled(q, lower, upper)
        x, y = point.x / (self._scales * unit), point.y / (self._factors * unit * self._gain)
        return self._judge(data, x, y).error

    def solve(self, q: Array, lower: Array, upper: Array, method: str) -> KKTPoint | None:
        """The solution by "daqp", for a strongly monotone M, or "piqp", for a convex cost. None on failure.

        Rows of zeros are ignored.
        """
        data, unit = self._scaled(q, lower, upper)
        guess = self._by_daqp(data) if method == "daqp" else self._by_piqp(data)
        if guess is None or not np.isfinite(guess[0].sum() + guess[1].sum()):
            return None
        best = self._judge(data, *guess)
        if best.error > _ROUNDING:
            for point in self._polished(data, *guess):
                best = point if point.error < best.error else best
                if best.error <= _ROUNDING:
                    break
        if not best.error <= _ACCEPTED:
            return None
        return KKTPoint(
            best.x * self._scales * unit, best.y * self._factors * (unit * self._gain), best.error
        )

    @cached_property
    def _daqp_arguments(self) -> tuple[Array, Array, bool]:
        return matrices.dense(self.M), matrices.dense(self.A), matrices.is_symmetric(self.M)

    def _by_daqp(self, data: _Data) -> tuple[Array, Array] | None:
        import daqp

        M, A, symmetric = self._daqp_arguments
        x, _, flag, info = daqp.solve(
            M.copy(),
            data.q,
            A,
            np.minimum(data.upper, QP_INFINITY),
            np.maximum(data.lower, -QP_INFINITY),
            is_avi=not symmetric,
            primal_tol=1e-12,
            # DAQP takes a smaller pivot for zero, and a narrower interval for an equality.
            zero_tol=1e-16,
            iter_limit=1000 + 10 * data.lower.size,
        )
        return (x, info["lam"]) if flag >= 1 else None

    def _by_piqp(self, data: _Data) -> tuple[Array, Array] | None:
        import piqp
        from scipy.sparse import csc_matrix

        n, solver = self.size, piqp.SparseSolver()
        settings = solver.settings
        # It is the duality gap that must be small for the active set to show. Polishing does the rest.
        settings.eps_abs = settings.eps_rel = 1e-10
        settings.eps_duality_gap_abs, settings.eps_duality_gap_rel = 1e-12, 1e-13
        settings.max_iter = 200
        # Very distant sides slow an interior-point method. If one does matter, polishing brings it back.
        lower = np.where(data.lower < -1e10, -np.inf, data.lower)
        upper = np.where(data.upper > 1e10, np.inf, data.upper)
        # PIQP prints a warning for a row that has no finite side, so those are left out.
        equal = np.flatnonzero((lower == upper)[n:])
        unequal = np.flatnonzero(((lower != upper) & (np.isfinite(lower) | np.isfinite(upper)))[n:])
        solver.setup(
            *(csc_matrix(self.M), data.q, csc_matrix(self.A[equal]), upper[n + equal]),
            *(csc_matrix(self.A[unequal]), lower[n + unequal], upper[n + unequal], lower[:n], upper[:n]),
        )
        # The status is not read: an iterate that misses these tolerances often has the right active set.
        solver.solve()
        result, y = solver.result, np.zeros(data.lower.size)
        y[:n], y[n + equal], y[n + unequal] = result.z_bu - result.z_bl, result.y, result.z_u - result.z_l
        return np.array(result.x), y

    def _judge(self, data: _Data, x: Array, y: Array) -> KKTPoint:
        """Move x within its bounds, give those their multipliers, and measure the error that is left.

        Each condition is compared with the size of its own terms (Oettli and Prager's backward error), so a
        large element cannot hide an error in a small one.
        """
        n, (M, A, transpose) = self.size, self._magnitudes
        lower, upper, y = data.lower[n:], data.upper[n:], y[n:]
        x = np.minimum(np.maximum(x, data.lower[:n]), data.upper[:n])
        y = np.where(np.isfinite(np.where(y > 0, upper, lower)), y, 0.0)
        values, sizes = self.A @ x, np.abs(x)
        sides = np.where(y > 0, upper, np.where(y < 0, lower, np.minimum(np.maximum(values, lower), upper)))
        force = self.M @ x + data.q + self._transpose @ y
        held = x == np.where(force > 0, data.lower[:n], data.upper[:n])
        gradient = M @ sizes + np.abs(data.q)
        terms, steepest = gradient + transpose @ np.abs(y), gradient.max()
        unbalanced, misses = np.where(held, 0.0, np.abs(force)), np.abs(values - sides)
        # Where all the terms of a condition should be 0, they are rounding errors of the other conditions.
        least_force = min(1e-3 * terms[~held].max(initial=0.0), steepest) + 1e-9 * steepest + 1e-300
        least_value = 1e-3 * sizes.max() + 1e-9 * min(steepest, 1.0) + 1e-300
        # Huge multipliers that cancel make any error look small beside the terms, but not in the duality gap.
        gap = (unbalanced @ sizes + np.abs(y) @ misses) / (gradient @ (sizes + least_value) + 1e-300)
        errors = [unbalanced / (terms + least_force), misses / (A @ sizes + least_value), [1e-3 * gap]]
        error = float(np.concatenate(errors).max())
        return KKTPoint(x, np.concatenate([np.where(held, -force, 0.0), y]), error if error >= 0 else np.inf)

    def _polished(self, data: _Data, x0: Array, y0: Array) -> Iterator[KKTPoint]:
        """The iterates of a primal-dual active-set method from a point near the solution."""
        equal = data.lower == data.upper
        # The larger regularisation copes with dependent rows, and the smaller with nearly dependent ones.
        for regularisation in (1e-10, 1e-15):
            x, y, seen = x0, y0, set()
            for _ in range(8):
                values = np.concatenate([x, self.A @ x])
                above, below = y > data.upper - values, y < data.lower - values
                pattern = (above | equal).tobytes() + (below | equal).tobytes()
                if pattern in seen:
                    break
                seen.add(pattern)
                sides = np.where(above, data.upper, data.lower)
                x, y = self._on_face(data.q, above | below | equal, sides, x, y, regularisation)
                # A multiplier of the wrong sign is dropped, and shows as an error unless it is tiny.
                yield self._judge(data, x, np.where(equal | (above == (y > 0)), y, 0.0))

    def _on_face(
        self, q: Array, active: np.ndarray, sides: Array, x: Array, y: Array, regularisation: float
    ) -> tuple[Array, Array]:
        """Solve with the `active` constraints as equalities, by iterative refinement from (x, y).

        Whatever the equations leave open stays as it was, which keeps it on the right side of its limits.
        """
        n = self.size
        free, rows = np.flatnonzero(~active[:n]), np.flatnonzero(active[n:])
        x, multipliers, A = np.where(active[:n], sides[:n], x), y[n + rows], self.A[rows]
        shift = regularisation * np.concatenate([np.ones(free.size), -np.ones(rows.size)])
        solve, transpose, last = factor_kkt(self.M[free][:, free], A[:, free], shift), A.T, np.inf
        for _ in range(30):
            force = self.M @ x + q + transpose @ multipliers
            step = solve(np.concatenate([-force[free], sides[n + rows] - A @ x]))
            length = matrices.largest(step)
            if not length < np.inf:
                break
            x[free] += step[: free.size]
            multipliers += step[free.size :]
            if not length < 0.7 * last:
                break
            last = length
        y = np.zeros(y.size)
        y[:n], y[n + rows] = -(self.M @ x + q + transpose @ multipliers) * active[:n], multipliers
        return x, y


def solve_convex(M: Matrix, q: Array, A: Matrix, lower: Array, upper: Array) -> KKTPoint | None:
    """The solution for a symmetric positive semidefinite M, by PIQP in one scaling after another."""
    M, A = matrices.sparse(M), matrices.sparse(A)

    def geometric() -> ScaledProgram:
        return ScaledProgram(M, A, scaling.geometric_scales(M, q, A, lower, upper), q)

    # This scaling is free of the user's units, so it judges the answers that are found in the others too.
    definite = M.diagonal().all()
    neutral = ScaledProgram(M, A, scaling.jacobi_scales(M)) if definite else geometric()

    def programs() -> Iterator[ScaledProgram]:
        if not definite:
            # Most problems come in sensible units, and PIQP's own equilibration then does best.
            yield ScaledProgram(M, A, np.ones(q.size), q)
        yield neutral
        if definite:
            yield geometric()
        # The cost may mislead: a row such as x1 = 1e7 x0 says more of the sizes than equal weights do.
        yield ScaledProgram(M, A, scaling.constraint_scales(A, lower, upper), q)

    for program in programs():
        found = program.solve(q, lower, upper, "piqp")
        if found and (program is neutral or neutral.error(q, lower, upper, found) <= 100 * _ACCEPTED):
            return found
    return None
