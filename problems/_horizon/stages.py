"""Condensing: the costs and constraints of each stage, written in terms of the whole plan.

Each predicted quantity is affine in the plan x and the parameter p, and is stored as the matrix that
multiplies ``(x, p, 1)``. An array of such matrices has the stage as its first axis.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...numerics import matrices
from ...runtime import checks
from ...runtime.checks import Array
from ...runtime.errors import ArgumentError, LimitError
from .._geometry import Geometry
from .._sets import Set, agreed, checked_set, is_asymmetric
from .._standard_form import NonlinearConstraint, Region, Rows, check_bounds, region

_MOST_ENTRIES = 1e8

Label = tuple[Hashable, int, int]
"""What an element of the plan or a row belongs to, its stage, and its number within that stage."""


def weight(value: Any, name: str, size: int, *, definite: bool = True) -> Array:
    """A symmetric matrix from one, from its diagonal, or from a multiple of the identity."""
    W = checks.square(value, name, size)
    if is_asymmetric(W):
        raise ArgumentError(f"{name} must be symmetric. If it holds one triangle, fill in the other.")
    if definite and (least := matrices.least_eigenvalue(W)) < -1e-9 * matrices.largest(W):
        raise ArgumentError(f"{name} has the eigenvalue {least:.3g}; give a positive semidefinite weight.")
    return (W + W.T) / 2


def _sized_region(given: Set, name: str, size: int) -> Region:
    if given.size not in (None, size):
        raise ArgumentError(f"{name} has {given.size} elements; give a set of {size}.")
    return given._region(size)


def stage_region(value: Any, name: str, size: int) -> Region:
    """A user's fixed set for one stage of a quantity with `size` elements."""
    given = checked_set(value, name)
    if given._parametric:
        raise ArgumentError(f"{name} depends on a parameter. Give a fixed set; only those of MPC may move.")
    return _sized_region(given, name, size)


class StageSets:
    """A user's constraints on a quantity: one set, a list with a set for each stage, or a set of all stages.

    Attributes
    ----------
    each
        The region of each stage.
    joint
        The rest of a set of all stages, once its bounds have gone to `each`; or None.
    given
        The user's sets.
    """

    def __init__(self, value: Any, name: str, size: int, horizon: int) -> None:
        self.joint: Region | None = None
        if isinstance(value, list | tuple) and any(isinstance(part, Set) for part in value):
            if len(value) != horizon:
                raise ArgumentError(f"{name} lists {len(value)} sets; give one for each of {horizon} stages.")
            self.given = [checked_set(part, f"{name}[{k}]") for k, part in enumerate(value)]
            self.each = [_sized_region(part, f"{name}[{k}]", size) for k, part in enumerate(self.given)]
            return
        self.given = [given := checked_set(value, name)]
        if given.size in (None, size):
            self.each = [given._region(size)] * horizon
        elif given.size == size * horizon:
            whole = given._region(given.size)
            sides = zip(whole.lower.reshape(horizon, size), whole.upper.reshape(horizon, size), strict=True)
            self.each = [region(size, lower=lower, upper=upper) for lower, upper in sides]
            self.joint = None if whole.is_box else _without_bounds(whole)
        else:
            stacked = f", or of {size * horizon} for all stages end to end" * (horizon > 1)
            raise ArgumentError(f"{name} has {given.size} elements; give a set of {size}{stacked}.")


def _without_bounds(of: Region) -> Region:
    free = region(of.size)
    return replace(of, lower=free.lower, upper=free.upper)


def signal_size(owner: str, constraints: Sequence[StageSets]) -> int:
    """The length of the signal p with which the sets move; 0 if none moves."""
    moving = [part for sets in constraints for part in sets.given if part._parametric]
    size = agreed(
        (part._parameter_size for part in moving), f"{owner}: the sets' parameters differ in length"
    )
    if moving and not size:
        raise ArgumentError(
            f"{owner}: a set depends on a parameter p of unknown length. To state it, join the set with "
            "Polyhedron(G, [np.inf], E_g=E), where G and E are one row of zeros as long as x and p."
        )
    return size or 0


class _PickedParameter(NamedTuple):
    """A curved constraint whose own parameter is ``selector @ p``."""

    curve: NonlinearConstraint
    selector: Array

    def g(self, x: Array, p: Any) -> Array:
        return self.curve.g(x, self.selector @ p)

    def jacobian(self, x: Array, p: Any, count: int) -> Any:
        return self.curve.jacobian(x, self.selector @ p, count)


