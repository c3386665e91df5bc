"""Numbers as spreadsheets write them, with a decimal point or a decimal comma."""

import re

MARKS = (".", ",")

# Typographic minus signs, spaces and apostrophes become ASCII, and Fortran's exponent D becomes e.
# U+DCA0 is how `read_text` keeps the no-break space of a Windows code page.
_TIDY = str.maketrans("\u2212\u2013\xa0\u202f\u2009\udca0\u2019dD", "--    'ee")


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_PLAIN = re.compile(r"-?\d+(?:\.\d+)?(?:[eE][+-]?\d+)?", re.ASCII)
_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_FOR_PYTHON = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


def as_number(cell: str, mark: str) -> float | None:
    """The value of a cell if `mark` is the decimal mark, or None if it then has none."""
    if mark == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    cell = cell.translate(_TIDY).strip()
    return float(cell.translate(_FOR_PYTHON[mark])) if _PATTERNS[mark].fullmatch(cell) else None


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either mark. One that ends in a comma is a piece of a row."""
    return not cell.endswith(",") and any(as_number(cell, mark) is not None for mark in MARKS)
