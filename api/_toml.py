"""TOML text: parsed with messages for people, and laid out with a row of a matrix on a line."""

import re
import textwrap
import tomllib
from collections.abc import Iterator, Sequence
from typing import Any

from .runtime.errors import FileError, LimitError
from .runtime.files import legible

_MOST_KEY_PARTS = 400
_WIDTH = 100

_TEXT_OR_COMMENT = re.compile(
    r'''"""(?:[^"\\]|\\.|"(?!""))*+"{0,5}|"(?:[^"\\\n]|\\.)*+"?|'{3}(?:[^']|'(?!''))*+'{0,5}|'[^'\n]*+'?|#[^\n]*''',
    re.DOTALL,
)
_DOTTED = re.compile(r"(?:\.[ \t]*+[\w-]++[ \t]*+){2,}+")
_HINTS = (
    ("[“”‘’„«»]", 'Use straight quotes, as in "text".'),
    ("[\xa0\u2212\u2013\u200b\u202f]", "It holds a typographic space or dash. Type the line again."),
    (r"\b(True|False|TRUE|FALSE|Inf|INF)\b", "Write true, false and inf in lower case."),
    (r"(?<![\w\"'])\.\d|\d\.(?![\w\"'])|=\s*-?\d+,\d", "Write numbers as 0.5 and 2.0."),
    (r"\\", "In a path, write / for each backslash."),
    (r"\[.*(\d +-?\d|;)", "Write a matrix as [[1, 2], [3, 4]]."),
    (r"=\s*[A-Za-z]", 'Text needs quotes, as in type = "Gain".'),
)


def parse(text: str, source: str) -> dict[str, Any]:
    """The tables of `text`. `source` names it in messages."""
    too_deep = LimitError(f"{source} nests its tables or lists too deeply. Flatten it.")
    # The parser takes time quadratic in the parts of a key.
    if any(key.count(".") > _MOST_KEY_PARTS for key in _DOTTED.findall(_TEXT_OR_COMMENT.sub("s", text))):
        raise too_deep
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        message = f"{source} is not valid TOML: {error!s:.200}."
        if found := re.search(r"at line (\d+)", str(error)):
            line = legible(text.split("\n")[int(found[1]) - 1].strip()[:_WIDTH])
            hint = next((hint for pattern, hint in _HINTS if re.search(pattern, line)), "")
            message += f"\n    {line}\n{hint}"
        raise FileError(message.rstrip()) from None


def dotted(keys: Sequence[str | int]) -> str:
    """The place of a value, as in ``blocks."first lag".num[0]``."""
    return "".join(f"[{key}]" if isinstance(key, int) else f".{_key(key)}" for key in keys).removeprefix(".")


def lay_out(table: dict[str, Any]) -> str:
    """The text of a document. Unlike a general writer's, it does not give each number a line."""
    return "\n".join(_section(table, ())) + "\n"


def _section(table: dict[str, Any], keys: tuple[str, ...]) -> Iterator[str]:
    # Blocks always get a heading, so that they keep their order.
    inner = {
        key: value
        for key, value in table.items()
        if isinstance(value, dict)
        and (not keys or "blocks" in (key, keys[-1]) or len(_value(value, "")) > _WIDTH - 20)
    }
    if keys and (len(inner) < len(table) or not table):
        yield f"\n[{dotted(keys)}]"
    for key, value in table.items():
        if key not in inner:
            yield f"{_key(key)} = {_value(value, '', tall=key == 'wires')}"
    for key, value in inner.items():
        yield from _section(value, (*keys, key))


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _value(key, "")


def _value(value: Any, indent: str, tall: bool = False) -> str:
    if isinstance(value, str):
        import tomli_w

        return tomli_w.dumps({"k": value})[4:-1].replace("\ufeff", r"\uFEFF")
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_key(key)} = {_value(item, indent)}" for key, item in value.items()) + " }"
    if not isinstance(value, list):
        return repr(value).lower()
    deeper = indent + "    "
    items = [_value(item, deeper) for item in value]
    line = ", ".join(items)
    if not items or (len(line) < _WIDTH - 20 and not tall):
        return f"[{line}]"
    if all(isinstance(item, int | float) for item in value):
        items = [row.rstrip(",") for row in textwrap.wrap(line, _WIDTH, break_on_hyphens=False)]
    return "[\n" + "".join(f"{deeper}{item},\n" for item in items) + indent + "]"
