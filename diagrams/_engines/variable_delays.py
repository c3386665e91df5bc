"""Delays that vary: y(t) = u(t - lag(t)), read from the Chebyshev series that the scheduler stores.

The lag is a signal, so the past cannot be read before a program runs, as it is for a constant delay. Each
block has three calls instead. At each instant, one finds the `piece` of the past, between two jumps of the
input, in which t - lag lies. One gives the output, from within that piece. The third gives the distance past
each end of the piece, so that a guard can locate the time at which a jump comes out.
"""

import bisect
import functools
import math

import numpy as np

from ...numerics.instants import ROUNDING
from ...numerics.ode.chebyshev import TERMS, fill_basis
from .._planning.plan import DelayLookup
from .._scheduler import registers as R
from .._scheduler.delays import LENGTH, ORDERS, START
from .diagnostics import Host

_FAR = 1e300
"""Stands for an infinite time, since signals must be finite."""


class VariableDelays:
    """Evaluates the calls of a plan's variable delays, in Python under either engine."""

    def __init__(self, host: Host) -> None:
        self._host, self._lookups = host, host.programs.plan.lookups
        self._memory, self._basis = host.arrays.interpreter.memory, np.zeros(TERMS)
        # The start of each window of the history, from the one numbered `_first`, and the times of jumps.
        self._first = 0
        self._starts: list[float] = []
        self._jumps = {lookup.number: [-_FAR] for lookup in self._lookups}
        self._lags = dict.fromkeys(self._jumps, math.inf)

    def attach(self) -> None:
        for lookup in self._lookups:
            lookup.piece.step = functools.partial(self._choose_piece, lookup)
            lookup.output.step = functools.partial(self._output, lookup)
            lookup.bounds.step = functools.partial(self._bounds, lookup)

    def _catch_up(self) -> None:
        """Index the windows that have been stored since the last call, and forget those overwritten."""
        history = self._host.arrays.history
        filled, size = int(history.filled[0]), len(history.windows)
        if not self._starts:
            self._first = max(0, filled - size + 2)
        for number in range(self._first + len(self._starts), filled):
            window = history.windows[number % size].tolist()
            # Doubling the ring leaves copies of later windows in the places of those that it had lost.
            while self._starts and self._starts[-1] > window[START]:
                self._first += len(self._starts)
                self._starts, self._jumps = [], {delay: [-_FAR] for delay in self._jumps}
            self._starts.append(window[START])
            for delay, jumps in self._jumps.items():
                if window[ORDERS + delay] == 1.0 or len(jumps) == 1:
                    jumps.append(window[START])
        if len(self._starts) > 2 * size:
            del self._starts[:size]
            self._first += size

    def _source_time(self, lookup: DelayLookup, t: float) -> float:
        """t - lag. As a side effect, steps are kept short enough to find that time stored."""
        self._catch_up()
        run = self._host.arrays
        r, lag = run.registers, float(self._memory[lookup.piece.u[0]])
        lag = self._lags[lookup.number] = min(max(lag, 0.0), run.history.lags[lookup.number])
        # Below this length the past is extrapolated instead, with an error of second order.
        shortest = math.sqrt(r.rtol) * r.max_window
        if r.phase == R.EVENT_ITERATION:
            # A jump of the input cannot be extrapolated, so have it stored at once.
            shortest *= 1e-4
        r.max_delay_step = max(min(self._lags.values()) / 2, shortest, 64 * ROUNDING * abs(t))
        return t - lag

    def _choose_piece(self, lookup: DelayLookup, t: float) -> None:
        then, jumps = self._source_time(lookup, t), self._jumps[lookup.number]
        self._memory[lookup.piece.writes] = jumps[bisect.bisect_right(jumps, then + ROUNDING * abs(t)) - 1]

    def _piece(self, lookup: DelayLookup) -> tuple[float, float]:
        start, jumps = float(self._memory[lookup.piece.writes[0]]), self._jumps[lookup.number]
        following = bisect.bisect_right(jumps, start)
        return start, jumps[following] if following < len(jumps) else _FAR

    def _bounds(self, lookup: DelayLookup, t: float) -> None:
        then, (start, end) = self._source_time(lookup, t), self._piece(lookup)
        self._memory[lookup.bounds.writes] = (
            -1.0 if start == -_FAR else start - (then + ROUNDING * abs(t)),
            -1.0 if end == _FAR else then - end,
        )

    def _output(self, lookup: DelayLookup, t: float) -> None:
        then, (start, end) = self._source_time(lookup, t), self._piece(lookup)
        if start == -_FAR or then != then:
            self._memory[lookup.output.writes] = lookup.initial if then == then else np.nan
            return
        history, starts = self._host.arrays.history, self._starts
        then = min(max(then, start), end)
        at = (bisect.bisect_left if then == end else bisect.bisect_right)(starts, then) - 1
        place = (self._first + max(at, 0)) % len(history.windows)
        fraction = (then - history.windows[place, START]) / history.windows[place, LENGTH]
        fill_basis(self._basis, min(max(fraction, 0.0), 1.0))
        if fraction > 1.0:
            # Go on along the tangent. At 1, the slope of the Chebyshev polynomial of degree k is k².
            self._basis += 2 * min(fraction - 1.0, 1e3) * np.arange(TERMS) ** 2
        column = history.table[lookup.number, R.COLUMN]
        series = history.series[place, :, column : column + lookup.initial.size]
        self._memory[lookup.output.writes] = self._basis @ series
