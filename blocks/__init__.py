"""The block library."""

from . import _captions  # noqa: F401  (it registers what drawings show)
from ._continuous import ODE, Delay, Integrator
from ._discrete import ZOH
from ._flow import Flow
from ._fmu import FMU
from ._maths import Function, Gain, Sum
from ._nonlinear import Saturation
from ._plant import Plant
from ._receding_horizon import RecedingHorizon
from ._safety import SafetyFilter
from ._sources import Constant, Pulse, Sine, Source, Step
from ._table import Table

__all__ = [
    "FMU",
    "ODE",
    "ZOH",
    "Constant",
    "Delay",
    "Flow",
    "Function",
    "Gain",
    "Integrator",
    "Plant",
    "Pulse",
    "RecedingHorizon",
    "SafetyFilter",
    "Saturation",
    "Sine",
    "Source",
    "Step",
    "Sum",
    "Table",
]
