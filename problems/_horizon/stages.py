"""Condensing: the costs and constraints of each stage, written in terms of the whole plan.

Each predicted quantity is linear in the plan x and the parameter p, and is stored as the matrix that
multiplies ``(x, p)``. An array of such matrices has the stage as its first axis.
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
from .._sets import Set, checked_set, is_asymmetric
from .._standard_form import NonlinearConstraint, Region, Rows, region
from .._vi import VI, Affine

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


def stage_region(value: Any, name: str, size: int) -> Region:
    """A user's set for one stage of a quantity with `size` elements."""
    given = checked_set(value, name)
    if given.size not in (None, size):
        raise ArgumentError(f"{name} has {given.size} elements; give a set of {size}.")
    if given._parametric:
        raise ArgumentError(f"{name} depends on a parameter. Give a fixed set, or write the problem as a VI.")
    return given._region(size)


def check_size(owner: str, horizon: int, rows: int, columns: int) -> None:
    """Refuse dense matrices that would exhaust the memory, with these `rows` and `columns` for each stage."""
    if horizon**2 * rows * columns > _MOST_ENTRIES:
        raise LimitError(
            f"{owner}: horizon={horizon} needs dense matrices of more than {_MOST_ENTRIES:g} numbers. "
            "Shorten it, or write a sparse QP and give RecedingHorizon its first_input and shift."
        )


def predict(owner: str, A: Array, B: Array, start: Array, inputs: Array) -> Array:
    """The states at stages 0 to N, from the state at stage 0 and the inputs at stages 0 to N - 1."""
    states = np.concatenate([start[None], B @ inputs])
    with np.errstate(all="ignore"):
        for k in range(len(inputs)):
            states[k + 1] += A @ states[k]
    if not matrices.largest(states) < 1e7 * max(1.0, matrices.largest(states[:2])):
        raise ArgumentError(
            f"{owner}: the plant grows so fast over {len(inputs)} stages that rounding would swamp the cost. "
            "Shorten the horizon, or stabilise the plant with an inner loop."
        )
    return states


def gram(quantities: Array, W: Array) -> Array:
    """The matrix of the sum over the stages of ``|quantity|²_W``."""
    width = quantities.shape[-1]
    return quantities.reshape(-1, width).T @ (W @ quantities).reshape(-1, width)


def squares(values: Array, W: Array) -> float:
    """The sum of ``|value|²_W`` over the rows of `values`."""
    return float(((values @ W) * values).sum())


def worst_violation(of: Region, points: Array) -> float:
    """The largest violation of a fixed set by the rows of `points`."""
    return max(map(Geometry.fixed(of).violation, points), default=0.0)


def successors(labels: Sequence[Label]) -> np.ndarray:
    """For each label, the position of the same element one stage later. The last stage maps to itself."""
    position = {label: i for i, label in enumerate(labels)}
    return np.array([position.get((kind, k + 1, j), i) for i, (kind, k, j) in enumerate(labels)], int)


@dataclass(frozen=True)
class _StageConstraint:
    """A curved constraint on ``Tx + Ep``, less the slacks ``Sx``."""

    curve: NonlinearConstraint
    T: Array
    E: Array
    S: Array

    def g(self, x: Array, p: Array | None) -> Array:
        return self.curve.g(self._point(x, p), None) - self.S @ x

    def jacobian(self, x: Array, p: Array | None, count: int) -> Array:
        return self.curve.jacobian(self._point(x, p), None, count) @ self.T - self.S

    def _point(self, x: Array, p: Array | None) -> Array:
        return self.T @ x if p is None else self.T @ x + self.E @ p


class _Assembled(Set):
    """The constraints of all stages."""

    def __init__(self, whole: Region, parameters: int) -> None:
        self._whole, self.size, self._curved = whole, whole.size, bool(whole.curves)
        self._parametric, self._parameter_size = whole.moves, parameters if whole.moves else None

    def _region(self, size: int) -> Region:
        return self._whole

    def __repr__(self) -> str:
        return f"<the constraints on a plan of {self.size} numbers>"


class _StageRows(NamedTuple):
    """The rows of one stage: ``T (x, p) <= c``, or the curve of ``T (x, p)``."""

    T: Array
    c: Array
    labels: list[Label]
    soft: bool = False
    curve: NonlinearConstraint | None = None


