"""Addresses of ports, and of elements within them."""

import re
from typing import Any, NamedTuple

from ...runtime.errors import ArgumentError, WiringError, suggest

_SUBSCRIPT = re.compile(r"(.*)\[\s*(?:(-?\d{1,9})|(-?\d{0,9})\s*:\s*(-?\d{0,9}))\s*\]", re.DOTALL)


class Address(NamedTuple):
    """A port by its full name, and the subscript that picks from it: text such as ``[0]``, or elements."""

    port: str
    pick: str | tuple[int, ...] = ""

    def __str__(self) -> str:
        if isinstance(self.pick, str):
            return self.port + self.pick
        return f"{self.port}[{', '.join(map(str, self.pick))}]"

    def within(self, prefix: str) -> "Address":
        return Address(prefix + self.port, self.pick)

    def elements(self, width: int) -> list[int]:
        """The elements picked from a port of this width."""
        if not isinstance(self.pick, str):
            return list(self.pick)
        if not self.pick:
            return list(range(width))
        single, start, stop = _parts(self.pick)
        if single is not None:
            chosen = [single % width] if -width <= single < width else []
        else:
            chosen = list(range(width)[start:stop]) if max(start or 0, stop or 0) <= width else []
        if not chosen:
            raise WiringError(
                f"{self} is out of range: {self.port} has width {width}. Use an index from 0 to {width - 1}."
            )
        return chosen

    def width(self, whole: int | None) -> int | None:
        """The number of elements picked, if that is known without more than the port's width `whole`."""
        if whole is not None:
            return len(self.elements(whole)) if self.pick else whole
        if not isinstance(self.pick, str):
            return len(self.pick)
        return 1 if self.pick and ":" not in self.pick else None

    def least_width(self) -> int:
        """The narrowest port that holds the elements picked."""
        if not isinstance(self.pick, str):
            return max(self.pick) + 1
        single, _, stop = _parts(self.pick) if self.pick else (0, None, None)
        return max(1, (stop or 1) if single is None else single + 1)


def _parts(subscript: str) -> tuple[int | None, ...]:
    match = _SUBSCRIPT.fullmatch(subscript)
    assert match
    return tuple(int(part) if part and part != "-" else None for part in match.groups()[1:])


def split_subscript(text: str) -> Address:
    """``"plant.y[0]"`` as ``("plant.y", "[0]")``. The subscript is an index or ``start:stop``."""
    match = _SUBSCRIPT.fullmatch(text)
    return Address(match[1], text[len(match[1]) :]) if match else Address(text)


def look_up(text: Any, names: dict[str, Any]) -> Address:
    """Split a user's reference to a signal into one of `names` and a subscript."""
    if not isinstance(text, str):
        raise ArgumentError(f'a signal is named by text such as "plant.y"; got {text!r:.60}.')
    address = Address(text) if text in names else split_subscript(text)
    if address.port not in names:
        plain = [name for name in names if not name.endswith("]")]
        raise WiringError(f"there is no signal {address.port!r}. {suggest(address.port, plain)}")
    return address


def mismatch(
    source: Address, source_width: int, target: Address, target_width: int, hint: str
) -> WiringError:
    """The error for a wire between different widths. `hint` is the target block's own advice."""
    if target_width == 1:
        cure = f'Pick one element, as in "{source.port}[0]", or put a Gain between them.'
    elif source_width == 1:
        cure = f'Wire one element at a time, as in "{target.port}[0]", or give the source a vector value.'
    else:
        cure = f'Pick elements, as in "{source.port}[0:2]", or put a Gain between them.'
    return WiringError(
        f"cannot connect {source} (width {source_width}) to {target} (width {target_width}).\n{cure}{hint}"
    )
