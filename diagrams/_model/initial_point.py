"""Starting a run from an operating point, by giving each block's equations other initial values."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...runtime.checks import Array
from ...runtime.errors import ArgumentError
from .block import Block
from .equations import Equations, Output, Rule


def equations_at(
    path: str, block: Block, widths: Mapping[str, int], point: Mapping[tuple[str, str], Array]
) -> Equations:
    """The equations of a block that starts with the states, modes and held outputs that it has in `point`.

    `point` has the values of a diagram at rest, by the keys of `MemoryMap.owned`.
    """
    equations = block._equations(widths)

    def fits(name: str, size: int) -> bool:
        return len(point.get((path, name), ())) == size

    def held(output: Output) -> Output:
        ports = [output.ports] if isinstance(output.ports, str) else output.ports
        if output.when == "always" or not all(
            fits(port, {**widths, **equations.hidden}[port]) for port in ports
        ):
            return output
        return replace(output, initial=np.concatenate([point[path, port] for port in ports]))

    if fits(".x", equations.x0.size) and fits(".z", equations.z0.size) and not equations.delay:
        # A start that reads the inputs, such as x0="steady", would overwrite the point. One that only notes
        # the time is still needed.
        start = equations.start if isinstance(equations.start, Rule) and not equations.start.reads else None
        x0, z0 = (point.get((path, name), np.zeros(0)) for name in (".x", ".z"))
        return replace(
            equations, outputs=[held(output) for output in equations.outputs], x0=x0, z0=z0, start=start
        )
    if equations.close:
        equations.close()
    # A delay, a rate limiter or the like has no state in the point, where it simply passes its input on.
    if "initial" in block._parameters() and fits("y", widths.get("y", -1)):
        return block.replace(initial=point[path, "y"])._equations(widths)
    raise ArgumentError(
        "at= has no state that fits this block, so it belongs to another diagram. Give an operating point "
        "of this one."
    )
