"""Projection onto a large sparse polyhedron: semismooth Newton steps on the dual, from PIQP's active set."""

import _thread
import threading
from typing import Any

import numpy as np

from ...runtime.checks import Array
from .. import matrices
from ..matrices import Matrix
from .dense import TOLERANCE, Method, Projection, least_distance

# About the cost of a solve by PIQP. Newton's method that needs more is usually cycling on a degenerate set.
_MOST_FACTORISATIONS = 8

# OSQP swaps the handler of Ctrl-C during a solve, and keeps the old one in a single C variable. Two solves at
# once would lose Python's handler for good.
_ONE_SOLVE = threading.Lock()

# Up to this size the dense methods take seconds at worst.
_MOST_DENSE_ENTRIES = 2_000_000


def osqp_model(P: Matrix, q: Array, A: Matrix, lower: Array, upper: Array, **settings: Any) -> Any:
    """A silent OSQP model of ``min x'Px/2 + q'x`` with ``lower <= Ax <= upper``."""
    import osqp
    import scipy.sparse

    def compressed(M: Matrix) -> Any:
        M = scipy.sparse.csc_matrix(M)
        M.indices, M.indptr = M.indices.astype(np.int32), M.indptr.astype(np.int32)
        return M

    # Left to choose, OSQP takes a CUDA or MKL build if one is installed, and those give other iterates.
    model = osqp.OSQP(algebra="builtin")
    # Polishing prints whatever `verbose` says.
    upper_triangle = compressed(scipy.sparse.triu(matrices.sparse(P)))
    model.setup(upper_triangle, q, compressed(A), lower, upper, verbose=False, polishing=False, **settings)
    return model


def run_osqp(model: Any) -> Any:
    """Solve, and raise the Ctrl-C that OSQP swallows. If the status says "infeasible", x means nothing."""
    while True:
        with _ONE_SOLVE:
            result = model.solve(raise_error=False)
        if result.info.status != "interrupted":
            return result
        if threading.current_thread() is threading.main_thread():
            raise KeyboardInterrupt
        # Ctrl-C is meant for the main thread. Other threads go on, as they do in any Python program.
        _thread.interrupt_main()


class SparseProjection(Projection):
    """`Projection` in time and memory that grow with the number of nonzeros.

    From one call to the next the active set changes little or not at all. So a call first takes Newton steps
    on the multipliers from where they were, with the old factorisation while the active set stands. Only
    if that fails does PIQP solve from scratch.
    """

    def set_rows(self, A: Matrix) -> None:
        super().set_rows(A)
        self._transpose = self._A.T.tocsr()
        self._pattern = b""
        self._fits_dense = self._size * sum(A.shape) <= _MOST_DENSE_ENTRIES

    def _stored(self, A: Matrix) -> Matrix:
        return matrices.sparse(A)

    def _warm(self, z: Array) -> Array | None:
        x = self._newton(z, *self._sides())
        if x is None and self._slack is not None:
            x = self._newton(z, *self._sides(widened=1.0))
        return x

    def _slow_methods(self) -> list[Method]:
        return [self._by_piqp, least_distance] if self._fits_dense else [self._by_piqp]

    def _newton(self, z: Array, lower: Array, upper: Array) -> Array | None:
        n, A = z.size, self._A
        y = self._duals[n:].copy()
        last, factorisations = np.inf, 0
        for _ in range(30):
            loose = z - self._transpose @ y
            x = np.clip(loose, lower[:n], upper[:n])
            values = A @ x
            pushed = values + y
            targets = np.clip(pushed, lower[n:], upper[n:])
            error = matrices.largest(values - targets)
            size = matrices.largest(x) + matrices.largest(y)
            # Long or dependent rows have more rounding: for them it is enough that progress has stopped.
            if error <= 0.01 * TOLERANCE * min(size, 100.0) or 0.5 * last <= error <= TOLERANCE:
                self._duals = np.concatenate([loose - x, y])
                return x
            active, free = (pushed != targets) | (lower[n:] == upper[n:]), loose == x
            pattern = active.tobytes() + free.tobytes()
            if active.any() and (pattern != self._pattern or error > 0.01 * last):
                factorisations += 1
                if factorisations > _MOST_FACTORISATIONS:
                    break
                # The damping keeps the step finite where the active rows are dependent.
                self._factor(active, free, max(1e-13, min(1e-2, 0.1 * error / (size + error))))
                self._pattern = pattern
            last = error
            y[~active] = 0.0
            if active.any():
                values = A @ np.where(free, z - self._transpose @ y, x)
                y[active] += self._factors_of_face.solve((values - targets)[active])
        return None

    def _factor(self, active: np.ndarray, free: np.ndarray, damping: float) -> None:
        face = self._A[np.flatnonzero(active)]
        face.data *= free[face.indices]
        gram = face @ face.T + matrices.diagonal(np.full(face.shape[0], damping), True)
        self._factors_of_face = matrices.factor_definite(gram)


class AdaptiveProjection(SparseProjection):
    """`SparseProjection` that changes to DAQP for good if Newton's method keeps failing and the size allows.

    On degenerate sets, such as those of linear programs, a warm dense solve is many times faster than PIQP.
    """

    def set_rows(self, A: Matrix) -> None:
        super().set_rows(A)
        self._has_failed = self._is_dense = False

    def _warm(self, z: Array) -> Array | None:
        if not self._is_dense:
            if (x := super()._warm(z)) is not None:
                return x
            # One failure is usual, from a cold start. But PIQP is poor at a small correction to a point.
            correction = self._base is not None and bool(self._base.any())
            self._is_dense = self._fits_dense and (self._has_failed or correction)
            self._has_failed = True
        return Projection._warm(self, z) if self._is_dense else None

    def _slow_methods(self) -> list[Method]:
        return Projection._slow_methods(self) if self._is_dense else super()._slow_methods()


class OSQPProjection(SparseProjection):
    """`SparseProjection` that asks OSQP for the active set, and PIQP only if that fails."""

    def set_rows(self, A: Matrix) -> None:
        super().set_rows(A)
        self._osqp: Any = None

    def _last_resort(self, z: Array) -> Array:
        lower, upper = self._sides(widened=1.0)
        if self._osqp is None:
            identity = matrices.diagonal(np.ones(z.size), True)
            rows = matrices.stack([identity, self._A])
            self._osqp = osqp_model(identity, -z, rows, lower, upper, eps_abs=1e-6, eps_rel=1e-6)
        model, self._osqp = self._osqp, None  # a failed solve would poison the next warm start
        model.update(q=-z, l=lower, u=upper)
        rough = run_osqp(model)
        if rough.info.status == "solved":
            self._osqp, self._duals = model, rough.y.copy()
            if (x := self._newton(z, *self._sides())) is not None:
                return x
        return super()._last_resort(z)
