"""Dates and times of day, as whole nanoseconds since 1970, so that their differences are exact."""

import datetime
import functools
import re
from collections.abc import Sequence

import numpy as np

ORDERS = ("dmy", "mdy", "ymd")
SECOND = 10**9

_DAY = 86_400 * SECOND
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]{{0,6}}"
_DATE = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)|"
    rf"\d\d?[-/. ]+{_MONTH}[-/., ]+(?:\d{{4}}|\d\d)|{_MONTH}[-. ]+\d\d?[-, ]+\d{{4}}"
)
_STAMP = re.compile(
    rf"(?=\w)(?:(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?(?P<date>{_DATE})(?:$|[T_, ] *(?=\d)))?"
    r"(?:(?P<first>\d{1,5}):(?P<second>[0-5]?\d)(?::(?P<third>[0-5]?\d|60))?(?:[.,](?P<fraction>\d+))?"
    r" *(?P<half>[ap]m)? *(?P<zone>z|utc|gmt|[+-]\d\d(?::?\d\d)?)?)?",
    re.IGNORECASE | re.ASCII,
)
_LONGEST = 80
_DECIMALS = [10**power for power in range(8, -1, -1)]


class UnreadableDate(ValueError):
    """The cell at `index` is no date of the column's form. `reason` completes a sentence about it."""

    def __init__(self, index: int, reason: str) -> None:
        super().__init__(reason)
        self.index, self.reason = index, reason


def _match(cell: str) -> re.Match[str] | None:
    # Newer systems put a narrow no-break space before AM and PM.
    return _STAMP.fullmatch(cell.replace("\u202f", " ").strip()) if len(cell) < _LONGEST else None


def stamp_kind(cell: str) -> str | None:
    """Either "date", "clock" for a time of day or a duration, or "stamp" for both. None for anything else."""
    found = _match(cell)
    if not found:
        return None
    return "clock" if not found["date"] else "stamp" if found["first"] else "date"


def is_short_clock(cell: str) -> bool:
    """Whether a cell is like ``12:30``, which may be hours and minutes, or minutes and seconds."""
    found = _match(cell)
    return found is not None and not any(found.group("date", "third", "fraction", "half", "zone"))


def possible_orders(cell: str) -> tuple[str, ...]:
    """The orders of day, month and year that the form of a cell allows."""
    found = _match(cell)
    fields = re.findall(r"\w+", found["date"] or "") if found else []
    if not fields or (len(fields[0]) == 4 and fields[0].isdigit()):
        return ("ymd",)
    if not (fields[0].isdigit() and fields[1].isdigit()):
        return ("dmy",) if fields[0].isdigit() else ("mdy",)
    return ("dmy", "mdy") if len(fields[2]) == 4 else ORDERS


@functools.lru_cache(maxsize=1024)
def _midnight(date: str, order: str) -> int:
    fields = dict(zip(order, re.findall(r"\w+", date), strict=True))
    month = int(fields["m"]) if fields["m"].isdigit() else _MONTHS.index(fields["m"][:3].lower()) + 1
    year = int(fields["y"])
    if len(fields["y"]) <= 2:
        year += 2000 if year < 69 else 1900  # the rule of POSIX
    if not 1880 <= year < 2170:
        raise ValueError("differences of 64-bit nanoseconds span only 292 years")
    return (datetime.date(year, month, int(fields["d"])) - datetime.date(1970, 1, 1)).days * _DAY


def _since_midnight(found: re.Match[str], short_as_seconds: bool) -> int:
    date, first, second, third, fraction, half, zone = found.groups()
    if first is None:
        return 0
    if third is None and not (date or half) and (fraction or short_as_seconds):
        first, second, third = "0", first, second
    hours = int(first) % 12 + 12 * (half.lower() == "pm") if half else int(first)
    minutes = 60 * hours + int(second)
    if zone and zone[0] in "+-":
        minutes -= int(zone[0] + "1") * (60 * int(zone[1:3]) + int(zone[3:].lstrip(":") or 0))
    return (60 * minutes + int(third or 0)) * SECOND + int((fraction or "")[:9].ljust(9, "0"))


def nanoseconds(cells: Sequence[str], order: str, short_as_seconds: bool, like: str = "") -> np.ndarray:
    """The value of each cell. Raises `UnreadableDate` unless all have the form of the first, or of `like`.

    Times of day with no date count from the first midnight, and may pass later ones.
    """
    within, new_hour = _within_the_hour(cells)
    starts = np.flatnonzero(new_hour)
    values, first = np.empty(len(cells), np.int64), _match(like or cells[0])
    for index in starts.tolist():
        found = _match(cells[index])
        if not (found and first) or bool(found["date"]) != bool(first["date"]):
            raise UnreadableDate(index, "is not a date or a time like the others")
        if bool(found["zone"]) != bool(first["zone"]):
            raise UnreadableDate(index, "differs from the first row in giving a time zone or not")
        try:
            day = _midnight(found["date"], order) if found["date"] else 0
        except ValueError:
            raise UnreadableDate(index, "is not a day of the calendar from 1880 to 2169") from None
        values[index] = day + _since_midnight(found, short_as_seconds)
    values = (values[starts] - within[starts])[np.cumsum(new_hour) - 1] + within
    if first and not first["date"] and values.max() < _DAY:
        values[1:] += _DAY * np.cumsum(np.diff(values) < -_DAY // 2)
    return values


def _within_the_hour(cells: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """The nanoseconds in each cell's ``:mm:ss.fff``, and whether the rest of it differs from the cell before.

    This is done for all cells at once, so that only one cell an hour is left to parse in Python.
    """
    within, new_hour = np.zeros(len(cells), np.int64), np.ones(len(cells), bool)
    width = max(map(len, cells)) + 16  # with room to look past the last colon
    if width > _LONGEST:
        return within, new_hour
    try:
        text = np.array(cells, f"S{width}").view(np.uint8)
    except UnicodeError:
        return within, new_hour
    rows = text.reshape(-1, width)
    colons = (rows == ord(":")).argmax(axis=1) + width * np.arange(len(cells))
    # Bytes wrap round, so anything but a digit gives 10 or more.
    digits = text[colons + np.array([[1], [2], [4], [5]])] - np.uint8(ord("0"))
    going = (digits < [[6], [10], [6], [10]]).all(axis=0) & (text[colons + 3] == ord(":"))
    going &= text[colons] == ord(":")
    for place, worth in enumerate([600 * SECOND, 60 * SECOND, 0, 10 * SECOND, SECOND, 0, *_DECIMALS], 1):
        found = text[colons + place]
        if place == 6:
            going &= (found == ord(".")) | (found == ord(","))
        elif worth:
            going &= found - np.uint8(ord("0")) < 10
            within += np.where(going, found.astype(np.int64) - ord("0"), 0) * worth
            text[colons[going] + place] = ord("0")
        if not going.any():
            break
    whole = text.view(f"S{width}")
    new_hour[1:] = whole[1:] != whole[:-1]
    return within, new_hour
