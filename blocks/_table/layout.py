"""Finding the table among the first rows of a file: its header, and where its data begin.

The formats of a few instruments say so themselves. Any other is judged by which rows hold numbers.
"""

import re
from typing import NamedTuple

from ...runtime.files import spellings
from .dates import stamp_kind
from .dialect import SAMPLE, Row
from .names import LABVIEW_TIME, TIME_NAMES, bare, is_time_unit, says_time
from .numerals import MARKS, as_number

_MODELICA_TABLE = re.compile(r"(double|float)\s+\S+?\s*\(\s*\d+[\s,]+\d+\s*\)")


class Layout(NamedTuple):
    """`sampling` is the first time and the period, for a file that states them. Column 0 then counts rows."""

    header: Row | None
    rows: list[Row]
    sampling: tuple[float, float] | None = None


def find_layout(rows: list[Row], delimiter: str, wanted: list[str]) -> Layout:
    """`wanted` are names that the header should hold."""
    layout = _labview(rows) or _rigol(rows) or _general(_after_declaration(rows), delimiter, wanted)
    return layout._replace(rows=[row for row in layout.rows if not row.comment])


def _stated(cells: list[str]) -> tuple[float, float] | None:
    """A first time and a period, if the cells are those."""
    for mark in MARKS:
        values = [value for cell in cells if (value := as_number(cell, mark)) is not None]
        if len(values) == 2 and abs(values[0]) < 1e300 and 0 < values[1] < 1e300:
            return values[0], values[1]
    return None


def _labview(rows: list[Row]) -> Layout | None:
    """A LabVIEW measurement file: settings, and then a header that begins with X_Value."""
    at = next((i for i, row in enumerate(rows[:SAMPLE]) if row.cells[0] == LABVIEW_TIME), None)
    if at is None:
        return None
    settings = {row.cells[0]: row.cells[1] for row in rows[:at] if len(row.cells) > 1}
    unwritten = settings.get("X_Columns") == "No"
    stated = _stated([settings.get("X0", ""), settings.get("Delta_X", "")])
    return Layout(rows[at], rows[at + 1 :], stated if unwritten else None)


def _rigol(rows: list[Row]) -> Layout | None:
    """A Rigol oscilloscope's file, whose second row ends with the first time and the period."""
    if len(rows) < 2 or [cell.lower() for cell in rows[0].cells[-2:]] != ["start", "increment"]:
        return None
    stated = _stated(rows[1].cells[-2:]) if rows[1].numbers() == 2 else None
    return stated and Layout(rows[0]._replace(cells=rows[0].cells[:-2]), rows[2:], stated)


def _after_declaration(rows: list[Row]) -> list[Row]:
    """The rows, less the line ``double name(rows, columns)`` that opens a Modelica table."""
    first = next((i for i, row in enumerate(rows) if not row.comment), 0)
    return rows[first + 1 :] if rows and _MODELICA_TABLE.match(" ".join(rows[first].cells)) else rows


def _general(rows: list[Row], delimiter: str, wanted: list[str]) -> Layout:
    start = next((i for i, row in enumerate(rows) if _all_numbers(row)), len(rows))
    if start == len(rows) and (single := _single_column(rows)):
        return single
    at = _header(rows[: min(start, SAMPLE)], rows[start : start + 1], delimiter, wanted)
    if at is not None:
        # Rows of units may follow the header. A row with any number is data, so a slip in it is reported.
        dated = start == len(rows)
        start = next(
            (i for i in range(at + 1, start) if rows[i].numbers() or (dated and rows[i].data())), start
        )
    elif start and rows[start - 1].numbers():
        start = next(i for i in range(start) if rows[i].numbers())
    return Layout(None if at is None else rows[at], rows[start:])


def _single_column(rows: list[Row]) -> Layout | None:
    start = next((i for i, row in enumerate(rows) if len(row.cells) == 1 and row.numbers()), None)
    if start is None or any(len(row.cells) > 1 for row in rows[start:] if not row.comment):
        return None
    named = start and len(rows[start - 1].cells) == 1
    return Layout(rows[start - 1] if named else None, rows[start:])


def _all_numbers(row: Row) -> bool:
    return 2 <= row.numbers() == sum(map(bool, row.cells))


def _header(above: list[Row], first: list[Row], delimiter: str, names: list[str]) -> int | None:
    """Which of the rows `above` the `first` one of numbers names the columns."""
    wanted = TIME_NAMES | {bare(name) for name in names}
    found = None
    for i, row in enumerate(above):
        named = len(row.cells) > 1 and any(bare(s) in wanted for cell in row.cells for s in spellings(cell))
        # A row such as "Time, 10:00" only says when the file was made.
        if named and not any(map(stamp_kind, row.cells)):
            found = i if found is None or len(row.cells) >= len(above[found].cells) else found
        elif found is not None and row.data() >= 2:
            break
    width = len(first[0].cells) if first else None
    if found is not None and not (above[found].comment and width not in (None, len(above[found].cells))):
        return found
    if not first:
        # Every row has text in it. Words that follow the first run of data are a footer or a slip.
        counts = [row.data() for row in above]
        above = above[: next((i for i in range(len(above)) if min(counts[i : i + 20]) >= 2), len(above))]
    for i, row in reversed(list(enumerate(above))):
        # Between commas, a header that is too short is the only sign of unquoted decimal commas.
        fits = len(row.cells) == width or (not row.comment and (delimiter == "," or width is None))
        if fits and len(row.cells) > 1 and not row.data():
            return _above_units(above, i)
    return None


def _above_units(rows: list[Row], last: int) -> int:
    """The row `last`, unless that holds units: then one of the rows just above it names the columns."""
    found = last
    for i in range(last - 1, max(-1, last - 4), -1):
        if len(rows[i].cells) < len(rows[last].cells) or rows[i].data():
            break
        above_units = i == last - 1 and len(rows[i].cells) == len(rows[last].cells)
        above_units &= any(map(is_time_unit, rows[last].cells))
        if (above_units or any(map(says_time, rows[i].cells))) and not rows[i].comment:
            found = i
    return found
