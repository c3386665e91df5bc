"""Kelley's cutting planes, for finding a point of a set with curved constraints."""

import numpy as np

from ..numerics import matrices
from ..numerics.matrices import Matrix
from ..runtime.checks import Array

_MOST_CUTS = 500


class Cuts:
    """Half-spaces that each hold the whole of a convex set. The first `linear` rows of the set give none.

    Projection onto the newest linearisation alone zigzags down a narrow set, as steepest descent does down a
    valley. Keeping the earlier linearisations stops that.
    """

    def __init__(self, x: Array, linear: int) -> None:
        self._x, self._linear = x.copy(), linear
        self._normals: Matrix = np.zeros((0, x.size))
        self._values = self._tolerances = np.zeros(0)

    def join(
        self, x: Array, normals: Matrix, values: Array, tolerances: Array
    ) -> tuple[Matrix, Array, Array]:
        """The set's rows at `x`, with the cuts below them. The curved rows that are broken become cuts."""
        count = values.size
        broken = self._linear + np.flatnonzero(values[self._linear :] > 0)
        normals = matrices.stack([normals, self._normals])
        values = np.concatenate([values, self._values + self._normals @ (x - self._x)])
        tolerances = np.concatenate([tolerances, self._tolerances])
        kept = np.concatenate([np.arange(count, values.size), broken])[-_MOST_CUTS:]
        self._x, self._normals = x.copy(), normals[kept]
        self._values, self._tolerances = values[kept], tolerances[kept]
        return normals, values, tolerances
