"""Warnings about diagrams that are valid, but seldom do what their authors meant."""

from collections.abc import Mapping
from typing import Any

from ...runtime.errors import warn
from .._model.equations import Equations
from .._model.netlist import Netlist


def warn_of_shared_seeds(netlist: Netlist) -> None:
    users: dict[Any, list[str]] = {}
    for path, block in netlist.blocks.items():
        if block._random_key is not None:
            users.setdefault(block._random_key, []).append(path)
    for first, second, *_ in (paths for paths in users.values() if len(paths) > 1):
        warn(
            f"{first} and {second} have the same seed, so they draw the same random numbers. Give each its "
            "own seed=. For one signal in two places, wire one block to both."
        )


def warn_of_late_clocks(equations: Mapping[str, Equations], t_start: float) -> None:
    idle = [
        path
        for path, e in equations.items()
        if e.clock and t_start < 0 and t_start <= e.clock.offset - e.clock.period
    ]
    if idle:
        warn(
            f"the run starts at t = {t_start:g}, but no clock ticks before time 0. Until then, these blocks "
            f"hold their initial outputs: {', '.join(idle[:8])}{', ...' * (len(idle) > 8)}. For a warm-up, "
            f"start at 0 and move the inputs later."
        )
