"""What an FMU says about itself. Reading that runs none of its code."""

import math
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...runtime.errors import ArgumentError, FileError, SafeflowError
from ...runtime.files import reading

_TROUBLE = ("logStatusDiscard", "logStatusError", "logStatusFatal")


@dataclass(frozen=True)
class Variable:
    """`kind` is the type as the FMI functions spell it. `direct` names the inputs that feed through to it."""

    name: str
    reference: int
    kind: str
    size: int
    causality: str
    continuous: bool
    settable: bool
    direct: frozenset[str]

    @property
    def numeric(self) -> bool:
        return self.kind not in ("String", "Binary", "Clock")


@dataclass(frozen=True)
class Description:
    """One interface of an FMU. `period` is None for model exchange."""

    path: Path
    version: int
    token: str
    identifier: str
    period: float | None
    variables: dict[str, Variable]
    states: int
    indicators: int
    copyable: bool
    log_categories: tuple[str, ...] | None


def describe(path: Path, period: float | None) -> Description:
    """Co-simulation if there is a `period`, or if the FMU offers nothing else; otherwise model exchange."""
    try:
        import fmpy
    except ImportError:
        raise SafeflowError('FMU blocks need FMPy. Install it with: pip install "safeflow[fmu]"') from None
    with reading(path) as stream:
        try:
            members = zipfile.ZipFile(stream).namelist()
            # Tools break the schema in small ways that do no harm to a simulation.
            model = fmpy.read_model_description(path, validate=False)
        except Exception as error:
            raise FileError(
                f"{path} is not an FMU, or is damaged ({error!s:.200}). Export it again."
            ) from None
    version = int(model.fmiVersion[0])
    if version < 2:
        raise FileError(f"{path} follows FMI {model.fmiVersion}. Export it as FMI 2 or 3.")
    if any(v.type == "Clock" and v.causality == "input" for v in model.modelVariables):
        raise FileError(f"{path} has input clocks, which are not supported. Export it without them.")
    interface, period = _interface(path, model, period)
    platform = fmpy.platform if version == 2 else fmpy.platform_tuple
    if f"binaries/{platform}/{interface.modelIdentifier}{fmpy.sharedLibraryExtension}" not in members:
        others = sorted({name.split("/")[1] for name in members if name.startswith("binaries/")} - {""})
        raise FileError(
            f"{path} has no binary for this computer ({platform}); it has {', '.join(others) or 'none'}. "
            f"Export it for this platform, or build it from its sources with: fmpy compile {path.name}"
        )
    return Description(
        path,
        version,
        model.guid,
        interface.modelIdentifier,
        period,
        _variables(model, version),
        model.numberOfContinuousStates,
        model.numberOfEventIndicators,
        bool(interface.canGetAndSetFMUstate and interface.canSerializeFMUstate),
        _log_categories(model),
    )


def _interface(path: Path, model: Any, period: float | None) -> tuple[Any, float | None]:
    if period is None and model.modelExchange:
        return model.modelExchange, None
    if not model.coSimulation:
        if model.modelExchange:
            raise ArgumentError(
                f"FMU: period is for co-simulation, which {path.name} lacks. Leave period out."
            )
        raise FileError(f"{path} offers neither model exchange nor co-simulation. Export it as one of them.")
    period = period or float(getattr(model.defaultExperiment, "stepSize", None) or 0)
    if not 0 < period < math.inf:
        raise ArgumentError(
            f"FMU: {path.name} is for co-simulation. Give period=, the time between exchanges."
        )
    return model.coSimulation, period


def _log_categories(model: Any) -> tuple[str, ...] | None:
    """What to switch on so that a failure gives its reason: nothing for None, and everything for ``()``."""
    names = [category.name for category in model.logCategories]
    if names and all(name.startswith("logStatus") or name == "logAll" for name in names):
        # pythonfmu files its errors under no category. With none for tracing, the whole log is short.
        return ()
    return tuple(name for name in names if name in _TROUBLE) or None


def _inputs_among(variables: Any) -> frozenset[str]:
    return frozenset(v.name for v in variables if v.causality == "input")


def _variables(model: Any, version: int) -> dict[str, Variable]:
    inputs = _inputs_among(model.modelVariables)
    # Where an FMU does not say, a variable may depend on every input, unless it is a state.
    direct = {
        u.variable.name: _inputs_among(u.dependencies) for u in model.outputs if u.dependencies is not None
    }
    states = {u.variable.derivative.name for u in model.derivatives if u.variable.derivative}
    return {
        v.name: Variable(
            v.name,
            v.valueReference,
            ("Integer" if version == 2 else "Int64") if v.type == "Enumeration" else v.type,
            math.prod(v.shape or ()),
            "local" if getattr(v, "alias", None) and v.causality in ("input", "output") else v.causality,
            v.variability == "continuous" and v.type in ("Real", "Float32", "Float64"),
            v.variability != "constant"
            and v.causality != "structuralParameter"
            and v.type not in ("Binary", "Clock")
            and (v.causality == "input" or v.initial in ("exact", "approx")),
            frozenset() if v.name in states else direct.get(v.name, inputs),
        )
        for v in model.modelVariables
    }
