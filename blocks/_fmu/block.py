"""Functional Mock-up Units as blocks."""

import re
from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any, Self

import numpy as np

from ...diagrams._model.block import Block
from ...diagrams._model.equations import Equations
from ...runtime import checks
from ...runtime.errors import ArgumentError, SimulationError, suggest
from ...runtime.files import as_path
from .cosimulation import CoSimulation
from .description import Variable, describe
from .exchange import ModelExchange
from .instance import Setup, VariableGroup, typed


class FMU(Block):
    """A model from Modelica, Simulink or another tool, as a Functional Mock-up Unit of FMI 2 or 3.

    **An FMU is a program.** It runs with your rights when the diagram does, so use only those that you
    trust. It needs the ``fmu`` extra.

    Each input and output of the model is a port, which answers to the model's own name: ``"car.wheel.w"``.
    Without a `period` the FMU runs as model exchange: the diagram integrates it and locates its events. With
    one it runs as co-simulation: it takes its inputs at each tick, holds them, and gives outputs at the next.

    Parameters
    ----------
    path : path
        The ``.fmu`` file.
    parameters : dict, optional
        Parameters and start values, by the model's names.
    period : float, optional
        The time between exchanges in co-simulation. An FMU that offers nothing else may bring a default.
    inputs : list of str, optional
        The inputs that become ports; by default, all. The others keep their start values.
    outputs : list of str, optional
        The variables that become output ports, internal ones too. By default, the model's outputs.
    tolerance : float, optional
        The relative tolerance of the FMU's own solvers. In model exchange it defaults to the run's ``rtol``.

    Examples
    --------
    >>> motor = FMU("Motor.fmu", parameters={"rotor.J": 0.2}, period=0.01)  # doctest: +SKIP
    """

    def __init__(
        self,
        path: str | PathLike[str],
        *,
        parameters: Mapping[str, Any] | None = None,
        period: float | None = None,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        tolerance: float | None = None,
    ) -> None:
        # The working folder may be another by the time of a run, a sweep or a save.
        file = as_path(path, "FMU: path").resolve()
        self._arguments["path"] = str(file)
        description = describe(file, None if period is None else checks.positive(period, "FMU: period"))
        self._file, self._variables = file.name, description.variables
        if not isinstance(parameters, Mapping | None):
            raise ArgumentError(
                f'FMU: parameters must be a dict such as {{"k": 2.0}}; got {parameters!r:.60}.'
            )
        taken: set[str] = set()
        self._setup = setup = Setup(
            description,
            _as_ports(self._chosen(inputs, "input"), taken),
            _as_ports(self._chosen(outputs, "output"), taken),
            [self._parameter(name, value) for name, value in _flat(parameters or {}).items()],
            None if tolerance is None else checks.positive(tolerance, "FMU: tolerance"),
        )
        super().__init__(
            inputs={port: v.size for port, v in setup.inputs.items()},
            outputs={port: v.size for port, v in setup.outputs.items()},
            period=description.period,
        )
        self._input_labels, self._output_labels = (
            {v.name: (port, tuple(range(v.size))) for port, v in side.items() if v.name != port}
            for side in (setup.inputs, setup.outputs)
        )

    def _chosen(self, names: Sequence[str] | None, side: str) -> list[Variable]:
        usable = {name: v for name, v in self._variables.items() if v.numeric and v.size}
        if names is None:
            return [v for v in usable.values() if v.causality == side]
        if not isinstance(names, str | list | tuple):
            raise ArgumentError(f"FMU: {side}s must be a list of names; got {names!r:.60}.")
        known = [name for name, v in usable.items() if (v.causality == "input") == (side == "input")]
        listed = [
            checks.choice(name, f"FMU: an {side}", known)
            for name in ([names] if isinstance(names, str) else names)
        ]
        return [usable[name] for name in dict.fromkeys(listed)]

    def _parameter(self, name: str, value: Any) -> tuple[Variable, list[Any]]:
        variable, what = self._variables.get(name), f"FMU: the parameter {name}"
        if variable is None or not variable.settable:
            problem = (
                f"has no parameter {name!r}" if variable is None else f"computes or fixes {name!r} itself"
            )
            settable = [key for key, v in self._variables.items() if v.settable]
            raise ArgumentError(f"FMU: {self._file} {problem}. {suggest(name, settable)}")
        if not variable.numeric:
            texts = list(value) if isinstance(value, list | tuple) else [value]
            if len(texts) != variable.size or not all(isinstance(text, str | PathLike) for text in texts):
                raise ArgumentError(f"{what} is text, of {variable.size} elements; got {value!r:.60}.")
            return variable, [str(text) for text in texts]
        given = checks.array(value, what, infinite=True)
        values = checks.vector(given.ravel() if given.ndim else given, what, variable.size, infinite=True)
        if (VariableGroup({name: variable}).rounded(values) != values).any():
            raise ArgumentError(f"{what} has the type {variable.kind}, which cannot hold {value!r:.60}.")
        numbers = values.tolist()
        if "Int" in variable.kind:
            # Take integers as they were given: a float cannot hold every one of 64 bits.
            numbers = np.broadcast_to(np.array(value, object).ravel(), variable.size).tolist()
        try:
            return variable, typed(variable.kind, numbers)
        except SimulationError as error:
            raise ArgumentError(f"{what}: {error}") from None

    def _with(self, changes: Mapping[str, Any]) -> Self:
        """Reaches the model's parameters too, as ``"rotor.J"`` or ``"parameters.rotor.J"``."""
        own = {path: value for path, value in changes.items() if path in self._parameters()}
        if inner := {path.removeprefix("parameters."): v for path, v in changes.items() if path not in own}:
            own["parameters"] = _flat((self._arguments | own).get("parameters") or {}) | inner
        return self.replace(**own)

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        period = self._setup.description.period
        return (CoSimulation(self._setup, period) if period else ModelExchange(self._setup)).equations()


def _flat(parameters: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """``{"rotor": {"J": 1}}`` as ``{"rotor.J": 1}``. TOML gives the first for a name without quotes."""
    flat: dict[str, Any] = {}
    for name, value in parameters.items():
        flat |= _flat(value, f"{prefix}{name}.") if isinstance(value, Mapping) else {f"{prefix}{name}": value}
    return flat


def _as_ports(variables: list[Variable], taken: set[str]) -> dict[str, Variable]:
    """A port's name has no dot or bracket, so ``wheel.w[1]`` is a label of the port ``wheel_w_1``."""
    ports, own = {}, {v.name for v in variables}
    for variable in variables:
        port = re.sub(r"[.\[\],\s]+", "_", variable.name).strip("_") or "_"
        port = variable.name if not re.search(r"[.\[\]\s]", variable.name) else port
        while port in taken or (port in own and port != variable.name):
            port += "_"
        taken.add(port)
        ports[port] = variable
    return ports
