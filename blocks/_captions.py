"""What drawings and listings show of the library's blocks. Any other block shows the name of its class."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..diagrams._model.block import Block
from ..diagrams._model.caption import (
    Caption,
    caption,
    has_dynamics,
    output_limits,
    quotient,
    stated_feedthrough,
)
from ._continuous import ODE, Integrator
from ._delays import Delay, VariableDelay
from ._discontinuities.contact import Friction, HardStop
from ._discontinuities.logic import Logic
from ._discontinuities.piecewise_linear import DeadZone, Saturation
from ._discontinuities.pwm import PWM
from ._discontinuities.state_machine import StateMachine
from ._discontinuities.switching import Comparator, Quantizer, Relay, Sign
from ._discrete import ZOH, UnitDelay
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
from ._random import LossyChannel
from ._sources import Constant, Pulse, Ramp, Sine, Source, Step

_RAISED = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")
_LONGEST_POLYNOMIAL = 40
_MOST_ELEMENTS = 4


def _number(value: float) -> str:
    return f"{value + 0.0:.4g}".replace("inf", "∞").replace("e+0", "e").replace("e-0", "e-").replace("-", "−")


def _numbers(value: Any) -> str:
    """A number, a few numbers, or else the shape."""
    array = np.asarray(value, float)
    if array.size == 1:
        return _number(array.item())
    if array.size > _MOST_ELEMENTS:
        return "×".join(map(str, array.shape)) + (" matrix" if array.ndim > 1 else " values")
    return "[" + "; ".join(" ".join(map(_number, row)) for row in np.atleast_2d(array)) + "]"


def _polynomial(coefficients: Sequence[float], variable: str) -> str:
    text = ""
    for power, value in zip(range(len(coefficients) - 1, -1, -1), coefficients, strict=True):
        if value:
            size = _number(abs(value))
            term = size if size != "1" or not power else ""
            term += variable * (power > 0) + str(power).translate(_RAISED) * (power > 1)
            text += ((" − " if value < 0 else " + ") if text else "−" * bool(value < 0)) + term
    return text or "0"


def _call(function: Any, otherwise: str, arguments: str) -> str:
    name = getattr(function, "__name__", "")
    return f"{name if name.isidentifier() else otherwise}({arguments})"


@caption.register
def _(block: Plant) -> Caption:
    system, variable = block._system, "z" if block._clock else "s"
    if hasattr(system, "num") and system.issiso():
        top, bottom = (_polynomial(part[0][0], variable) for part in (system.num, system.den))
        if max(len(top), len(bottom)) <= _LONGEST_POLYNOMIAL:
            if bottom == "1":
                return Caption([top], passive=True, summary=f"Plant: {top}")
            return Caption(fraction=(top, bottom), summary=f"Plant: {quotient((top, bottom))}")
    change = "x⁺" if block._clock else "ẋ"
    if hasattr(system, "num"):
        law = f"G({variable})"
    else:
        law = f"{change} = Ax + Bu" if block._matrices else f"{change} = f(x, u)"
    if not block._size:
        law = "y = Du" if block._matrices else "y = h(u)"
    states = f"{block._size or 'no'} state{'s' * (block._size != 1)}"
    return Caption([law, states], summary=f"Plant: {law}, {states}")


def _step(time: float, final: Any, initial: Any, **_: Any) -> Caption:
    before = float(np.all(np.less(final, initial)))
    icon = [(0, before), (0.4, before), (0.4, 1 - before), (1, 1 - before)]
    return Caption([f"{_numbers(final)} at t = {_numbers(time)}"], icon=icon)


def _solver(solver: Any, t_f: Any = math.inf, steps: int | None = None, **_: Any) -> Caption:
    method = [type(solver).__name__]
    method += [f"t_f = {_numbers(t_f)}"] if t_f not in ("port", math.inf) else []
    method += [f"{steps} step{'s' * (steps != 1)}"] if steps else []
    return Caption([type(solver.problem).__name__, ", ".join(method)])


def _pid(block: PID, kp: Any, ki: Any, kd: Any, lower: Any, upper: Any, **_: Any) -> Caption:
    lag = block._filter_time()
    derivative = ["D from rate"] * block._measured_rate if lag is None else [f"D filter: τ = {_numbers(lag)}"]
    terms = {letter: gain for letter, gain in zip("PID", (kp, ki, kd), strict=True) if np.any(gain)}
    gains = ", ".join(f"k{letter.lower()} = {_numbers(gain)}" for letter, gain in terms.items())
    return Caption(["".join(terms) or "PID", gains, *derivative, *_limits(lower, upper)])


def _state_machine(states: Any, **_: Any) -> Caption:
    names = list(states)
    shown = ", ".join(names) if len(names) <= _MOST_ELEMENTS else f"{len(names)} states"
    return Caption(["state machine", shown], summary=f"StateMachine: {shown}")


def _delay(time: Any, **_: Any) -> Caption:
    return Caption([f"u(t − {_call(time, 'τ', 't') if callable(time) else _numbers(time)})"], passive=True)


def _product(signs: str) -> Caption:
    terms = (f"{'×' if sign == '*' else '÷'} u{i}" for i, sign in enumerate(signs, 1))
    return Caption(["×" if "/" not in signs else f"1 {' '.join(terms)}".removeprefix("1 × ")])


def _range(lower: Any, upper: Any) -> str:
    return f"{_numbers(lower)} to {_numbers(upper)}"


def _relay(lower: Any, upper: Any, off: Any, on: Any, **_: Any) -> Caption:
    levels = f"{_numbers(off)} or {_numbers(on)}"
    if np.all(np.equal(lower, upper)):
        return Caption([levels, f"at {_numbers(lower)}"], icon=_JUMP)
    return Caption([levels, f"at {_range(lower, upper)}"], icon=_HYSTERESIS)


def _limits(lower: Any, upper: Any) -> list[str]:
    return [_range(lower, upper)] if np.isfinite(lower).any() or np.isfinite(upper).any() else []


_CLIP = [(0, 0), (0.3, 0), (0.7, 1), (1, 1)]
_GAP = [(0, 0), (0.3, 0.5), (0.7, 0.5), (1, 1)]
_RAMP = [(0, 0), (0.3, 0), (1, 1)]
_HYSTERESIS = [(0, 0), (0.65, 0), (0.65, 1), (1, 1), (0.35, 1), (0.35, 0)]
_JUMP = [(0, 0), (0.5, 0), (0.5, 1), (1, 1)]
_STAIRS = [((i + end) / 4, i / 3) for i in range(4) for end in (0, 1)]
_WAVE = [(i / 24, 0.5 + 0.5 * math.sin(i * math.pi / 12)) for i in range(25)]
_PULSES = [((i + end) / 5, i % 2) for i in range(5) for end in (0, 1)]

# Each takes the arguments of the block's constructor.
_FACES: dict[type[Block], Callable[..., Caption]] = {
    Comparator: lambda operator, threshold, **_: Caption(
        [f"u1 {operator} u2" if threshold is None else f"u {operator} {_numbers(threshold)}"]
    ),
    Constant: lambda value, **_: Caption([_numbers(value)]),
    DeadZone: lambda lower, upper, **_: Caption([_range(lower, upper)], icon=_GAP, passive=True),
    Delay: _delay,
    Derivative: lambda time_constant, **_: Caption(fraction=("s", f"{_numbers(time_constant)}s + 1")),
    Flow: _solver,
    FMU: lambda path, **_: Caption(["FMU", Path(path).name]),
    Friction: lambda mass, coulomb, **_: Caption([f"mass {_numbers(mass)}", f"friction {_numbers(coulomb)}"]),
    Function: lambda fn, **_: Caption([_call(fn, "f", "u")], passive=True),
    Gain: lambda k, **_: Caption([_numbers(k)], "gain", passive=True),
    HardStop: lambda mass, lower, upper, **_: Caption([f"mass {_numbers(mass)}", *_limits(lower, upper)]),
    Integrator: lambda lower, upper, **_: Caption(_limits(lower, upper), fraction=("1", "s")),
    ExtendedKalmanFilter: lambda **_: Caption(["extended", "Kalman filter"], estimator=True),
    KalmanFilter: lambda **_: Caption(["Kalman filter"], estimator=True),
    Logic: lambda operator, **_: Caption([operator.upper()]),
    Observer: lambda **_: Caption(["Luenberger", "model + L·residual"], estimator=True),
    LossyChannel: lambda loss, **_: Caption(["channel", f"loss {_numbers(loss)}"], passive=True),
    ODE: lambda f, **_: Caption([f"ẋ = {_call(f, 'f', 't, x, u')}"]),
    Product: _product,
    Pulse: lambda period, **_: Caption([f"period {_numbers(period)}"], icon=_PULSES),
    PWM: lambda period, **_: Caption([f"PWM, period {_numbers(period)}"], icon=_PULSES),
    Quantizer: lambda step, **_: Caption([f"step {_numbers(step)}"], icon=_STAIRS, passive=True),
    Ramp: lambda slope, **_: Caption([f"slope {_numbers(slope)}"], icon=_RAMP),
    RecedingHorizon: _solver,
    Relay: _relay,
    Saturation: lambda lower, upper, **_: Caption([_range(lower, upper)], icon=_CLIP, passive=True),
    Sign: lambda: Caption(["sign"], icon=_JUMP, passive=True),
    Sine: lambda omega, **_: Caption([f"ω = {_numbers(omega)}"], icon=_WAVE),
    Source: lambda fn, **_: Caption([_call(fn, "f", "t")]),
    StateMachine: _state_machine,
    Step: _step,
    Sum: lambda signs, **_: Caption(["Σ"], "sum", signs=signs),
    UnitDelay: lambda samples, **_: Caption([f"z⁻{str(samples).translate(_RAISED)}"], passive=True),
    VariableDelay: lambda **_: Caption(["u(t − delay)"], passive=True),
    ZOH: lambda **_: Caption(["ZOH"], passive=True),
}


@caption.register
def _(block: Block) -> Caption:
    # A user's subclass has arguments and a meaning of its own, so the class must match exactly.
    if type(block) is PID:
        return _pid(block, **block._values_by_name())
    if type(block) not in _FACES:
        return Caption([type(block).__name__])
    return _FACES[type(block)](**block._values_by_name())


@has_dynamics.register
def _(block: FMU | Friction | HardStop | Integrator) -> bool:
    return True


@stated_feedthrough.register
def _(block: RecedingHorizon | SafetyFilter) -> bool:
    return True


@output_limits.register
def _(block: Saturation | PID | Integrator) -> tuple[Any, Any] | None:
    if type(block) not in (Saturation, PID, Integrator):
        return None
    return block._arguments.get("lower", -math.inf), block._arguments.get("upper", math.inf)


@stated_feedthrough.register
def _(block: Flow) -> dict[str, list[str]]:
    return {port: list(block._inputs) for port in block._outputs if port != "y"}


@stated_feedthrough.register
def _(block: FMU) -> bool | dict[str, list[str]]:
    inputs = block._setup.inputs.items()
    return not block._clock and {
        port: [name for name, u in inputs if y.continuous and u.continuous and u.name in y.direct]
        for port, y in block._setup.outputs.items()
    }
