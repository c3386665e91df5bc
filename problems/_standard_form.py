"""The one form into which every set is put: bounds, linear rows and curved rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..numerics import matrices
from ..numerics.matrices import Matrix
from ..numerics.qp.scaling import scale_columns
from ..runtime.checks import Array
from ..runtime.errors import InfeasibleError


class Rows(NamedTuple):
    """The left side ``Ax`` and the right side ``c + Ep`` of linear constraints."""

    A: Matrix
    c: Array
    E: Matrix | None = None

    def right(self, p: Array | None) -> Array:
        return self.c if self.E is None else self.c + self.E @ p


class NonlinearConstraint(NamedTuple):
    """Constraints ``g(x[start:stop], p) <= 0``. ``jacobian`` also takes the number of rows."""

    g: Callable[[Array, Array | None], Array]
    jacobian: Callable[[Array, Array | None, int], Matrix]
    start: int
    stop: int
    moves: bool = False
    project: Callable[[Array], Array] | None = None  # where there is a closed form
    convex: bool = True  # as `Constraints` asks of its g


@dataclass(frozen=True, eq=False)
class Region:
    """A set of known size. Each row of `simplices` is (start, stop, total), and repeats one equality."""

    lower: Array
    upper: Array
    inequalities: Rows
    equalities: Rows
    curves: tuple[NonlinearConstraint, ...]
    simplices: Array

    @property
    def size(self) -> int:
        return self.lower.size

    @cached_property
    def moves(self) -> bool:
        """Whether the set depends on the parameter."""
        linear = self.inequalities.E is not None or self.equalities.E is not None
        return linear or any(curve.moves for curve in self.curves)

    @cached_property
    def closed_form(self) -> bool:
        """Whether the set is a product of intervals and simplices, so that projection needs no QP."""
        if self.curves or self.inequalities.c.size or self.equalities.c.size != len(self.simplices):
            return False
        uses = np.zeros(self.size, int)
        for start, stop in self.simplices[:, :2].astype(int):
            uses[start:stop] += 1
        inside = uses > 0
        return bool(uses.max() <= 1 and not self.lower[inside].any() and np.isinf(self.upper[inside]).all())

    @cached_property
    def is_box(self) -> bool:
        """Whether bounds are the only constraints."""
        return self.closed_form and not len(self.simplices)

    @cached_property
    def bounded(self) -> tuple[np.ndarray, np.ndarray]:
        """The elements that have an upper bound, and those that have a lower one."""
        return np.flatnonzero(self.upper < np.inf), np.flatnonzero(self.lower > -np.inf)

    @cached_property
    def bound_rows(self) -> Rows:
        """The finite bounds as inequalities, upper ones first."""
        above, below = self.bounded
        identity = matrices.diagonal(np.ones(self.size), self.size > matrices.DENSE_LIMIT)
        A = matrices.stack([identity[above], -identity[below]])
        return Rows(A, np.concatenate([self.upper[above], -self.lower[below]]))

    @cached_property
    def linear(self) -> Rows:
        """The equalities, and below them the linear inequalities."""
        return _stacked([self.equalities, self.inequalities])

    @cached_property
    def single(self) -> tuple[np.ndarray, np.ndarray, Array]:
        """The rows of `linear` that are bounds in disguise, with the element and coefficient of each."""
        A = self.linear.A
        rows = np.flatnonzero((A != 0).sum(axis=1) == 1)
        columns = (A[rows] != 0) @ np.arange(self.size)
        return rows, columns, A[rows] @ np.ones(self.size)

    def fixed_part(self) -> "Region":
        """The set without those constraints that move with the parameter."""
        if not self.moves:
            return self

        def still(rows: Rows) -> Rows:
            kept = (
                np.arange(rows.c.size) if rows.E is None else np.flatnonzero(matrices.row_norms(rows.E) == 0)
            )
            return Rows(rows.A[kept], rows.c[kept])

        curves = tuple(curve for curve in self.curves if not curve.moves)
        return replace(
            self, inequalities=still(self.inequalities), equalities=still(self.equalities), curves=curves
        )

    def scaled(self, scales: Array) -> "Region":
        """The same set, for the unknowns ``x / scales``."""

        def curve(original: NonlinearConstraint) -> NonlinearConstraint:
            own = scales[original.start : original.stop]
            return original._replace(
                g=lambda x, p: original.g(own * x, p),
                jacobian=lambda x, p, count: scale_columns(original.jacobian(own * x, p, count), own),
                project=None,
            )

        return Region(
            self.lower / scales,
            self.upper / scales,
            self.inequalities._replace(A=scale_columns(self.inequalities.A, scales)),
            self.equalities._replace(A=scale_columns(self.equalities.A, scales)),
            tuple(map(curve, self.curves)),
            self.simplices[:0],
        )

    def placed(self, start: int, width: int) -> "Region":
        """The same constraints, on the elements from `start` on of a longer vector."""
        lower, upper = np.full(width, -np.inf), np.full(width, np.inf)
        lower[start : start + self.size], upper[start : start + self.size] = self.lower, self.upper
        return Region(
            lower,
            upper,
            self.inequalities._replace(A=matrices.embed(self.inequalities.A, start, width)),
            self.equalities._replace(A=matrices.embed(self.equalities.A, start, width)),
            tuple(
                curve._replace(start=curve.start + start, stop=curve.stop + start) for curve in self.curves
            ),
            self.simplices + np.array([start, start, 0]),
        )


def region(size: int, **parts: object) -> Region:
    """The whole space, cut down by the given fields of `Region`."""
    none = Rows(np.zeros((0, size)), np.zeros(0))
    whole = Region(np.full(size, -np.inf), np.full(size, np.inf), none, none, (), np.zeros((0, 3)))
    return replace(whole, **parts)  # type: ignore[arg-type]


def _stacked(parts: Sequence[Rows]) -> Rows:
    width = next((part.E.shape[1] for part in parts if part.E is not None), None)
    E = None
    if width is not None:
        E = matrices.stack([np.zeros((part.c.size, width)) if part.E is None else part.E for part in parts])
    return Rows(matrices.stack([part.A for part in parts]), np.concatenate([part.c for part in parts]), E)


def check_bounds(lower: Array, upper: Array, name: str) -> None:
    """Refuse bounds that leave nothing between them."""
    lower, upper = (np.atleast_1d(side) for side in np.broadcast_arrays(lower, upper))
    empty = np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf))
    if empty.size:
        i = empty[0]
        raise InfeasibleError(
            f"{name} is empty: element {i} must be at least {lower[i]:g} and at most {upper[i]:g}. "
            "Give a lower bound that does not exceed the upper one."
        )


def intersect(parts: Sequence[Region]) -> Region:
    """The points that lie in all of the parts."""
    lower = np.max([part.lower for part in parts], axis=0)
    upper = np.min([part.upper for part in parts], axis=0)
    check_bounds(lower, upper, "The intersection")
    return Region(
        lower,
        upper,
        _stacked([part.inequalities for part in parts]),
        _stacked([part.equalities for part in parts]),
        tuple(curve for part in parts for curve in part.curves),
        np.vstack([part.simplices for part in parts]),
    )
