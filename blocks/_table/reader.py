"""Times and values from a CSV file. What the file leaves in doubt is reported, never guessed."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...runtime import checks
from ...runtime.checks import Array
from ...runtime.errors import ArgumentError, FileError, suggest
from ...runtime.files import is_undecoded, legible, read_text, spellings
from .dialect import DELIMITERS, TIME_NAMES, Row, bare, find_table, folded
from .numerals import MARKS, as_number, is_number

MAX_BYTES = 100_000_000

_MEANT_AS_DATA = re.compile(r"\d|^(#.*|nan?|n/a|-?inf|true|false|on|off|yes|no)$", re.IGNORECASE)


def read_series(
    path: Path,
    *,
    time: str | int | None,
    columns: str | int | Sequence[str | int] | None,
    delimiter: str | None,
    decimal: str | None,
    encoding: str | None,
    max_bytes: float,
) -> tuple[Array, Array]:
    """The times, and a row of values for each. The arguments are those of `Table.from_csv`."""
    for name, value, choices in (("delimiter", delimiter, DELIMITERS), ("decimal", decimal, MARKS)):
        if value is not None and value not in choices:
            raise ArgumentError(f"Table.from_csv: {name} cannot be {value!r:.40}. Give one of {choices}.")
    asked: list[Any] = list(columns) if isinstance(columns, list | tuple | range) else [columns]
    limit = checks.positive(max_bytes, "Table.from_csv: max_bytes", infinite=True)
    text = read_text(path, max_bytes=limit, encoding=encoding)
    table = _ParsedFile(path, text, delimiter, [name for name in (time, *asked) if isinstance(name, str)])
    first = table.time_column() if time is None else table.column(time)
    rest = table.other_columns(first) if columns is None else [table.column(name) for name in asked]
    if not rest:
        raise FileError(
            f"{path} has times but no values. Give a file with two columns or more, and name one."
        )
    numbers = table.numbers([first, *rest], decimal)
    for i in np.flatnonzero(np.diff(numbers[:, 0]) < 0)[:1]:
        raise table.mistake(
            table.rows[i + 1],
            f"the time goes back from {numbers[i, 0]:g} to {numbers[i + 1, 0]:g}. Sort the rows, or if "
            f"{table.title(first)} is not the time, name that with time=.",
        )
    return numbers[:, 0], numbers[:, 1:]


class _ParsedFile:
    def __init__(self, path: Path, text: str, delimiter: str | None, names: list[str]) -> None:
        self._path = path
        try:
            self._delimiter, header, self.rows = find_table(text, delimiter, names)
        except csv.Error as error:
            raise FileError(f"{path} is not CSV ({error}). Look for a quote that is never closed.") from None
        if not self.rows:
            raise FileError(
                f"{path} has no rows of numbers. It needs a column of times, as plain numbers and not dates, "
                f"and one or more columns of values."
            )
        self._names = header.cells if header else []
        self._width = len((header or self.rows[0]).cells)
        for row in self.rows:
            if len(row.cells) > self._width:
                cure = "Decimal commas need semicolons between cells. " if self._delimiter == "," else ""
                raise self.mistake(
                    row,
                    f"there are {len(row.cells)} cells, but line {(header or self.rows[0]).line} has "
                    f"{self._width}. {cure}Give every column a name, and every row the same cells.",
                )

    def mistake(self, row: Row, message: str) -> FileError:
        return FileError(legible(f"{self._path}, line {row.line}: {message}"))

    def title(self, column: int) -> str:
        return f'the column "{self._names[column]:.60}"' if self._names else f"column {column}"

    def column(self, wanted: Any) -> int:
        """The column with a name, or a position from 0."""
        if not isinstance(wanted, str):
            position = checks.count(wanted, "Table.from_csv: a column's position", 0)
            if position >= self._width:
                raise FileError(f"{self._path} has no column {position}. Count from 0 to {self._width - 1}.")
            return position
        if not self._names:
            raise FileError(f"{self._path} has no header to find {wanted!r} in. Give a position from 0.")
        for form, target in ((str, wanted), (folded, folded(wanted)), (bare, folded(wanted))):
            found = [i for i, name in enumerate(self._names) if target in map(form, spellings(name))]
            if len(found) == 1:
                return found[0]
            if found:
                raise FileError(
                    f"{self._path}: {wanted!r} fits the columns {found}. Give one of these positions."
                )
        doubt = " The file is not in UTF-8: give encoding=." if any(map(is_undecoded, self._names)) else ""
        raise FileError(
            legible(f"{self._path} has no column {wanted!r}. {suggest(wanted, self._names)}{doubt}")
        )

    def time_column(self) -> int:
        """The first that is named as a time, or else the first."""
        named = [i for i, name in enumerate(self._names) if bare(name) in TIME_NAMES]
        first = next((i for i in range(self._width) if self._is_used(i)), 0)
        # A capital T is as often a temperature.
        sure = [
            i for i in named if i == first or not (bare(self._names[i]) == "t" and "T" in self._names[i][:1])
        ]
        if named and not sure:
            raise FileError(
                legible(
                    f"{self._path}: time may be {self.title(first)} or {self.title(named[0])}. Give time=."
                )
            )
        return sure[0] if sure else first

    def _is_used(self, column: int) -> bool:
        """False for remarks, an empty margin, and the unnamed row numbers that pandas and R put first."""
        cells = [row.cells[column] if column < len(row.cells) else "" for row in self.rows]
        is_time = bool(self._names) and bare(self._names[column]) in TIME_NAMES
        if any(cells) and not is_time and not any(map(_MEANT_AS_DATA.search, cells)):
            return False
        if self._names and self._names[column]:
            return True
        is_index = column == 0 and any(bare(name) in TIME_NAMES for name in self._names)
        return any(cells) and not is_index

    def other_columns(self, time: int) -> list[int]:
        return [i for i in range(self._width) if i != time and self._is_used(i)]

    def numbers(self, columns: list[int], decimal: str | None) -> Array:
        """The cells of `columns`, under the one decimal mark that fits them all."""
        cells = [row.cells[i] if i < len(row.cells) else "" for row in self.rows for i in columns]

        def at(index: int, message: str) -> FileError:
            row, column = divmod(index, len(columns))
            return self.mistake(self.rows[row], f"{self.title(columns[column])} {message}")

        readings: dict[str, list[float]] = {mark: [] for mark in ([decimal] if decimal else MARKS)}
        for mark, values in readings.items():
            for cell in cells:
                if (value := as_number(cell, mark)) is None:
                    break
                values.append(value)
        whole = [values for values in readings.values() if len(values) == len(cells)]
        if not whole:
            index = max(map(len, readings.values()))
            raise at(index, _complaint(cells[index]))
        # Where commas or spaces part the cells, only a comma within one casts doubt on the point.
        if whole[0] != whole[-1] and (self._delimiter in ";\t" or any("," in cell for cell in cells)):
            index = next(i for i, (a, b) in enumerate(zip(*whole, strict=True)) if a != b)
            either = " or ".join(f"{values[index]:.12g}" for values in whole)
            raise at(index, f'holds {cells[index]}, which may be {either}. Give decimal="." or decimal=",".')
        result = np.array(whole[0])
        for index in np.flatnonzero(np.isinf(result))[:1].tolist():
            raise at(index, f"holds {cells[index]:.40}, which is too large for a float.")
        return result.reshape(-1, len(columns))


def _complaint(cell: str) -> str:
    if not cell:
        return "is empty. Fill it in, delete the row, or leave the column out with columns=."
    if is_number(cell):
        return f"holds {cell:.40}, which has the other decimal mark. Use the same mark throughout."
    return f'holds "{cell:.40}", which is not a number. Mend it, or choose others with time= and columns=.'
