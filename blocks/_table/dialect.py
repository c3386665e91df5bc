"""Finding the table in a CSV file: its delimiter, its header, and its rows."""

import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from ...runtime.files import spellings
from .numerals import is_number

DELIMITERS = ("\t", ";", "|", ",", " ")
TIME_NAMES = frozenset(["t", "time", "times", "seconds", "zeit", "temps", "tiempo", "tempo", "tijd", "tid"])

_SAMPLE = 500
_UNIT = r"\s*[\[(][^\[\]()]{0,20}[\])]"
_WORD = re.compile(rf'"[^"]*"|\S+(?:{_UNIT})?')
_COMMENT = re.compile(r"(?:#|%|//)(?![A-Z/]+[A!?0]!?$)\s*")


class Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool


class Dialect(NamedTuple):
    delimiter: str
    header: Row | None
    rows: list[Row]


def folded(name: str) -> str:
    """A column's name, less its letter case, its spacing, and the quote that marks it as text."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().lstrip("'").split())


def bare(name: str) -> str:
    """`folded`, less a unit in brackets."""
    return re.sub(rf"{_UNIT}$", "", folded(name)[:200])


def find_table(text: str, delimiter: str | None, names: list[str]) -> Dialect:
    """`names` are columns that the header should hold. Raises `csv.Error` if the quotes are broken."""
    if declared := re.match(r'"?sep=(.)"?[,;\t ]*(?=\n)', text, re.IGNORECASE):
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    delimiter = delimiter or _delimiter(text)
    rows = list(_rows(text, delimiter))
    start = next((i for i, row in enumerate(rows) if _all_numbers(row)), len(rows))
    at = _header(rows[: min(start, _SAMPLE)], rows[start : start + 1], delimiter, names)
    if at is not None:
        # Rows of units may follow the header. A row with any number is data, so a slip in it is reported.
        start = next((i for i in range(at + 1, start) if _numbers(rows[i])), start)
    elif start and _numbers(rows[start - 1]):
        start = next(i for i in range(start) if _numbers(rows[i]))
    return Dialect(
        delimiter, None if at is None else rows[at], [row for row in rows[start:] if not row.comment]
    )


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    numbered = (
        enumerate(([word.strip('"') for word in _WORD.findall(line)] for line in io.StringIO(text)), 1)
        if delimiter == " "
        else ((reader.line_num, cells) for cells in reader)
    )
    for line, raw in numbered:
        cells = [cell.strip() for cell in raw]
        if mark := cells and _COMMENT.match(cells[0]):
            # NumPy writes the header as a comment.
            cells[0] = cells[0][mark.end() :]
            cells = cells[1:] if delimiter == " " and not cells[0] else cells
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Row(line, cells, bool(mark))


def _numbers(row: Row) -> int:
    return 0 if row.comment else sum(map(is_number, row.cells))


def _all_numbers(row: Row) -> bool:
    return 2 <= _numbers(row) == sum(map(bool, row.cells))


def _delimiter(text: str) -> str:
    """The one that gives rows of numbers, with the least left over."""
    scores = {}
    for delimiter in DELIMITERS:
        try:
            sample = list(itertools.islice(_rows(text, delimiter), _SAMPLE))
        except csv.Error:
            sample = []
        table = [row for row in sample if _numbers(row) >= 2]
        cells = sum(bool(cell) for row in table for cell in row.cells)
        scores[delimiter] = len(table), sum(map(_numbers, table)) / max(cells, 1)
    most = max(rows for rows, _ in scores.values())
    if not most:
        return max(DELIMITERS[:-1], key=text[:10_000].count)
    likely = [delimiter for delimiter in DELIMITERS if scores[delimiter][0] > most / 2]
    # A comma or a space may lie within a number. The others never do.
    return likely[0] if likely[0] not in ", " else max(likely, key=lambda d: scores[d][1])


def _header(above: list[Row], first: list[Row], delimiter: str, names: list[str]) -> int | None:
    """Which of the rows `above` the `first` one of numbers names the columns."""
    wanted = TIME_NAMES | {bare(name) for name in names}
    found = None
    for i, row in enumerate(above):
        if len(row.cells) > 1 and any(bare(s) in wanted for cell in row.cells for s in spellings(cell)):
            found = i if found is None or len(row.cells) >= len(above[found].cells) else found
        elif found is not None and _numbers(row) >= 2:
            break
    width = len(first[0].cells) if first else None
    if found is not None and not (above[found].comment and width not in (None, len(above[found].cells))):
        return found
    for i, row in reversed(list(enumerate(above))):
        # Between commas, a header that is too short is the only sign of unquoted decimal commas.
        fits = len(row.cells) == width or (not row.comment and (delimiter == "," or width is None))
        if fits and len(row.cells) > 1 and not _numbers(row):
            return i
    return None
