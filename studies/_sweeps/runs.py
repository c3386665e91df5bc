"""What a sweep returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...diagrams import Result
from ...runtime.errors import ArgumentError, suggest

if TYPE_CHECKING:
    import pandas

OWN_COLUMNS = ("status", "error")


class Outcome(NamedTuple):
    """What a worker sends back."""

    measures: dict[str, Any]
    status: str
    error: str | None
    result: Result | None


@dataclass(frozen=True, eq=False)
class Run:
    """One run of a sweep.

    Attributes
    ----------
    parameters, measures : dict
        The values that it was given, and the numbers and arrays measured on it.
    status : {"finished", "stopped", "failed"}
        How it ended.
    error : str or None
        Why it failed.
    result : Result or None
        Its signals, up to the failure if there was one. None if it never began, or they were not kept.
    """

    parameters: dict[str, Any]
    measures: dict[str, Any]
    status: str
    error: str | None
    result: Result | None


class Sweep(Sequence[Run]):
    """The runs of a sweep, in order. ``sweep[i]`` is one, and ``sweep["name"]`` a column of the table.

    A run has ``parameters``, ``measures``, ``status``, ``error`` and ``result``.
    """

    def __init__(self, runs: Sequence[Run]) -> None:
        self._runs = list(runs)

    def __len__(self) -> int:
        return len(self._runs)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, int | np.integer | slice):
            return self._runs[key]
        if not isinstance(key, str):
            raise ArgumentError(
                f"give a run's number or a column's name; got {key!r:.60}. To filter, use to_pandas()."
            )
        table = self.to_pandas()
        if key not in table:
            raise ArgumentError(f"the sweep has no column {key!r}. {suggest(key, table.columns)}")
        return table[key].to_numpy()

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each run: its parameters, its measures, ``status`` and ``error``.

        A measure that is an array has a column for each element. Those of a failed run are NaN.
        """
        import pandas

        measures = [
            {
                name + (str(list(index)) if index else ""): value
                for name, values in run.measures.items()
                for index, value in np.ndenumerate(values)
            }
            for run in self._runs
        ]
        parts = (
            [run.parameters for run in self._runs],
            measures,
            {name: [getattr(run, name) for run in self._runs] for name in OWN_COLUMNS},
        )
        index = pandas.RangeIndex(len(self), name="run")
        return pandas.concat([pandas.DataFrame(part, index=index) for part in parts], axis=1)

    def __repr__(self) -> str:
        errors = [run.error for run in self._runs if run.error]
        failures = f", of which {len(errors)} failed, the first with {errors[0]}" if errors else ""
        return f"<Sweep of {len(self)} runs{failures}>"
