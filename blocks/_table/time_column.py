"""Which column of a `Sheet` is the time: by its name, then by its content, and last by its position."""

import numpy as np

from ...runtime.errors import FileError, warn
from .names import is_capital_t, is_plain_time, mentions_time, says_counter, says_date, says_time
from .sheet import DATED, Sheet

CURE = "Name the time with time=, or if the file has none, give the time between its rows as period=."


def find_time(sheet: Sheet) -> int:
    """Raises `FileError` if the file leaves it in doubt."""
    if sheet.sampling:
        return 0
    filled = [i for i in range(sheet.width) if sheet.kind(i) != "empty"]
    if (named := _by_name(sheet, filled)) is not None:
        return named
    capitals = [i for i in filled if is_capital_t(sheet.name(i))]
    numbers = [i for i in filled if sheet.kind(i) == "number" and (sheet.name(i) or i or not capitals)]
    first = numbers[0] if numbers and sheet.ordered else None
    candidates = _hinted(sheet, filled)
    if not candidates:
        if not capitals or first in capitals:
            return _by_position(sheet, first)
        candidates = [i for i in (first, capitals[0]) if i is not None]
    elif sheet.ordered and candidates[0] in (first, filled[0]):
        return candidates[0]
    elif first is not None and first < candidates[0] and _can_be_time(sheet, first):
        candidates = candidates if _counts_rows(sheet, first) else [first, *candidates]
    if len(candidates) > 1 or candidates[0] in capitals:
        raise FileError(
            f"{sheet.path}: time may be {' or '.join(map(sheet.title, candidates[:4]))}. Give time=."
        )
    return candidates[0]


def _is_constant(sheet: Sheet, column: int) -> bool:
    return sheet.size > 1 and sheet.cell(0, column) == sheet.cell(sheet.size - 1, column)


def _by_name(sheet: Sheet, filled: list[int]) -> int | None:
    plain = [i for i in filled if is_plain_time(sheet.name(i))]
    # A column "Date" that never changes only says on which day the log was made.
    others = [
        i
        for i in filled
        if says_time(sheet.name(i)) and not (sheet.kind(i) in ("number", "date") and _is_constant(sheet, i))
    ]
    others = [i for i in others if sheet.kind(i) in DATED or not says_date(sheet.name(i))]
    # Numbers come before dates: a logger that writes both keeps its finer clock in the numbers.
    ranks = ["number", "stamp", "clock", "date", "text"]
    return min(plain + others, key=lambda i: ranks.index(sheet.kind(i)), default=None)


def _hinted(sheet: Sheet, filled: list[int]) -> list[int]:
    """The columns of dates, and those that could be a time and have a name that mentions one."""
    dated = [i for i in filled if sheet.kind(i) in DATED and not _is_constant(sheet, i)]
    if any(sheet.kind(i) == "clock" for i in dated):
        dated = [i for i in dated if sheet.kind(i) != "date"]  # it is read with the clock
    numbers = (i for i in filled if sheet.kind(i) == "number" and mentions_time(sheet.name(i)))
    return sorted([*dated, *(i for i in numbers if _can_be_time(sheet, i))])


def _by_position(sheet: Sheet, first: int | None) -> int:
    if first is None:
        raise FileError(f"{sheet.path} has no column that is named as a time. {CURE}")
    values = sheet.trial(first)
    if values is not None and _stands_still(sheet, values):
        raise FileError(
            f"{sheet.path} has no column that is named as a time, and {sheet.title(first)} cannot be one, as "
            f"it mostly stands still. {CURE}"
        )
    if sheet.names and says_counter(sheet.name(first)) and _counts_rows(sheet, first):
        warn(f"{sheet.path}: {sheet.title(first)} only counts the rows, and is taken for the time. {CURE}")
    return first


def _stands_still(sheet: Sheet, values: np.ndarray) -> bool:
    still = values[1:] == values[:-1]
    # A table with no header may be all jumps, each of two rows, as Modelica's are.
    jumps = not sheet.names and not (still[1:] & still[:-1]).any()
    return 0 < still.size <= 2 * np.count_nonzero(still) and not jumps


def _can_be_time(sheet: Sheet, column: int) -> bool:
    values = sheet.trial(column)
    if values is None or values.size < 2:
        return False
    return bool((values[1:] >= values[:-1]).all()) and not _stands_still(sheet, values)


def _counts_rows(sheet: Sheet, column: int) -> bool:
    values = sheet.trial(column)
    return values is not None and values.size > 1 and bool((np.diff(values) == 1).all())
