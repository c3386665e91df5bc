"""What a sweep returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...diagrams import Result
from ...diagrams._results.scope import Signals, draw_scope
from ...runtime.errors import ArgumentError, suggest
from ...runtime.signatures import strict
from .cases import describe_case
from .plots import plot_measures

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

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

    A run has the dicts ``parameters`` and ``measures``; a ``status`` of "finished", "stopped" or "failed";
    the ``error`` if it failed; and its ``result``, unless ``keep_results`` was False.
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

    @strict
    def scope(
        self,
        *signals: Signals,
        events: bool | str | Sequence[str] = False,
        limits: bool | Mapping[str, Any] = False,
        title: str | None = None,
        figure: Any = None,
    ) -> "Figure":
        """Plot the `signals` of every run on one scope, as `compare` does, labelled by the parameters.

        `events`, `limits`, `title` and `figure` are as in `Result.scope`. A failed run is shown up to its
        failure.
        """
        runs = [
            (describe_case(case) + " (failed)" * (run.status == "failed"), run.result)
            for run, case in zip(self._runs, self._varied(), strict=True)
            if run.result is not None
        ]
        if not runs:
            raise ArgumentError("no run of this sweep has signals. Run it with keep_results=True.")
        return draw_scope(runs, signals, events, limits, title, figure)

    @strict
    def plot(self, *measures: str, against: str | None = None, figure: Any = None) -> "Figure":
        """Plot `measures`, by default the first 12, on stacked axes. Given signals instead, this is `scope`.

        The horizontal axis is the parameter `against`, by default the first that varies. Each combination of
        the other parameters has a line, and a failed run leaves a gap. `figure` is as in `Result.scope`.
        """
        given = {name for run in self._runs for name in run.parameters}
        table = self.to_pandas().drop(columns=[*given, *OWN_COLUMNS])
        kept = [run.result for run in self._runs if run.result is not None][:1]
        if (
            measures
            and kept
            and against is None
            and all(name in kept[0] and name not in table for name in measures)
        ):
            return self.scope(*measures, figure=figure)
        return plot_measures(table, self._varied(), measures, against, figure)

    def _varied(self) -> list[dict[str, Any]]:
        """The parameters of each run, less those that are the same in all."""
        cases = [run.parameters for run in self._runs]
        names = {name for case in cases for name in case}
        same = {name for name in names if len({repr(case.get(name)) for case in cases}) == 1}
        return (
            cases if same == names else [{k: v for k, v in case.items() if k not in same} for case in cases]
        )

    def __repr__(self) -> str:
        errors = [run.error for run in self._runs if run.error]
        failures = f", of which {len(errors)} failed, the first with {errors[0]}" if errors else ""
        return f"<Sweep of {len(self)} runs{failures}>"
