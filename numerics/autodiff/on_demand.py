"""The Jacobian of a function that is traced when first needed, and whose trace is checked at every use."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...runtime.checks import Array
from ...runtime.errors import SafeflowError
from .. import finite_differences
from .functions import Differentiable
from .tracing import agree, trace

_MOST_TRACES = 20
_MOST_ENTRIES = 10_000
"""Of a Jacobian with several rows. A larger one can take CasADi long to build."""


class OnDemandJacobian:
    """For ``function(x, p)``, which may read variables that its user changes between solves.

    A trace holds the old values of those, so each use compares it with one call of the function, and traces
    again if they differ. That is still far fewer calls than finite differences make.
    """

    def __init__(self) -> None:
        self._latest: tuple[tuple[int, int], Differentiable] | None = None
        self._traces = 0

    def __reduce__(self) -> tuple:
        return type(self), ()

    @property
    def method(self) -> str:
        """How derivatives are found, for users to read."""
        return self._latest[1].method if self._latest else "not known until the first solve"

    def __call__(self, function: Callable[[Any, Any], Array], x: Array, p: Array | None) -> Array:
        point = x if p is None else np.concatenate([x, p])
        traced = self._checked(function, point, x.size, p is not None)
        if traced:
            return traced.jacobians(point[None])[0]
        return finite_differences.jacobian(lambda at: function(at, p), x)

    def _checked(
        self, function: Callable[[Any, Any], Array], point: Array, n: int, parametric: bool
    ) -> Differentiable | None:
        """A trace that agrees with the function near this point, if there is one."""
        sizes, latest = (n, point.size - n), self._latest
        known = latest[1] if latest and latest[0] == sizes else None
        if known and not known.traced:
            return None

        def whole(at: Array) -> Array:
            return function(at[:n], at[n:] if parametric else None)

        # Beside x, because at a round number such as 0 two different functions often have the same value.
        beside = point.copy()
        beside[:n] += 1e-6 * (np.abs(point[:n]) + 1e-2) * (2 + np.sin(np.arange(n)))
        try:
            value = whole(beside)
        except SafeflowError:
            raise
        except finite_differences.UNDEFINED:
            return None
        if not np.isfinite(value).all():
            return None
        if known and agree(known.values(beside[None])[0], value):
            return known
        self._traces += 1
        if self._traces > _MOST_TRACES:
            traced = "its values keep changing"
        elif value.size > 1 and value.size * n > _MOST_ENTRIES:
            traced = "its Jacobian is too large"
        else:
            traced = trace(whole, [point.size], [(beside, value)])
        self._latest = sizes, (found := Differentiable(whole, traced, n, value.size))
        return found if found.traced else None
