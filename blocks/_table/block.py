"""A source that plays back recorded data."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ...diagrams._model.block import Block
from ...diagrams._model.equations import Equations, Output, Rule
from ...numerics.instants import just_after
from ...runtime import checks
from ...runtime.checks import Array
from ...runtime.errors import ArgumentError
from ...runtime.files import as_path
from ...runtime.signatures import strict
from .._arguments import rows
from .._sources import next_of
from .reader import MAX_BYTES, read_series

_FAR_AHEAD = 1000


def _row(t: float, x: Array, u: Array, p: tuple) -> float:
    """The last row that has been reached, or -1."""
    return np.searchsorted(p[0], just_after(t), side="right") - 1.0


def _held(t: float, x: Array, u: Array, p: tuple) -> Array:
    return p[1][max(0, int(_row(t, x, u, p)))]


def _interpolated(t: float, x: Array, u: Array, p: tuple) -> Array:
    times, values = p
    row = int(u[0])
    if row < 0 or row == times.size - 1:
        return values[max(row, 0)]
    fraction = min(1.0, max(0.0, (t - times[row]) / (times[row + 1] - times[row])))
    if fraction == 1.0:
        return values[row + 1]
    return values[row] + fraction * (values[row + 1] - values[row])


class Table(Block):
    """``y`` passes through `values` at `times`, and keeps the first and last value outside them.

    Every time is a breakpoint, so no row is stepped over. A repeated time is a jump, and ``y`` there is the
    last of its rows.

    Parameters
    ----------
    times : array_like
        In increasing order.
    values : array_like
        One number, or one row of numbers, for each time.
    interpolation : {"linear", "hold"}
        Join the rows by straight lines, or hold each until the next.

    Examples
    --------
    >>> ramp_then_drop = Table([0, 2, 2], [0, 1, 0])
    """

    def __init__(self, times: ArrayLike, values: ArrayLike, *, interpolation: str = "linear") -> None:
        self._times = checks.vector(times, "Table: times")
        if not self._times.size:
            raise ArgumentError("Table: times is empty; give at least one time.")
        for i in np.flatnonzero(np.diff(self._times) < 0):
            raise ArgumentError(
                f"Table: times goes back from {self._times[i]:g} to {self._times[i + 1]:g} at index {i + 1}. "
                f"Sort the rows by time."
            )
        self._values = rows(values, "Table: values", self._times.size, "time")
        self._interpolation = checks.choice(interpolation, "Table: interpolation", ["linear", "hold"])
        super().__init__(inputs=0, outputs=self._values.shape[1])

    @classmethod
    @strict
    def from_csv(
        cls,
        path: str | PathLike[str],
        *,
        time: str | int | None = None,
        columns: str | int | Sequence[str | int] | None = None,
        interpolation: str = "linear",
        delimiter: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        max_bytes: float = MAX_BYTES,
    ) -> Self:
        """A table from a CSV file, as a spreadsheet, a logger or a Modelica tool saves it.

        Parameters
        ----------
        path : path
            The file. Titles, comments, a row of units and blank rows are passed over.
        time : str or int, optional
            The column of times, by name in any letter case, or by position from 0. By default, the one named
            ``t`` or ``time``, or else the first.
        columns : str, int or a list of them, optional
            The columns that make up ``y``, in order. By default, all the others but those of plain words.
        interpolation : {"linear", "hold"}
            As for `Table`.
        delimiter, decimal, encoding : str, optional
            Such as ``";"``, ``","`` and ``"cp1252"``. They are needed only where an error asks for them.
        max_bytes : float
            The largest file.
        """
        times, values = read_series(
            as_path(path, "Table.from_csv: path"),
            time=time,
            columns=columns,
            delimiter=delimiter,
            decimal=decimal,
            encoding=encoding,
            max_bytes=max_bytes,
        )
        return cls(times, values, interpolation=interpolation)

    def _span_warning(self, t_start: float, t_end: float) -> str | None:
        """The warning for a run that meets no row of the table, and so sees a constant."""
        first, last = self._times[[0, -1]]
        # A run whose end is not known is taken to miss a table that begins very much later.
        late = first > t_end if t_end < np.inf else first - t_start > _FAR_AHEAD * (last - first) > 0
        if not (late or last < t_start) or t_start == t_end or not np.ptp(self._values, axis=0).any():
            return None
        run = f"from {t_start:.9g}" + (f" to {t_end:.9g}" if t_end < np.inf else "")
        return (
            f"has times from {first:.12g} to {last:.12g}, wholly outside the run {run}, so its output is "
            f'constant. If they come from a file, give time_unit= (such as "ms") and time_origin= (such as '
            f'"first") when you read it. Otherwise, move t_start or t_end.'
        )

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        p = (self._times, self._values)
        equations = Equations(
            [Output("y", Rule(_held, p=p), "instants")],
            next_time=Rule(next_of, p=p[:1]),
            span_warning=self._span_warning,
        )
        if self._interpolation == "linear":
            equations.hidden = {"row": 1}
            equations.outputs = [
                Output("row", Rule(_row, p=p[:1]), "instants"),
                Output("y", Rule(_interpolated, ["row"], p, timed=True)),
            ]
        return equations
