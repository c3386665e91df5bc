"""The block library."""

from . import _captions  # noqa: F401  (it registers what drawings show)
from ._continuous import ODE, Delay, Integrator
from ._discrete import ZOH, DifferenceEquation, FirstOrderHold, TriggeredSample, UnitDelay
from ._endings import Assert, Stop
from ._flow import Flow
from ._fmu import FMU
from ._followers import Backlash, RateLimiter
from ._kalman import KalmanFilter
from ._maths import Function, Gain, Product, Sum
from ._nonlinear import DeadZone, Lookup, Max, Min, Saturation
from ._pid import PID, Derivative
from ._plant import Plant
from ._random import LossyChannel, Noise
from ._receding_horizon import RecedingHorizon
from ._routing import Demux, Mux, Selector
from ._safety import SafetyFilter
from ._sources import Chirp, Clock, Constant, Pulse, Ramp, Sine, Source, Step
from ._switching import Comparator, Quantizer, Relay, Switch
from ._table import Table

__all__ = [
    "FMU",
    "ODE",
    "PID",
    "ZOH",
    "Assert",
    "Backlash",
    "Chirp",
    "Clock",
    "Comparator",
    "Constant",
    "DeadZone",
    "Delay",
    "Demux",
    "Derivative",
    "DifferenceEquation",
    "FirstOrderHold",
    "Flow",
    "Function",
    "Gain",
    "Integrator",
    "KalmanFilter",
    "Lookup",
    "LossyChannel",
    "Max",
    "Min",
    "Mux",
    "Noise",
    "Plant",
    "Product",
    "Pulse",
    "Quantizer",
    "Ramp",
    "RateLimiter",
    "RecedingHorizon",
    "Relay",
    "SafetyFilter",
    "Saturation",
    "Selector",
    "Sine",
    "Source",
    "Step",
    "Stop",
    "Sum",
    "Switch",
    "Table",
    "TriggeredSample",
    "UnitDelay",
]