def in_whole_parameter(of: Region, selector: Array) -> Region:
    """The same set as a function of the whole parameter, of which `selector` picks the set's own."""

    def rows(given: Rows) -> Rows:
        return given if given.E is None else given._replace(E=matrices.dense(given.E) @ selector)

    def curve(given: NonlinearConstraint) -> NonlinearConstraint:
        picked = _PickedParameter(given, selector)
        return given._replace(g=picked.g, jacobian=picked.jacobian) if given.moves else given

    curves = tuple(map(curve, of.curves))
    return replace(of, inequalities=rows(of.inequalities), equalities=rows(of.equalities), curves=curves)


def check_size(owner: str, horizon: int, rows: int, columns: int) -> None:
    """Refuse dense matrices that would exhaust the memory, with these `rows` and `columns` for each stage."""
    if horizon**2 * rows * columns > _MOST_ENTRIES:
        raise LimitError(
            f"{owner}: horizon={horizon} needs dense matrices of more than {_MOST_ENTRIES:g} numbers. "
            "Shorten it, or write a sparse QP and give RecedingHorizon its first_input and shift."
        )


def predict(A: Array, start: Array, forcing: Array) -> Array | None:
    """The states of ``z+ = Az + forcing`` at stages 0 to N; None if they outgrow double precision."""
    states = np.concatenate([start[None], forcing])
    with np.errstate(all="ignore"):
        for k in range(len(forcing)):
            states[k + 1] += A @ states[k]
    # The cost squares them, so a growth of 1e7 leaves two digits.
    return states if matrices.largest(states) < 1e7 * max(1.0, matrices.largest(states[:2])) else None


def gram(quantities: Array, W: Array) -> Array:
    """The matrix of the sum over the stages of ``|quantity|²_W``."""
    width = quantities.shape[-1]
    return quantities.reshape(-1, width).T @ (W @ quantities).reshape(-1, width)


def gram_root(quantities: Array, W: Array) -> Array:
    """L such that ``L'L`` is the `gram` matrix."""
    # With a unit diagonal, the small weights keep their digits beside the large ones.
    scales = np.sqrt(np.maximum(W.diagonal(), 0.0))
    divisors = np.where(scales > 0, scales, 1.0)
    values, axes = np.linalg.eigh(W / np.outer(divisors, divisors))
    kept = values > 1e-15 * len(W)
    return (((axes[:, kept] * np.sqrt(values[kept])).T * scales) @ quantities).reshape(
        -1, quantities.shape[-1]
    )


def squares(values: Array, W: Array) -> float:
    """The sum of ``|value|²_W`` over the rows of `values`."""
    return float(((values @ W) * values).sum())


def worst_violation(of: Region, points: Array, parameters: Array | None = None) -> float:
    """The largest violation of a set by the rows of `points`. A set that moves needs their `parameters`."""
    geometry, worst = Geometry(of), 0.0
    for k, point in enumerate(points):
        geometry.move(None if parameters is None else parameters[k])
        worst = max(geometry.violation(point), worst)
    return worst


def successors(labels: Sequence[Label]) -> np.ndarray:
    """For each label, the position of the same element one stage later. The last stage maps to itself."""
    position = {label: i for i, label in enumerate(labels)}
    return np.array([position.get((kind, k + 1, j), i) for i, (kind, k, j) in enumerate(labels)], int)


@dataclass(frozen=True)
class _StageConstraint:
    """A curved constraint on ``Tx + Ep + offset``, less the slacks ``Sx``."""

    curve: NonlinearConstraint
    T: Array
    E: Array
    offset: Array
    S: Array

    def g(self, x: Array, p: Array | None) -> Array:
        return self.curve.g(self._point(x, p), p) - self.S @ x

    def jacobian(self, x: Array, p: Array | None, count: int) -> Array:
        return self.curve.jacobian(self._point(x, p), p, count) @ self.T - self.S

    def _point(self, x: Array, p: Array | None) -> Array:
        return self.T @ x + (self.offset if p is None else self.E @ p + self.offset)


class PlanSet(Set):
    """The constraints of all stages."""

    def __init__(self, whole: Region, parameters: int) -> None:
        self._whole, self.size, self._curved = whole, whole.size, bool(whole.curves)
        self._parametric, self._parameter_size = whole.moves, parameters if whole.moves else None

    def _region(self, size: int) -> Region:
        return self._whole

    def __repr__(self) -> str:
        return f"<the constraints on a plan of {self.size} numbers>"


class _StageRows(NamedTuple):
    """The rows of one stage: ``T (x, p, 1) <= 0``, or the curve of ``T (x, p, 1)``."""

    T: Array
    labels: list[Label]
    soft: bool = False
    curve: NonlinearConstraint | None = None


