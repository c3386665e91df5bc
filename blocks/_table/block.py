"""A source that plays back recorded data."""

import datetime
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
from .reader import MAX_BYTES, open_sheet, series
from .time_axis import TimeAxis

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
        # A long log is kept once: the record of the arguments shares the block's array.
        shared = type(self) is Table and isinstance(values, np.ndarray) and values.dtype == float
        if shared:
            self._arguments["values"] = None
        self._times = checks.vector(times, "Table: times")
        if not self._times.size:
            raise ArgumentError("Table: times is empty; give at least one time.")
        for i in np.flatnonzero(np.diff(self._times) < 0):
            raise ArgumentError(
                f"Table: times goes back from {self._times[i]:g} to {self._times[i + 1]:g} at index {i + 1}. "
                f"Sort the rows by time."
            )
        self._values = rows(values, "Table: values", self._times.size, "time")
        if shared:
            self._arguments["values"] = self._values.reshape(np.shape(values))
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
        period: float | None = None,
        time_unit: str | float | None = None,
        time_origin: str | float | datetime.datetime | None = None,
        date_order: str | None = None,
        sheet: str | int | None = None,
        variable: str | None = None,
    ) -> Self:
        """A table from a CSV, Excel or MATLAB file, as a spreadsheet, a logger or a Modelica tool saves it.

        Parameters
        ----------
        path : path
            The file: ``.xlsx``, ``.mat``, or text with any other suffix. Titles, comments, a row of units and
            blank rows are passed over.
        time : str or int, optional
            The column of times, by name in any letter case, or by position from 0. By default, the one whose
            name says time, or else the one of dates, or else the first. Dates become seconds.
        columns : str, int or a list of them, optional
            The columns that make up ``y``, in order. By default, all the other columns of numbers.
        interpolation : {"linear", "hold"}
            As for `Table`.
        delimiter, decimal, encoding : str, optional
            Such as ``";"``, ``","`` and ``"cp1252"``. They are needed only where an error asks for them.
        max_bytes : float
            The largest file. A compressed one counts as it is when unpacked.
        period : float, optional
            The time between rows, for a file with no column of times. The first row is at time 0.
        time_unit : {"ns", "us", "ms", "s", "min", "h", "d"} or float, optional
            The unit of the file's times, by name or in seconds. By default they are taken as they are.
        time_origin : "first", float, str or datetime, optional
            The time in the file that becomes time 0: that of the first row, a number in the file's own unit,
            or a date. By default, 0 for numbers and the first row for dates.
        date_order : {"dmy", "mdy", "ymd"}, optional
            How to read a date such as 01/02/2024. It is needed only where an error asks for it.
        sheet : str or int, optional
            The sheet of a workbook, by name or by position from 0. By default, the first that holds a table.
        variable : str, optional
            The matrix or struct of a MAT-file to read. By default, every variable as long as the time.
        """
        axis = TimeAxis(time_unit, time_origin, date_order)
        if period is not None:
            period = checks.positive(period, "Table.from_csv: period")
            if any(option is not None for option in (time, time_unit, time_origin)):
                raise ArgumentError(
                    "Table.from_csv: period= gives the times, from 0. Leave out time=, time_unit= and "
                    "time_origin=, or leave out period=."
                )
        found = open_sheet(
            as_path(path, "Table.from_csv: path"),
            time,
            columns,
            max_bytes=max_bytes,
            delimiter=delimiter,
            decimal=decimal,
            encoding=encoding,
            sheet=sheet,
            variable=variable,
        )
        times, values = series(found, time, columns, period, axis)
        del found  # the constructor copies the data, so free what the reader holds first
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
