"""A check by identity that nothing a function reads has changed. It is quicker than a fingerprint."""

import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from .fingerprints import attributes, inputs, reach


def _arrays_in(values: Iterable[Any]) -> Iterator[np.ndarray]:
    for value in values:
        if isinstance(value, np.ndarray):
            yield value
        elif isinstance(value, tuple):
            yield from _arrays_in(value)


class ReferenceSnapshot:
    """The objects that `function` can read at this moment, and those that ``others()`` gives."""

    def __init__(self, function: Any, others: Callable[[], Iterable[Any]]) -> None:
        self._reach, self._others = reach(function), others
        self._seen = self._look()
        # An array is the only one of them that can change in place.
        self._contents = [(array, array.tobytes()) for array in _arrays_in(self._seen)]

    def _look(self) -> list[Any]:
        found = list(self._others())
        for f in self._reach.functions:
            found += (f.__code__, f.__defaults__, *(f.__kwdefaults__ or {}).values(), *inputs(f).values())
        for module in self._reach.modules:
            found += attributes(module, self._reach.names).values()
        return found

    def is_current(self) -> bool:
        """False if anything may have changed."""
        now = self._look()
        same = len(now) == len(self._seen) and all(map(operator.is_, now, self._seen))
        return same and all(array.tobytes() == content for array, content in self._contents)
