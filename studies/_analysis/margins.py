"""Gain, phase and delay margins, by bracketing each crossover on a grid and refining it by Brent's method."""

import cmath
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from ...numerics.state_space import matrices
from ...runtime.checks import Array
from ...runtime.errors import ArgumentError
from ...runtime.signatures import strict
from .frequency_response import LoopResponse


@dataclass(frozen=True)
class Margins:
    """How far a loop is from the edge of stability. `margins` makes it.

    A margin that nothing limits is infinite, and its frequency is NaN.

    Attributes
    ----------
    gain : float
        The factor on the loop gain, nearest to 1 in decibels, that puts a closed-loop pole on the edge. It is
        a ratio, not decibels, and is below 1 if the nearest edge is reached by lowering the gain.
    phase : float
        The phase lag of least size, in degrees from -180 to 180, that does so.
    delay : float
        The least extra delay, in seconds, that does so. It is 0 if the closed loop is already unstable.
    gain_frequency, phase_frequency, delay_frequency : float
        The frequency of that pole in each case, in rad/s. So `gain_frequency` is where the phase is -180
        degrees, and the other two are where the gain is 1.
    stable : bool
        Whether the closed loop is stable as it stands.
    """

    gain: float
    phase: float
    delay: float
    gain_frequency: float
    phase_frequency: float
    delay_frequency: float
    stable: bool

    def __getitem__(self, index: object) -> NoReturn:
        # Unpacking comes here too. With __iter__ instead, pandas would take a Margins for a list.
        raise ArgumentError(
            "margins gives one object, not a tuple as control.margin does. Read it by name: m = "
            "sf.margins(L), then m.gain, m.phase, m.delay, m.gain_frequency or m.phase_frequency."
        )


def _response(loop: Any) -> LoopResponse:
    import control

    if not isinstance(loop, control.StateSpace | control.TransferFunction):
        raise ArgumentError(
            "margins: loop must be a state-space model or a transfer function, such as "
            f'sf.open_loop(diagram, "controller") gives; got {type(loop).__name__}.'
        )
    if not loop.issiso():
        raise ArgumentError(
            f"margins: loop has {loop.ninputs} inputs and {loop.noutputs} outputs; give one of each. Cut one "
            'element at a time, as in sf.open_loop(diagram, "controller.y[0]").'
        )
    model = matrices(loop, "margins: loop")
    assert model
    A, B, C, D = model
    return LoopResponse(A, B, C, D, float(loop.dt or 0.0))


def _roots(function: Callable[[float], float], grid: Array, values: Array, errors: Array) -> list[float]:
    """Where `function`, which has these `values` on the `grid`, changes sign by more than rounding error."""
    from scipy.optimize import brentq, minimize_scalar

    sure = np.abs(values) > errors
    points = list(zip(grid[sure].tolist(), values[sure].tolist(), strict=True))
    # A peak may cross zero and come back between two points.
    for (low, a), (_, b), (high, c) in zip(points[:], points[1:], points[2:], strict=False):
        if a * b > 0 and b * c > 0 and abs(b) <= min(abs(a), abs(c)) and max(abs(a), abs(c)) > 1.5 * abs(b):
            peak = minimize_scalar(
                lambda omega, b=b: function(omega) / b,
                bounds=(low, high),
                options={"xatol": 1e-9 * (high - low)},
            )
            if peak.fun < -1e-6:
                points.append((peak.x, peak.fun * b))
    return [
        brentq(lambda omega: np.nan_to_num(function(omega)), low, high, xtol=1e-300, rtol=1e-14, disp=False)
        for (low, a), (high, b) in itertools.pairwise(sorted(points))
        if (a > 0) != (b > 0)
    ]


