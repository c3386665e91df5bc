"""The times of a `Sheet` in seconds, from numbers in some unit, from dates, or from a period."""

import datetime
import math
import re
from typing import Any

import numpy as np

from ...numerics.instants import progression, rational
from ...runtime import checks
from ...runtime.checks import Array
from ...runtime.errors import ArgumentError, warn
from .dates import ORDERS, SECOND, UnreadableDate, is_short_clock, nanoseconds, possible_orders, stamp_kind
from .names import says_date, stated_unit
from .sheet import Sheet

UNITS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_YEAR_1970, _YEAR_2100 = 25_569, 73_051


def evenly_spaced(counts: np.ndarray, first: float, period: float) -> Array:
    """Times that are, to the last digit, the ticks of a clock with that period."""
    offset, spacing, divisor = progression(first, period)
    return (offset + counts * spacing) / divisor


class TimeAxis:
    """The options of `Table.from_csv` that say how a file counts time."""

    def __init__(self, unit: Any, origin: Any, date_order: Any) -> None:
        name = "Table.from_csv: time_unit"
        if isinstance(unit, str):
            unit = UNITS[checks.choice(unit.replace("µ", "u").replace("μ", "u"), name, list(UNITS))]
        self._unit = None if unit is None else checks.positive(unit, name)
        if isinstance(origin, datetime.date | datetime.time | np.datetime64):
            origin = str(origin)
        if isinstance(origin, str) and origin != "first" and not stamp_kind(origin):
            raise ArgumentError(
                f'Table.from_csv: time_origin cannot be {origin!r:.60}. Give "first", a number, or a date '
                f'such as "2024-01-31 12:00:00".'
            )
        if not isinstance(origin, str | None):
            number = checks.number(origin, "Table.from_csv: time_origin")
            origin = int(origin) if number.is_integer() and abs(number) < 2**63 else number
        self._origin = origin
        self._order = (
            date_order
            if date_order is None
            else checks.choice(date_order, "Table.from_csv: date_order", ORDERS)
        )

    def from_numbers(self, counts: np.ndarray) -> Array:
        origin = counts[0].item() if self._origin == "first" else self._origin
        if isinstance(origin, str):
            raise ArgumentError(
                'Table.from_csv: time_origin is a date, but the times are numbers. Give "first" or a number.'
            )
        if origin:
            counts = _difference(counts, origin)
        scale = rational(self._unit or 1.0)
        if scale.denominator > 2**53:
            return counts * float(scale)
        # Dividing by 1000 rounds once, so that 300 ms is exactly the 0.3 that a user types.
        return counts * float(scale.numerator) / scale.denominator

    def doubts_unit(self, name: str, counts: np.ndarray) -> bool:
        """Whether times with no stated unit look like a spreadsheet's dates, which count days from 1900."""
        dated = says_date(name) or (re.search("date|stamp", name, re.IGNORECASE) and (counts % 1).any())
        return self._unit is None and bool(dated) and _YEAR_1970 < counts[0] <= counts[-1] < _YEAR_2100

    def ignored_unit(self, name: str) -> str | None:
        """The unit that a column's name states, if the user gave none and so it is not applied."""
        return stated_unit(name) if self._unit is None else None

    def from_dates(self, sheet: Sheet, column: int) -> Array:
        """Seconds from the origin, which is the first row unless one was given."""
        cells = _with_dates(sheet, column)
        short = is_short_clock(cells[0])
        if short and self._unit not in (1.0, 60.0):
            raise sheet.mistake(
                0,
                f"{cells[0]} may be hours and minutes, or minutes and seconds. Give the unit of its last "
                f'part: time_unit="min" or time_unit="s".',
            )
        if not short and self._unit not in (None, 1.0):
            raise ArgumentError(f"Table.from_csv: {sheet.title(column)} holds dates. Leave time_unit out.")
        orders = possible_orders(cells[0])
        readings, failures = [], []
        for order in [self._order] if self._order and len(orders) > 1 else orders:
            try:
                stamps = nanoseconds(cells, order, self._unit == 1.0)
            except UnreadableDate as failure:
                failures.append(failure)
            else:
                readings.append((stamps - self._date_origin(cells[0], stamps[0], order)) / SECOND)
        if not readings:
            last = max(failures, key=lambda failure: failure.index)
            cell = cells[last.index].strip()
            raise sheet.mistake(
                last.index,
                f'{sheet.title(column)} holds "{cell:.40}", which {last.reason}. Mend it, or delete the row.',
            )
        first, *others = [times for times in readings if (np.diff(times) >= 0).all()] or readings[:1]
        for other in others:
            for row in np.flatnonzero(other != first)[:1].tolist():
                raise sheet.mistake(
                    row,
                    f"in {cells[row]:.40} the day or the month may come first, and the times depend on "
                    f'which. Give date_order="dmy" or date_order="mdy".',
                )
        if 4 < first.size <= 2 * np.count_nonzero(np.diff(first) == 0):
            warn(
                f"{sheet.path}: most rows repeat the time of the row before, and so are jumps. If the rows "
                f"are evenly spaced, give period=."
            )
        return first

    def _date_origin(self, first_cell: str, first: int, order: str) -> int:
        origin = self._origin
        if origin in (None, "first"):
            return first
        if not isinstance(origin, str):
            raise ArgumentError(
                'Table.from_csv: time_origin is a number, but the times are dates. Give "first" or a date.'
            )
        try:
            orders = possible_orders(origin)
            order = order if order in orders else self._order or orders[0]
            return nanoseconds([origin], order, self._unit == 1.0, like=first_cell)[0]
        except UnreadableDate as failure:
            raise ArgumentError(
                f"Table.from_csv: time_origin {failure.reason}. Write it like {first_cell:.40}."
            ) from None


def _with_dates(sheet: Sheet, column: int) -> list[str]:
    """The cells of a column, joined to their other half if the file has dates and times of day apart."""
    other = {"date": "clock", "clock": "date"}.get(sheet.kind(column))
    partners = sorted(
        (i for i in range(sheet.width) if sheet.kind(i) == other), key=lambda i: abs(i - column)
    )
    if not partners:
        return sheet.cells(column)
    dates, clocks = (column, partners[0]) if other == "clock" else (partners[0], column)
    pairs = zip(sheet.cells(dates), sheet.cells(clocks), strict=True)
    return [f"{date.strip()} {clock.strip() or '?'}" for date, clock in pairs]


def _difference(counts: np.ndarray, origin: float) -> np.ndarray:
    """``counts - origin``, with the digits that the file had.

    As a float, 1700000000.1 is off by 1e-7. Rounding to the last decimal that floats of that size resolve
    takes that out, and is done only if no time moves by more than such an error.
    """
    if counts.dtype.kind == "i" and isinstance(origin, int):
        return counts - origin
    shifted = counts - float(origin)
    error = np.spacing(max(float(np.abs(counts).max()), abs(origin)))
    rounded = np.round(shifted, min(22, math.floor(-math.log10(2 * error))))
    return rounded if np.abs(rounded - shifted).max() <= error else shifted