class Stages:
    """Collects the constraints on a plan whose elements have these `labels`. Slacks follow them."""

    def __init__(self, labels: list[Label], parameters: int) -> None:
        self.labels, self.parameters = labels, parameters
        self._lower, self._upper = np.full(len(labels), -np.inf), np.full(len(labels), np.inf)
        self._rows: list[_StageRows] = []
        self._equalities: list[_StageRows] = []
        self._curves: list[_StageRows] = []

    def bound(self, kind: Hashable, stage: int, of: Region, elements: Array) -> None:
        """`constrain` for elements of the plan itself, whose bounds stay bounds."""
        at = elements.argmax(axis=-1)
        self._lower[at] = np.maximum(self._lower[at], of.lower)
        self._upper[at] = np.minimum(self._upper[at], of.upper)
        check_bounds(self._lower[at], self._upper[at], f"The {kind} set of a move held to stage {stage}")
        if not of.is_box:
            self.constrain(kind, stage, _without_bounds(of), elements)

    def constrain(
        self, kind: Hashable, stage: int, of: Region, quantity: Array, soft: bool = False, past: bool = False
    ) -> None:
        """Keep a quantity in a set. If it is `past`, skip the rows that the plan can no longer change."""
        if of.is_box and not any(elements.size for elements in of.bounded):
            return
        n = len(self.labels)

        def over_plan(rows: Rows) -> Array:
            finite = rows.c < np.inf
            T = matrices.dense(rows.A)[finite] @ quantity
            T[:, -1] -= rows.c[finite]
            if rows.E is not None:
                T[:, n:-1] -= rows.E[finite]
            return T

        def add(groups: list[_StageRows], *parts: Array) -> None:
            T = np.vstack(parts)
            kept = np.flatnonzero(T[:, :n].any(axis=1) | (not past))
            groups.append(_StageRows(T[kept], [(kind, stage, j) for j in kept.tolist()], soft))

        equal = over_plan(of.equalities)
        add(self._rows, over_plan(of.bound_rows), over_plan(of.inequalities), *[equal, -equal] * soft)
        if not soft:
            add(self._equalities, equal)
        for i, curve in enumerate(of.curves):
            T = quantity[curve.start : curve.stop]
            if not past or T[:, :n].any():
                with np.errstate(all="ignore"):
                    count = curve.g(np.ones(len(T)), np.ones(self.parameters) if curve.moves else None).size
                self._curves.append(_StageRows(T, [((kind, i), stage, j) for j in range(count)], soft, curve))

    @property
    def slacks(self) -> list[Label]:
        """The labels of the soft rows."""
        return [label for group in self._rows + self._curves if group.soft for label in group.labels]

    def assemble(self, slack_unit: float) -> tuple[PlanSet, list[Label], list[Label]]:
        """The set, and the labels of the plan and the multipliers. Slacks are in units of `slack_unit`."""
        n, slacks = len(self.labels), self.slacks
        size, column = n + len(slacks), {label: n + i for i, label in enumerate(slacks)}

        def split(group: _StageRows) -> tuple[Array, Array, Array, Array]:
            T, S = np.zeros((len(group.T), size)), np.zeros((len(group.labels), size))
            T[:, :n] = group.T[:, :n]
            for row, label in enumerate(group.labels if group.soft else ()):
                S[row, column[label]] = slack_unit
            return T, group.T[:, n:-1], group.T[:, -1], S

        def stacked(groups: list[_StageRows]) -> Rows:
            if not any(group.labels for group in groups):
                return Rows(np.zeros((0, size)), np.zeros(0))
            T, E, offset, S = (np.concatenate(parts) for parts in zip(*map(split, groups), strict=True))
            return Rows(T - S, -offset, -E if E.any() else None)

        curves = [_StageConstraint(group.curve, *split(group)) for group in self._curves if group.curve]
        whole = region(
            size,
            lower=np.concatenate([self._lower, np.zeros(size - n)]),
            upper=np.concatenate([self._upper, np.full(size - n, np.inf)]),
            inequalities=stacked(self._rows),
            equalities=stacked(self._equalities),
            curves=tuple(
                NonlinearConstraint(c.g, c.jacobian, 0, size, c.curve.moves or bool(c.E.any()))
                for c in curves
            ),
        )
        plan = self.labels + slacks
        rows: list[Label] = [
            ((side, plan[i][0]), plan[i][1], plan[i][2])
            for side, elements in enumerate(whole.bounded)
            for i in elements.tolist()
        ]
        rows += [label for group in self._rows + self._curves for label in group.labels]
        rows += [(("=", kind), k, j) for group in self._equalities for kind, k, j in group.labels]
        return PlanSet(whole, self.parameters), plan, rows
