"""Implicit steps, and automatic switching between them and explicit ones.

The scheduler asks for a review after every hundred steps that do not reach an instant. The review changes
the method if the problem is stiff, and ends the run with a reason if its steps have collapsed for good.
"""

import numpy as np

from ...numerics.instants import ROUNDING
from ...numerics.ode.implicit import METHODS, StiffMethod
from ...numerics.ode.stall_detection import StallDetector
from ...numerics.ode.step_control import STABILITY_LIMIT, initial_step_size
from .._scheduler import registers as R
from .._scheduler.integration import LOCAL_TOLERANCE_FACTOR, REVIEW_EVERY
from .._scheduler.tolerances import set_atol_scale
from .diagnostics import Host, chatter, has_collapsed, jump_ahead, stalled
from .settings import Settings

_SHORT_STEP = 256 * ROUNDING
"""The length of a step in local time, relative to the time. Ordinary steps can go on from its end."""

# What a collapsed step counts against ``max_ticks``. An implicit one runs in Python, and so costs most.
_IMPLICIT_COST, _CHATTER_COST, _EXPLICIT_COST = 10_000, 1000, 10


class StiffnessControl:
    """The steps of a run that Python takes, and the choice of when to take them."""

    def __init__(self, host: Host, settings: Settings) -> None:
        self._host, self._method, self._max_ticks = host, settings.method, settings.max_ticks
        self._stalls = StallDetector(50 * REVIEW_EVERY, settings.max_ticks)
        self._stiff: StiffMethod | None = None
        self._pattern = None
        # How many of each have come in a row.
        self._easy_steps = self._short_steps = self._collapses = self._jumps = 0
        self._last_review = self._last_short_step = -np.inf
        # A spell of Radau pays if it passes the time that twice as many explicit steps would have reached.
        self._explicit_time = self._explicit_step = 0.0
        # Spells of Radau in a row that did not pay, and the reviews to wait before the next.
        self._vain_spells = self._wait = self._failures = 0

    def implicit_step(self, t: float) -> int:
        """As `take_step`, by Radau's method or BDF."""
        r, s = self._host.arrays.registers, self._host.arrays.stepper
        if r.needs_restart or self._stiff is None:
            if self._pattern is None and s.end.size > 50:
                self._pattern = self._host.programs.plan.state_pattern()
            # Each return to a sliding surface restarts the method, which would keep BDF at its first order.
            method = "radau" if self._method == "auto" or self._host.programs.plan.sliding else self._method
            # Radau estimates its error at a lower order than it has, which is margin enough.
            margin = LOCAL_TOLERANCE_FACTOR if method == "radau" else 1.0
            # A band that is narrower than atol can defeat Radau, so look more finely after a spell in vain.
            finer = 100.0 ** min(self._vain_spells, 3)
            self._stiff = StiffMethod(
                method,
                self._host.derivative,
                t,
                s.stages[0],
                r.stop,
                rtol=r.rtol / margin,
                atol=s.atol / margin / finer,
                first_step=min(r.step_size, r.stop - t),
                jac_sparsity=self._pattern,
            )
            r.needs_restart = False
        end = self._stiff.step(s, min(r.max_step, r.max_delay_step))
        if end is None:
            r.step_end = t + r.step_size
            return R.STEP_FAILED
        s.stages[0], r.step_end = s.end, end
        self._explicit_time += 2 * self._explicit_step
        if end < r.stop:
            r.step_size = end - t
        # Steps that an explicit method could take as well are cheaper there.
        easy = self._method == "auto" and (end - t) * self._stiff.fastest_rate() < STABILITY_LIMIT
        self._easy_steps = self._easy_steps + 1 if easy else 0
        if self._easy_steps >= 20:
            self._go_explicit(end)
        return R.RUNNING

    def rescue(self, t: float) -> int:
        """After a failed step, try the other method if there is one, and then a step in local time."""
        r, s = self._host.arrays.registers, self._host.arrays.stepper
        if self._method == "auto" and r.mode == R.STIFF and self._failures < 3:
            self._failures += 1
            self._go_explicit(t)
            s.end[:], r.step_end = s.stages[0], t
            return R.RUNNING
        return self._short_step(t)

    def _short_step(self, t: float) -> int:
        """Cross a transient that is too brief for the floats near `t` to resolve.

        Time is counted from `t` instead, where floats are as fine as is needed. A true singularity fails
        there too.
        """
        r, s = self._host.arrays.registers, self._host.arrays.stepper
        length, x = min(_SHORT_STEP * abs(t), r.stop - t), s.stages[0].copy()
        s.stages[1] = self._host.derivative(t, x)
        # One such step straight after another means that the dynamics stay too fast for this time.
        self._short_steps = self._short_steps + 1 if t - self._last_short_step < 1e3 * length else 0
        self._last_short_step = t
        if r.mode == R.FIXED or not length or self._short_steps > 2 or not np.isfinite(s.stages[1]).all():
            return R.STEP_FAILED
        method = StiffMethod(
            "radau",
            lambda local, state: self._host.derivative(t + local, state),
            0.0,
            x,
            length,
            rtol=r.rtol,
            atol=s.atol,
            first_step=initial_step_size(s, length, r.rtol),
        )
        for _ in range(20 * REVIEW_EVERY):
            reached = method.step(s)
            if reached is None:
                break
            if reached == length:
                s.polynomial[:], s.stages[0] = 0.0, s.end
                s.polynomial[:2] = x, s.end - x
                r.step_end, r.step_size, r.needs_restart = min(t + length, r.stop), length / 16, True
                return R.RUNNING
        return R.STEP_FAILED

    def review(self, t: float) -> None:
        """Many steps have not reached the stop. If many more would be needed, find out why."""
        r, s = self._host.arrays.registers, self._host.arrays.stepper
        x = s.stages[0].copy()
        if self._stalls.is_hopeless(t, r.target, REVIEW_EVERY):
            raise stalled(self._host, t, self._stalls.step)
        # One step may be short by chance, as next to a jump. The mean since the last review is not.
        mean = (t - max(self._last_review, r.last_instant)) / REVIEW_EVERY
        self._last_review, step = t, max(r.step_size, mean, 1e-300)
        remaining = (r.stop - t) / step
        if remaining < 2 * REVIEW_EVERY + x.size:
            return
        if r.atol_scale < 1.0 and remaining > 1e5 and r.stiff_steps < 10:
            # The tightened atol may be chasing rounding noise. Loosen it, and judge at the next review.
            set_atol_scale(self._host.arrays, 1.0)
            return
        collapsed = remaining > 20 * REVIEW_EVERY and has_collapsed(self._host, t, step)
        jump = jump_ahead(self._host, t, x) if collapsed else None
        if jump and jump.attracts:
            raise chatter(self._host, t, jump)
        self._collapses, self._jumps = (
            (self._collapses + 1, self._jumps + bool(jump)) if collapsed else (0, 0)
        )
        # Jumps that the steps never get clear of are chatter too, as in a sliding mode of higher order.
        if self._jumps >= 5 or self._collapses >= 20:
            cost = _CHATTER_COST if self._jumps >= 5 else 1 if r.stiff_steps >= 10 else _EXPLICIT_COST
            if self._method in METHODS:
                cost = _IMPLICIT_COST
            if cost * (r.target - t) / step > self._max_ticks:
                raise stalled(self._host, t, step)
        if self._method != "auto":
            return
        if r.mode == R.STIFF:
            if collapsed and step < 2 * self._explicit_step:
                self._go_explicit(t)
        elif self._wait:
            self._wait -= 1
        # A function that is steep only in a narrow band escapes the stiffness test, but the steps collapse.
        elif r.stiff_steps >= 10 or (collapsed and not jump):
            r.mode, self._stiff, self._explicit_time, self._explicit_step = R.STIFF, None, t, step

    def _go_explicit(self, t: float) -> None:
        r = self._host.arrays.registers
        r.mode, r.needs_restart, r.attempts, self._easy_steps = R.ADAPTIVE, True, 0, 0
        self._vain_spells = self._vain_spells + 1 if t < self._explicit_time else 0
        self._wait = 2**self._vain_spells - 1
