"""What drawings and listings say about a block."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

from .wiring import Wiring


class Caption(NamedTuple):
    """The face of a block: an `icon`, a `fraction` and `lines` of text, from top to bottom.

    An icon is a polyline in the unit square, with y upward. A ``"sum"`` has one of `signs` for each input.
    A block that is `passive` only measures or scales a signal, so it may be drawn on the way back of a loop.
    An `estimator`, such as an observer or a Kalman filter, is always drawn there if it feeds a loop.
    A `summary` stands in a listing for a repr that would say too little.
    """

    lines: Sequence[str] = ()
    shape: Literal["box", "gain", "sum", "subsystem"] = "box"
    fraction: tuple[str, str] | None = None
    icon: Sequence[tuple[float, float]] = ()
    signs: str = ""
    passive: bool = False
    summary: str = ""
    estimator: bool = False


@functools.singledispatch
def caption(block: Any) -> Caption:
    """The caption of a block: by default, its class. The library registers its own."""
    return Caption([type(block).__name__])


@caption.register
def _(block: Wiring) -> Caption:
    return Caption([block.name], "subsystem")


@functools.singledispatch
def has_dynamics(block: Any) -> bool:
    """Whether a block may be the plant of a loop: it has states of its own, and is no controller by type."""
    return bool(block._x0.size)


@has_dynamics.register
def _(block: Wiring) -> bool:
    return any(isinstance(inner, Wiring) or has_dynamics(inner) for inner in block._blocks.values())


@functools.singledispatch
def stated_feedthrough(block: Any) -> bool | Mapping[str, Sequence[str]] | None:
    """A block's feedthrough, in the form that `Block` takes it, or None if only its equations can tell.

    A block whose ``_equations`` call a user's function, or load a file, registers one for listings.
    """
    return block._feedthrough


@functools.singledispatch
def output_limits(block: Any) -> tuple[Any, Any] | None:
    """The lower and upper limits that a block keeps its output ``y`` within, for a scope to mark."""
    return None


def quotient(fraction: Sequence[str]) -> str:
    """A fraction on one line."""
    return " / ".join(f"({part})" if " " in part else part for part in fraction)


def rate(block: Any) -> str:
    """A block's clock in words, or nothing if it has none."""
    clock = getattr(block, "_clock", None)
    if clock is None:
        return ""
    return f"T = {clock.period:g}" + (f", offset {clock.offset:g}" if clock.offset else "")


def printable(text: str) -> str:
    """The text on one line, with escapes for characters that no terminal or XML file can hold."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
