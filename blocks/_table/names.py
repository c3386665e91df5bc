"""What the name of a column says about it."""

import re
import unicodedata

TIME_NAMES = frozenset(["t", "time", "times", "seconds", "zeit", "temps", "tiempo", "tempo", "tijd", "tid"])
LABVIEW_TIME = "X_Value"
UNIT = r"\s*[\[(][^\[\]()]{0,20}[\])]"

_TIME_WORDS = re.compile(
    r"(elapsed|sim|date|unix|rel)?time(s|stamps?|sec|ms|us|ns)?|elapsed|tout|stamp|epoch|date|datum|fecha|"
    r"(uhr|mess)?zeit(stempel|punkt)?|temps|horodatage|tiempo|tempo|tijd|tid|czas|aika|время|时间|時間|時刻"
)
_TIME_UNITS = re.compile(
    r"[mμun]?s(ecs?)?|(milli|micro|nano)?seconds?|millis|micros|min(ute)?s?|h(ou)?rs?|h|days?"
)
_SPELLINGS = {
    "ns": r"(time)?ns(ecs?)?|nanoseconds?",
    "us": r"(time)?[uμ]s(ecs?)?|micros(econds?)?",
    "ms": r"(time)?ms(ecs?)?|millis(econds?)?",
    "min": r"min(ute)?s?",
    "h": r"h|h(ou)?rs?",
    "d": r"d|days?",
}
# One of these alone names a time, where "s" may be a distance and "h" a height.
_LONE_UNITS = re.compile(r"m?secs?|(milli|micro|nano)?seconds?|millis|micros")
_TIME_ENDINGS = ("time", "zeit", "minutes", "hours")
_QUALIFIERS = re.compile(r"rel(ative)?|abs(olute)?|sim(ulation)?|test|unix|utc|local|system|in|and")
_REMARKS = re.compile(
    r"(comment|note|remark|annotation|description|kommentar|bemerkung|commentaire)(s|e|en)?"
)
_COUNTERS = re.compile(r"|#|index|idx|samples?|row|record|no\.?|nr\.?|count(er)?|seq(uence)?|frame|scan")


def folded(name: str) -> str:
    """A column's name, less its letter case, its spacing, and the quote that marks it as text."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().lstrip("'").split())


def bare(name: str) -> str:
    """`folded`, less a unit in brackets."""
    return re.sub(rf"{UNIT}$", "", folded(name)[:200])


def _words(name: str) -> list[str]:
    """``ElapsedTime_ms [ms]`` as elapsed, time, ms."""
    return re.findall(r"[^\W_]+", bare(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name[:200])))


def is_capital_t(name: str) -> bool:
    """Whether the name is ``T``, which is as often a temperature as a time."""
    return bare(name) == "t" and name.startswith("T")


def is_plain_time(name: str) -> bool:
    """Whether a name is just a word for time, with or without a unit in brackets."""
    return (bare(name) in TIME_NAMES and not is_capital_t(name)) or name == LABVIEW_TIME


def says_time(name: str) -> bool:
    """Whether a name means the time and nothing else, as ``time_s``, ``t/ms`` and ``Elapsed Time`` do."""
    words = _words(name)
    subject = [word for word in words if not (_TIME_UNITS.fullmatch(word) or _QUALIFIERS.fullmatch(word))]
    if not subject:
        return any(map(_LONE_UNITS.fullmatch, words))
    if subject == ["t"]:
        return "t" in re.findall(r"[^\W_]+", name)  # T_min is a temperature
    return all(map(_TIME_WORDS.fullmatch, subject))


def mentions_time(name: str) -> bool:
    """Whether a name has a word for time among others: it may be ``GPS time``, but also ``rise time``."""
    return any(_TIME_WORDS.fullmatch(word) or word.endswith(_TIME_ENDINGS) for word in _words(name))


def is_time_unit(cell: str) -> bool:
    return bool(_TIME_UNITS.fullmatch(folded(cell).strip("[]()")))


def stated_unit(name: str) -> str | None:
    """The unit other than seconds in a name such as ``time [ms]`` or ``TimeUS``, as `time_unit` spells it."""
    words = _words(name) + re.findall(r"[^\W_]+", folded(name)[:200])
    return next((unit for unit, form in _SPELLINGS.items() for w in words if re.fullmatch(form, w)), None)


def says_date(name: str) -> bool:
    return bare(name) in ("date", "datum", "fecha")


def says_remark(name: str) -> bool:
    return any(map(_REMARKS.fullmatch, _words(name)))


def says_counter(name: str) -> bool:
    """Whether a name, or the lack of one in a header, fits a column of row numbers."""
    return bool(_COUNTERS.fullmatch(bare(name)))
