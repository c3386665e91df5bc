"""Fonts, and the room that text takes. Sizes are in points."""

import functools
import textwrap

from matplotlib import font_manager

from .._model.caption import printable

FAMILY = "DejaVu Sans"  # it comes with Matplotlib, so a drawing is the same on every machine
_LINE = 28
_MOST_LINES = 3


@functools.cache
def _glyph(character: str) -> tuple[str, float]:
    """The first family that has this character, and its width at size 1."""
    upright = (f for f in font_manager.fontManager.ttflist if f.style == "normal" and f.weight == 400)
    for family in (FAMILY, *sorted({f.name for f in upright if not f.name.startswith("Last Resort")})):
        try:
            font = font_manager.get_font(font_manager.findfont(_plain(family)))
            if font.get_char_index(ord(character)):
                font.set_size(100, 72)
                return family, font.load_char(ord(character)).linearHoriAdvance / 65536 / 100
        except (OSError, RuntimeError, ValueError):
            continue  # an installed font that cannot be read or scaled
    return FAMILY, 1.2


def _plain(family: str) -> font_manager.FontProperties:
    return font_manager.FontProperties(family=[family], style="normal", weight="normal", stretch="normal")


def families(text: str) -> list[str]:
    """The fonts that it takes to set this text."""
    return list(dict.fromkeys([FAMILY, *(_glyph(character)[0] for character in text)]))


def text_width(text: str, size: float) -> float:
    return size * sum(_glyph(character)[1] for character in text)


def shortened(text: str) -> str:
    """The text on one short line."""
    text = printable(text[: _LINE + 1])
    return text if len(text) <= _LINE else text[: _LINE - 1] + "…"


def wrapped(text: str) -> list[str]:
    """The text on a few short lines."""
    lines = textwrap.wrap(printable(text[: _LINE * (_MOST_LINES + 1)]), _LINE)
    if len(lines) > _MOST_LINES:
        lines[_MOST_LINES - 1 :] = [lines[_MOST_LINES - 1][: _LINE - 1] + "…"]
    return lines
