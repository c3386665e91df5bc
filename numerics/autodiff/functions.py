"""Functions that are evaluated and differentiated at many points in one call, as along a horizon."""

import itertools
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...runtime.checks import Array
from ...runtime.errors import ArgumentError, SafeflowError
from .. import finite_differences
from .tracing import LOCK, Buffered, defined_values, trace


class Differentiable:
    """A function from a vector to `width` numbers, with derivatives in the first `variables` elements.

    Each method takes a row for each point. It is one call of CasADi if the function was traced. Otherwise it
    loops over the points, and derivatives are finite differences. Outside the function's domain results are
    NaN. Threads may share this object.

    Attributes
    ----------
    traced
        The CasADi function, or None.
    obstacle
        Why there is none.
    """

    def __init__(self, function: Callable[[Array], Array], traced: Any, variables: int, width: int) -> None:
        self.function, self.variables, self.width = function, variables, width
        self.obstacle = traced if isinstance(traced, str) else None
        self.traced: Any = None if self.obstacle else traced
        self._functions: dict[tuple[str, int], Any] = {}
        self._buffers = threading.local()

    @classmethod
    def of(
        cls,
        name: str,
        checked: Callable[..., Array],
        sizes: Sequence[int],
        variables: int,
        width: int | None = None,
    ) -> "Differentiable":
        """From a function of vectors of these `sizes`, which returns a vector of floats or of symbols."""
        function = _of_one_vector(checked, sizes)
        points = list(defined_values(function, sum(sizes)))
        if not points:
            # A mistake in the function shows here. A domain that holds none of the probes is no mistake.
            try:
                with np.errstate(all="ignore"):
                    width = _or_nan(function, np.ones(sum(sizes)), width or 1).size
            except SafeflowError:
                raise
            except Exception as error:
                lengths = " and ".join(map(str, sizes))
                raise ArgumentError(
                    f"{name} failed on vectors of {lengths} numbers. {type(error).__name__}: {error}"
                ) from error
        width = points[0][1].size if points else width or 0
        return cls(function, trace(checked, sizes, points), variables, width)

    @classmethod
    def of_own(
        cls, function: Callable[..., Array], sizes: Sequence[int], width: int, *, traced: bool
    ) -> "Differentiable":
        """From a function of this package, which is `traced` only for speed and needs no check."""
        recorded = trace(function, sizes, None) if traced else "it is not worth tracing"
        return cls(_of_one_vector(function, sizes), recorded, 0, width)

    @property
    def method(self) -> str:
        """How derivatives are found, for users to read."""
        return f"finite differences: {self.obstacle}." if self.obstacle else "exact"

    def value(self, point: Array) -> Array:
        """The user's own function at one point."""
        return _or_nan(self.function, point, self.width)

    def values(self, points: Array) -> Array:
        """Shape (points, width). The points may be symbols if the function was traced."""
        if points.dtype == object:
            from .symbols import TraceError, call

            if not self.traced:
                raise TraceError(self.obstacle)
            return call(self.traced, points)
        if self.traced:
            return self._buffered("values", len(points))(points)[0]
        return np.array([self.value(point) for point in points])

    def iterates(self, start: Array, inputs: Array) -> Array:
        """The states after each step of ``state = function(state, input)``."""
        if self.traced:
            return self._buffered("iterates", len(inputs))(start, inputs)[0]
        states = np.full((len(inputs), start.size), np.nan)
        for k, held in enumerate(inputs):
            states[k] = start = self.value(np.concatenate([start, held]))
            if not np.isfinite(start).all():
                break
        return states

    def jacobians(self, points: Array) -> Array:
        """Shape (points, width, variables)."""
        return self._derivatives("jacobians", points, self.width, self._jacobian_by_differences)

    def hessians(self, points: Array) -> Array:
        """Of a function of width 1. Shape (points, variables, variables)."""
        return self._derivatives("hessians", points, self.variables, self._hessian_by_differences)

    def _derivatives(self, kind: str, points: Array, rows: int, differences: Callable[..., Array]) -> Array:
        if not self.traced:
            return np.array([differences(point) for point in points])
        found = self._buffered(kind, len(points))(points)[0].reshape(len(points), rows, self.variables)
        if not math.isfinite(found.sum()):
            # The chain rule gives 0 * inf for the likes of sqrt(max(h, 0)) at an empty tank.
            for k in np.flatnonzero(~np.isfinite(found).all(axis=(1, 2))):
                found[k] = differences(points[k])
        return found

    def _jacobian_by_differences(self, point: Array) -> Array:
        return finite_differences.jacobian(self.value, point, order=2, columns=range(self.variables))

    def _hessian_by_differences(self, point: Array) -> Array:
        return finite_differences.hessian(self.value, point, self.variables)

    def _buffered(self, kind: str, count: int) -> Buffered:
        buffers = vars(self._buffers).setdefault("own", {})
        if (kind, count) not in buffers:
            with LOCK:
                if (kind, count) not in self._functions:
                    self._functions[kind, count] = self._build(kind, count)
                buffers[kind, count] = Buffered(self._functions[kind, count])
        return buffers[kind, count]

    def _build(self, kind: str, count: int) -> Any:
        import casadi

        point = casadi.SX.sym("w", self.traced.size1_in(0))
        value, unknown = self.traced(point), point[: self.variables]
        arguments = [point[: self.width], point[self.width :]] if kind == "iterates" else [point]
        if kind == "jacobians":
            value = casadi.jacobian(value, unknown).T
        elif kind == "hessians":
            value = casadi.hessian(value, unknown)[0]
        one = casadi.Function(kind, arguments, [casadi.densify(value)], {"cse": True})
        many = one.mapaccum(count, {"base": -1}) if kind == "iterates" else one.map(count)
        # Unrolling saves a call at each point, which shows while the unrolled code still fits in the cache.
        return many.expand() if count * one.n_instructions() <= 10_000 else many


def _of_one_vector(function: Callable[..., Array], sizes: Sequence[int]) -> Callable[[Array], Array]:
    parts = [slice(*ends) for ends in itertools.pairwise(np.cumsum([0, *sizes]).tolist())]
    return lambda point: function(*[point[part].copy() for part in parts])


def _or_nan(function: Callable[[Array], Array], point: Array, width: int) -> Array:
    try:
        return function(point)
    except SafeflowError:
        raise
    except finite_differences.UNDEFINED:
        return np.full(width, np.nan)
