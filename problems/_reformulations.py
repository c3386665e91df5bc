"""Minimisation, saddle points and Nash games, as variational inequalities of their (pseudo)gradients."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..numerics import finite_differences, matrices
from ..runtime import checks
from ..runtime.checks import Array
from ..runtime.errors import ArgumentError
from ._functions import UserFunction
from ._sets import Product, Set, checked_set, is_asymmetric
from ._vi import VI, Affine


class _GradientVI(VI):
    """A problem whose operator is built from users' costs. It takes p only if one of them does."""

    def _pose(self, functions: Sequence[UserFunction | None], C: Set | None, size: int | None) -> None:
        parametric = any(function.parametric for function in functions if function)
        VI.__init__(self, self._gradient if parametric else self._fixed_gradient, C, size=size)

    def _gradient(self, x: Array, p: Array | None) -> Array:
        raise NotImplementedError

    def _fixed_gradient(self, x: Array) -> Array:
        return self._gradient(x, None)


def _own_gradient(
    cost: UserFunction, gradient: UserFunction | None, x: Array, p: Array | None, own: range
) -> Array:
    if gradient:
        return gradient.vector(p, x, size=len(own))
    return finite_differences.jacobian(lambda point: cost.vector(p, point, size=1), x, columns=own)[0]


class Minimization(_GradientVI):
    """Minimise ``cost(x)`` over C. F is the gradient, and the safe flow is then the safe gradient flow.

    If the cost is not convex, a solution is a stationary point, which need not be the global minimum.

    Parameters
    ----------
    cost : callable
        ``cost(x)`` or ``cost(x, p)``, smooth.
    C : Set, optional
        The constraints.
    gradient : callable, optional
        The gradient in x. By default it is exact if the ``nonlinear`` extra is installed and the cost can be
        traced, which calls it once with symbols in place of numbers. Otherwise it is finite differences.
    size : int, optional
        The number of unknowns, if C does not fix it.

    Examples
    --------
    >>> from safeflow import problems, solvers
    >>> problem = Minimization(lambda x: (x[0] - 2) ** 2, problems.Box(0, 1))
    >>> solvers.SafeFlow(problem).solve([0.0]).x.round(6)
    array([1.])
    """

    def __init__(
        self,
        cost: Callable[..., Any],
        C: Set | None = None,
        *,
        gradient: Callable[..., Any] | None = None,
        size: int | None = None,
    ) -> None:
        self._cost = UserFunction(cost, "Minimization: cost")
        self._given = None if gradient is None else UserFunction(gradient, "Minimization: gradient")
        self._pose([self._cost, self._given], C, size)

    def _gradient(self, x: Array, p: Array | None) -> Array:
        return self._given.vector(p, x, size=x.size) if self._given else self._cost.jacobian(p, x, size=1)[0]

    @property
    def derivatives(self) -> dict[str, str]:
        """For "cost", how its gradient is found: "given", "exact", or "finite differences" and the reason.

        Unless it was given, this is known only after the first solve.
        """
        return {"cost": "given" if self._given else self._cost.derivative.method}


class QP(VI):
    """Minimise ``x'Px/2 + (q + Ep)'x`` over C.

    Parameters
    ----------
    P : array_like or sparse matrix
        Symmetric, with both triangles filled. Unless it is positive semidefinite, a solution is only a
        stationary point.
    q : float or array_like
        The linear term.
    C : Set, optional
        The constraints.
    E : array_like or sparse matrix, optional
        How the linear term moves with the parameter p.

    Examples
    --------
    >>> from safeflow import problems, solvers
    >>> C = problems.Box(0, 0.7) & problems.Polyhedron(H=[[1, 1]], c_h=[1])
    >>> solvers.Exact(QP([[4, 1], [1, 2]], [1, 1], C)).solve().x.round(9)
    array([0.3, 0.7])
    """

    def __init__(self, P: Any, q: ArrayLike = 0.0, C: Set | None = None, *, E: Any = None) -> None:
        P = matrices.checked(P, "QP: P")
        if P.shape[0] != P.shape[1] or is_asymmetric(P):
            raise ArgumentError(
                "QP: P must be square and symmetric. If it holds one triangle, fill in the other; "
                "for an operator that is not a gradient, use VI(Affine(M, q), C)."
            )
        E = None if E is None else matrices.checked(E, "QP: E", P.shape[0])
        super().__init__(Affine((P + P.T) / 2, checks.vector(q, "QP: q", P.shape[0]), E), C)


