"""The sets that constrain a problem."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..numerics import matrices
from ..numerics.matrices import Matrix
from ..runtime import checks
from ..runtime.checks import Array
from ..runtime.errors import ArgumentError, InfeasibleError
from ..runtime.signatures import Recipe, strict
from ._functions import UserFunction
from ._geometry import Geometry
from ._standard_form import NonlinearConstraint, Region, Rows, check_bounds, intersect, region


def agreed(sizes: Iterable[int | None], what: str) -> int | None:
    """The one size that the parts state, or None if none states any."""
    known = list(dict.fromkeys(size for size in sizes if size is not None))
    if len(known) > 1:
        raise ArgumentError(f"{what}: {' and '.join(map(str, known))}. Make them equal.")
    return known[0] if known else None


def is_asymmetric(P: Matrix) -> bool:
    """Whether a user's square matrix differs from its transpose by more than a calculation would leave."""
    return matrices.largest(P - P.T) > 1e-9 * matrices.largest(P)


def checked_set(value: Any, name: str) -> "Set":
    """`value` if it is a set; the whole space for None."""
    if value is None:
        return Box()
    if not isinstance(value, Set):
        raise ArgumentError(
            f"{name} must be a set, such as Box(0, 1) or Polyhedron(G, c_g); got {value!r:.80}. "
            "Join several with &, and wrap a function g as Constraints(g)."
        )
    return value


def checked_parameter(p: Any, owner: Any, name: str) -> Array | None:
    """The parameter as a vector, if the set or problem `owner` has one."""
    if not owner._parametric:
        if p is not None:
            raise ArgumentError(f"{name}: p was given, but nothing here depends on a parameter. Leave p out.")
        return None
    if p is None:
        raise ArgumentError(
            f"{name}: this {type(owner).__name__} depends on a parameter. Give it as p=. A function takes "
            "all the unknowns as one vector, and a further argument is that parameter."
        )
    return checks.vector(p, f"{name}: p", owner._parameter_size)


class Set(Recipe):
    """The base of all sets. ``a & b`` is their intersection.

    Attributes
    ----------
    size : int or None
        The number of elements of a point; None if the set fits any, as ``Box(0, 1)`` does.
    """

    size: int | None = None
    _parametric = _curved = False
    _parameter_size: int | None = None

    def _region(self, size: int) -> Region:
        raise ArgumentError("Set is only the base of the sets. For one of your own, use Constraints(g).")

    def __and__(self, other: "Set") -> "Set":
        return Intersection(self, other)

    def _geometry_for(self, x: ArrayLike, p: ArrayLike | None, method: str) -> tuple[Geometry, Array]:
        name = f"{type(self).__name__}.{method}"
        point = checks.vector(x, f"{name}: x", self.size)
        if not point.size:
            raise ArgumentError(f"{name}: x is empty. Give a point with at least one element.")
        geometry = Geometry(self._region(point.size))
        geometry.move(checked_parameter(p, self, name))
        return geometry, point

    @strict
    def project(self, x: ArrayLike, *, p: ArrayLike | None = None) -> Array:
        """The point of the set nearest to `x`, at the parameter `p` if the set has one."""
        geometry, point = self._geometry_for(x, p, "project")
        with np.errstate(all="ignore"):
            return geometry.nearest(point)

    @strict
    def violation(self, x: ArrayLike, *, p: ArrayLike | None = None) -> float:
        """The largest of 0, ``g(x)`` and ``|h(x)|``, at the parameter `p` if the set has one."""
        geometry, point = self._geometry_for(x, p, "violation")
        return geometry.violation(point)


