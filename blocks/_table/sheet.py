"""The columns of a data file, whatever its format, and their values as numbers."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...runtime import checks
from ...runtime.errors import FileError, suggest
from ...runtime.files import is_undecoded, legible, spellings
from .dates import stamp_kind
from .dialect import SAMPLE, Row
from .layout import Layout
from .names import bare, folded
from .numerals import MARKS, as_number, is_number

Part = np.ndarray | list[str]
"""Some rows of a column: numbers that have been parsed already, or else the text of the cells."""

DATED = ("date", "clock", "stamp")
_LIKE_A_NUMBER = re.compile(r"\W{0,3}\d|(#.*|nan?|n/a|[+-]?inf|true|false|on|off|yes|no)$", re.IGNORECASE)
_EXACT_FLOAT = 2**53


class Sheet:
    """Named columns of equal length. `names` is empty if the file has no header.

    Attributes
    ----------
    marks
        The decimal marks that the numbers may have.
    delimiter
        What parted the cells. Between semicolons or tabs, ``1.234`` may be a thousand and more.
    sampling
        See `Layout`.
    ordered
        Whether the order of the columns means anything. That of a MAT-file's variables does not.
    """

    def __init__(self, path: Path, names: list[str], width: int, *, row_word: str = "line") -> None:
        self.path, self.names, self.width, self.size = path, names, width, 0
        self.marks: Sequence[str] = MARKS
        self.delimiter = ""
        self.sampling: tuple[float, float] | None = None
        self.ordered = True
        self._row_word, self._first_line = row_word, 0
        self._parts: list[list[Part]] = [[] for _ in range(width)]
        self._kinds: dict[int, str] = {}
        self._lines: list[Sequence[int]] = []

    @classmethod
    def of(cls, path: Path, layout: Layout, delimiter: str, row_word: str = "line") -> "Sheet":
        """A sheet that starts with the rows of `layout`."""
        if not layout.rows:
            raise FileError(
                f"{path} has no rows of numbers. It needs a column of times and at least one of values."
            )
        first = layout.header or layout.rows[0]
        sheet = cls(path, first.cells if layout.header else [], len(first.cells), row_word=row_word)
        sheet.delimiter, sheet.sampling, sheet._first_line = delimiter, layout.sampling, first.line
        sheet.add_rows(layout.rows)
        return sheet

    def add_rows(self, rows: list[Row]) -> None:
        for row in rows:
            if len(row.cells) > self.width:
                cure = "Decimal commas need semicolons between cells. " if self.delimiter == "," else ""
                raise self._at_line(
                    row.line,
                    f"there are {len(row.cells)} cells, but {self._row_word} {self._first_line} has "
                    f"{self.width}. {cure}Give every column a name, and every row the same cells.",
                )
        columns = itertools.zip_longest(*(row.cells for row in rows), fillvalue="")
        self.add_parts([list(cells) for cells in columns], [row.line for row in rows])

    def add_parts(self, parts: Sequence[Part], lines: Sequence[int]) -> None:
        """Add rows, given by the column. Columns that are left out at the end are empty."""
        if len(lines):
            for column, part in itertools.zip_longest(self._parts, parts):
                column.append([""] * len(lines) if part is None else part)
            self._lines.append(lines)
            self.size += len(lines)

    def _at_line(self, line: int, message: str) -> FileError:
        return FileError(legible(f"{self.path}, {self._row_word} {line}: {message}"))

    def mistake(self, row: int, message: str) -> FileError:
        """An error that gives the place of a row, which counts from 0."""
        return self._at_line(_element(self._lines, row), message)

    def name(self, column: int) -> str:
        return self.names[column] if self.names else ""

    def title(self, column: int) -> str:
        return legible(f'the column "{self.name(column):.60}"') if self.name(column) else f"column {column}"

    def find(self, wanted: Any) -> list[int]:
        """The column with a name or a position from 0; or for ``x``, the columns ``x[0]``, ``x[1]``, ..."""
        if not isinstance(wanted, str):
            position = checks.count(wanted, "Table.from_csv: a column's position", 0)
            if position >= self.width:
                raise FileError(f"{self.path} has no column {position}. Count from 0 to {self.width - 1}.")
            return [position]
        if not self.names:
            raise FileError(f"{self.path} has no header to find {wanted!r} in. Give a position from 0.")
        for form, target in ((str, wanted), (folded, folded(wanted)), (bare, folded(wanted))):
            found = [i for i, name in enumerate(self.names) if target in map(form, spellings(name))]
            elements = {self.names[i] for i in found if re.search(r"\[\d+\]$", self.names[i])}
            if len(found) == 1 or 0 < len(found) == len(elements):
                return found
            if found:
                raise FileError(
                    f"{self.path}: {wanted!r} fits the columns {found}. Give one of these positions."
                )
        doubt = " The file is not in UTF-8: give encoding=." if any(map(is_undecoded, self.names)) else ""
        raise FileError(
            legible(
                f"{self.path} has no column {wanted!r}. {suggest(wanted, filter(None, self.names))}{doubt}"
            )
        )

    def cell(self, row: int, column: int) -> str:
        return str(_element(self._parts[column], row)).strip()

    def cells(self, column: int) -> list[str]:
        texts = (part if isinstance(part, list) else map(str, part.tolist()) for part in self._parts[column])
        return list(itertools.chain.from_iterable(texts))

    def _texts(self, column: int) -> Iterator[str]:
        """The cells that are neither empty nor parsed already."""
        parts = (part for part in self._parts[column] if isinstance(part, list))
        return filter(None, map(str.strip, itertools.chain.from_iterable(parts)))

    def kind(self, column: int) -> str:
        """What the column was meant to hold: "number", one of `DATED`, "text" or "empty".

        A column of numbers with slips in it is still one, so that they are reported.
        """
        if column not in self._kinds:
            self._kinds[column] = self._judge(column)
        return self._kinds[column]

    def _judge(self, column: int) -> str:
        if not all(isinstance(part, list) for part in self._parts[column]):
            return "number"
        sample = list(itertools.islice(self._texts(column), SAMPLE))
        if not sample:
            return "empty"
        dated = Counter(filter(None, map(stamp_kind, sample)))
        if 2 * dated.total() >= len(sample):
            return "stamp" if "stamp" in dated else dated.most_common(1)[0][0]
        alike = sum(bool(_LIKE_A_NUMBER.match(cell)) for cell in sample)
        return (
            "number" if 2 * alike >= len(sample) or any(map(is_number, set(self._texts(column)))) else "text"
        )

    def has_words(self, column: int) -> bool:
        return not all(map(is_number, self._texts(column)))

    def _parse(self, column: int, mark: str) -> np.ndarray | int:
        """The values of a column under a decimal mark, or else the first row that has none."""
        arrays: list[np.ndarray] = []
        for part in self._parts[column]:
            if isinstance(part, list):
                values = [as_number(cell.strip(), mark) for cell in part]
                if None in values:
                    return sum(map(len, arrays)) + values.index(None)
                # Timestamps in nanoseconds have more digits than a float.
                long = _EXACT_FLOAT < np.max(values) < 2**63 and all(map(str.isdigit, part))  # type: ignore[arg-type]
                part = np.array([int(cell) for cell in part] if long else values)
            arrays.append(part)
        whole = np.concatenate(arrays)
        # Views of the whole replace the parsed parts, so that a long file is in memory only once.
        views = np.split(whole, np.cumsum([len(array) for array in arrays[:-1]], dtype=int))
        pairs = zip(self._parts[column], views, strict=True)
        self._parts[column] = [part if isinstance(part, list) else view for part, view in pairs]
        return whole

    def trial(self, column: int) -> np.ndarray | None:
        """The values of a column under any decimal mark that fits it, or None."""
        readings = (self._parse(column, mark) for mark in self.marks)
        return next((values for values in readings if not isinstance(values, int)), None)

    def numbers(self, columns: list[int]) -> list[np.ndarray]:
        """The values of `columns`, under the one decimal mark that fits them all."""

        def at(row: int, place: int, complaint: str) -> FileError:
            return self.mistake(row, f"{self.title(columns[place])} {complaint}")

        readings, failures = [], []
        for mark in self.marks:
            parsed: list[Any] = [self._parse(column, mark) for column in columns]
            if failed := [(row, place) for place, row in enumerate(parsed) if isinstance(row, int)]:
                failures.append(min(failed))
                continue
            readings.append(parsed)
            # Where commas or spaces part the cells, only a comma within one casts doubt on the point.
            commas = any("," in cell for column in columns for cell in self._texts(column))
            if not commas and self.delimiter not in (";", "\t"):
                break
        if not readings:
            row, place = max(failures)
            raise at(row, place, _complaint(self.cell(row, columns[place])))
        if doubt := _first([a != b for a, b in zip(readings[0], readings[-1], strict=True)], readings[0]):
            row, place = doubt
            cell = self.cell(row, columns[place])
            if not np.isfinite(readings[0][place][row]):
                raise at(row, place, f"holds {cell:.40}, which is {_why_not_finite(cell)}.")
            either = " or ".join(f"{values[place][row]:.12g}" for values in readings)
            raise at(row, place, f'holds {cell}, which may be {either}. Give decimal="." or decimal=",".')
        return readings[0]


def _first(differ: list[np.ndarray], values: list[np.ndarray]) -> tuple[int, int] | None:
    """The first row, and the column in it, where two readings `differ` or a value is not finite."""
    flags = (a | ~np.isfinite(b) for a, b in zip(differ, values, strict=True))
    return min(((int(bad.argmax()), place) for place, bad in enumerate(flags) if bad.any()), default=None)


def _element(parts: Sequence[Any], index: int) -> Any:
    """An element of sequences that lie end to end."""
    for part in parts:
        if index < len(part):
            return part[index]
        index -= len(part)
    raise IndexError(index)


def _why_not_finite(cell: str) -> str:
    return "too large for a float" if is_number(cell) else "not a finite number. Mend it, or choose columns="


def _complaint(cell: str) -> str:
    if not cell:
        return "is empty. Fill it in, delete the row, or leave the column out with columns=."
    if is_number(cell):
        return f"holds {cell:.40}, which has the other decimal mark. Use the same mark throughout."
    return f'holds "{cell:.40}", which is not a number. Mend it, or choose others with time= and columns=.'