class SaddlePoint(_GradientVI):
    """Minimise ``cost(x, y)`` over x in X and maximise it over y in Y. The unknown is x followed by y.

    Parameters
    ----------
    cost : callable
        ``cost(x, y)`` or ``cost(x, y, p)``: smooth, convex in x and concave in y.
    X, Y : Set, optional
        The constraints on each.
    sizes : pair of int, optional
        The lengths of x and y, if the sets do not fix them.
    gradients : pair of callable, optional
        The gradients of the cost in x and in y, with the same arguments. By default, finite differences.

    Examples
    --------
    >>> from safeflow import solvers
    >>> problem = SaddlePoint(lambda x, y: (x - 1) @ (y - 2), sizes=(1, 1))
    >>> solvers.Exact(problem).solve().x.round(6)
    array([1., 2.])
    """

    def __init__(
        self,
        cost: Callable[..., Any],
        X: Set | None = None,
        Y: Set | None = None,
        *,
        sizes: Sequence[int] | None = None,
        gradients: Sequence[Callable[..., Any]] | None = None,
    ) -> None:
        self._cost = UserFunction(cost, "SaddlePoint: cost", "x, y")
        self._given = [] if gradients is None else _functions(gradients, "SaddlePoint: gradients", 2, "x, y")
        C = Product(checked_set(X, "SaddlePoint: X"), checked_set(Y, "SaddlePoint: Y"), sizes=sizes)
        self._sizes = C._sizes
        self._pose([self._cost, *self._given], C, None)

    def _gradient(self, x: Array, p: Array | None) -> Array:
        n = self._sizes[0]
        if self._given:
            pairs = zip(self._given, self._sizes, strict=True)
            F = np.concatenate([gradient.vector(p, x[:n], x[n:], size=size) for gradient, size in pairs])
        else:
            F = finite_differences.jacobian(lambda z: self._cost.vector(p, z[:n], z[n:], size=1), x)[0]
        F[n:] *= -1
        return F


def _listed(values: Any, name: str, count: int | None) -> list[Any]:
    if not isinstance(values, list | tuple) or not values or count not in (None, len(values)):
        raise ArgumentError(f"{name} must be a list with one entry for each of the {count or 'N'} players.")
    return list(values)


def _functions(values: Any, name: str, count: int | None, arguments: str = "x") -> list[UserFunction]:
    return [
        UserFunction(value, f"{name}[{i}]", arguments) for i, value in enumerate(_listed(values, name, count))
    ]


class NashGame(_GradientVI):
    """Each player minimises its own cost over its own slice of x. F is the pseudogradient.

    With shared constraints, the solution is the variational equilibrium: all face the same multipliers.

    Parameters
    ----------
    costs : list of callable
        ``cost(x)`` or ``cost(x, p)`` for each player, where x holds all players' actions in order.
    sets : list of Set, optional
        Each player's own constraints; None for a player who has none.
    sizes : list of int, optional
        The number of each player's actions. By default that of its set, or else 1.
    shared : Set, optional
        Constraints on the whole of x.
    gradients : list of callable, optional
        The gradient of each cost in that player's own actions. By default, finite differences.

    Examples
    --------
    >>> from safeflow import problems, solvers
    >>> costs = [lambda x: (x[0] - 1) ** 2, lambda x: (x[1] - 0.5) ** 2]
    >>> game = NashGame(costs, shared=problems.Polyhedron([[1, 1]], [1]))
    >>> solvers.Exact(game).solve().x.round(6)
    array([0.75, 0.25])
    """

    def __init__(
        self,
        costs: Sequence[Callable[..., Any]],
        sets: Sequence[Set | None] | None = None,
        *,
        sizes: Sequence[int] | None = None,
        shared: Set | None = None,
        gradients: Sequence[Callable[..., Any]] | None = None,
    ) -> None:
        self._costs = _functions(costs, "NashGame: costs", None)
        count = len(self._costs)
        self._given: Sequence[UserFunction | None] = (
            [None] * count if gradients is None else _functions(gradients, "NashGame: gradients", count)
        )
        listed = [None] * count if sets is None else _listed(sets, "NashGame: sets", count)
        own = [checked_set(part, f"NashGame: sets[{i}]") for i, part in enumerate(listed)]
        C = Product(*own, sizes=[part.size or 1 for part in own] if sizes is None else sizes)
        stops = np.cumsum(C._sizes).tolist()
        self._own_indices = [range(stop - size, stop) for stop, size in zip(stops, C._sizes, strict=True)]
        common = checked_set(shared, "NashGame: shared")
        if common.size not in (None, C.size):
            raise ArgumentError(
                f"NashGame: shared has {common.size} elements, but the players have {C.size} actions in all. "
                "Give the number of each player's in sizes=."
            )
        whole = C if shared is None else C & common
        self._pose([*self._costs, *self._given], whole, None)

    def _gradient(self, x: Array, p: Array | None) -> Array:
        players = zip(self._costs, self._given, self._own_indices, strict=True)
        return np.concatenate([_own_gradient(cost, gradient, x, p, own) for cost, gradient, own in players])
