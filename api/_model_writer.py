"""From a diagram to a model file."""

import contextlib
import numbers
import os
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from . import _toml
from ._model_reader import MAX_NESTING
from ._model_types import ARROW, BLOCKS, PARTS, SETTINGS, VERSION
from .diagrams import Diagram
from .diagrams._model.limits import MAX_BLOCKS, MAX_DEPTH
from .diagrams._model.netlist import _check_size
from .diagrams._model.ports import Address
from .runtime import checks
from .runtime.errors import ArgumentError, FileError, WiringError
from .runtime.files import as_path, replacing
from .runtime.signatures import Recipe, strict


@strict
def save(diagram: Diagram, path: str | PathLike[str], *, simulation: Mapping[str, Any] | None = None) -> None:
    """Write a diagram as a model file, which `load` and the command line read.

    Parameters
    ----------
    diagram : Diagram
        Of library blocks and linear python-control systems.
    path : path
        The file, usually ``name.toml``. It is replaced only once the new one is complete.
    simulation : dict, optional
        Arguments of `Diagram.simulate` for the command line, such as ``{"t_end": 10, "dt": 0.01}``.

    Raises
    ------
    FileError
        If a block holds a Python function or is of your own class. The message names it.
    """
    if not isinstance(diagram, Diagram):
        raise ArgumentError(f"save takes a Diagram and then a path; got {diagram!r:.60} first.")
    if not isinstance(simulation, Mapping | None):
        raise ArgumentError(
            f'save: simulation must be a dict such as {{"t_end": 10}}; got {simulation!r:.60}.'
        )
    target = as_path(path, "save: path")
    _check_size(diagram, MAX_DEPTH, MAX_BLOCKS)
    document = {"version": VERSION, "name": diagram.name, **_diagram(diagram, "", target.parent)}
    if simulation:
        document["simulation"] = {
            checks.choice(key, "save: a key of simulation", SETTINGS): _value(value, f"simulation.{key}", 0)
            for key, value in simulation.items()
            if value is not None
        }
    try:
        data = _toml.lay_out(document).encode()
    except UnicodeError as error:
        raise FileError(f"cannot save {target}: a name is not valid Unicode ({error}). Rename it.") from None
    with replacing(target) as stream:
        stream.write(data)


def _diagram(diagram: Diagram, prefix: str, folder: Path) -> dict[str, Any]:
    inputs: dict[str, list[str]] = {name: [] for name in diagram._inputs}
    outputs, wires = {}, []
    for source, target in diagram._wires:
        if target.port in diagram._outputs:
            outputs[target.port] = _end(diagram, source, prefix, True)
        elif source.port in inputs and not source.pick:
            inputs[source.port].append(_end(diagram, target, prefix, False))
        else:
            ends = [_end(diagram, source, prefix, True), _end(diagram, target, prefix, False)]
            wires.append(ends if any(ARROW in end for end in ends) else f" {ARROW} ".join(ends))
    blocks = {name: _block(block, prefix + name, folder) for name, block in diagram._blocks.items()}
    parts = {"wires": wires, "inputs": inputs, "outputs": outputs, "blocks": blocks}
    return {key: part for key, part in parts.items() if part}


def _end(diagram: Diagram, address: Address, prefix: str, output: bool) -> str:
    """Text that means `address` in this diagram."""
    texts = [str(address)]
    if not isinstance(address.pick, str):
        path = address.port.split(".")[:-1]
        labels = getattr(diagram._owner(address.port), "_output_labels" if output else "_input_labels", {})
        texts = [".".join([*path, label]) for label, (_, pick) in labels.items() if pick == address.pick]
    for text in texts:
        with contextlib.suppress(WiringError):
            if diagram._locate(text, output=output)[0] == address:
                return text
    if not isinstance(address.pick, str):
        first, last = address.pick[0], address.pick[-1]
        if address.pick == tuple(range(first, last + 1)):
            pick = f"[{first}]" if first == last else f"[{first}:{last + 1}]"
            return _end(diagram, Address(address.port, pick), prefix, output)
    raise FileError(
        f"cannot save the wire at {prefix}{address}: its port is gone, or a block has taken its name. "
        f"Wire it again, or rename the block."
    )


