"""A set during one run: its constraint values, and projections onto it and onto its tangent sets."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..numerics import matrices
from ..numerics.matrices import Matrix
from ..numerics.qp import simplex
from ..numerics.qp.dense import Projection
from ..numerics.qp.scaling import constraint_scales, has_mixed_units
from ..numerics.qp.sparse import AdaptiveProjection, OSQPProjection, SparseProjection
from ..runtime.checks import Array
from ..runtime.errors import InfeasibleError, NoPlanError, SolverError
from ._cutting_planes import Cuts
from ._kkt import solve_kkt
from ._metric import MetricProjection
from ._standard_form import Region

_PROJECTIONS = {"daqp": Projection, "osqp": OSQPProjection, "piqp": SparseProjection}
BACK_ENDS = ("auto", *_PROJECTIONS)

# A fifth of the promised 1e-12, so that users' own rounding cannot take a point past the promise.
_ROUNDING = 2e-13

# Passes of `restore`: before it keeps cuts, and in all for a polyhedron and for a curved set.
_PLAIN_PASSES, _MOST_PASSES, _MOST_CURVED_PASSES = 30, 100, 600


class Envelope(NamedTuple):
    """The set with its sides moved: bounds, and the level that each row may reach or, if an equality, has."""

    lower: Array
    upper: Array
    levels: Array | float


class Geometry:
    """A set at the present parameter, with warm QP models. It belongs to one run.

    Its *rows* are the constraints other than bounds: equalities, linear inequalities, curved ones. Users see
    g instead: finite upper bounds, finite lower bounds, linear inequalities, curved ones.
    """

    def __init__(self, region: Region, qp: str = "auto", metric: Array | None = None) -> None:
        self.region, self.metric = region, metric
        self.size = region.size
        self.equalities = region.equalities.c.size
        self.p: Array | None = None
        large = self.size > matrices.DENSE_LIMIT
        thin = matrices.is_sparse(region.linear.A) or 20 * region.linear.c.size < self.size
        automatic = AdaptiveProjection if large and thin else Projection
        self._kind = _PROJECTIONS.get(qp, automatic)
        self._qp = qp
        self._projections: dict[str, Projection | MetricProjection] = {}
        self._placed: set[str] = set()
        self._counts: list[int] = []
        self._ready = False

    @classmethod
    def fixed(cls, region: Region, qp: str = "auto") -> "Geometry":
        """Of a set that has no parameter, ready for use."""
        geometry = cls(region, qp)
        geometry.move(None)
        return geometry

    def scaled(self, scales: Array) -> "Geometry":
        """The set at the present parameter, for the unknowns ``x / scales``."""
        geometry = Geometry(self.region.scaled(scales), self._qp)
        geometry.move(self.p)
        return geometry

    def refuse_if_empty(self, x: Array) -> None:
        """Raise `InfeasibleError` if a search from `x` proves the set empty, and nothing if it just fails."""
        geometry, region = self, self.region
        if has_mixed_units(region.linear.A):
            # Any point will do, and one is found much sooner in units that suit the unknowns.
            scales = constraint_scales(region.linear.A, *self.bounds(region.lower, region.upper, self.right))
            geometry, x = self.scaled(scales), x / scales
        try:
            geometry.restore(x.copy())
        except InfeasibleError:
            raise
        except SolverError:
            return

    def move(self, p: Array | None) -> None:
        """Set the parameter. Call this before anything else."""
        self.p = p
        if self._ready and not self.region.moves:
            return
        self._ready = True
        self._placed.clear()
        region = self.region
        self.right = region.linear.right(p)
        self.lower, self.upper = region.lower, region.upper
        rows, columns, coefficients = region.single
        if rows.size:
            # A row with one entry is a bound, so treat it as one: bounds hold exactly, not just to rounding.
            bounds, fixed = self.right[rows] / coefficients, rows < self.equalities
            lower, upper = self.lower.copy(), self.upper.copy()
            np.maximum.at(lower, columns[fixed | (coefficients < 0)], bounds[fixed | (coefficients < 0)])
            np.minimum.at(upper, columns[fixed | (coefficients > 0)], bounds[fixed | (coefficients > 0)])
            self.lower = np.where(lower <= upper, lower, self.lower)
            self.upper = np.where(lower <= upper, upper, self.upper)

    def rows(self, x: Array) -> Array:
        """The value of each row, which inside the set is 0 for an equality and at most 0 otherwise."""
        linear = self.region.linear.A.dot(x) - self.right
        if not self.region.curves:
            return linear
        curved = [curve.g(x[curve.start : curve.stop], self.p) for curve in self.region.curves]
        self._counts = [part.size for part in curved]
        return np.concatenate([linear, *curved])

    def normals(self, x: Array) -> Matrix:
        """The Jacobian of `rows`, which must have been called before."""
        if not self.region.curves:
            return self.region.linear.A
        curved = (
            matrices.embed(curve.jacobian(x[curve.start : curve.stop], self.p, count), curve.start, self.size)
            for curve, count in zip(self.region.curves, self._counts, strict=True)
        )
        return matrices.stack([self.region.linear.A, *curved])

    def constraints(self, x: Array) -> tuple[Array, Array]:
        """g(x) and h(x)."""
        rows, bounds = self.rows(x), self.region.bound_rows
        return np.concatenate([bounds.A @ x - bounds.c, rows[self.equalities :]]), rows[: self.equalities]

    def jacobian(self, x: Array) -> Matrix:
        """The Jacobian of g above that of h. `constraints` must have been called before."""
        return self._jacobian(x) if self.region.curves else self._constant_jacobian

    def _jacobian(self, x: Array) -> Matrix:
        normals, k = self.normals(x), self.equalities
        return matrices.stack([self.region.bound_rows.A, normals[k:], normals[:k]])

    @cached_property
    def _constant_jacobian(self) -> Matrix:
        return self._jacobian(np.zeros(self.size))

    @cached_property
    def _constant_norms(self) -> Array:
        return matrices.row_norms(self._constant_jacobian)

    def clearances(self, x: Array) -> Array:
        """For each element of g, about how far inside its face x is, relative to the size of x."""
        g = self.constraints(x)[0]
        norms = (matrices.row_norms(self.jacobian(x)) if self.region.curves else self._constant_norms)[
            : g.size
        ]
        # A row with no gradient has no face here.
        return np.where(norms > 0, np.minimum(-g / (norms * (1e-3 + matrices.largest(x))), 1e6), 1e6)

    def violation(self, x: Array) -> float:
        """The largest of 0, g(x) and |h(x)|."""
        bounds = np.concatenate([x - self.region.upper, self.region.lower - x, self._excess(self.rows(x))])
        return float(bounds.max(initial=0.0))

    def _excess(self, rows: Array) -> Array:
        excess = rows.copy()
        if self.equalities:
            np.abs(rows[: self.equalities], excess[: self.equalities])
        return excess

    def split(self, duals: Array) -> tuple[Array, Array]:
        """u and v, from signed multipliers of the bounds and then the rows."""
        (above, below), n, k = self.region.bounded, self.size, self.equalities
        return np.maximum(np.concatenate([duals[above], -duals[below], duals[n + k :]]), 0.0), duals[
            n : n + k
        ]

    def _projection(self, purpose: str, normals: Matrix) -> Projection | MetricProjection:
        """The QP model for one purpose, so that each keeps an active set of its own."""
        if purpose not in self._projections:
            weighted = purpose == "field" and self.metric is not None
            self._projections[purpose] = (
                MetricProjection(self._kind, normals, self.metric) if weighted else self._kind(normals)
            )
        elif self.region.curves:
            self._projections[purpose].set_rows(normals)
        return self._projections[purpose]

    def bounds(self, lower: Array, upper: Array, right: Array) -> tuple[Array, Array]:
        """The lower and upper sides of the bounds and then the rows, given the rows' `right` sides."""
        k = self.equalities
        return np.concatenate([lower, right[:k], np.full(right.size - k, -np.inf)]), np.concatenate(
            [upper, right]
        )

    def _empty(self) -> SolverError:
        if not all(curve.convex for curve in self.region.curves):
            return NoPlanError(
                "No plan was found: the linearised constraints conflict here, which does not show that there "
                "is none. Try another x0, or use SQP, SafeFlow or Exact, which search further."
            )
        where = f" at p = {np.array2string(self.p, precision=6, threshold=12)}" if self.region.moves else ""  # type: ignore[arg-type]
        doubt = ", or g is not convex and its linearisation at this point has no solution" * bool(
            self.region.curves
        )
        return InfeasibleError(
            f"The set is empty{where}: its constraints contradict each other{doubt}. Loosen or remove one."
        )

    def onto_polyhedron(self, z: Array, purpose: str) -> Array:
        """The nearest point of a set that has no curved rows."""
        if purpose not in self._placed:
            projection = self._projection(purpose, self.region.linear.A)
            projection.set_bounds(*self.bounds(self.region.lower, self.region.upper, self.right))
            self._placed.add(purpose)
        try:
            return self._projections[purpose](z)
        except InfeasibleError:
            raise self._empty() from None

    def tangent(
        self, x: Array, F: Array, alpha: float, purpose: str = "field", held: np.ndarray | None = None
    ) -> Array:
        """The velocity nearest to -F with ``Jg ξ <= -alpha g`` and ``Hξ = -alpha h``: the safe flow's field.

        With `held`, a mask over g, only those inequalities count. The metric applies to the purpose "field".
        """
        region = self.region
        weighted = purpose == "field" and self.metric is not None
        if held is None and not weighted and region.closed_form and not region.is_box and purpose != "duals":
            return alpha * (self.project(x - F / alpha) - x)
        if held is None and not weighted and self.right.size and not region.curves:
            self._gain = alpha
            return alpha * (self.onto_polyhedron(x - F / alpha, purpose) - x)
        lower, upper, right = alpha * (region.lower - x), alpha * (region.upper - x), -alpha * self.rows(x)
        if held is not None:
            above, below = region.bounded
            upper[above[~held[: above.size]]] = np.inf
            lower[below[~held[above.size : above.size + below.size]]] = -np.inf
            right[self.equalities :][~held[above.size + below.size :]] = np.inf
        normals = self.normals(x)
        if region.curves and not math.isfinite(matrices.largest(normals) + right.min(initial=0.0)):
            return np.full(self.size, np.nan)
        projection = self._projection(purpose, normals)
        projection.set_bounds(*self.bounds(lower, upper, right))
        self._placed.discard(purpose)
        self._gain = 1.0
        try:
            return projection(-F, 1e-2 * alpha * math.sqrt(x.dot(x)))
        except InfeasibleError:
            raise self._empty() from None

    def multipliers(
        self, x: Array, F: Array, alpha: float = 1.0, held: np.ndarray | None = None
    ) -> tuple[Array, Array]:
        """The multipliers u and v of `tangent`."""
        purpose = "duals" if self.metric is None else "field"
        self.tangent(x, F, alpha, purpose, held)
        return self.split(self._gain * self._projections[purpose].multipliers())

    def residual(self, x: Array, F: Array) -> float:
        """``|x - P(x - F)|``, where P projects onto the set with its curved rows linearised at x."""
        step = self.tangent(x, F, 1.0, "duals" if not self.region.closed_form else "residual")
        return math.sqrt(step.dot(step))

    def project(self, z: Array) -> Array:
        """The nearest point of the set, to the QP's accuracy."""
        region = self.region
        if region.closed_form:
            x = z.copy()
            simplex.project(x, region.lower, region.upper, region.simplices)
            return x
        if not region.curves:
            return self.onto_polyhedron(z, "project")
        start, done = z.copy(), 0
        for curve in region.curves:
            if curve.project and curve.start >= done:
                start[curve.start : curve.stop], done = curve.project(z[curve.start : curve.stop]), curve.stop
        # That is the nearest point of a larger set, so if it is in this one, it is the answer.
        if not self.restore(start):
            return start
        identity = matrices.diagonal(np.ones(self.size), self.size > matrices.DENSE_LIMIT)
        x, solved = solve_kkt(self, lambda x: x - z, lambda x: identity, start)
        if not solved:
            raise SolverError("Projection onto the set did not converge. Check that g is smooth and convex.")
        return x

    def nearest(self, z: Array) -> Array:
        """The nearest point of the set, feasible to rounding."""
        x = z.copy() if self.contains(z, 1.0) else self.project(z)
        self.restore(x)
        return x

    def _tolerances(self, x: Array, normals: Matrix) -> Array:
        """The rounding error of each row."""
        magnitudes, norms = self._row_sizes(normals) if self.region.curves else self._constant_row_sizes
        unit = min(max(matrices.largest(x), 1e-6), 1.0)
        return _ROUNDING * (magnitudes @ np.abs(x) + np.where(norms > 0, norms * unit, 1.0))

    def _row_sizes(self, normals: Matrix) -> tuple[Matrix, Array]:
        return abs(normals), matrices.row_norms(normals)

    @cached_property
    def _constant_row_sizes(self) -> tuple[Matrix, Array]:
        return self._row_sizes(self.region.linear.A)

    def _clearly_rounding(self, x: Array, excess: Any) -> Any:
        """A quick test that implies the one against `_tolerances`, for a point or columns of points."""
        return excess <= self._least_tolerance * np.minimum(np.abs(x).max(axis=0), 1.0)

    @cached_property
    def _least_tolerance(self) -> float:
        return _ROUNDING * self._constant_row_sizes[1].min(initial=1.0)

    def contains(self, x: Array, leeway: float = 5.0) -> bool:
        """Whether `x` is feasible to the promised 1e-12."""
        beyond = np.maximum(x - self.region.upper, self.region.lower - x).max()
        if beyond > 0 and beyond > leeway * _ROUNDING * min(matrices.largest(x), 1.0):
            return False
        excess = self._excess(self.rows(x))
        if excess.max(initial=0.0) <= 0:
            return True
        return bool((excess <= leeway * self._tolerances(x, self.normals(x))).all())

    def envelope(self, x0: Array) -> Callable[[float], Envelope]:
        """Where the safe flow from `x0` is once ``exp(-alpha t)`` has fallen to a given number."""
        x0 = x0.copy()
        rows, lower, upper = self.rows(x0), self.lower, self.upper
        rows[rows == -np.inf] = 0.0
        below, above = np.nan_to_num(x0 - lower, posinf=0.0), np.nan_to_num(x0 - upper, neginf=0.0)

        def at(decay: float) -> Envelope:
            # Rounding must not carry a side past x0, or past the bound itself.
            floor = np.clip(lower + decay * below, np.minimum(lower, x0), np.maximum(lower, x0))
            ceiling = np.clip(upper + decay * above, np.minimum(upper, x0), np.maximum(upper, x0))
            return Envelope(np.minimum(floor, ceiling), np.maximum(floor, ceiling), decay * rows)

        return at

    def outside(self, points: Array) -> np.ndarray:
        """The indices of those `points` that `restore` might move."""
        if self.region.curves:
            return np.arange(len(points))
        rows = self.region.linear.A @ points.T
        rows -= self.right[:, None]
        broken = ~self._clearly_rounding(points.T, self._excess(rows).max(axis=0, initial=0.0))
        return np.flatnonzero(broken | ((points < self.lower) | (points > self.upper)).any(axis=1))

    def _plainly_inside(self, x: Array) -> bool:
        """The usual case after a step, in as few NumPy calls as can tell it."""
        if self._is_bounded and np.count_nonzero((x >= self.lower) & (x <= self.upper)) < x.size:
            return False
        if not self.right.size:
            return self._is_bounded or math.isfinite(x.dot(x))
        excess = self._excess(self.rows(x))
        least = self._least_tolerance * min(math.sqrt(x.dot(x) / x.size), 1.0)
        return excess.item(excess.argmax()) <= least

    @cached_property
    def _is_bounded(self) -> bool:
        return any(index.size for index in (*self.region.bounded, self.region.single[0]))

    def restore(self, x: Array, envelope: Envelope | None = None) -> float:
        """Move `x`, in place, into the set or its envelope to rounding, and return how far it moved.

        Each pass projects onto the linearised constraints. They hold the whole of a convex set, so no pass
        takes x farther from any point of it. The passes solve for the correction, not the point, and so are
        not limited by the QP solver's tolerance.
        """
        if envelope is None and not self.region.curves and self._plainly_inside(x):
            return 0.0
        lower, upper, levels = envelope or (self.lower, self.upper, 0.0)
        start = x.copy()
        cuts = None
        for attempt in range(_MOST_CURVED_PASSES if self.region.curves else _MOST_PASSES):
            simplex.clip(x, lower, upper)
            rows = self.rows(x) - levels
            excess = self._excess(rows)
            worst = excess.max(initial=0.0)
            settled = worst <= 0 or (not self.region.curves and self._clearly_rounding(x, worst))
            if not settled:
                normals = self.normals(x)
                tolerances = self._tolerances(x, normals)
                if not math.isfinite(worst + tolerances.max()):
                    raise SolverError(f"The constraints or their Jacobian are not finite at x = {x}.")
            if settled or (excess <= tolerances).all():
                start -= x
                return math.sqrt(start.dot(start))
            if attempt < _PLAIN_PASSES or not self.region.curves:
                projection = self._projection("restore", normals)
                assert isinstance(projection, Projection)
            else:
                cuts = cuts or Cuts(x, self.right.size)
                normals, rows, tolerances = cuts.join(x, normals, rows, tolerances)
                # Cuts are dense and nearly parallel, which suits the dense method.
                projection = (self._kind if self.size > matrices.DENSE_LIMIT else Projection)(normals)
            slack = np.concatenate([np.zeros(self.size), tolerances / 2])
            projection.set_bounds(*self.bounds(lower - x, upper - x, -rows), slack, x)
            try:
                x += projection(np.zeros(self.size), careful=attempt % 3 == 2)
            except InfeasibleError:
                raise self._empty() from None
        raise SolverError(
            "No point of the set was found: it is empty, or far longer than it is wide. Loosen a "
            "constraint, or scale the unknowns alike."
        )