def _crossovers(response: LoopResponse) -> tuple[dict[float, complex], dict[float, float]]:
    """L at each frequency where its size is 1, and its size at each where it is real and negative."""
    grid, values, errors = response.sample()
    sizes = np.abs(values)
    unit = _roots(lambda omega: abs(response(omega)[0]) - 1, grid, sizes - 1, errors)
    real = _roots(
        lambda omega: math.sin(cmath.phase(response(omega)[0])), grid, values.imag / sizes, errors / sizes
    )
    # L is real at both ends of the range. For 1/s², it is real everywhere, and 1 is the size that matters.
    found = {omega: response(omega) for omega in [0.0, response.highest, *real, *unit]}
    known = np.flatnonzero(errors < 1e-6 * sizes)
    if known.size > 1 and not found[0.0][1] < 1e-3 * abs(found[0.0][0]):
        # A pole at 0 may be cancelled by a zero. L then levels off, and its limit counts.
        first, second = values[known[:2]]
        if abs(first - second) < 1e-3 * abs(first) * math.log(grid[known[1]] / grid[known[0]]):
            found[0.0] = complex(first.real), 0.0
    # The imaginary part also changes sign at an undamped pole or zero, where L is not real.
    negative = {w: -L.real for w, (L, error) in found.items() if max(abs(L.imag), error) < -1e-3 * L.real}
    near_miss = {w for w in unit if abs(found[w][0].imag) > found[w][1]}
    return {w: found[w][0] for w in unit}, {w: size for w, size in negative.items() if w not in near_miss}


def _check_accuracy(response: LoopResponse) -> None:
    """Refuse a model that rounding has ruined at the frequencies of its closed-loop poles."""
    rates = np.abs(response.closed_loop_poles)
    slowest = np.sort(rates[(rates > 1e-12 * response.fastest_rate) & (rates < response.highest)])[:5]
    # Slightly below each, because an undamped pole of L may lie just there.
    for i, omega in enumerate(0.93 * slowest):
        value, error = response(omega)
        # At a faster pole L may have rolled off so far that its digits do not matter.
        if error > 0.01 * max(abs(value), 1.0 if i else 0.0):
            raise ArgumentError(
                f"margins: rounding in the coefficients of loop hides its response near {omega:.3g} rad/s. "
                "This happens to a transfer function with a short period. Keep it in state space throughout, "
                "as ct.c2d(ct.ss(G), period) and sf.open_loop do."
            )


@strict
def margins(loop: Any) -> Margins:
    """The gain, phase and delay margins of a loop gain L under negative feedback.

    Every crossover counts, including those at frequency 0 and, for a sampled loop, at the Nyquist frequency.

    Parameters
    ----------
    loop : control.StateSpace or control.TransferFunction
        L, with one input and one output, as `open_loop` gives it. Continuous or discrete; a discrete one with
        no stated period has the period 1.

    Returns
    -------
    Margins

    Examples
    --------
    >>> import control as ct
    >>> found = margins(ct.tf([2], [1, 3, 3, 1]))
    >>> round(found.gain, 6), round(found.phase, 1), round(found.delay, 2), found.stable
    (4.0, 67.6, 1.54, True)
    """
    with np.errstate(all="ignore"):
        response = _response(loop)
        _check_accuracy(response)
        unit, negative = _crossovers(response)
    unlimited = math.inf, math.nan
    lags = {omega: cmath.phase(-value) for omega, value in unit.items()}
    gains = [(1 / size, omega) for omega, size in negative.items()]
    gain = min(gains, key=lambda pair: abs(math.log(pair[0])), default=unlimited)
    phases = [(math.degrees(lag), omega) for omega, lag in lags.items()]
    phase = min(phases, key=lambda pair: abs(pair[0]), default=unlimited)
    delay = min(((lag % math.tau / omega, omega) for omega, lag in lags.items()), default=unlimited)

    growth = math.inf if response.D == -1 else response.closed_loop_poles.real.max(initial=-math.inf)
    rounding = min(1e-14 * response.fastest_rate, 1e-8 * min(unit, default=math.inf))
    if growth > rounding:
        delay = 0.0, math.nan
    elif not response.period and abs(response.D) >= 1:
        delay = 0.0, math.inf  # the gain never falls below 1, so any delay at all is too much
    elif abs(phase[0]) < 1e-9:
        delay = 0.0, phase[1]
    return Margins(gain[0], phase[0], delay[0], gain[1], phase[1], delay[1], bool(growth < -rounding))
