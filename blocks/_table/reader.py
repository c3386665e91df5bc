"""Times and values from a data file. What the file leaves in doubt is reported, never guessed."""

import itertools
import re
from pathlib import Path
from typing import Any

import numpy as np

from ...runtime import checks
from ...runtime.checks import Array
from ...runtime.errors import ArgumentError, FileError, warn
from .dialect import DELIMITERS
from .matlab import read_matlab
from .names import LABVIEW_TIME, is_plain_time, says_remark, says_time
from .numerals import MARKS
from .sheet import DATED, Sheet
from .text_file import read_text_file
from .time_axis import TimeAxis, evenly_spaced
from .time_column import CURE, find_time
from .workbook import SUFFIXES, read_workbook

MAX_BYTES = 100_000_000

_TOTAL = re.compile(
    r"(grand |sub)?totals?:?|(sum|summe|gesamt|average|avg|mean|mittelwert)[.:]?", re.IGNORECASE
)
_STATISTIC = re.compile(rf"{_TOTAL.pattern}|(m(in|ax)(imum)?|median|count|std ?(dev)?)[.:]?", re.IGNORECASE)
_LABEL = re.compile(r"(?!none|null)[^\W\d]{4}\D*", re.IGNORECASE)
_FOOTER_ROWS = 8


def open_sheet(path: Path, time: Any, columns: Any, *, max_bytes: Any, **options: Any) -> Sheet:
    """The columns of a file, in the format that its suffix names. The options are `Table.from_csv`'s."""
    for name, choices in (("delimiter", DELIMITERS), ("decimal", MARKS)):
        if options[name] is not None and options[name] not in choices:
            raise ArgumentError(
                f"Table.from_csv: {name} cannot be {options[name]!r:.40}. Give one of {choices}."
            )
    limit = checks.positive(max_bytes, "Table.from_csv: max_bytes", infinite=True)
    wanted = [name for name in (time, *_listed(columns)) if isinstance(name, str)]

    def only(*names: str) -> dict[str, Any]:
        for name, value in options.items():
            if value is not None and name not in names:
                raise ArgumentError(f"Table.from_csv: {name}= does not apply to {path.name}. Leave it out.")
        return {name: options[name] for name in names}

    if path.suffix.lower() == ".mat":
        return read_matlab(path, time, max_bytes=limit, **only("variable"))
    if path.suffix.lower() in SUFFIXES:
        return read_workbook(path, wanted, max_bytes=limit, **only("sheet", "decimal"))
    return read_text_file(path, wanted, max_bytes=limit, **only("delimiter", "decimal", "encoding"))


def _listed(columns: Any) -> list[Any]:
    return list(columns) if isinstance(columns, list | tuple | range) else [columns]


def series(
    sheet: Sheet, time: Any, columns: Any, period: float | None, axis: TimeAxis
) -> tuple[Array, Array]:
    """The times, and a row of values for each."""
    clock = None if period else find_time(sheet) if time is None else _one_column(sheet, time)
    chosen = (
        _value_columns(sheet, clock)
        if columns is None
        else [i for c in _listed(columns) for i in sheet.find(c)]
    )
    if not chosen:
        raise FileError(
            f"{sheet.path} has times but no values. Give a file with two columns or more, or give period= if "
            f"its one column holds values."
        )
    _refuse_totals(sheet, [i for i in range(sheet.width) if i != clock and i not in chosen])
    if clock is None:
        assert period
        return evenly_spaced(np.arange(sheet.size), 0.0, period), np.column_stack(sheet.numbers(chosen))
    counted = sheet.kind(clock) in ("number", "text")
    values = sheet.numbers([clock, *chosen] if counted else chosen)
    counts = values.pop(0) if counted else np.arange(sheet.size)
    if sheet.sampling and clock == 0:
        times = axis.from_numbers(evenly_spaced(counts, *sheet.sampling))
    elif sheet.kind(clock) == "empty":
        raise sheet.mistake(0, f"{sheet.title(clock)} is empty. {CURE}")
    else:
        times = axis.from_numbers(counts) if counted else axis.from_dates(sheet, clock)
    if counted and axis.doubts_unit(sheet.name(clock), counts):
        warn(
            f"{sheet.path}: {sheet.title(clock)} seems to count days, as a spreadsheet does. If so, give "
            f'time_unit="d" and time_origin="first". If not, give time_unit="s".'
        )
    elif counted and (unit := axis.ignored_unit(sheet.name(clock))):
        warn(
            f"{sheet.path}: {sheet.title(clock)} names a unit, but its numbers are taken as they are. Give "
            f'time_unit="{unit}" to convert them to seconds, or time_unit=1 to keep them.'
        )
    for row in np.flatnonzero(times[1:] < times[:-1])[:1].tolist():
        raise sheet.mistake(
            row + 1,
            f"the time goes back from {sheet.cell(row, clock)} to {sheet.cell(row + 1, clock)}. Sort the "
            f"rows, unless {sheet.title(clock)} is not the time. {CURE}",
        )
    return times, np.column_stack(values)


def _one_column(sheet: Sheet, time: Any) -> int:
    found = sheet.find(time)
    if len(found) > 1:
        raise FileError(f"{sheet.path}: {time!r} fits the columns {found}. Give one of these positions.")
    return found[0]


def _value_columns(sheet: Sheet, clock: int | None) -> list[int]:
    """All the columns of numbers but the time, remarks, and the unnamed row numbers of pandas and R."""
    found = []
    for i in range(sheet.width):
        name, kind = sheet.name(i), sheet.kind(i)
        if i == clock or (i == 0 and sheet.names and not name):
            continue
        if kind == "empty" and name and not says_remark(name) and not says_time(name):
            warn(f"{sheet.path}: {sheet.title(i)} is empty, and is left out. Give columns= to choose others.")
        # With period= the file's own time is no value, and nor is a copy of the time beside each channel.
        other_time = is_plain_time(name) or says_time(name) if clock is None else name == LABVIEW_TIME
        if kind == "number" and not other_time and not (says_remark(name) and sheet.has_words(i)):
            found.append(i)
    return found


def _refuse_totals(sheet: Sheet, unread: list[int]) -> None:
    """A last row of totals looks like a sample if its label stands in a column that is not read."""
    for column, row in itertools.product(unread, range(max(1, sheet.size - _FOOTER_ROWS), sheet.size)):
        if _labels_total(sheet, column, cell := sheet.cell(row, column)):
            raise sheet.mistake(
                row, f'{sheet.title(column)} holds "{cell:.40}", so this row is no sample. Delete it.'
            )


def _labels_total(sheet: Sheet, column: int, cell: str) -> bool:
    if sheet.kind(column) == "text":
        # Among remarks, "max" may well describe a sample.
        return column == 0 and bool(_TOTAL.fullmatch(cell)) and sheet.cells(0).count(cell) == 1
    return bool(_STATISTIC.fullmatch(cell) or (sheet.kind(column) in DATED and _LABEL.fullmatch(cell)))
