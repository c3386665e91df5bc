"""An adapter that calls a user's ``f(x)`` or ``f(x, p)`` in one way, and checks what it returns."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from ..numerics import matrices
from ..numerics.autodiff.on_demand import OnDemandJacobian
from ..runtime import checks
from ..runtime.checks import Array
from ..runtime.errors import ArgumentError


class UserFunction:
    """``function(x)`` or ``function(x, p)``, always called with p, and with its result checked.

    `arguments` names the arguments other than p. A function that requires one more is taken to need p.
    """

    def __init__(self, function: Any, name: str, arguments: str = "x") -> None:
        self.function: Callable[..., Any] = checks.function(
            function, name, f"of ({arguments}) or ({arguments}, p)"
        )
        self.name = name
        self.derivative = OnDemandJacobian()
        count = arguments.count(",") + 1
        self.parametric = not checks.takes(function, count)
        if self.parametric and not checks.takes(function, count + 1):
            signature = inspect.signature(function)
            raise ArgumentError(
                f"{name} takes {signature}; give a function of ({arguments}) or ({arguments}, p)."
            )

    def _call(self, parts: tuple[Array, ...], p: Array | None) -> Any:
        # Copies, because a function that changes its argument would change the solver's state.
        copies = [part.copy() for part in parts]
        return self.function(*copies, p) if self.parametric else self.function(*copies)

    def _numbers(self, value: Any) -> Array:
        try:
            result = np.array(value)
        except ValueError:
            result = np.array(None)
        if result.dtype.kind == "b":
            # A comparison would be read backwards: True converts to 1, which g <= 0 counts as violated.
            raise ShapeError(
                f"{self.name} returned {value!r:.80}; it must return real numbers. For the constraint "
                "a <= b, return a - b."
            )
        if result.dtype.kind not in "iuf":
            raise ShapeError(f"{self.name} returned {value!r:.80}; it must return real numbers.")
        return result.astype(float, copy=False)

    def vector(self, p: Array | None, *parts: Array, size: int | None = None) -> Array:
        """The result as a fresh 1-D array. Given symbols, as while it is traced, it returns symbols."""
        value = self._call(parts, p)
        result = (np.asarray(value, object) if parts[0].dtype == object else self._numbers(value)).reshape(-1)
        if size is not None and result.size != size:
            raise ShapeError(f"{self.name} returned {result.size} numbers; it must return {size}.")
        return result

    def jacobian(self, p: Array | None, x: Array, size: int | None = None) -> Array:
        """The Jacobian in x: exact if the function can be traced, and otherwise by finite differences."""
        return self.derivative(lambda x, p: self.vector(p, x, size=size), x, p if self.parametric else None)

    def matrix(self, p: Array | None, x: Array, shape: tuple[int, int]) -> matrices.Matrix:
        """The result as a dense or sparse matrix."""
        value = self._call((x,), p)
        result = matrices.sparse(value) if matrices.is_sparse(value) else self._numbers(value)
        if result.ndim < 2 and 1 in shape and result.size == max(shape):
            result = result.reshape(shape)
        if result.shape != shape:
            raise ShapeError(f"{self.name} returned shape {result.shape}; it must return shape {shape}.")
        return result


class ShapeError(ArgumentError):
    """A user's function returned the wrong type or shape. Solvers retry after a NaN, but not after this."""
