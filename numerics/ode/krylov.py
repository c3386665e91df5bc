"""A Krylov exponential integrator for a piecewise affine equation, for machine code.

On one piece ``x' = f0 + J (x - x0)``. Arnoldi's method gives a small basis in which that equation holds to
the tolerance, and there the matrix exponential solves it exactly, however stiff it is. Scaling and squaring
yields the exponential for steps of 1, 2, 4, ... units. `leap` walks along the solution in such steps, and
compares its velocity with the true field after each. They differ where the piece ends, and bisection with
the same table finds that place.

Vectors are rows. Row 0 of the basis is x0, with the constant coordinate 1, which makes the equation linear.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from ...runtime.checks import Array
from ...runtime.jit import allocation_free, out_of_line
from ..vectors import axpy, copy, distance, dot, error_norm, norm, vecmat
from .runge_kutta import Field, Stepper

MOST_VECTORS = 60
LEVELS = 44
"""The longest step is ``2**LEVELS`` units."""

_MOST_STEPS = 1000


class Krylov(NamedTuple):
    """Work arrays, of `krylov_shapes`."""

    basis: Array
    small: Array  # square matrices, one below another: vectors, the equation, and the table


def krylov_shapes(size: int) -> tuple[tuple[int, int], tuple[int, int]]:
    """The shapes of the two arrays of a `Krylov`, for `size` states."""
    width = max(min(size, MOST_VECTORS) + 2, 4)
    return (width, size), ((LEVELS + 4) * width, width)


@allocation_free
def _multiply(target: Array, order: int, left: Array, right: Array, scale: float, add: float) -> None:
    """``target = scale * left @ right + add * left``, for the leading matrices of this `order`."""
    out_of_line()
    for i in range(order):
        row, factors = target[i, :order], left[i, :order]
        vecmat(row, factors, right)
        for j in range(order):
            row[j] = scale * row[j] + add * factors[j]


def _arnoldi(
    product: Callable[..., None], context: Any, k: Krylov, span: float, tolerance: float
) -> tuple[int, float]:
    """Extend the basis from x0 and f0 until it serves for `span`. Returns its size, and the norm of J."""
    basis, width = k.basis, k.small.shape[1]
    polynomials, A = k.small[0], k.small[width : 2 * width]
    speed, rate, shift = norm(basis[1]), 1e-300, 4.0 / span
    length, polynomials[1], order = speed, 1.0, 1
    for j in range(width - 1):
        order, row, new = j + 1, A[j], basis[j + 1]
        for i in range(width):
            row[i] = 0.0
        if j:
            product(context, basis[j], new)
            for _ in range(2):
                for i in range(1, order):
                    part = dot(new, basis[i])
                    axpy(new, new, -part, basis[i])
                    row[i] += part
            length = math.sqrt(dot(new, new))
            rate = max(rate, length + norm(row))
            # The Laplace transform of the residual, at `shift`, bounds its integral over the span.
            polynomials[order] = (shift * polynomials[j] - dot(row[1:order], polynomials[1:])) / length
            error = math.exp(4.0) * speed / (shift * abs(polynomials[order]))
            # The error must also be small beside the distance moved, or a flow could not come to rest.
            if not error > min(tolerance, 1e-2 * speed / rate) or length <= 1e-14 * rate:
                break
        row[order] = length
        for i in range(new.size):
            new[i] /= length
    return order, rate


@allocation_free
def leap(
    field: Field,
    product: Callable[..., None],
    context: Any,
    s: Stepper,
    k: Krylov,
    t: float,
    span: float,
    finest: float,
    rtol: float,
) -> tuple[float, int]:
    """Move ``s.stages[0]`` on from `t` by up to `span`, within its piece. Returns how far, and the work.

    ``product(context, v, out)`` writes Jv for the piece on which `field` was last evaluated. The work
    is the number of calls of both. The end of the piece is located to within the time `finest`.
    """
    x, basis, small, width = s.stages[0], k.basis, k.small, k.small.shape[1]
    copy(basis[0], x)
    field(context, t, x, basis[1])
    if not 0.0 < norm(basis[1]) < math.inf:
        return (span if norm(basis[1]) == 0.0 else 0.0), 1
    negligible = 0.05 * (s.atol[0] + rtol * norm(x) / math.sqrt(x.size))
    order, rate = _arnoldi(product, context, k, span, negligible)
    if not rate < math.inf:
        return 0.0, order
    # The span is 2**top units. The walk begins at a `level` that suits this piece, which may be a slow one.
    top, level, unit = 0, 0, min(span, 2.0 ** (LEVELS - 2) / rate)
    while unit * rate > 0.25 or (unit > finest and top < LEVELS):
        top, level, unit = top + 1, level + (unit * rate <= 0.25), unit / 2

    # The table holds exp(hA) - I, in which the slow modes are not lost beside the identity. Its first entry
    # is a Taylor series by Horner's rule, which alternates between matrices 2 and 3 and ends in 3.
    A = small[width : 2 * width]
    degree = 7 if rtol > 1e-9 else 11
    _multiply(small[3 * width :], order, A, A, 0.0, unit / degree)
    for term in range(degree - 1, 0, -1):
        target = 2 + term % 2
        _multiply(small[target * width :], order, A, small[(5 - target) * width :], unit / term, unit / term)

    y, trial, velocity, before = small[0, :order], small[1, :order], small[2, :order], small[3, :order]
    for i in range(order):
        y[i] = 1.0 if i == 0 else 0.0
    copy(before, A[0])
    at, built, steps, bisecting = 0, 0, 0, False
    while at < 1 << top and level >= 0 and steps < _MOST_STEPS:
        while built < level:
            lower, built = small[(3 + built) * width :], built + 1
            _multiply(small[(3 + built) * width :], order, lower, lower, 1.0, 2.0)
        vecmat(trial, y, small[(3 + level) * width :])
        axpy(trial, y, 1.0, trial)
        vecmat(velocity, trial, A)
        vecmat(s.end, trial, basis)
        vecmat(s.spare, velocity, basis)
        h, steps = unit * (1 << level), steps + 1
        field(context, t + at * unit + h, s.end, s.stages[1])
        axpy(s.spare, s.spare, -1.0, s.stages[1])
        if h * error_norm(s.spare, x, s.end, rtol, s.atol) <= 0.2:
            at += 1 << level
            copy(y, trial)
            copy(x, s.end)
        else:
            bisecting = True
        if bisecting:
            level -= 1
            continue
        # A brief visit to another piece shows only if the steps are short beside the turns of the path.
        turn = distance(velocity, before)
        if (
            at % (2 << level) == 0
            and at >= 4 << level
            and (turn < 0.15 * norm(before) or h * turn < negligible)
        ):
            level += 1
        copy(before, velocity)
    return at * unit, order + steps
