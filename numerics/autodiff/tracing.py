"""Turns a NumPy function into a CasADi one, and checks that the two agree."""

import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ...runtime.checks import Array

LOCK = threading.RLock()
"""Held while CasADi expressions are built or IPOPT runs: neither is safe from several threads."""

MISSING = 'CasADi is not installed. Install the extra with: pip install "safeflow[nonlinear]"'


def has_casadi() -> bool:
    """Whether the ``nonlinear`` extra is installed."""
    try:
        import casadi  # noqa: F401
    except ImportError:
        return False
    return True


def probes(size: int) -> Iterator[Array]:
    """Fixed points at which to try a function whose domain and units are unknown."""
    random = np.random.default_rng(0)
    for scale in (1.0, 0.1, 10.0, 300.0, 1e-4, 1e5):
        yield scale * random.uniform(0.5, 1.5, size)
        yield scale * random.uniform(-1.5, 1.5, size)


def defined_values(function: Callable[[Array], Array], size: int) -> Iterator[tuple[Array, Array]]:
    """The `probes` at which the function is finite, each with its value."""
    for point in probes(size):
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            try:
                value = function(point)
            except Exception:  # the point is ours, so the function may refuse it in any way
                continue
        if np.isfinite(value).all():
            yield point, value


def trace(
    function: Callable[..., Any], sizes: Sequence[int], points: Sequence[tuple[Array, Array]] | None
) -> Any:
    """A function of vectors of these `sizes`, as a CasADi function of one vector: all of them end to end.

    `points` holds such vectors, each with the value that the trace must have there; a function of our own
    needs none. If the function cannot be traced, the result is a sentence that says why.
    """
    if not has_casadi():
        return MISSING
    import casadi

    from .symbols import Tape, TraceError, column, symbols

    with LOCK, np.errstate(all="ignore"):
        unknown = casadi.SX.sym("w", sum(sizes))
        try:
            result = column(function(*np.split(symbols(unknown, Tape()), np.cumsum(sizes)[:-1])))
            traced = casadi.Function("traced", [unknown], [casadi.densify(result)])
        except TraceError as error:
            return str(error)
        except Exception as error:
            return f"given symbols, it raised {type(error).__name__}: {error!s:.100}"
    if points is None:
        return traced
    if not points:
        return "it was not finite at any point where its trace could be checked"
    evaluate = Buffered(traced)
    if not all(agree(evaluate(point)[0].ravel(), value) for point, value in points):
        return "its trace gives other values than it does"
    return traced


def agree(traced: Array, original: Array) -> bool:
    """Whether two results differ by no more than another order of the arithmetic could explain."""
    allowed = 1e-9 * np.abs(original) + 1e-13 * np.abs(original).max(initial=0.0)
    return traced.shape == original.shape and bool((np.abs(traced - original) <= allowed).all())


class Buffered:
    """Calls a CasADi function with dense results through fixed arrays, which skips its slow conversions.

    CasADi stores a matrix by columns, so each array here is the transpose: a row for each of its columns.
    This object belongs to one thread.
    """

    def __init__(self, function: Any) -> None:
        self._function = function
        self._buffer, self._run = function.buffer()
        self._arguments = [np.zeros(function.size_in(i)[::-1]) for i in range(function.n_in())]
        self._results = [np.zeros(function.size_out(i)[::-1]) for i in range(function.n_out())]
        for attach, arrays in (
            (self._buffer.set_arg, self._arguments),
            (self._buffer.set_res, self._results),
        ):
            for i, array in enumerate(arrays):
                if array.size:
                    attach(i, array.reshape(-1).data)

    def __call__(self, *arguments: Array) -> list[Array]:
        for array, argument in zip(self._arguments, arguments, strict=True):
            array[...] = argument
        self._run()
        return [result.copy() for result in self._results]
