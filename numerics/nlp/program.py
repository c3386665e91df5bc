"""What the steps need to know of a nonlinear program."""

import copy
from typing import Any, NamedTuple

import numpy as np

from ...runtime.checks import Array

FEASIBILITY = 1e-10
"""How far a constraint of ordinary size may be broken and still count as met: a tenth of the promise."""

MODEL_ERROR = 1e-5
"""How far integration error alone may take a plant from its model, relative to a quantity's size."""


class Point(NamedTuple):
    """A program's values at `x`.

    `excess` is each row's violation. A violation within the row's tolerance counts as 0, there and in `rows`,
    so that a step of zero is always allowed from a feasible point. `violation` is the true worst one.
    """

    x: Array
    cost: float
    rows: Array
    excess: Array
    violation: float
    details: Any

    @property
    def defined(self) -> bool:
        """Whether the cost and the rows are finite."""
        return abs(self.cost) + self.violation < np.inf

    @property
    def feasible(self) -> bool:
        """Whether every row is met, to its tolerance."""
        return self.defined and not self.excess.any()


class Derivatives(NamedTuple):
    """The cost's gradient, a positive definite estimate of its Hessian, and the Jacobian of the rows."""

    gradient: Array
    hessian: Array
    jacobian: Array
    details: Any = None


class Program:
    """Minimise a cost within bounds, with each row at most 0 or, where `equal` says so, exactly 0.

    `span` is the size of a large move of each unknown, or 0 where nothing says what that is. `sizes` is
    the size of each row's terms, and `tolerance` how far the row may be broken. The last `slacks` unknowns
    ease soft rows.
    """

    lower: Array
    upper: Array
    span: Array
    equal: np.ndarray
    sizes: Array
    tolerance: Array
    slacks = 0

    def evaluate(self, x: Array) -> Point:
        """The values at `x`, which is within the bounds. They are NaN where a function is not defined."""
        raise NotImplementedError

    def differentiate(self, point: Point) -> Derivatives:
        """The derivatives at a point that is `Point.defined`."""
        raise NotImplementedError

    def stabilised(self, point: Point, derivatives: Derivatives, d: Array) -> Point | None:
        """A point within O(d²) of ``x + d`` at which the derivatives predict better, if one is known."""
        return None

    def forgiving(self, point: Point) -> "Program | None":
        """The same program with this point counted as feasible, if its violation is only integration error.

        A plan that brakes as hard as it can, and just stops at a limit, is infeasible after any such error.
        """
        if not (point.excess <= MODEL_ERROR * self.sizes).all():
            return None
        program = copy.copy(self)
        program.tolerance = self.tolerance + 1.01 * point.excess
        return program

    def check(self) -> None:
        """Refuse a program that cannot give right answers. A run calls this once."""

    def other_guesses(self) -> list[Array]:
        """Starts to try if a search for a feasible point fails."""
        return []

    def cold_start(self, x: Array) -> Array:
        """Where to begin a first solve, given the guess `x`."""
        return self.clip(x)

    def by_ipopt(self, x: Array) -> tuple[Array | None, int]:
        """IPOPT's solution from `x`, or None if it is not available or finds none, and its iterations."""
        return None, 0

    def clip(self, x: Array) -> Array:
        """The nearest point within the bounds."""
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def scale(self, x: Array) -> Array:
        """The size against which to judge a step from `x`, for each unknown."""
        return self.span if self.span.all() else np.where(self.span > 0, self.span, np.abs(x).max() or 1.0)

    def _point(self, x: Array, cost: float, rows: Array, details: Any = None) -> Point:
        if not rows.size:
            return Point(x, cost, rows, rows, 0.0, details)
        excess = np.maximum(rows, -rows * self.equal)
        violation = excess.item(excess.argmax())
        if violation > 0:
            counts = excess > self.tolerance
            rows, excess = rows * (counts | (excess == 0)), excess * counts
        return Point(x, cost, rows, excess, violation, details)


def spans(lower: Array, upper: Array) -> Array:
    """`Program.span`, from the bounds."""
    return np.nan_to_num(upper - lower, posinf=0.0)


def sizes_and_tolerances(constants: Array) -> tuple[Array, Array]:
    """Those of `Program`, from the constant term of each row. A tolerance is finer in small units."""
    sizes = np.where(np.isfinite(constants) & (np.abs(constants) > 1e-14), np.abs(constants), 1.0)
    return sizes, np.maximum(FEASIBILITY * np.minimum(sizes, 1.0), 4e-15 * sizes)


def convexified(hessians: Array) -> Array:
    """Symmetric matrices with each eigenvalue replaced by its absolute value."""
    sizes, scale = np.abs(hessians), np.ones(hessians.shape)
    if not np.isfinite(sizes).all():
        return hessians
    for _ in range(3):  # Ruiz's equilibration, so that mixed units do not decide the result
        roots = np.sqrt((sizes / scale).max(axis=-1))
        roots[roots == 0] = 1.0
        scale *= roots[..., None] * roots[..., None, :]
    values, vectors = np.linalg.eigh(hessians / scale)
    return scale * ((vectors * np.abs(values)[..., None, :]) @ np.swapaxes(vectors, -1, -2))


def regularised(hessian: Array, gradient: Array, scale: Array) -> Array:
    """A positive semidefinite matrix made definite, by too little to slow Newton's method."""
    floor = 1e-6 * (np.abs(gradient * scale).max() or 1.0) / scale**2
    diagonal = hessian.diagonal()
    return hessian + np.diag(1e-10 * diagonal + np.where(diagonal > 1e-6 * floor, 0.0, floor))
