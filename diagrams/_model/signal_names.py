"""The names that blocks give to elements of their ports, such as python-control's signal labels.

``"car.speed"`` reaches an element by name, unless a port has that name too. ``"car.y.speed"`` always does.
"""

from collections.abc import Mapping
from typing import Any

from ...runtime.errors import warn
from .ports import Address


class PortName(str):
    """The name of a port as the library lists it. Unlike a user's text, it cannot mean a hidden signal."""

    __slots__ = ()


def _labels(block: Any) -> list[tuple[str, str, tuple[int, ...]]]:
    groups = block._output_labels, block._input_labels, block._state_labels
    return [(label, port, elements) for group in groups for label, (port, elements) in group.items()]


def qualified_labels(block: Any) -> dict[str, Address]:
    """Each named signal of a block, by the spelling ``port.name``."""
    return {f"{port}.{label}": Address(port, elements) for label, port, elements in _labels(block)}


def element_names(block: Any, port: str) -> dict[int, str]:
    """The name of each element of a port that has one."""
    found = [(label, elements) for label, owner, elements in _labels(block) if owner == port]
    return {elements[0]: label for label, elements in found if len(elements) == 1}


def state_names(block: Any) -> dict[int, str]:
    """The name of each of a block's states that has one."""
    labels = getattr(block, "_state_labels", {})
    return {elements[0]: label for label, (_, elements) in labels.items() if len(elements) == 1}


def hidden_labels(block: Any) -> dict[str, str]:
    """For each port that hides a different signal of the same name, the spelling that reaches the signal."""
    widths, hidden = {**block._inputs, **block._outputs}, {}
    for label, port, elements in _labels(block):
        if label == port and elements == tuple(range(len(elements))) and len(elements) == widths.get(port):
            # The name is also that of the whole port, so the port is what the user means by it.
            hidden[label] = ""
        elif label in widths:
            hidden.setdefault(label, f"{port}.{label}")
    return {label: spelling for label, spelling in hidden.items() if spelling}


def warn_if_hidden(text: Any, hidden: Mapping[str, str]) -> None:
    """Warn if a user's `text` names a port that is one of the `hidden`, by full name."""
    if isinstance(text, str) and not isinstance(text, PortName) and text in hidden:
        port = text.rpartition(".")[2]
        warn(
            f'"{text}" is the whole port {port}, and not the signal that the system names {port!r}. Write '
            f'"{hidden[text]}" for that signal, or "{text}[:]" for the port with no warning.'
        )
