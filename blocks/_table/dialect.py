"""Splitting the lines of a text file into cells: finding the delimiter, and marking comments."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from .dates import stamp_kind
from .names import UNIT
from .numerals import is_number

DELIMITERS = ("\t", ";", "|", ",", " ")
SAMPLE = 500
"""The layout of a file is judged from this many rows."""

_WORD = re.compile(rf'"[^"]*"|\S+(?:{UNIT})?')
_COMMENT = re.compile(r"(?:#|%|//)(?![A-Z/]+[A!?0]!?$)\s*")


class Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool

    def numbers(self) -> int:
        return 0 if self.comment else sum(map(is_number, self.cells))

    def data(self) -> int:
        """How many cells are numbers, dates or times."""
        return 0 if self.comment else sum(is_number(cell) or bool(stamp_kind(cell)) for cell in self.cells)


def split(text: str, delimiter: str, first_line: int = 1) -> Iterator[Row]:
    """The rows that are not blank. Raises `csv.Error` if the quotes are broken."""
    if delimiter == " ":
        words = ([word.strip('"') for word in _WORD.findall(line)] for line in io.StringIO(text))
        return tidy(enumerate(words, first_line), spaced=True)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    return tidy((first_line - 1 + reader.line_num, cells) for cells in reader)


def tidy(lines: Iterable[tuple[int, list[str]]], spaced: bool = False) -> Iterator[Row]:
    """Rows from numbered lines of cells, without padding or the marks of comments."""
    for line, raw in lines:
        cells = [cell.strip() for cell in raw]
        if mark := cells and _COMMENT.match(cells[0]):
            # NumPy writes the header as a comment.
            cells[0] = cells[0][mark.end() :]
            cells = cells[1:] if spaced and not cells[0] else cells
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Row(line, cells, bool(mark))


def find_delimiter(text: str) -> str:
    """The one that gives rows of data, with the least left over."""
    scores = {}
    for delimiter in DELIMITERS:
        try:
            sample = list(itertools.islice(split(text, delimiter), SAMPLE))
        except csv.Error:
            sample = []
        table = [(row, count) for row in sample if len(row.cells) > 1 and (count := row.data()) >= 2]
        cells = sum(bool(cell) for row, _ in table for cell in row.cells)
        scores[delimiter] = len(table), sum(count for _, count in table) / max(cells, 1)
    most = max(rows for rows, _ in scores.values())
    if not most:
        return max(DELIMITERS[:-1], key=text[:10_000].count)
    likely = [delimiter for delimiter in DELIMITERS if scores[delimiter][0] > most / 2]
    # A comma or a space may lie within a number. The others never do.
    return likely[0] if likely[0] not in ", " else max(likely, key=lambda d: scores[d][1])
