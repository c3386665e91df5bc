"""Projection in a weighted norm, by a change of variables."""

from typing import Any

import numpy as np

from ..numerics.matrices import Matrix
from ..numerics.qp.dense import Projection
from ..numerics.qp.scaling import scale_columns
from ..runtime.checks import Array


class MetricProjection:
    """Minimise ``x'Px/2 - z'x`` over a polyhedron, with the interface of `Projection`.

    With ``P = LL'`` this is a Euclidean projection in ``y = L'x``. A diagonal P, given as a vector, keeps
    bounds as bounds and sparse rows sparse. Under a full one, the bounds become rows.
    """

    def __init__(self, kind: type[Projection], A: Matrix, P: Any) -> None:
        self._size = len(P)
        self._diagonal = P.ndim == 1
        self._to_x = 1 / np.sqrt(P) if self._diagonal else np.linalg.inv(np.linalg.cholesky(P)).T
        self._stretch = float(np.sqrt(P.max()))
        self._inner = kind(self._rows(A))

    def _rows(self, A: Matrix) -> Matrix:
        if self._diagonal:
            return scale_columns(A, self._to_x)
        return np.vstack([self._to_x, A @ self._to_x])

    def _side(self, side: Array, absent: float) -> Array:
        if self._diagonal:
            return np.concatenate([side[: self._size] / self._to_x, side[self._size :]])
        return np.concatenate([np.full(self._size, absent), side])

    def set_rows(self, A: Matrix) -> None:
        self._inner.set_rows(self._rows(A))

    def set_bounds(self, lower: Array, upper: Array) -> None:
        self._inner.set_bounds(self._side(lower, -np.inf), self._side(upper, np.inf))

    def __call__(self, z: Array, scale: float = 0.0, careful: bool = False) -> Array:
        T = self._to_x
        y = self._inner(T * z if self._diagonal else z @ T, scale * self._stretch, careful)
        return T * y if self._diagonal else T @ y

    def multipliers(self) -> Array:
        duals = self._inner.multipliers()
        return self._side(duals, 0.0) if self._diagonal else duals[self._size :]
