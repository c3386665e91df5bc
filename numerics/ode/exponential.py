"""The matrix exponential of a stiff system, by scaling and squaring, with a check of its accuracy.

Scaling makes a slow mode ``1 - tiny``, so each squaring doubles its rounding error: beside a mode that is
1e16 times faster, nothing of it is left. Squaring ``exp(A) - I`` keeps the tiny part, which is enough unless
the slow mode is a difference of large entries. Then the squaring is done in long integers.
"""

import math
from fractions import Fraction

import numpy as np

from ...runtime.checks import Array

_PLAIN_NORM = 1e3
"""Up to this norm, SciPy's method loses at most three digits."""

_MOST_IN_INTEGERS = 40
"""The largest matrix for which long integers take no more than about a second."""


def transition(generator: Array, count: int, length: float) -> Array | None:
    """The first `count` rows of ``exp(generator * length)``, or None if they are inaccurate.

    Those rows are the states. The other rows of the generator are 0: they are inputs that are held.
    """
    from scipy.linalg import lapack

    step = generator * length
    # Badly matched units, as in a filter's companion form, would make SciPy square more than it needs to.
    units = np.ones(len(generator))
    units[:count] = lapack.dgebal(step[:count, :count], scale=1)[3]
    units[count:] = 2.0 ** -np.frexp(np.abs(step[:, count:] / units[:, None]).sum(axis=0))[1]
    balanced = exponential(generator / units[:, None] * units, length)
    return None if balanced is None else balanced[:count] * units[:count, None] / units


def exponential(rates: Array, length: float) -> Array | None:
    """``exp(rates * length)``, or None if it cannot be had to eight digits. The matrix should be balanced."""
    from scipy.linalg import expm

    matrix = rates * length
    norm = float(np.abs(matrix).sum(axis=0).max())
    if not _PLAIN_NORM < norm < np.inf:
        return expm(matrix)
    squarings = math.ceil(math.log2(norm)) + 4
    whole = _less_identity(matrix, squarings)
    # A third of the step has other rounding errors, so the two results differ by about their error.
    third = _less_identity(matrix / 3, squarings)
    other = 3 * third + (3 * third + third @ third) @ third
    doubt = (np.abs(whole - other).max(axis=1) / (np.abs(whole).max(axis=1) + 1e-300)).max()
    if not doubt <= 1e-11 and len(matrix) <= _MOST_IN_INTEGERS:
        return _in_integers(rates, length, squarings)
    return whole + np.eye(len(matrix)) if doubt <= 1e-8 else None


def _less_identity(matrix: Array, squarings: int) -> Array:
    """``exp(matrix) - I``, from Taylor's series of the scaled matrix."""
    scaled = result = np.ldexp(matrix, -squarings)
    for k in range(9, 1, -1):
        result = scaled + scaled @ result / k
    for _ in range(squarings):
        result = 2 * result + result @ result
    return result


def _in_integers(rates: Array, length: float, squarings: int) -> Array | None:
    """The exponential in fixed point, with so many bits that the squarings leave more than a float holds."""
    squarings += 12
    bits = 2 * squarings + 100
    # Even the rounding of rates * length would lose the slow mode.
    unit = Fraction(length) * 2 ** (bits - squarings)
    scaled = np.array([[round(Fraction(rate) * unit) for rate in row] for row in rates.tolist()], object)
    identity = np.eye(len(rates), dtype=int).astype(object) << bits
    result = identity
    for k in range(bits // 16, 0, -1):
        result = identity + (scaled @ result >> bits) // k
    for _ in range(squarings):
        result = result @ result >> bits
        if np.abs(result).max() >> (bits + 1000):
            return None
    return (result / (1 << bits)).astype(float)
