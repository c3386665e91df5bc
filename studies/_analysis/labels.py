"""Labels of a linear model that have two spellings: a signal's own name, and its port and position.

A model shows ``car_speed``, but programs also look that signal up as ``car_y[1]``. python-control has no
aliases. It searches its lists of labels with ``==`` and its dicts of labels by key, so both are taught here.
"""

from typing import Any, Self


class AliasedLabel(str):
    """A label that also equals its `alias`. In a plain dict or set, it is found only by the label itself."""

    alias: str

    def __new__(cls, label: str, alias: str = "") -> Self:
        self = super().__new__(cls, label)
        self.alias = alias or label
        return self

    def __eq__(self, other: object) -> bool:
        return str.__eq__(self, other) is True or (type(other) is str and other == self.alias)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = str.__hash__


class _Positions(dict[str, int]):
    """The position of each label, by either spelling."""

    def __missing__(self, key: str) -> int:
        if (position := self.get(key)) is None:
            raise KeyError(key)
        return position

    def __contains__(self, key: object) -> bool:
        return key in list(self)

    def get(self, key: str, default: Any = None) -> Any:
        return next((position for label, position in self.items() if label == key), default)


def with_aliases(labels: list[str], aliases: list[str]) -> list[str]:
    """Each label with its alias, unless that is itself one of the labels."""
    return [a if b in labels else AliasedLabel(a, b) for a, b in zip(labels, aliases, strict=True)]


def find_by_alias(system: Any) -> Any:
    """Let the ``find_`` methods and the indices of a python-control system take aliases. Returns it."""
    for name in ("input_index", "output_index", "state_index"):
        if any(isinstance(label, AliasedLabel) for label in getattr(system, name)):
            setattr(system, name, _Positions(getattr(system, name)))
    return system
