"""The block library."""

from . import _captions, _inputs  # noqa: F401  (they register what drawings show, and what inputs= takes)
from ._continuous import ODE, Integrator
from ._delays import Delay, VariableDelay
from ._discontinuities.backlash import Backlash
from ._discontinuities.contact import Friction, HardStop
from ._discontinuities.logic import Logic
from ._discontinuities.lookup_2d import Lookup2D
from ._discontinuities.piecewise_linear import DeadZone, Lookup, Max, Min, Saturation
from ._discontinuities.pwm import PWM
from ._discontinuities.rate_limiter import RateLimiter
from ._discontinuities.state_machine import StateMachine
from ._discontinuities.switching import Comparator, Quantizer, Relay, Sign, Switch
from ._discrete import ZOH, DifferenceEquation, FirstOrderHold, TriggeredSample, UnitDelay
from ._extended_kalman import ExtendedKalmanFilter
from ._fmu.block import FMU
from ._kalman import KalmanFilter
from ._maths import Function, Gain, Product, Sum
from ._observer import Observer
from ._optimisation.flow import Flow
from ._optimisation.receding_horizon import RecedingHorizon
from ._optimisation.safety_filter import SafetyFilter
from ._pid import PID, Derivative
from ._plant import Plant
from ._random import LossyChannel, Noise
from ._signal_routing import Demux, Mux, Selector
from ._sources import Chirp, Clock, Constant, Pulse, Ramp, Sine, Source, Step
from ._table.block import Table
from ._termination import Assert, Stop

__all__ = [
    "FMU",
    "ODE",
    "PID",
    "PWM",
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
    "ExtendedKalmanFilter",
    "FirstOrderHold",
    "Flow",
    "Friction",
    "Function",
    "Gain",
    "HardStop",
    "Integrator",
    "KalmanFilter",
    "Logic",
    "Lookup",
    "Lookup2D",
    "LossyChannel",
    "Max",
    "Min",
    "Mux",
    "Noise",
    "Observer",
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
    "Sign",
    "Sine",
    "Source",
    "StateMachine",
    "Step",
    "Stop",
    "Sum",
    "Switch",
    "Table",
    "TriggeredSample",
    "UnitDelay",
    "VariableDelay",
]
