"""A delimited text file as a `Sheet`.

The first lines are split here, and give the layout. The rest goes to pandas' parser a block at a time, so the
text is never all in memory. A block that pandas might read differently, such as one with a comment, is split
here too.
"""

import contextlib
import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...runtime.errors import FileError
from ...runtime.files import text_blocks
from .dialect import SAMPLE, Row, find_delimiter, split
from .layout import find_layout
from .numerals import MARKS, as_number
from .sheet import Part, Sheet

_LEAST_ROWS = 20
_LONGEST_PREAMBLE = 4_000_000
_EXCEL_DELIMITER = re.compile(r'"?sep=(.)"?[,;\t ]*(?=\n)', re.IGNORECASE)
_MAYBE_COMMENT = re.compile(r'\n[\s"]*(?:#|%|//)')


def read_text_file(
    path: Path,
    wanted: list[str],
    *,
    delimiter: str | None,
    decimal: str | None,
    encoding: str | None,
    max_bytes: float,
) -> Sheet:
    """`wanted` are names that the header should hold. The options are those of `Table.from_csv`."""
    with contextlib.closing(text_blocks(path, max_bytes=max_bytes, encoding=encoding)) as source:
        try:
            return _read(path, _outside_quotes(source), wanted, delimiter, decimal)
        except csv.Error as error:
            raise FileError(f"{path} is not CSV ({error}). Look for a quote that is never closed.") from None


def _outside_quotes(blocks: Iterator[str]) -> Iterator[str]:
    """The blocks, joined where a quoted cell runs on from one to the next."""
    held, quotes = [], 0
    for block in blocks:
        held.append(block)
        quotes += block.count('"') if '"' in block else 0
        if quotes % 2 == 0:
            yield "".join(held)
            held = []
    if held:
        yield "".join(held)


def _read(path: Path, blocks: Iterator[str], wanted: list[str], given: str | None, mark: str | None) -> Sheet:
    head = next(blocks, "")
    if declared := _EXCEL_DELIMITER.match(head):
        head, given = head[declared.end() :], given or declared[1]
    while True:
        delimiter = given or find_delimiter(head)
        rows = list(split(head, delimiter))
        # Rows with one number each may still be settings above the header, unless there are very many.
        least = 1 if len(rows) > 2 * SAMPLE else 2
        begun = sum(row.data() >= least for row in rows[-2 * _LEAST_ROWS :]) >= _LEAST_ROWS
        if begun or len(head) > _LONGEST_PREAMBLE or not (more := next(blocks, "")):
            break
        head += more
    layout = find_layout(rows, delimiter, wanted)
    sheet = Sheet.of(path, layout, delimiter)
    sheet.marks = [mark] if mark else MARKS
    line, rows = head.count("\n") + 1, layout.rows
    for block in blocks:
        mark, count = mark or _evident_mark(rows, delimiter), block.count("\n")
        if not _add_with_pandas(sheet, block, range(line, line + count + (block[-1] != "\n")), mark):
            rows = [row for row in split(block, delimiter, line) if not row.comment]
            sheet.add_rows(rows)
        line += count
    return sheet


def _evident_mark(rows: list[Row], delimiter: str) -> str | None:
    """The decimal mark, if some cell is a number under it alone, or if nothing casts doubt on the point."""
    cells = [cell for row in rows for cell in row.cells]
    for cell in cells:
        fitting = [mark for mark in MARKS if as_number(cell, mark) is not None]
        if len(fitting) == 1:
            return fitting[0]
    doubt = delimiter in ";\t" or any("," in cell and as_number(cell, ",") is not None for cell in cells)
    return None if doubt else "."


def _add_with_pandas(sheet: Sheet, block: str, lines: range, mark: str | None) -> bool:
    """Add the rows of a block. Returns False, having added none, unless each line is a plain row."""
    if any(sign in block for sign in "#%/") and _MAYBE_COMMENT.search("\n" + block):
        return False
    import pandas

    # Before version 3.1, pandas' default parser could be wrong in the last digit.
    version = tuple(map(int, pandas.__version__.split(".")[:2]))
    exact = {"float_precision": "round_trip"} if version < (3, 1) else {}
    try:
        frame = pandas.read_csv(
            io.BytesIO(block.encode("utf-8", "surrogateescape")),
            sep=r"\s+" if sheet.delimiter == " " else sheet.delimiter,
            decimal=mark or ".",
            header=None,
            skipinitialspace=True,
            na_filter=False,
            low_memory=False,
            engine="c",
            encoding_errors="surrogateescape",
            **exact,
        )
    except ValueError:
        return False
    parts: list[Part] = [
        values if values.dtype.kind in "iuf" else list(map(str, values.tolist()))
        for values in (column.to_numpy() for _, column in frame.items())
    ]
    kinds = {part.dtype.kind for part in parts if isinstance(part, np.ndarray)}
    numbered: Any = lines
    if len(frame) < len(lines):
        numbered = np.array(lines)[[bool(text.strip()) for text in block.split("\n")[: len(lines)]]]
    # A column of numbers shows that no row is blank.
    if not kinds or len(numbered) != len(frame) or ("f" in kinds and mark is None):
        return False
    if any(isinstance(part, np.ndarray) or any(part) for part in parts[sheet.width :]):
        return False
    if mark and "f" in kinds:
        sheet.marks = [mark]
    sheet.add_parts(parts[: sheet.width], numbered)
    return True
