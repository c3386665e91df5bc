"""The constraints of a nonlinear horizon problem, as rows that are evaluated for all stages at once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...numerics import matrices
from ...numerics.autodiff.functions import Differentiable
from ...numerics.nlp.program import sizes_and_tolerances
from ...runtime.checks import Array
from .._standard_form import NonlinearConstraint, Region, Rows


@dataclass(frozen=True)
class _LinearRows:
    """``A q - c - E p`` for a stage's quantity q."""

    A: Array
    c: Array
    E: Array | None

    @property
    def sizes(self) -> Array:
        return self.c

    def values(self, q: Array, p: Array) -> Array:
        return q @ self.A.T - (self.c if self.E is None else self.c + self.E @ p)

    def jacobian(self, q: Array, p: Array, sensitivities: Array) -> Array:
        return self.A @ sensitivities


class _Curved:
    """``g(q[start:stop], p)``. `signals` is the length of p."""

    def __init__(self, curve: NonlinearConstraint, name: str, signals: int) -> None:
        self._curve, self._part = curve, slice(curve.start, curve.stop)
        n = curve.stop - curve.start
        sizes = [n, signals] if curve.moves else [n]
        self.function = Differentiable.of(name, lambda q, p=None: curve.g(q, p), sizes, n)
        with np.errstate(all="ignore"):
            self.sizes = self.function.value(np.zeros(sum(sizes)))

    def _points(self, q: Array, p: Array) -> Array:
        return (
            np.hstack([q[:, self._part], np.tile(p, (len(q), 1))]) if self._curve.moves else q[:, self._part]
        )

    def values(self, q: Array, p: Array) -> Array:
        return self.function.values(self._points(q, p))

    def jacobian(self, q: Array, p: Array, sensitivities: Array) -> Array:
        if self.function.traced:
            local = self.function.jacobians(self._points(q, p))
        else:  # the set's own Jacobian, which the user may have given
            count = self.function.width
            local = np.array([matrices.dense(self._curve.jacobian(x, p, count)) for x in q[:, self._part]])
        return local @ sensitivities[:, self._part]


@dataclass(frozen=True)
class Group:
    """The same rows at each of some `stages`, on the quantity "input", "rate", "state" or "terminal".

    With None for the stages, the rows are on all stages end to end.
    """

    quantity: str
    stages: range | None
    rows: _LinearRows | _Curved
    equal: bool = False
    soft: bool = False

    def of(self, quantities: Mapping[str, Array]) -> Array:
        """This group's part of what is given for each quantity and stage."""
        given = quantities[self.quantity]
        if self.stages is None:
            return given.reshape(1, -1, *given.shape[2:])
        return given[self.stages.start : self.stages.stop]

    def ends_plan(self, horizon: int) -> bool:
        """Whether it has rows on the last stage alone."""
        return self.quantity == "terminal" or horizon - 1 in (self.stages or ())


def groups_of(
    quantity: str, of: Region, stages: range | None, signals: int, *, soft: bool = False
) -> list[Group]:
    """The rows of a set. Bounds on the input are left out, since they stay bounds."""

    def linear(parts: Sequence[Rows], equal: bool) -> Group:
        A = np.vstack([matrices.dense(rows.A) for rows in parts])
        c = np.concatenate([rows.c for rows in parts])
        E = np.vstack([np.zeros((r.c.size, signals)) if r.E is None else matrices.dense(r.E) for r in parts])
        kept = c < np.inf
        return Group(
            quantity, stages, _LinearRows(A[kept], c[kept], E[kept] if E.any() else None), equal, soft
        )

    same, bounds = of.equalities, [] if quantity == "input" else [of.bound_rows]
    both_sides = [same, Rows(-same.A, -same.c, None if same.E is None else -same.E)] if soft else []
    found = [linear([*bounds, of.inequalities, *both_sides], False)] + [linear([same], True)] * (not soft)
    name = f"NonlinearMPC: {quantity}_set"
    found += [Group(quantity, stages, _Curved(curve, name, signals), soft=soft) for curve in of.curves]
    return [group for group in found if group.rows.sizes.size]


class StageConstraints:
    """All rows of a plan, in the order of `Solution`: linear inequalities, curved ones, equalities."""

    def __init__(self, groups: Sequence[Group], horizon: int) -> None:
        self.groups = sorted(groups, key=lambda group: (group.equal, isinstance(group.rows, _Curved)))
        sizes = [np.tile(group.rows.sizes, len(group.stages or [0])) for group in self.groups]
        counts = [part.size for part in sizes]
        self.sizes, self.tolerance = sizes_and_tolerances(np.concatenate([np.zeros(0), *sizes]))
        self.equal = np.repeat(np.array([group.equal for group in self.groups], bool), counts)
        self.soft = np.flatnonzero(np.repeat([group.soft for group in self.groups], counts))
        self._last = [group for group in self.groups if group.ends_plan(horizon)]
        self.at_last_stage = np.zeros(self.equal.size, bool)
        for group, end in zip(self.groups, np.cumsum(counts), strict=True):
            self.at_last_stage[end - group.rows.sizes.size : end] = group.ends_plan(horizon)
        self.quantities = {group.quantity for group in self.groups}

    def functions(self) -> dict[str, Differentiable]:
        """The curved sets' functions, by the name of the argument."""
        found: dict[str, Differentiable] = {}
        for group in self.groups:
            name = f"{group.quantity}_set"
            # One function that was not traced speaks for its whole set.
            if isinstance(group.rows, _Curved) and (name not in found or found[name].traced):
                found[name] = group.rows.function
        return found

    def last_stage(self) -> "StageConstraints":
        """The rows that an input at the last stage must meet, as those of a plan of one stage."""
        return StageConstraints([replace(group, stages=range(1), soft=False) for group in self._last], 1)

    def values(self, quantities: Mapping[str, Array], p: Array) -> Array:
        """The rows, from each quantity at each stage."""
        parts = [group.rows.values(group.of(quantities), p).ravel() for group in self.groups]
        return np.concatenate(parts) if parts else np.zeros(0)

    def jacobian(
        self, quantities: Mapping[str, Array], p: Array, sensitivities: Mapping[str, Array], size: int
    ) -> Array:
        """The Jacobian of the rows in the `size` inputs of the plan, from that of each quantity."""
        parts = [
            group.rows.jacobian(group.of(quantities), p, group.of(sensitivities)).reshape(-1, size)
            for group in self.groups
        ]
        return np.concatenate(parts) if parts else np.zeros((0, size))
