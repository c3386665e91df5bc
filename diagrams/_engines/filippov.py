"""Filippov's sliding motion: the weights that keep the state on each surface, and the means that they give.

For a surface s = 0, let s' be a > 0 with the switch below it and b < 0 with the switch above. The state stays
on the surface if the switch is above for the share a / (a - b) of the time. It leaves when a or b changes
sign. The rates s' are exact if s is linear in the states, and otherwise come from finite differences.
"""

from typing import NamedTuple

import numpy as np

from ...numerics.finite_differences import UNDEFINED
from ...numerics.instants import EPSILON, ROUNDING
from ...runtime.checks import Array
from ...runtime.errors import AlgebraicLoopError, SimulationError
from .._planning.calls import ancestors, compose, fuse
from .._planning.execution_order import in_order
from .._planning.sliding import EXITS, INTERACTS, LEAVES_ABOVE, LEAVES_BELOW, OFF_SURFACE, SlidingMode
from .._scheduler import registers as R
from .._scheduler.delays import recall
from .diagnostics import Host
from .python import bind

# From four points on one side: the derivative to fourth order, and its difference from that of third order.
_STENCILS = np.array([[4, -3, 4 / 3, -1 / 4], [1, -3 / 2, 1, -1 / 4]])

_BAND = 20.0
"""The state is on a surface within this many tolerances of a step. Any farther, and something has jumped."""

_COUPLING = 1e-6
"""Surfaces interact if one's switch changes the other's rate by more than this part of what its own does."""


class Balance(NamedTuple):
    """For each surface: s, how large it may be, and s' with its switch below and above it."""

    distance: Array
    band: Array
    below: Array
    above: Array
    shifts: Array  # rows that, added to the states, lower each s by 1
    interaction: Array  # above 1 if it interacts with another
    coupling: Array  # what each switch (a column) adds to each s' (a row) by going above