class Box(Set):
    """``lower <= x <= upper``. The flows that are safe keep these bounds exactly.

    Parameters
    ----------
    lower, upper : float or array_like
        A number serves every element. Infinity means no bound.

    Examples
    --------
    >>> Box(0, [1, 2]).project([3, -1])
    array([1., 0.])
    """

    def __init__(self, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> None:
        self._lower = checks.vector(lower, "Box: lower", infinite=True)
        self._upper = checks.vector(upper, "Box: upper", infinite=True)
        sizes = [np.size(side) if np.ndim(side) else None for side in (lower, upper)]
        self.size = agreed(sizes, "Box: lower and upper have different lengths")
        check_bounds(self._lower, self._upper, "Box")

    def _region(self, size: int) -> Region:
        return region(size, lower=np.full(size, self._lower), upper=np.full(size, self._upper))


def _rows(A: Any, c: Any, E: Any, names: tuple[str, str, str]) -> Rows | None:
    A_name, c_name, E_name = (f"Polyhedron: {name}" for name in names)
    if A is None and c is None and E is None:
        return None
    if A is None or c is None:
        raise ArgumentError(f"Polyhedron: give {names[0]} and {names[1]} together.")
    if not matrices.is_sparse(A) and checks.array(A, A_name).shape == (0,):
        return None
    A = matrices.checked(A, A_name)
    c = checks.vector(c, c_name, A.shape[0], infinite=names[0] == "G")
    if (c == -np.inf).any():
        raise InfeasibleError(f"{c_name} holds -inf, so the set is empty. Use +inf for a row with no bound.")
    return Rows(A, c, None if E is None else matrices.checked(E, E_name, A.shape[0]))


class Polyhedron(Set):
    """``Gx <= c_g + E_g p`` and ``Hx = c_h + E_h p``.

    Rows may be repeated, zero or badly scaled. Sparse matrices stay sparse.

    Parameters
    ----------
    G, c_g : array_like or sparse matrix, and array_like
        The inequalities; None for none. An infinite element of `c_g` switches its row off.
    H, c_h : array_like or sparse matrix, and array_like, optional
        The equalities.
    E_g, E_h : array_like or sparse matrix, optional
        How the right-hand sides move with the parameter p.

    Examples
    --------
    >>> Polyhedron([[1, 1]], [1]).project([1, 1]).round(12)
    array([0.5, 0.5])
    """

    def __init__(
        self,
        G: Any = None,
        c_g: ArrayLike | None = None,
        H: Any = None,
        c_h: ArrayLike | None = None,
        *,
        E_g: Any = None,
        E_h: Any = None,
    ) -> None:
        given = {
            "inequalities": _rows(G, c_g, E_g, ("G", "c_g", "E_g")),
            "equalities": _rows(H, c_h, E_h, ("H", "c_h", "E_h")),
        }
        self._rows = {kind: rows for kind, rows in given.items() if rows is not None}
        self.size = agreed(
            (rows.A.shape[1] for rows in self._rows.values()), "Polyhedron: G and H differ in their columns"
        )
        self._parameter_size = agreed(
            (rows.E.shape[1] for rows in self._rows.values() if rows.E is not None),
            "Polyhedron: E_g and E_h differ in their columns",
        )
        self._parametric = self._parameter_size is not None

    def _region(self, size: int) -> Region:
        return region(size, **self._rows)


class Simplex(Set):
    """``x >= 0`` with ``sum(x) = total``: mixed strategies, or shares of a budget.

    Parameters
    ----------
    size : int, optional
        The number of elements.
    total : float
        Their sum.

    Examples
    --------
    >>> Simplex().project([1.0, 0.5, -1.0])
    array([0.75, 0.25, 0.  ])
    """

    def __init__(self, size: int | None = None, *, total: float = 1.0) -> None:
        self.size = None if size is None else checks.count(size, "Simplex: size")
        self._total = checks.positive(total, "Simplex: total")

    def _region(self, size: int) -> Region:
        ones = np.ones((1, size))
        rows = Rows(matrices.sparse(ones) if size > matrices.DENSE_LIMIT else ones, np.array([self._total]))
        return region(
            size, lower=np.zeros(size), equalities=rows, simplices=np.array([[0, size, self._total]])
        )


class Ball(Set):
    """``|x - center|² <= radius²``, in the Euclidean norm.

    Parameters
    ----------
    center : float or array_like
        A number serves every element.
    radius : float
        Above 0.

    Examples
    --------
    >>> Ball(radius=5).project([6, 8]).round(9)
    array([3., 4.])
    """

    _curved = True

    def __init__(self, center: ArrayLike = 0.0, radius: float = 1.0) -> None:
        self._center = checks.vector(center, "Ball: center")
        self._radius = checks.positive(radius, "Ball: radius")
        self.size = self._center.size if np.ndim(center) else None

    def _g(self, x: Array, p: Array | None) -> Array:
        offset = x - self._center
        return np.array([offset @ offset - self._radius**2])

    def _jacobian(self, x: Array, p: Array | None, count: int) -> Matrix:
        return 2 * (x - self._center)[None]

    def _nearest(self, x: Array) -> Array:
        distance = np.linalg.norm(x - self._center)
        return (
            x if distance <= self._radius else self._center + (x - self._center) * (self._radius / distance)
        )

    def _region(self, size: int) -> Region:
        return region(
            size, curves=(NonlinearConstraint(self._g, self._jacobian, 0, size, project=self._nearest),)
        )


class Ellipsoid(Set):
    """``(x - center)' P (x - center) <= 1``.

    Parameters
    ----------
    P : array_like or sparse matrix
        Symmetric and positive semidefinite.
    center : float or array_like
        A number serves every element.

    Examples
    --------
    >>> Ellipsoid([[0.25, 0], [0, 1]]).project([5, 0]).round(9)
    array([2., 0.])
    """

    _curved = True

    def __init__(self, P: Any, center: ArrayLike = 0.0) -> None:
        P = matrices.checked(P, "Ellipsoid: P")
        self.size = P.shape[0]
        if P.shape[1] != self.size or not self.size:
            raise ArgumentError(f"Ellipsoid: P has shape {P.shape}; give a square matrix.")
        if is_asymmetric(P) or matrices.least_eigenvalue(P) < -1e-12 * matrices.largest(P):
            raise ArgumentError(
                "Ellipsoid: P must be symmetric and positive semidefinite, or the set is not convex."
            )
        self._P = (P + P.T) / 2
        self._center = checks.vector(center, "Ellipsoid: center", self.size)

    def _g(self, x: Array, p: Array | None) -> Array:
        offset = x - self._center
        return np.array([offset @ (self._P @ offset) - 1])

    def _jacobian(self, x: Array, p: Array | None, count: int) -> Matrix:
        return 2 * (self._P @ (x - self._center))[None]

    def _region(self, size: int) -> Region:
        return region(size, curves=(NonlinearConstraint(self._g, self._jacobian, 0, size),))


class Constraints(Set):
    """``g(x) <= 0``, for a smooth g whose elements are convex.

    In a `NonlinearMPC`, and for `solvers.SQP`, they need not be convex.

    Parameters
    ----------
    g : callable
        ``g(x)`` or ``g(x, p)``, which returns a number or a vector.
    jacobian : callable, optional
        Its Jacobian, dense or sparse, with a row per constraint. By default g is traced, as the cost of a
        `Minimization` is.

    Examples
    --------
    >>> Constraints(lambda x: x[0] ** 2 - x[1]).violation([2, 1])
    3.0
    """

    _curved = True

    def __init__(self, g: Callable[..., Any], jacobian: Callable[..., Any] | None = None) -> None:
        self._function = UserFunction(g, "Constraints: g")
        self._derivative = None if jacobian is None else UserFunction(jacobian, "Constraints: jacobian")
        self._parametric = self._function.parametric or bool(self._derivative and self._derivative.parametric)

    def _g(self, x: Array, p: Array | None) -> Array:
        return self._function.vector(p, x)

    def _jacobian(self, x: Array, p: Array | None, count: int) -> Matrix:
        if self._derivative is None:
            return self._function.jacobian(p, x)
        return self._derivative.matrix(p, x, (count, x.size))

    def _region(self, size: int) -> Region:
        return region(size, curves=(NonlinearConstraint(self._g, self._jacobian, 0, size, self._parametric),))


class _Combination(Set):
    def _take(self, sets: Sequence[Any]) -> None:
        name = type(self).__name__
        if not sets:
            raise ArgumentError(f"{name} needs at least one set.")
        self._sets = [checked_set(part, f"{name}: set {i + 1}") for i, part in enumerate(sets)]
        self._curved = any(part._curved for part in self._sets)
        self._parametric = any(part._parametric for part in self._sets)
        self._parameter_size = agreed(
            (part._parameter_size for part in self._sets), f"{name}: the sets' parameters differ in length"
        )


class Intersection(_Combination):
    """The points that lie in every one of several sets; also written ``a & b``.

    Parameters
    ----------
    *sets : Set
        Sets of one size.

    Examples
    --------
    >>> (Box(0, 1) & Polyhedron([[1, 1]], [1])).project([2, 0.5]).round(12)
    array([1., 0.])
    """

    def __init__(self, *sets: Set) -> None:
        self._take(sets)
        self.size = agreed((part.size for part in self._sets), "Intersection: the sets differ in size")

    def _region(self, size: int) -> Region:
        return intersect([part._region(size) for part in self._sets])


class Product(_Combination):
    """The Cartesian product: x is cut into consecutive parts, and each set constrains its own part.

    Parameters
    ----------
    *sets : Set
        The factors, in order.
    sizes : sequence of int, optional
        The length of each part. Needed if a set, such as ``Box(0, 1)``, has no size of its own.

    Examples
    --------
    >>> Product(Simplex(2), Box(0, 1), sizes=[2, 1]).project([1, 1, 2])
    array([0.5, 0.5, 1. ])
    """

    def __init__(self, *sets: Set, sizes: Sequence[int] | None = None) -> None:
        self._take(sets)
        given = [None] * len(sets) if sizes is None else checks.vector(sizes, "sizes", len(sets)).tolist()
        self._sizes: list[int] = []
        for i, (part, stated) in enumerate(zip(self._sets, given, strict=True)):
            stated = None if stated is None else checks.count(stated, f"sizes[{i}]")
            size = agreed([part.size, stated], f"Set {i + 1} of the product and sizes[{i}] differ")
            if size is None:
                raise ArgumentError(
                    f"Set {i + 1} of the product, {part!r}, fits any size. Give each set's length in sizes=."
                )
            self._sizes.append(size)
        self.size = sum(self._sizes)

    def _region(self, size: int) -> Region:
        starts = np.cumsum([0, *self._sizes]).tolist()
        pieces = zip(self._sets, self._sizes, starts, strict=False)
        return intersect([part._region(length).placed(start, size) for part, length, start in pieces])
