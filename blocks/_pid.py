"""The PID controller, and its derivative part alone."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..diagrams._model.block import Block, make_clock
from ..diagrams._model.equations import Equations, Linear, Output, Rule
from ..runtime import checks
from ..runtime.checks import Array
from ..runtime.errors import ArgumentError
from ._arguments import elementwise, like, limits, positives, spread, width_of
from ._discontinuities.piecewise_linear import clipped, corners
from ._discontinuities.switching import comparison

# The share of the present sample in each rule's approximation of an integral.
_METHODS = {"backward": 1.0, "tustin": 0.5, "forward": 0.0}
_ANTI_WINDUP = ("back-calculation", "clamping")


def _is_steady(start: Any, name: str) -> bool:
    return isinstance(start, str) and bool(checks.choice(start, name, ["steady"]))


def _clamped(t: float, x: Array, u: Array, p: tuple) -> Array:
    """The growth of the integral that clamping takes away. ``u`` is the growth, then each limit's mode."""
    sides = p[0]
    blocked = np.zeros(u.size // (1 + sides.size))
    for k in range(sides.size):
        for i in range(blocked.size):
            if sides[k] * u[i] > 0.0:
                blocked[i] += u[(1 + k) * blocked.size + i] * u[i]
    return blocked


class Derivative(Block):
    """A filtered derivative, ``s / (time_constant s + 1)``: ``y = x' = (u - x) / time_constant``.

    Parameters
    ----------
    time_constant : array_like
        The lag of the filter.
    x0 : array_like or "steady"
        The input before the start. ``"steady"`` takes the first input, so that ``y`` starts at 0.

    Examples
    --------
    >>> Derivative(0.01, x0="steady")
    Derivative(time_constant=0.01, x0='steady')
    """

    def __init__(self, time_constant: ArrayLike, *, x0: ArrayLike | str = 0.0) -> None:
        self._steady = _is_steady(x0, "Derivative: x0")
        self._p = elementwise("Derivative", time_constant=time_constant, x0=0.0 if self._steady else x0)
        super().__init__(**like(positives(self._p[0], "Derivative: time_constant")))

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        lag, x0 = spread(widths["u"], *self._p)
        rate = Linear({"u": 1 / lag}, -1 / lag)
        return Equations(
            [Output("y", rate)], x0=x0, derivative=rate, start=Linear({"u": 1.0}) if self._steady else None
        )


class PID(Block):
    """A PID controller with a filtered derivative, limits and anti-windup, continuous or discrete.

    With the error ``e = u``::

        v = kp e + i + kd s / (filter_time s + 1) e
        y = min(max(v, lower), upper)
        i' = ki e + (y - v) / tracking_time

    That is back-calculation. With ``anti_windup="clamping"``, ``i' = 0`` while ``v`` is beyond a limit and
    ``ki e`` would drive it further, and ``i' = ki e`` otherwise. ``v`` may then slide along the limit.

    With ``weights=(b, c)`` the inputs are ``reference`` and ``measurement``. The three terms then act on
    ``b reference - measurement``, ``reference - measurement`` and ``c reference - measurement``.
    The second output, ``integral``, is ``i``, which shows windup.
    Without limits the block is linear, and is advanced exactly. Vectors give independent controllers.

    Parameters
    ----------
    kp, ki, kd : array_like
        The gains. From the standard form, ``ki = kp / Ti`` and ``kd = kp Td``.
    filter_time : array_like, optional
        By default ``Td / 10``, which the repr and drawings show. The filter adds a pole that a design for an
        ideal derivative leaves out: shorten it, or use `measured_rate`.
        With a `period` and the backward rule, 0 gives a plain difference.
    lower, upper : array_like
        The limits of ``y``.
    tracking_time : array_like, optional
        How fast the integral unwinds at a limit. By default ``Ti``, or ``sqrt(Ti Td)`` with a derivative
        term. Infinity turns anti-windup off. A time below the `period` acts as the period.
    weights : pair of float, optional
        The set-point weights. ``(1, 0)`` avoids the kick of the derivative at a step of the reference.
    period, offset : float, optional
        Makes the controller discrete: it ticks at ``offset + k * period``, and holds ``y`` in between.
    method : {"backward", "tustin", "forward"}
        The rule that replaces ``s`` in the discrete form.
    x0 : array_like
        The integral term ``i`` at the start, in the units of ``y``.
    filter_x0 : array_like or "steady"
        The input of the derivative before the start. ``"steady"`` takes the first one, which avoids a kick.
    measured_rate : bool
        Adds the input ``rate``, for the measurement's rate of change, as from a tachometer or an observer.
        The derivative term is then ``-kd rate``, with no filter.
    anti_windup : {"back-calculation", "clamping"}
        What keeps the integral from winding up at a limit. Clamping has no `tracking_time`.

    Examples
    --------
    >>> PID(kp=2.0, ki=1.0, lower=-5.0, upper=5.0)
    PID(kp=2.0, ki=1.0, lower=-5.0, upper=5.0)
    >>> PID(kp=2.0, kd=1.0)
    PID(kp=2.0, kd=1.0, filter_time=0.05)
    """

    def __init__(
        self,
        kp: ArrayLike = 1.0,
        ki: ArrayLike = 0.0,
        kd: ArrayLike = 0.0,
        *,
        filter_time: ArrayLike | None = None,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        tracking_time: ArrayLike | None = None,
        weights: Sequence[float] | None = None,
        period: float | None = None,
        offset: float = 0.0,
        method: str = "backward",
        x0: ArrayLike = 0.0,
        filter_x0: ArrayLike | str = 0.0,
        measured_rate: bool = False,
        anti_windup: str = "back-calculation",
    ) -> None:
        clock = None if period is None else make_clock("PID", period, offset)
        self._period = clock.period if clock else 0.0
        self._lead = self._period * _METHODS[checks.choice(method, "PID: method", _METHODS)]
        self._steady = _is_steady(filter_x0, "PID: filter_x0")
        finite: dict[str, Any] = {"kp": kp, "ki": ki, "kd": kd, "x0": x0}
        finite["filter_x0"] = 0.0 if self._steady else filter_x0
        finite["filter_time"] = 1.0 if filter_time is None else filter_time
        elementwise("PID", **finite)
        tracking = 1.0 if tracking_time is None else tracking_time
        *values, lag, unwinding, low, high = elementwise(
            "PID", **finite, tracking_time=tracking, lower=lower, upper=upper, infinite=True
        )
        self._gains, self._starts, self._bounds = values[:3], values[3:], limits("PID", low, high)
        self._measured_rate = checks.flag(measured_rate, "PID: measured_rate")
        if measured_rate and filter_time is not None:
            raise ArgumentError("PID: with measured_rate=True there is no filter. Leave filter_time out.")
        self._lag = self._filter(None if filter_time is None else lag)
        self._clamps = checks.choice(anti_windup, "PID: anti_windup", _ANTI_WINDUP) == "clamping"
        if self._clamps and tracking_time is not None:
            raise ArgumentError('PID: anti_windup="clamping" has no tracking_time. Leave it out.')
        self._unwinding = self._anti_windup(None if tracking_time is None and not self._clamps else unwinding)
        # The weight of each input in the proportional, integral and derivative terms.
        self._weights = {"u": (1.0, 1.0, 1.0)}
        if weights is not None:
            b, c = checks.vector(weights, "PID: weights", 2)
            if measured_rate and c:
                raise ArgumentError(
                    "PID: a measured rate knows nothing of the reference. Make the second weight 0."
                )
            self._weights = {"reference": (b, 1.0, c), "measurement": (-1.0, -1.0, -1.0)}
        width = width_of(low)
        inputs = [*self._weights, *["rate"] * self._measured_rate]
        super().__init__(inputs=dict.fromkeys(inputs, width), outputs={"y": width, "integral": width})
        self._clock = clock

    def _filter_time(self) -> Array | None:
        """The time constant of the derivative's filter, given or by default. None if there is no filter."""
        filtered = self._filtered_gain() != 0
        return np.where(filtered, self._lag - self._lead, 0.0) if filtered.any() else None

    def _filtered_gain(self) -> Array:
        return self._gains[2] * (not self._measured_rate)

    def __repr__(self) -> str:
        text, lag = super().__repr__(), self._filter_time()
        if lag is None or self._arguments.get("filter_time") is not None or type(self) is not PID:
            return text
        shown = [float(f"{time:.6g}") for time in lag]
        given = text.removesuffix(")").replace(", filter_time=None", "")
        return f"{given}, filter_time={shown if lag.size > 1 else shown[0]})"

    def _over_kp(self, gain: Array, wanted: np.ndarray, argument: str) -> Array:
        """``|gain / kp|`` where it is `wanted` for the default of an `argument`, and 0 elsewhere."""
        kp = self._gains[0]
        if not kp[wanted].all():
            raise ArgumentError(f"PID: the default {argument} comes from kp, which is 0. Give {argument}=.")
        return np.abs(np.divide(gain, kp, out=np.zeros(kp.size), where=wanted))

    def _filter(self, lag: Array | None) -> Array:
        """The time constant of the derivative's filter, plus what the discrete rule adds."""
        kd = self._filtered_gain()
        if lag is None:
            lag = self._over_kp(kd, kd != 0, "filter_time") / 10
        least = max(0.0, self._period / 2 - self._lead)
        positives(lag, "PID: filter_time", zero=True)
        if 2 * self._lead <= self._period and (lag[kd != 0] <= least).any():
            raise ArgumentError(
                f"PID: the derivative needs a filter_time above {least:g} to be stable; got "
                f'{lag[kd != 0].min():g}. Raise it, or use a period with method="backward".'
            )
        return np.where(kd != 0, lag + self._lead, 1.0)

    def _anti_windup(self, time: Array | None) -> Array:
        """The rate at which the excess of ``v`` drains from the integral."""
        _, ki, kd = self._gains
        winds = (ki != 0) & np.isfinite(self._bounds).any(axis=0)
        if time is None:
            per_ti, td = (self._over_kp(gain, winds, "tracking_time") for gain in (ki, kd))
            rate = np.sqrt(per_ti / np.where(td > 0, td, 1.0)) * (td > 0) + per_ti * (td == 0)
        else:
            rate = winds / positives(time, "PID: tracking_time")
        return np.minimum(rate, 1 / self._period) if self._period else rate

    def _add_clamping(self, equations: Equations, ki: Array, low: Array, high: Array) -> None:
        """Add a comparator for each limit, and the signal "blocked", which cancels the integral's growth."""
        when: Any = "ticks" if self._clock else "always"
        outputs = [
            Output("growth", Linear({port: a * ki for port, (_, a, _) in self._weights.items()}), when)
        ]
        sides = {}
        for name, side, limit in (("lower", -1.0, low), ("upper", 1.0, high)):
            if np.isfinite(limit).any():
                # Guards must stay finite, so an element with no limit gets one that is out of reach.
                mode, guard = comparison(name, ["v"], ">" if side > 0 else "<", limit.clip(-1e300, 1e300))
                sides[name] = side
                outputs.append(replace(mode, when="ticks") if self._clock else mode)
                if not self._clock:
                    equations.guards = [*equations.guards, replace(guard, name=name)]
        blocked = Rule(_clamped, ["growth", *sides], (np.array(list(sides.values())),))
        equations.outputs = [*equations.outputs, *outputs, Output("blocked", blocked, when)]
        equations.hidden = dict.fromkeys(["v", "growth", "blocked", *sides], ki.size)

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        n = widths["y"]
        kp, ki, kd, i0, f0, lag, unwinding = spread(
            n, *self._gains, *self._starts, self._lag, self._unwinding
        )
        measured = {"rate": -kd} if self._measured_rate else {}
        kd = kd * (not self._measured_rate)
        # The states are the integrals and then the filters, of those elements that have them.
        one = np.eye(n)
        integral, filtered = one[(ki != 0) | (i0 != 0)], one[kd != 0]
        to_integral = np.vstack([integral, 0 * filtered])
        to_filter = np.vstack([0 * integral, filtered])
        demand = Linear(
            {port: b * kp + a * self._lead * ki + c * kd / lag for port, (b, a, c) in self._weights.items()}
            | measured,
            to_integral.T - (to_filter * kd / lag).T,
        )
        rates = {
            port: a * to_integral * ki + c * to_filter / lag for port, (_, a, c) in self._weights.items()
        }
        decay = -(to_filter / lag) @ to_filter.T
        when: Any = "ticks" if self._clock else "always"
        equations = Equations([Output("y", demand, when, i0 if self._clock else None)], clock=self._clock)
        if np.isfinite(self._bounds).any():
            limited = Output("y", clipped("v", n, *self._bounds), when, np.clip(i0, *self._bounds))
            equations.outputs, equations.hidden = [Output("v", demand, when), limited], {"v": n}
            if self._clamps:
                self._add_clamping(equations, *spread(n, ki, *self._bounds))
                rates |= {"blocked": -to_integral}
            else:
                equations.guards = corners("v", n, *self._bounds)
                rates |= {"y": to_integral * unwinding, "v": -to_integral * unwinding}
        term = Linear({port: a * self._lead * ki for port, (_, a, _) in self._weights.items()}, to_integral.T)
        equations.outputs = [*equations.outputs, Output("integral", term, when, i0)]
        start = to_integral @ i0 + to_filter @ f0
        if self._steady and filtered.size:
            seen = {port: c * to_filter for port, (_, _, c) in self._weights.items()}
            equations.start = Linear(seen, offset=start)
        if self._clock:
            steps = {port: self._period * rate for port, rate in rates.items()}
            equations.z0, equations.update = start, Linear(steps, np.eye(start.size) + self._period * decay)
        else:
            equations.x0, equations.derivative = start, Linear(rates, decay)
        return equations
