"""A sheet of an Excel workbook as a `Sheet`, through openpyxl. Formulas give their saved values."""

import datetime
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ...runtime import checks
from ...runtime.errors import FileError, SafeflowError, suggest
from ...runtime.files import check_size, reading
from .dialect import SAMPLE, tidy
from .layout import find_layout
from .numerals import MARKS
from .sheet import Sheet

SUFFIXES = (".xlsx", ".xlsm")


def read_workbook(
    path: Path, wanted: list[str], *, sheet: str | int | None, decimal: str | None, max_bytes: float
) -> Sheet:
    """`wanted` are names that the header should hold. The options are those of `Table.from_csv`."""
    import openpyxl

    with reading(path) as stream, warnings.catch_warnings():
        # openpyxl warns of every feature that it would lose if it saved the workbook.
        warnings.filterwarnings("ignore", module="openpyxl")
        try:
            unpacked = sum(member.file_size for member in zipfile.ZipFile(stream).infolist())
            check_size(f"{path}, unpacked,", unpacked, max_bytes)
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
            for page in _chosen(path, book.worksheets, sheet):
                rows = list(tidy(_lines(path, page, decimal or ".", max_bytes)))
                layout = find_layout(rows[: 2 * SAMPLE], "", wanted)
                if layout.rows:
                    break
        except SafeflowError:
            raise
        except Exception as error:
            raise FileError(
                f"{path} is not an Excel workbook, or is damaged or has a password ({error!s:.100}). "
                f"Save it again, as .xlsx or as CSV."
            ) from None
    found = Sheet.of(path, layout, "", f'sheet "{page.title}", row')
    found.marks = [decimal] if decimal else MARKS
    found.add_rows([row for row in rows[2 * SAMPLE :] if not row.comment])
    return found


def _chosen(path: Path, pages: list[Any], sheet: str | int | None) -> list[Any]:
    """The sheets to look for a table in."""
    if sheet is None:
        return sorted(pages, key=lambda page: page.sheet_state != "visible")
    if isinstance(sheet, str):
        found = [page for page in pages if page.title.casefold() == sheet.casefold()]
    else:
        found = pages[checks.count(sheet, "Table.from_csv: sheet", 0) :][:1]
    if not found:
        raise FileError(f"{path} has no sheet {sheet!r}. {suggest(sheet, (page.title for page in pages))}")
    return found


def _lines(path: Path, page: Any, mark: str, max_bytes: float) -> Iterator[tuple[int, list[str]]]:
    # Many programs state a wrong size for the sheet.
    page.reset_dimensions()
    size = 0
    for number, values in enumerate(page.iter_rows(values_only=True), 1):
        # Empty cells take no room in the file, but would take a byte each in a CSV file.
        size += 1 + len(values)
        check_size(f"{path}, as CSV,", size, max_bytes)
        yield number, [_text(value, mark) for value in values]


def _text(value: Any, mark: str) -> str:
    """A cell as a CSV file would have it, with every digit."""
    if isinstance(value, float):
        # The exponent keeps 1.234 from being taken for a thousand and more.
        return repr(value).replace(".", mark) + "e0" * ("e" not in repr(value))
    if isinstance(value, datetime.timedelta):
        hours, rest = divmod(value, datetime.timedelta(hours=1))
        return f"{hours}:{rest.seconds // 60}:{rest.seconds % 60}.{rest.microseconds:06}"
    return "" if value is None else str(value)
