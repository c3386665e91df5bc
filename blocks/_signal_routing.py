"""Blocks that join, split and pick from vectors."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..diagrams._model.block import Block
from ..diagrams._model.equations import Equations, Linear, Output
from ..runtime import checks
from ..runtime.errors import ArgumentError
from ._arguments import ANY_WIDTH, numbered


def picking(indices: Any, width: int) -> Any:
    """The matrix that takes these elements from a vector of this width. A large one is sparse."""
    if len(indices) * width <= 10_000:
        return (np.asarray(indices)[:, None] == np.arange(width)).astype(float)
    from scipy.sparse import csr_array

    return csr_array((np.ones(len(indices)), indices, np.arange(len(indices) + 1)), (len(indices), width))


def _whole_numbers(given: Any, name: str, minimum: int) -> list[int]:
    numbers = [checks.count(number, name, minimum) for number in checks.vector(given, name).tolist()]
    if not numbers:
        raise ArgumentError(f"{name} is empty; give at least one number.")
    return numbers


def _ports(given: Any, name: str, prefix: str) -> dict[str, Any]:
    """Ports from a list of widths, or from a count, which leaves each width None."""
    numbers = _whole_numbers(given, name, 1)
    if np.ndim(given) == 0:
        return dict.fromkeys(numbered(prefix, numbers[0], name))
    return dict(zip(numbered(prefix, len(numbers), name), numbers, strict=True))


def _parts(ports: Mapping[str, Any], widths: Mapping[str, int]) -> dict[str, Any]:
    """For each port, the matrix that takes it from all of them end to end."""
    ends = np.cumsum([widths[port] for port in ports])
    return {
        port: picking(np.arange(end - widths[port], end), ends[-1])
        for port, end in zip(ports, ends, strict=True)
    }


class Mux(Block):
    """``y = [u1, u2, ...]``: the inputs end to end.

    Parameters
    ----------
    inputs : int or list of int
        The number of inputs, of any widths; or the width of each.

    Examples
    --------
    >>> Mux(3)
    Mux(inputs=3)
    """

    def __init__(self, inputs: int | Sequence[int] = 2) -> None:
        ports = _ports(inputs, "Mux: inputs", "u")
        total = None if None in ports.values() else sum(ports.values())
        super().__init__(inputs={port: width or port for port, width in ports.items()}, outputs={"y": total})

    def _output_widths(self, widths: Mapping[str, int]) -> Mapping[str, int]:
        return {"y": sum(widths.values())}

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        parts = _parts(self._inputs, widths)
        return Equations([Output("y", Linear({port: part.T for port, part in parts.items()}))])


class Demux(Block):
    """``[y1, y2, ...] = u``: the input in pieces.

    Parameters
    ----------
    outputs : int or list of int
        The number of outputs, each of width 1; or the width of each.

    Examples
    --------
    >>> Demux([2, 1])
    Demux(outputs=[2, 1])
    """

    def __init__(self, outputs: int | Sequence[int] = 2) -> None:
        ports = {port: width or 1 for port, width in _ports(outputs, "Demux: outputs", "y").items()}
        super().__init__(inputs=sum(ports.values()), outputs=ports)

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        parts = _parts(self._outputs, widths)
        return Equations([Output(port, Linear({"u": part})) for port, part in parts.items()])


class Selector(Block):
    """``y = u[indices]``.

    Parameters
    ----------
    indices : int or list of int
        Counted from 0, or from the end if negative. They may repeat: ``[0, 0, 0]`` widens a number.

    Examples
    --------
    >>> Selector([2, 0])
    Selector(indices=[2, 0])
    """

    def __init__(self, indices: int | Sequence[int]) -> None:
        self._indices = _whole_numbers(indices, "Selector: indices", -(2**31))
        super().__init__(inputs={"u": ANY_WIDTH}, outputs=len(self._indices))

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        width = widths["u"]
        for index in self._indices:
            if not -width <= index < width:
                raise ArgumentError(
                    f"the index {index} is out of range, as u has width {width}. Use 0 to {width - 1}."
                )
        return Equations([Output("y", Linear({"u": picking(np.mod(self._indices, width), width)}))])