class Stages:
    """Collects the constraints on a plan whose inputs have these `labels`. Slacks follow the inputs."""

    def __init__(self, labels: list[Label], parameters: int) -> None:
        self.labels, self.parameters = labels, parameters
        self._lower, self._upper = np.full(len(labels), -np.inf), np.full(len(labels), np.inf)
        self._rows: list[_StageRows] = []
        self._equalities: list[_StageRows] = []
        self._curves: list[_StageRows] = []

    def bound(self, kind: Hashable, of: Region, inputs: Array) -> None:
        """`constrain` for the inputs themselves, whose bounds stay bounds."""
        elements = inputs.argmax(axis=-1)
        self._lower[elements] = np.maximum(self._lower[elements], of.lower)
        self._upper[elements] = np.minimum(self._upper[elements], of.upper)
        if not of.is_box:
            free = region(of.size)
            self.constrain(kind, replace(of, lower=free.lower, upper=free.upper), inputs)

    def constrain(
        self, kind: Hashable, of: Region, quantities: Array, *, soft: bool = False, measured: bool = False
    ) -> None:
        """Keep a quantity in a set at each stage. If `measured`, skip stage 0's rows that no input moves."""
        equal = of.equalities
        parts = [of.bound_rows, of.inequalities] + [equal, Rows(-equal.A, -equal.c)] * soft
        G, c = (
            np.vstack([matrices.dense(rows.A) for rows in parts]),
            np.concatenate([rows.c for rows in parts]),
        )
        linear = [(self._rows, G[c < np.inf], c[c < np.inf])]
        linear += [] if soft else [(self._equalities, matrices.dense(equal.A), equal.c)]
        with np.errstate(all="ignore"):
            counts = [curve.g(np.ones(curve.stop - curve.start), None).size for curve in of.curves]
        for k, quantity in enumerate(quantities if c.size or equal.c.size or of.curves else ()):
            past = measured and k == 0
            for groups, A, right in linear:
                T = A @ quantity
                kept = np.flatnonzero(T[:, : len(self.labels)].any(axis=1) | (not past))
                groups.append(_StageRows(T[kept], right[kept], [(kind, k, j) for j in kept.tolist()], soft))
            for i, (curve, count) in enumerate(zip(of.curves, counts, strict=True)):
                T = quantity[curve.start : curve.stop]
                if not past or T[:, : len(self.labels)].any():
                    labels: list[Label] = [((kind, i), k, j) for j in range(count)]
                    self._curves.append(_StageRows(T, np.zeros(count), labels, soft, curve))

    @property
    def slacks(self) -> list[Label]:
        """The labels of the soft rows."""
        return [label for group in self._rows + self._curves if group.soft for label in group.labels]

    def assemble(self, slack_unit: float) -> tuple[Region, list[Label], list[Label]]:
        """The set, and the labels of the plan and the multipliers. Slacks are in units of `slack_unit`."""
        n, slacks = len(self.labels), self.slacks
        size, column = n + len(slacks), {label: n + i for i, label in enumerate(slacks)}

        def split(group: _StageRows) -> tuple[Array, Array, Array]:
            T, S = np.zeros((len(group.T), size)), np.zeros((group.c.size, size))
            T[:, :n] = group.T[:, :n]
            for row, label in enumerate(group.labels if group.soft else ()):
                S[row, column[label]] = slack_unit
            return T, group.T[:, n:], S

        def stacked(groups: list[_StageRows]) -> Rows:
            if not any(group.c.size for group in groups):
                return Rows(np.zeros((0, size)), np.zeros(0))
            T, E, S = (np.vstack(parts) for parts in zip(*map(split, groups), strict=True))
            return Rows(T - S, np.concatenate([group.c for group in groups]), -E if E.any() else None)

        curves = [_StageConstraint(group.curve, *split(group)) for group in self._curves if group.curve]
        whole = region(
            size,
            lower=np.concatenate([self._lower, np.zeros(size - n)]),
            upper=np.concatenate([self._upper, np.full(size - n, np.inf)]),
            inequalities=stacked(self._rows),
            equalities=stacked(self._equalities),
            curves=tuple(
                NonlinearConstraint(curve.g, curve.jacobian, 0, size, bool(curve.E.any())) for curve in curves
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
        return whole, plan, rows


class HorizonProblem(VI):
    """A problem whose unknown is a plan, and which knows how `RecedingHorizon` is to use it.

    The parameter is the signals of ``_ports`` end to end, and then the previous input if it `_recalls` one.
    """

    _ports: dict[str, int]
    _input_region: Region
    _recalls = False
    _period: float | None = None

    def _pose(self, operator: Array, stages: Stages, first: Array, soft: float | None = None) -> None:
        """Become the VI whose F for the inputs is `operator`, and whose slacks s cost ``soft * (s + s²)``."""
        # In these units the slacks have a curvature of 1, so that a heavy penalty makes no flow stiff.
        root = np.sqrt(soft or 1.0)
        whole, plan, rows = stages.assemble(1 / root)
        n = len(operator)
        M, q, E = np.eye(whole.size), np.full(whole.size, root / 2), np.zeros((whole.size, stages.parameters))
        M[:n, :n], q[:n], E[:n] = operator[:, :n], 0.0, operator[:, n:]
        VI.__init__(self, Affine(M, q, E), _Assembled(whole, stages.parameters))
        self._first, self._shift, self._multiplier_shift = (
            first.argmax(axis=-1),
            successors(plan),
            successors(rows),
        )

    def _closed_loop_cost(self, parameters: Array, inputs: Array) -> float:
        """The sum of the stage cost over a run, from the parameter and the input at each tick."""
        raise NotImplementedError

    def _state_violation(self, parameters: Array, inputs: Array) -> float:
        """The worst violation of the constraints on states and outputs in such a run."""
        raise NotImplementedError
