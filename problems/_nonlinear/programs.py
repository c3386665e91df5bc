"""Any problem that has a cost, as a nonlinear program."""

from collections.abc import Callable

import numpy as np

from ...numerics import finite_differences, matrices
from ...numerics.finite_differences import UNDEFINED
from ...numerics.nlp.program import (
    Derivatives,
    Point,
    Program,
    convexified,
    regularised,
    sizes_and_tolerances,
    spans,
)
from ...runtime.checks import Array
from ...runtime.errors import SafeflowError
from .._geometry import Geometry
from .._reformulations import Minimization
from .._vi import VI
from .mpc import NonlinearMPC


class CostProgram(Program):
    """A cost on a set. `hessian` is made positive definite before it is used."""

    def __init__(
        self,
        cost: Callable[[Array], float],
        gradient: Callable[[Array], Array],
        hessian: Callable[[Array], matrices.Matrix],
        geometry: Geometry,
    ) -> None:
        self._cost, self._gradient, self._hessian, self._geometry = cost, gradient, hessian, geometry
        self.lower, self.upper = geometry.lower, geometry.upper
        self.span = spans(self.lower, self.upper)
        self.sizes, self.tolerance = sizes_and_tolerances(geometry.right)
        self.equal = np.arange(geometry.right.size) < geometry.equalities

    def evaluate(self, x: Array) -> Point:
        rows = np.maximum(self._geometry.rows(x), -1e100)  # a row that is switched off is -inf
        if (curved := rows.size - self.equal.size) > 0:  # their number is not known until they are evaluated
            self.sizes, self.tolerance = sizes_and_tolerances(np.append(self.sizes, np.ones(curved)))
            self.equal = np.append(self.equal, np.zeros(curved, bool))
        try:
            return self._point(x, self._cost(x), rows)
        except UNDEFINED as error:
            if isinstance(error, SafeflowError):
                raise
            return self._point(x, np.nan, rows)

    def differentiate(self, point: Point) -> Derivatives:
        gradient, H = self._gradient(point.x), matrices.dense(self._hessian(point.x))
        hessian = regularised(convexified((H + H.T) / 2), gradient, self.scale(point.x))
        return Derivatives(gradient, hessian, matrices.dense(self._geometry.normals(point.x)))


def has_cost(problem: VI) -> bool:
    """Whether F is the gradient of a cost that is known."""
    return isinstance(problem, NonlinearMPC | Minimization) or bool(
        problem._affine and problem._affine._symmetric
    )


def program_of(problem: VI, geometry: Geometry) -> Program:
    """A problem that `has_cost`, at the parameter to which its `geometry` has been moved."""
    p = geometry.p
    if isinstance(problem, NonlinearMPC):
        return problem._program(p)
    F = problem._operator(p)

    def cost(x: Array) -> float:
        if isinstance(problem, Minimization):
            return problem._cost.vector(p, x, size=1).item()
        return float(x @ (F(x) + F(0 * x)) / 2)

    def hessian(x: Array) -> matrices.Matrix:
        # Differences of a gradient that is itself differenced would take eight times as many calls.
        differenced = isinstance(problem, Minimization) and problem.derivatives["cost"] not in (
            "given",
            "exact",
        )
        return finite_differences.hessian(cost, x, x.size) if differenced else problem._slope(x, p)

    return CostProgram(cost, F, hessian, geometry)