def _block(block: Any, path: str, folder: Path) -> dict[str, Any]:
    if isinstance(block, Diagram):
        title = {} if block.name == path.rpartition(".")[2] else {"name": block.name}
        return {"type": "Diagram", **title, **_diagram(block, path + ".", folder)}
    table = _recipe(block, BLOCKS, path, 0)
    if table["type"] == "FMU":
        # A model and its FMU travel together. Between Windows drives there is no relative path.
        with contextlib.suppress(ValueError):
            table["path"] = Path(os.path.relpath(table["path"], folder.resolve())).as_posix()
    return table["sys"] if table["type"] == "Plant" and len(table) == 2 else table


def _recipe(part: Recipe, kinds: Mapping[str, type], place: str, depth: int) -> dict[str, Any]:
    name, parameters = type(part).__name__, part._parameters()
    if kinds.get(name) is not type(part):
        raise _unsavable(place, f"its class {name} is Python code")
    return {"type": name} | {
        key: _value(value, f"{place}.{key}", depth + 1)
        for key, value in part._arguments.items()
        if not (value is None and parameters[key].default is None)
    }


def _value(value: Any, place: str, depth: int) -> Any:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, numbers.Number) and not isinstance(value, complex):
        return int(value) if isinstance(value, numbers.Integral) else float(value)  # type: ignore[arg-type]
    if depth > MAX_NESTING:
        raise FileError(
            f"cannot save {place:.80}: its values nest more than {MAX_NESTING} deep. Flatten them."
        )
    if value is None:
        return {"type": "none"}
    if isinstance(value, str | PathLike):
        return str(os.fspath(value))
    if isinstance(value, Recipe):
        return _recipe(value, PARTS, place, depth)
    if isinstance(value, list | tuple | range):
        return [_value(item, f"{place}[{i}]", depth + 1) for i, item in enumerate(value)]
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        items = {key: _value(item, f"{place}.{key}", depth + 1) for key, item in value.items()}
        return {"type": "dict", "items": [list(pair) for pair in items.items()]} if "type" in items else items
    if hasattr(value, "ninputs"):
        return _system(value, place)
    if hasattr(value, "tocoo"):
        sparse = value.tocoo()
        parts = {"shape": sparse.shape, "rows": sparse.row, "columns": sparse.col, "values": sparse.data}
        return {"type": "sparse", **_value(parts, place, depth)}
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        if array.ndim == 2 and not array.size:
            return {"type": "zeros", "shape": list(array.shape)}
        return array.tolist() if array.dtype.char in "dl" else _value(array.tolist(), place, depth)
    raise _unsavable(
        place, "it is a Python function" if callable(value) else f"it is a {type(value).__name__}"
    )


def _system(system: Any, place: str) -> dict[str, Any]:
    import control

    signals = {"inputs": ("u", system.input_labels), "outputs": ("y", system.output_labels)}
    if isinstance(system, control.StateSpace):
        table = {"type": "ss", **{name: getattr(system, name) for name in "ABCD"}}
        signals["states"] = ("x", system.state_labels)
        static = not system.nstates
    elif isinstance(system, control.TransferFunction):
        num: Any
        den: Any
        num, den = ([[p.astype(float) for p in row] for row in side] for side in (system.num, system.den))
        if system.issiso():
            num, den = num[0][0], den[0][0]
        table = {"type": "tf", "num": num, "den": den}
        static = all(len(p) == 1 for row in system.den for p in row)
    else:
        raise _unsavable(place, "it is a nonlinear system, made of Python functions")
    if system.dt or (system.dt is None and not static):
        table["dt"] = system.dt
    for key, (letter, labels) in signals.items():
        if labels != [f"{letter}[{i}]" for i in range(len(labels))]:
            table[key] = labels
    return {key: _value(value, place, 0) for key, value in table.items()}


def _unsavable(place: str, reason: str) -> FileError:
    return FileError(
        f"cannot save {place}: {reason}, and a model file holds only data. Build it from library blocks, or "
        f"keep this diagram in a Python script."
    )
