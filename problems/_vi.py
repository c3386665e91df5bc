"""Operators and the variational inequality."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..numerics import finite_differences, matrices
from ..numerics.matrices import Matrix
from ..numerics.qp import scaling
from ..runtime import checks
from ..runtime.checks import Array
from ..runtime.errors import ArgumentError
from ..runtime.signatures import Recipe
from ._functions import UserFunction
from ._geometry import Geometry
from ._sets import Set, agreed, checked_parameter, checked_set
from ._standard_form import Region


def _least_symmetric_eigenvalue(M: Matrix) -> float:
    """Of the symmetric part of M; 0 if within rounding of it."""
    least = matrices.least_eigenvalue((M + M.T) / 2)
    return 0.0 if abs(least) <= 1e-13 * np.sqrt(M.shape[0]) * matrices.largest(M) else least


class Affine(Recipe):
    """The operator ``F(x, p) = Mx + q + Ep``. Solvers exploit it: state F this way whenever you can.

    Parameters
    ----------
    M : array_like or sparse matrix
        Square. F is monotone if ``M + M'`` is positive semidefinite.
    q : float or array_like
        The constant term.
    E : array_like or sparse matrix, optional
        How F moves with the parameter p.

    Attributes
    ----------
    M, q, E
        As given to the constructor, converted to arrays or sparse matrices. Do not change them.

    Examples
    --------
    >>> Affine([[1, -1], [1, 1]], [0, 0.5])([1, 1])
    array([0. , 2.5])
    """

    # L such that F is the gradient of |L (x, p, 1)|²/2, for a problem whose M loses digits that L keeps.
    _root: Array | None = None

    def __init__(self, M: Any, q: ArrayLike = 0.0, E: Any = None) -> None:
        self.M: Matrix = matrices.checked(M, "Affine: M")
        size = self.M.shape[0]
        if self.M.shape[1] != size or not size:
            raise ArgumentError(f"Affine: M has shape {self.M.shape}; give a square matrix.")
        self.q = checks.vector(q, "Affine: q", size)
        self.E: Matrix | None = None if E is None else matrices.checked(E, "Affine: E", size)
        self._parametric = self.E is not None
        self._parameter_size = None if self.E is None else self.E.shape[1]

    def __call__(self, x: ArrayLike, p: ArrayLike | None = None) -> Array:
        offset = self._offset(checked_parameter(p, self, "Affine"))
        return self.M @ checks.vector(x, "Affine: x", self.q.size) + offset

    def _offset(self, p: Array | None) -> Array:
        return self.q if self.E is None else self.q + self.E.dot(p)

    @cached_property
    def _scales(self) -> Array:
        """Units for the unknowns in which M has a diagonal of about 1, whatever units the user chose."""
        return scaling.jacobi_scales(self.M)

    @cached_property
    def _scaled(self) -> Matrix:
        """M in those units. Only there can an entry be judged to be rounding error by its size."""
        return scaling.scale_both_sides(self.M, self._scales)

    @cached_property
    def _mu(self) -> float:
        """The constant of strong monotonicity: 0 if within rounding of it, negative if F is not monotone.

        If mixed units hide it in rounding, this is a bound on it, within a modest factor.
        """
        mu = _least_symmetric_eigenvalue(self.M)
        if mu == 0 and self.M.diagonal().all():
            return _least_symmetric_eigenvalue(self._scaled) / self._scales.max() ** 2
        return mu

    @cached_property
    def _convex(self) -> bool:
        """Whether F is the gradient of a convex cost, up to rounding in the data."""
        margin = matrices.diagonal(np.full(self.q.size, 1e-9), matrices.is_sparse(self.M))
        return self._symmetric and matrices.is_positive_definite(self._scaled + margin)

    @cached_property
    def _ell(self) -> float:
        """The Lipschitz constant."""
        return matrices.spectral_norm(self.M)

    @cached_property
    def _transposed(self) -> Array:
        return matrices.dense(self.M.T)

    @cached_property
    def _symmetric(self) -> bool:
        return matrices.is_symmetric(self._scaled)


class VI(Recipe):
    """The variational inequality: find x in C with ``(y - x)'F(x) >= 0`` for every y in C.

    Parameters
    ----------
    F : Affine or callable
        The operator: ``F(x)``, or ``F(x, p)`` if it depends on a parameter.
    C : Set, optional
        The constraints. Without any, the problem is the equation ``F(x) = 0``.
    jacobian : callable, optional
        The Jacobian of a callable F, dense or sparse, for the exact solver. Finite differences stand in.
    size : int, optional
        The number of unknowns. If neither F nor C fixes it, each start does.

    Attributes
    ----------
    F, C, size
        As given to the constructor.

    Examples
    --------
    >>> from safeflow.problems import Box
    >>> VI(Affine([[1, -1], [1, 1]], [0, 0.5]), Box(-1, 1)).size
    2
    """

    def __init__(
        self,
        F: Affine | Callable[..., Any],
        C: Set | None = None,
        *,
        jacobian: Callable[..., Any] | None = None,
        size: int | None = None,
    ) -> None:
        name = type(self).__name__
        self.F = F
        self.C = checked_set(C, f"{name}: C")
        self._affine = F if isinstance(F, Affine) else None
        self._function = None if self._affine else UserFunction(F, f"{name}: F")
        self._jacobian = None if jacobian is None else UserFunction(jacobian, f"{name}: jacobian")
        stated = None if size is None else checks.count(size, f"{name}: size")
        self.size = agreed(
            [self._affine.q.size if self._affine else None, self.C.size, stated],
            f"{name}: the operator, the set and size= disagree on the number of unknowns",
        )
        functions = [part for part in (self._function, self._jacobian) if part]
        self._parameter_size = agreed(
            [self._affine._parameter_size if self._affine else None, self.C._parameter_size],
            f"{name}: the operator and the set disagree on the length of the parameter",
        )
        self._parametric = bool(
            self._parameter_size is not None
            or self.C._parametric
            or any(part.parametric for part in functions)
        )
        self._known_region = region = None if self.size is None else self.C._region(self.size)
        if region and not (region.closed_form or region.moves or region.curves):
            with np.errstate(all="ignore"):
                Geometry.fixed(region).refuse_if_empty(np.zeros(region.size))

    def _region(self, size: int) -> Region:
        return self._known_region or self.C._region(size)

    def _operator(self, p: Array | None) -> Callable[[Array], Array]:
        """F at this parameter, without checks on x."""
        if self._affine:
            product, offset = self._affine.M.dot, self._affine._offset(p)
            return lambda x: product(x) + offset
        vector = self._function.vector  # type: ignore[union-attr]
        return lambda x: vector(p, x, size=x.size)

    def _slope(self, x: Array, p: Array | None) -> Matrix:
        """The Jacobian of F."""
        if self._affine:
            return self._affine.M
        if self._jacobian:
            return self._jacobian.matrix(p, x, (x.size, x.size))
        return finite_differences.jacobian(self._operator(p), x, rough=True)
