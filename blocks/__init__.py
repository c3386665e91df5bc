"""The block library."""

from ._continuous import ODE, Delay, Integrator
from ._discrete import ZOH
from ._flow import Flow
from ._maths import Function, Gain, Sum
from ._nonlinear import Saturation
from ._plant import Plant
from ._safety import SafetyFilter
from ._sources import Constant, Pulse, Sine, Source, Step
from ._table import Table

__all__ = [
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
    "SafetyFilter",
    "Saturation",
    "Sine",
    "Source",
    "Step",
    "Sum",
    "Table",
]