class Filippov:
    """Evaluates the call of a `SlidingMode`, in Python under either engine."""

    def __init__(self, host: Host, mode: SlidingMode) -> None:
        plan, self._memory = host.programs.plan, host.arrays.interpreter.memory
        self._host, self._count = host, len(mode.leaders)
        self._states, self._results = np.array(mode.states), np.array(mode.results)
        self._writes, self._slots = np.array(mode.call.writes), np.array([s.slot for s in mode.switches])
        self._members = [bind(call, self._memory, None) for call in fuse(mode.members)]
        # The cases to evaluate: all switches below; each surface's above in turn; and, as a check, all above.
        cases = [(), *([number] for number in range(self._count)), range(self._count)]
        self._cases = [
            [s.above if s.number in case else s.below for s in mode.switches]
            for case in cases[: 2 if self._count == 1 else None]
        ]

        chain = in_order(ancestors(plan.between, [i for signal in mode.signals for i in signal.needs]))
        chain += mode.signals
        self._signals = np.array([signal.writes[0] for signal in mode.signals])
        self._chain = [bind(call, self._memory, None) for call in chain]
        self._gradient: Array | None = None
        if all(call.matrix is not None for call in chain):
            whole = compose(chain, set(self._signals.tolist()))
            if plan.varying.intersection(whole.u) <= set(mode.states):
                self._gradient = whole.matrix @ np.equal.outer(whole.u, mode.states)
        self._sensitivity = None if self._gradient is None else np.abs(self._gradient)
        self._flat: dict[int, tuple[float, float]] = {}
        self._largest = np.zeros(self._states.size)

    def __call__(self, t: float) -> None:
        values = self._evaluate(t)
        now, changes = self._balance(t, values), values[1 : 1 + self._count] - values[0]
        gap = now.below - now.above
        attracts = gap > 0.0
        gap[~attracts] = 1.0
        exits = np.empty((self._count, EXITS))
        exits[:, LEAVES_BELOW] = np.where(attracts, -now.below / gap, 1.0)
        exits[:, LEAVES_ABOVE] = np.where(attracts, now.above / gap, 1.0)
        exits[:, OFF_SURFACE] = np.abs(now.distance) / now.band - 1.0
        exits[:, INTERACTS] = now.interaction - 1.0
        shares = np.where(attracts, now.below / gap, now.above > 0.0)
        means = values[0] + shares.clip(0.0, 1.0) @ changes
        # The derivatives go on smoothly past the end of the slide, so that the step across it is accurate.
        rates = slice(-self._states.size, None)
        means[rates] = values[0, rates] + shares.clip(-1.0, 2.0) @ changes[:, rates]
        corrections = (now.distance * (exits[:, OFF_SURFACE] <= 0.0)) @ now.shifts
        self._memory[self._writes] = np.concatenate([exits.clip(-2.0, 2.0).ravel(), corrections, means])

    def balance(self, t: float) -> Balance:
        """The surfaces at the state in the memory, whose other signals must be up to date."""
        saved = self._memory[self._results]
        found = self._balance(t, self._evaluate(t))
        self._memory[self._results] = saved
        return found

    def _evaluate(self, t: float) -> Array:
        """The members' results, in a row for each case."""
        memory, values = self._memory, np.empty((len(self._cases), self._results.size))
        for row, case in zip(values, self._cases, strict=True):
            memory[self._slots] = case
            for member in self._members:
                member(t)
            row[:] = memory[self._results]
        return values

    def _balance(self, t: float, values: Array) -> Balance:
        run, count = self._host.arrays, self._count
        r, x = run.registers, self._memory[self._states]
        velocities = values[: 1 + count, -x.size :]
        jumps = velocities[1:] - velocities[0]
        slopes: Array
        if self._gradient is not None:
            distance, slopes = self._measure(t, x), velocities @ self._gradient.T
        else:
            saved = self._memory.copy()
            try:
                if self._sensitivity is None:
                    self._survey(t, x, velocities, jumps)
                distance = self._distance(t, x, jumps)
                slopes = self._differentiate(t, x, distance, velocities, jumps)
            finally:
                self._memory[:] = saved
        coupling = (slopes[1:] - slopes[0]).T
        own = coupling.diagonal()
        if t == r.now:
            np.maximum(self._largest, np.abs(x), out=self._largest)
        tolerances = run.stepper.atol[self._states] + r.rtol * np.maximum(self._largest, np.abs(x))
        assert self._sensitivity is not None
        band = _BAND * self._sensitivity @ tolerances + np.abs(own) * 4 * ROUNDING * max(abs(t), r.max_window)
        shifts = jumps / np.where(own < 0.0, -own, np.inf)[:, None]
        interaction = np.zeros(count)
        if count > 1:
            foreign = np.abs(coupling - np.diag(own)).max(axis=1) / (np.abs(own) + 1e-300)
            # A product of two switched signals has a mean that depends on how their chatter interleaves.
            changes = values[1:-1] - values[0]
            noise = _COUPLING * np.abs(changes).sum(axis=0) + 64 * EPSILON * np.abs(values).max(axis=0)
            mixed = np.abs(values[-1] - values[0] - changes.sum(axis=0)) > noise
            interaction = foreign / _COUPLING + 2.0 * mixed.any()
        return Balance(distance, band + 1e-300, slopes[0], slopes[0] + own, shifts, interaction, coupling)

    def _measure(self, t: float, x: Array) -> Array:
        """The signals s at another time and state."""
        self._memory[self._states] = x
        if self._gradient is None and len(self._host.arrays.history.lags):
            recall(self._memory, self._host.arrays.history, t)
        for step in self._chain:
            step(t)
        return self._memory[self._signals]

    def _probe(self, t: float, x: Array) -> Array:
        """`_measure` at a point off the trajectory, where a user's function need not be defined."""
        try:
            return self._measure(t, x)
        except SimulationError as error:
            if not isinstance(error.__cause__, UNDEFINED) and not isinstance(error, AlgebraicLoopError):
                raise
            return np.full(self._count, np.nan)

    def _survey(self, t: float, x: Array, velocities: Array, jumps: Array) -> None:
        """Find any side on which an s is flat, and roughly how much each state changes each s."""
        window = self._host.arrays.registers.max_window
        for number, jump in enumerate(jumps):
            for reach in window * np.array([1e-4, -1e-4, 1e-2, -1e-2]):
                near, far = (self._probe(t, x + k * reach * jump)[number] for k in (1, 2))
                if near == far:
                    self._flat.setdefault(number, (near, -np.sign(reach)))
        shifts = 1e-6 * np.maximum(np.abs(x), 1e-3 * window * np.abs(velocities).max(axis=0)) + 1e-300
        centre = self._distance(t, x, jumps)
        changes = np.array([self._distance(t, x + shift, jumps) - centre for shift in np.diag(shifts)])
        self._sensitivity = np.nan_to_num(np.abs(changes.T) / shifts)

    def _distance(self, t: float, x: Array, jumps: Array) -> Array:
        """The signals s. One that is flat on one side, as v - sat(v) is, is extended from its other side."""
        values = self._probe(t, x)
        for number, (flat, side) in self._flat.items():
            reach = 1e-4 * self._host.arrays.registers.max_window
            while values[number] == flat and reach < 1e3 * self._host.arrays.registers.max_window:
                near = self._probe(t, x + side * reach * jumps[number])[number]
                if near != flat:
                    values[number] = 2 * near - self._probe(t, x + 2 * side * reach * jumps[number])[number]
                    break
                reach *= 4
        return values

    def _differentiate(self, t: float, x: Array, distance: Array, velocities: Array, jumps: Array) -> Array:
        """s' along each of the velocities, by one-sided differences that do not reach across an instant.

        The spacing shrinks until the estimate of the error is small, or until rounding makes it grow again.
        """
        r = self._host.arrays.registers
        spacing, behind = r.max_window / 32, t - r.last_instant
        if r.phase in (R.INTEGRATE, R.LEFT_LIMIT):
            backwards = behind >= min(4 * spacing, r.stop - t)
            room = behind if backwards else r.stop - t
            spacing = (-1 if backwards else 1) * min(spacing, max(room / 4, 1e-4 * spacing))
        best, least = np.full((len(velocities), self._count), np.nan), np.inf
        for _ in range(12):
            h = (t + spacing) - t
            changes = [
                [self._distance(t + k * h, x + k * h * v, jumps) for k in (1, 2, 3, 4)] for v in velocities
            ]
            slopes, errors = (_STENCILS @ (np.array(changes) - distance)).swapaxes(0, 1) / h
            error = (np.abs(errors) / (np.abs(slopes).max(axis=0) + 1e-300)).max()
            if error < least:
                best, least = slopes, error
            elif least < 1e-3:
                break
            spacing *= max(1 / 64, 0.7 * (1e-8 / error) ** (1 / 3)) if 1e-8 < error < np.inf else 1 / 64
            if error <= 1e-7 or abs(spacing) < ROUNDING * abs(t):
                break
        return best
