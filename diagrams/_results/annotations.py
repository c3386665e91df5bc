"""What a result knows of its signals besides their values: names, limits, and the names of modes."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._model.caption import output_limits
from .._model.netlist import Netlist
from .._model.signal_names import element_names


@dataclass
class Annotations:
    """Data for plots and warnings. A result without it has the same values.

    Attributes
    ----------
    names
        For a signal whose block names its elements, a label for each element.
    hidden
        As `Netlist.hidden`.
    limits
        For a column whose block limits it, the finite limits.
    modes
        For a column that holds the number of a mode, the names of modes 0, 1, ...
    """

    names: dict[str, list[str]] = field(default_factory=dict)
    hidden: dict[str, str] = field(default_factory=dict)
    limits: dict[int, list[float]] = field(default_factory=dict)
    modes: dict[int, list[str]] = field(default_factory=dict)

    @classmethod
    def from_json(cls, stored: Any, signals: Mapping[str, list[int]]) -> "Annotations":
        """From ``vars`` of one, by way of JSON. Bad data raises LookupError, TypeError or ValueError."""
        names, hidden, limits, modes = (dict(stored[part]) for part in vars(cls()))
        if any(len(labels) != len(signals[name]) for name, labels in names.items()):
            raise ValueError("bad names")
        return cls(
            {name: list(map(str, labels)) for name, labels in names.items()},
            {name: str(spelling) for name, spelling in hidden.items()},
            {int(column): list(map(float, levels)) for column, levels in limits.items()},
            {int(column): list(map(str, labels)) for column, labels in modes.items()},
        )


def annotate(netlist: Netlist, signals: Mapping[str, list[int]]) -> Annotations:
    """The annotations of a run, given the columns of each signal."""
    found = Annotations(hidden=netlist.hidden)
    for path, block in netlist.blocks.items():
        if block._input_labels or block._output_labels:
            for port in (*block._inputs, *block._outputs):
                if own := element_names(block, port):
                    width = len(signals[f"{path}.{port}"])
                    labels = [f"{path}.{own.get(i, f'{port}[{i}]')}" for i in range(width)]
                    found.names[f"{path}.{port}"] = labels
            if block._outputs and netlist.names[path].port in found.names:
                found.names[path] = found.names[netlist.names[path].port]
        if limits := output_limits(block):
            columns = signals[f"{path}.y"]
            for column, *pair in zip(columns, *(np.resize(v, len(columns)) for v in limits), strict=True):
                found.limits[column] = [float(level) for level in pair if np.isfinite(level)]
        for port, modes in block._mode_names.items():
            found.modes[signals[f"{path}.{port}"][0]] = list(modes)
    return found
