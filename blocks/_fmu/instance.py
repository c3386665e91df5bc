"""One live instance of an FMU: its folder, its log, and the calls in which FMI 2 and 3 differ."""

import contextlib
import ctypes
import functools
import itertools
import os
import shutil
import tempfile
import threading
import weakref
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...runtime.checks import Array
from ...runtime.errors import SimulationError
from .description import Description, Variable

_DISCARD, _FATAL = 2, 4
_LOADING = threading.Lock()
_NUMBERS = itertools.count(1)
_LOGS: dict[bytes, deque[str]] = {}


class Discarded(SimulationError):
    """The FMU declined one call, and can go on."""


@dataclass(frozen=True)
class Setup:
    """What a block asks of an FMU. `inputs` and `outputs` are by port."""

    description: Description
    inputs: Mapping[str, Variable]
    outputs: Mapping[str, Variable]
    parameters: Sequence[tuple[Variable, list[Any]]]
    tolerance: float | None


class VariableGroup:
    """Variables that are read or written together, as one vector of floats."""

    def __init__(self, variables: Mapping[str, Variable], ports: Sequence[str] | None = None) -> None:
        self.ports = list(variables if ports is None else ports)
        self.kinds: dict[str, tuple[list[int], list[int]]] = {}
        self.size = 0
        for variable in (variables[port] for port in self.ports):
            references, places = self.kinds.setdefault(variable.kind, ([], []))
            references.append(variable.reference)
            places += range(self.size, self.size + variable.size)
            self.size += variable.size

    def rounded(self, values: Array) -> Array:
        """`values` as the FMU will see them."""
        result = values.copy()
        for kind, (_, places) in self.kinds.items():
            if kind == "Boolean":
                result[places] = values[places] > 0.5
            elif "Int" in kind:
                result[places] = np.rint(values[places])
        return result

    def setters(self, values: Array) -> list[tuple[str, list[int], list[Any]]]:
        """The calls that set the variables to `values`, which `rounded` has made fit."""
        return [
            (f"set{kind}", references, typed(kind, values[places].tolist()))
            for kind, (references, places) in self.kinds.items()
        ]


def typed(kind: str, values: list[Any]) -> list[Any]:
    """Numbers that are already rounded, as values of an FMI type."""
    if kind == "Boolean":
        return [bool(value) for value in values]
    if "Int" not in kind:
        return values
    # ctypes would wrap a number that does not fit, without a word.
    limits = np.iinfo("int32" if kind == "Integer" else kind.lower())
    for value in values:
        if not limits.min <= value <= limits.max:
            raise SimulationError(
                f"{value:g} does not fit the type {kind}, from {limits.min} to {limits.max}."
            )
    return [int(value) for value in values]


def _note(log: deque[str], *arguments: Any) -> None:
    log.append((arguments[-1] or b"").decode(errors="replace").strip())


@functools.cache
def _fmi2_callbacks() -> Any:
    """The callbacks that all FMI 2 instances share.

    FMPy's logger proxy, which fills in the % fields of a message, can hold only one logger in a process.
    """
    from fmpy import calloc, fmi2, free

    def log(environment: Any, name: bytes, *rest: Any) -> None:
        if name in _LOGS:
            _note(_LOGS[name], *rest)
        elif not environment:
            # An instance that the user made with FMPy itself.
            fmi2.printLogMessage(environment, name, *rest)

    callbacks = fmi2.fmi2CallbackFunctions(
        logger=fmi2.fmi2CallbackLoggerTYPE(log),
        allocateMemory=fmi2.fmi2CallbackAllocateMemoryTYPE(calloc),
        freeMemory=fmi2.fmi2CallbackFreeMemoryTYPE(free),
        componentEnvironment=1,
    )
    # FMPy has the proxy for some platforms only.
    with contextlib.suppress(OSError):
        from fmpy.logging import addLoggerProxy

        addLoggerProxy(ctypes.byref(callbacks))
    return callbacks


@dataclass
class _Resources:
    """What an `Instance` must free. It is a separate object, as a finaliser may not refer to the instance."""

    folder: str
    name: bytes
    fmu: Any = None
    initialised: bool = False
    worst: int = 0

    def free(self) -> None:
        try:
            # After an error FMI allows only freeing the instance, and after a fatal one not even that.
            if self.initialised and self.worst <= _DISCARD:
                with contextlib.suppress(Exception):
                    self.fmu.terminate()
            if self.fmu is not None and self.worst < _FATAL:
                self.fmu.freeInstance() if self.fmu.component else self.fmu.freeLibrary()
        finally:
            _LOGS.pop(self.name, None)
            shutil.rmtree(self.folder, ignore_errors=True)


