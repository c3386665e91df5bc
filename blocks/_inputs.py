"""The source blocks behind the forms that ``inputs=`` takes: a function of time, or times and values."""

from typing import Any

import numpy as np

from ..diagrams._model.block import Block, as_source
from ..runtime import checks
from ..runtime.errors import ArgumentError
from ._sources import Source
from ._table.block import Table


@as_source.register
def _(value: object) -> Block | None:
    if isinstance(value, Block):
        if value._inputs or not value._outputs:
            raise ArgumentError(f"{type(value).__name__} is not a source. Add it to the diagram instead.")
        return value
    # A class and a python-control system can be called too, but not with a time.
    if isinstance(value, type) or hasattr(value, "ninputs"):
        raise ArgumentError(
            f"Give a number, a function of time, or a source such as blocks.Step(); got {value!r:.60}."
        )
    return Source(value) if callable(value) else None


@as_source.register(tuple)
@as_source.register(list)
def _(value: Any) -> Block | None:
    # Two numbers, or two rows of one number each, are a constant vector.
    if len(value) != 2 or np.isscalar(value[0]) or checks.array(value[0], "Its times").size < 2:
        return None
    times, values = checks.vector(value[0], "Its times"), checks.array(value[1], "Its values")
    # python-control has a row for each signal, where a Table has a row for each time.
    by_signal = values.ndim == 2 and len(values) != times.size == values.shape[1]
    return Table(times, np.transpose(values) if by_signal else values)
