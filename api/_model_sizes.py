"""How much memory an entry of a model file asks for, judged before anything is built."""

import inspect
import re
from collections.abc import Mapping
from typing import Any

# Every other whole-number argument is taken for a size, so that a new block is limited from the start.
_NOT_SIZES = re.compile(r"seed|steps|iterations")


def demand(
    kind: str, parameters: Mapping[str, inspect.Parameter], arguments: Mapping[str, Any], block: bool
) -> tuple[float, str]:
    """The longest vector that building this entry may need, and the argument that asks for it."""
    sizes = {"type": 0.0}
    for name, value in arguments.items():
        annotation = str(parameters[name].annotation)
        if re.search(r"\bint\b", annotation) and not re.search(r"\bfloat\b|\bcomplex\b", annotation):
            numbers = [abs(number) for number in _numbers(value)] or [0]
            if not _NOT_SIZES.search(name):
                sizes[name] = max(numbers) if name == "indices" else sum(numbers)
        elif kind == "tf":
            sizes[name] = len(_numbers(value))
        elif not block:
            # A block stores its arrays as they are. Systems and problems build square ones from them.
            sizes[name] = _longest_side(value)
    if "horizon" in sizes:
        sizes["horizon"] *= max([1, *(size for name, size in sizes.items() if "horizon" not in name)])
    name = max(sizes, key=sizes.__getitem__)
    return sizes[name], name


def _numbers(value: Any) -> list[float]:
    if isinstance(value, list | dict):
        items = value.values() if isinstance(value, dict) else value
        return [number for item in items for number in _numbers(item)]
    return [value] if isinstance(value, int | float) and value == value else []


def _longest_side(value: Any) -> int:
    if isinstance(value, list):
        return max([len(value), *(_longest_side(item) for item in value if not isinstance(item, float))])
    if hasattr(value, "ninputs"):
        order = value.nstates or sum(len(p) - 1 for row in getattr(value, "den", ()) for p in row)
        return int(order + value.ninputs)
    return max(getattr(value, "shape", ()), default=0)
