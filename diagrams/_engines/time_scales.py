"""What follows from the length of a run: its limits, its longest steps, and its output grid."""

from collections.abc import Iterator

import numpy as np

from ...numerics.instants import ROUNDING, progression
from ...runtime.checks import Array
from ...runtime.errors import ArgumentError, LimitError
from .._planning.lti_subsystem import LTISubsystem
from .._planning.plan import Plan
from .._scheduler import registers as R
from .._scheduler.context import Context
from .._scheduler.recording import MOST_PIECES
from .allocation import first_at_or_after
from .settings import Settings

_PLOT_POINTS = 500
_MOST_PLOT_POINTS = 50_000
_POINTS_PER_PERIOD = 32


class TimeScales:
    """The time scales of a plan.

    `shortest` is the shortest interval that forces a step, with its cause; `tick` is the shortest sample
    period, and `spacing` that of the output grid.
    """

    def __init__(self, plan: Plan, linear: LTISubsystem, settings: Settings, columns: list[int]) -> None:
        self._plan, self._settings, self._width = plan, settings, len(columns) + 1
        rates = linear.rates().tolist()
        self._growth = max([0.0, *(rate.real for rate in rates)])
        self._fastest = max(map(abs, rates), default=0.0)
        stepped = [plan.equations[path] for path in plan.stepped]
        self._unknown_breakpoints = any(equations.unknown_breakpoints for equations in stepped)
        self._stepped_period = min((equations.min_period for equations in stepped), default=np.inf)
        self._shortest_delay = min((delay.time for delay in plan.delays), default=np.inf)
        self._plotted = not plan.varying.isdisjoint(columns)
        frequency = max((abs(rate.imag) for rate in rates), default=0.0)
        periods = [equations.min_period for equations in plan.equations.values()]
        self._period = min([2 * np.pi / frequency if frequency else np.inf, *periods])
        self.shortest = min(self._intervals(), default=(np.inf, ""))
        self._min_breakpoint_gap = min(
            ((e.min_breakpoint_gap, path) for path, e in plan.equations.items()), default=(np.inf, "")
        )
        self.tick = min((period / divisor for _, period, divisor in plan.clocks), default=np.inf)
        self._grid = None if settings.dt is None else progression(settings.t_start, settings.dt)
        self.spacing = settings.dt or np.inf
        if settings.t_eval is not None:
            spacings = np.diff(settings.t_eval)
            self.spacing = float(spacings[spacings > 0].min(initial=np.inf))

    def _intervals(self) -> Iterator[tuple[float, str]]:
        """Each thing that forces steps of at most some length."""
        for path, equations in self._plan.equations.items():
            if equations.clock:
                yield equations.clock.period, f"the period of {path}"
            if equations.breakpoint_rate:
                yield 1 / equations.breakpoint_rate, f"the time between the jumps of {path}"
            if equations.delay:
                yield equations.delay.time, f"the delay of {path}"
            if path in self._plan.stepped:
                yield equations.min_period, f"the period of {path}"
        for name in ("step", "max_step"):
            yield getattr(self._settings, name) or np.inf, name

    def check(self, now: float, target: float) -> None:
        """Refuse a run that is past a limit."""
        settings, (interval, what) = self._settings, self.shortest
        if (target - now) / interval > settings.max_ticks:
            raise LimitError(
                f"{what} is {interval:g}, so a run from {now:g} to {target:g} takes "
                f"{(target - now) / interval:.3g} ticks. Check the units, or raise "
                f"max_ticks= (now {settings.max_ticks:g})."
            )
        if interval < 64 * ROUNDING * max(abs(now), abs(target)):
            raise ArgumentError(
                f"{what} is {interval:g}, too short for floats to tell its ticks apart near t = {target:g}. "
                f"Lengthen it, or count time from nearer the start."
            )
        gap, path = self._min_breakpoint_gap
        if gap < 4 * ROUNDING * max(abs(now), abs(target)):
            raise ArgumentError(
                f"{path} has jumps {gap:g} apart, too close for floats to tell "
                f"near t = {target:g}. Part them, or count time from nearer the start."
            )
        if settings.t_eval is not None:
            self.check_rows(settings.t_eval.size)
        else:
            self.check_rows((target - settings.t_start) / (settings.dt or self.tick))

    def check_rows(self, rows: float) -> None:
        if rows * self._width > self._settings.max_values:
            raise LimitError(
                f"the result would hold {rows:.3g} rows of {self._width} numbers. Record less, with dt= or "
                f"record=, or raise max_values= (now {self._settings.max_values:g})."
            )

    def _grid_tolerance(self, target: float) -> float:
        """How near a tick an output time counts as that tick, relative to the time.

        A grid made by repeated addition misses the ticks by more than one rounding error.
        """
        scale = max(abs(target), abs(self._settings.t_start), 1e-300)
        return max(ROUNDING, min(2e-13, 1e-7 * min(self.spacing, self.shortest[0]) / scale))

    def grid(self, first: int, target: float) -> Array:
        """The output times up to `target`, from the one numbered `first`."""
        settings = self._settings
        latest = target + self._grid_tolerance(target) * max(abs(target), abs(settings.t_start))
        if self._grid is None:
            return settings.t_eval[first : np.searchsorted(settings.t_eval, latest, side="right")]
        offset, spacing, divisor = self._grid
        times = (offset + np.arange(first, first_at_or_after(latest, *self._grid) + 1) * spacing) / divisor
        return times[times <= latest]

    def aim(self, run: Context, target: float) -> None:
        """Set the registers for an advance to `target`."""
        r, settings = run.registers, self._settings
        span, floor = (
            target - settings.t_start,
            max(1024 * ROUNDING * max(abs(target), abs(r.now)), 1e-300),
        )
        longest = settings.max_step or span / (1000 if self._unknown_breakpoints else 100)
        longest = min(max(min(longest, span, self._stepped_period / 2), floor), self._shortest_delay)
        r.target, r.grid_tolerance, r.max_window, r.plot_spacing = (
            target,
            self._grid_tolerance(target),
            longest,
            np.inf,
        )
        if self._plotted and not r.has_grid:
            fine = max(self._period / _POINTS_PER_PERIOD, span / _MOST_PLOT_POINTS)
            r.plot_spacing = max(min(span / _PLOT_POINTS, fine), floor)
        r.max_exact_step = max(100 / self._growth, floor) if self._growth else np.inf
        # A fast transient could come and go between the first two samples of a long window.
        r.first_window = max(8 / self._fastest, floor) if self._fastest and r.mode == R.EXACT else np.inf
        if r.mode <= R.EXACT:
            r.max_step = min(r.max_exact_step, MOST_PIECES * r.plot_spacing)
        else:
            r.max_step = self._shortest_delay if r.mode == R.FIXED else longest
