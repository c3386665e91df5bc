"""Chebyshev series of a signal over a window of time, from seven samples."""

import numpy as np
from numpy.polynomial.chebyshev import chebder, chebvander

from ...runtime.checks import Array

TERMS = 7

NODES = (1 - np.cos(np.linspace(0, np.pi, TERMS))) / 2
"""Where to sample, as fractions of the window. Both ends are among them."""

TO_SERIES = np.ascontiguousarray(np.linalg.inv(chebvander(2 * NODES - 1, TERMS - 1)))


def basis_at(fractions: Array) -> Array:
    """The matrix that takes a series to its values at these fractions of the window."""
    return np.ascontiguousarray(chebvander(2 * fractions - 1, TERMS - 1))


def derivatives_at(fractions: Array) -> Array:
    """The matrix that takes a series to its slopes at these fractions, per half window."""
    return np.ascontiguousarray(chebvander(2 * fractions - 1, TERMS - 2) @ chebder(np.eye(TERMS)))


def fill_basis(basis: Array, fraction: float) -> None:
    """One row of `basis_at`, without allocating."""
    z = 2.0 * fraction - 1.0
    before, present = 1.0, z
    basis[0] = 1.0
    for k in range(1, TERMS):
        basis[k] = present
        before, present = present, 2.0 * z * present - before


def tail(series: Array, column: int) -> float:
    """The size of the last two terms of a column: an estimate, on the safe side, of its error."""
    return abs(series[TERMS - 2, column]) + abs(series[TERMS - 1, column])


def spread(series: Array, column: int) -> float:
    """A bound on how far a column strays from its first term."""
    total = 0.0
    for k in range(1, TERMS):
        total += abs(series[k, column])
    return total