class Instance:
    """An FMU, initialised at the time `t` with `u` at its inputs, or with none set if `u` is empty.

    Each has its own copy of the binary, so that even an FMU with global variables is not shared.
    """

    def __init__(self, setup: Setup, t: float, u: Array, tolerance: float | None) -> None:
        self._description = setup.description
        self.version = setup.description.version
        name = f"{self._description.identifier}_{next(_NUMBERS)}"
        self._held = _Resources(tempfile.mkdtemp(prefix="safeflow-fmu-"), name.encode())
        self._log = _LOGS[self._held.name] = deque(maxlen=5)
        self.close = weakref.finalize(self, self._held.free)
        try:
            self._load(name)
            self._initialise(setup, t, u, tolerance)
        except BaseException:
            self.close()
            raise

    def _load(self, name: str) -> None:
        from fmpy import extract, fmi2, fmi3

        description = self._description
        classes = (fmi2.FMU2Model, fmi2.FMU2Slave) if self.version == 2 else (fmi3.FMU3Model, fmi3.FMU3Slave)
        try:
            extract(description.path, self._held.folder)
            # FMPy changes the working folder while it loads, and stays there if that fails.
            with _LOADING, contextlib.chdir(os.getcwd()):
                self._held.fmu = classes[description.period is not None](
                    guid=description.token,
                    modelIdentifier=description.identifier,
                    unzipDirectory=self._held.folder,
                    instanceName=name,
                )
                callbacks = _fmi2_callbacks()
        except Exception as error:
            raise SimulationError(f"cannot load {description.path}: {error}") from None
        if self.version == 2:
            self.call("instantiate", callbacks=callbacks)
        else:
            self.call("instantiate", logMessage=functools.partial(_note, self._log))
        if description.log_categories is not None:
            self.call("setDebugLogging", True, description.log_categories)

    def _initialise(self, setup: Setup, t: float, u: Array, tolerance: float | None) -> None:
        def set_parameters(inputs: bool) -> None:
            for variable, values in setup.parameters:
                if (variable.causality == "input") == inputs:
                    self.call(f"set{variable.kind}", [variable.reference], values)

        group = VariableGroup(setup.inputs, None if u.size else [])
        first_inputs = group.setters(group.rounded(u))
        set_parameters(inputs=False)
        if self.version == 2:
            self.call("setupExperiment", tolerance=tolerance, startTime=t)
            self.call("enterInitializationMode")
        else:
            self.call("enterInitializationMode", tolerance=tolerance, startTime=t)
        set_parameters(inputs=True)
        for setter in first_inputs:
            self.call(*setter)
        self.call("exitInitializationMode")
        self._held.initialised = True

    def call(self, method: str, *arguments: Any, **options: Any) -> Any:
        """Call a method of FMPy's instance. An error quotes the end of the FMU's log."""
        held = self._held
        if held.worst > _DISCARD or not self.close.alive:
            raise SimulationError(
                f"{self._description.path.name} has failed or been closed. Start a new run."
            )
        try:
            return getattr(held.fmu, method)(*arguments, **options)
        except Exception as error:
            status = getattr(error, "status", _DISCARD + 1)
            held.worst = max(held.worst, status)
            said = "".join(f"\n    {line}" for line in "\n".join(self._log).splitlines())
            raise (Discarded if status == _DISCARD else SimulationError)(
                f"{self._description.path.name}: {str(error).rstrip('.')}. "
                + (f"Its log ends:{said}" if said else "Its log is empty.")
            ) from None

    def write(self, group: VariableGroup, values: Array) -> None:
        """Set variables to `values`, which `VariableGroup.rounded` has made fit."""
        for setter in group.setters(values):
            self.call(*setter)

    def read(self, group: VariableGroup) -> Array:
        values = np.empty(group.size)
        for kind, (references, places) in group.kinds.items():
            found = self.call(f"get{kind}", references, *([len(places)] if self.version == 3 else []))
            values[places] = np.not_equal(found, 0) if kind == "Boolean" else found
        return values

    def vector(self, method: str, size: int, values: Array | None = None) -> Array:
        """Get or set the states, derivatives or event indicators."""
        buffer = (ctypes.c_double * size)(*(() if values is None else values.tolist()))
        if size:
            self.call(method, buffer, size)
        return np.array(buffer[:])

    def take_state_of(self, other: "Instance") -> None:
        """Go on from where `other` is."""
        state = other.call("getFMUState")
        data = other.call("serializeFMUState", state)
        other.call("freeFMUState", state)
        state = self.call("deserializeFMUState", data)
        self.call("setFMUState", state)
        self.call("freeFMUState", state)
