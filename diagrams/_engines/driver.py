"""Running the scheduler in short slices. Between them buffers grow, Ctrl-C acts and engines change."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...runtime import jit
from ...runtime.blas import one_blas_thread
from ...runtime.errors import SimulationError
from ...runtime.interrupts import deferred_interrupt
from ...runtime.progress import progress_bar
from .._model.equations import Equations
from .._model.netlist import Netlist
from .._planning.lti_subsystem import NO_LTI_SUBSYSTEM, find_lti_subsystem
from .._planning.plan import Plan
from .._planning.programs import Programs
from .._scheduler import registers as R
from .._scheduler.context import Context
from .._scheduler.loop import advance
from .._scheduler.recording import ROOM
from .allocation import allocate, for_python, with_room, with_rows
from .callbacks import Callbacks
from .diagnostics import explain, guard_of
from .selection import Selection
from .settings import Settings
from .time_scales import TimeScales

_SLICE = 0.05
"""Seconds between looks at Ctrl-C and the progress bar."""
_BAR_AFTER = 1.0


class Driver:
    """A plan, its arrays, and the engine that advances them."""

    def __init__(
        self,
        netlist: Netlist,
        settings: Settings,
        input_widths: Mapping[str, int],
        t: float,
        reuse: Mapping[str, Equations] | None = None,
    ) -> None:
        self.settings = settings
        self.plan = plan = Plan(netlist, input_widths, reuse)
        try:
            wanted = netlist.outputs + netlist.externals if settings.record is None else settings.record
            self.recorded = {str(name): plan.layout.signal(name) for name in wanted}
            self.columns = sorted({index for indices in self.recorded.values() for index in indices})
            programs = Programs(plan, self.columns)
            linear = find_lti_subsystem(programs) if settings.method == "auto" else NO_LTI_SUBSYSTEM
            self.host = Callbacks(
                programs, linear, allocate(plan, linear, self.columns, settings, t), settings
            )
            self.time_scales = TimeScales(plan, linear, settings, self.columns)
            self.selection = Selection(self.host, self.time_scales, settings.engine)
        except BaseException:
            plan.close(sparing=reuse)
            raise
        self._python: tuple[Context, Context] | None = None
        self._initial = self.arrays.interpreter.memory.copy()
        self._interrupted = False

    @property
    def arrays(self) -> Context:
        return self.host.arrays

    @property
    def engine(self) -> str:
        return "compiled" if self.selection.compiled else "python"

    def prepare(self, target: float) -> None:
        """Check an advance to `target`, and make it ready. An error here leaves the run as it was."""
        r = self.arrays.registers
        self.time_scales.check(self.arrays.registers.now, target)
        if r.has_grid:
            first = r.first_row if r.phase == R.EVENT_ITERATION else r.rows
            grid = self.time_scales.grid(first, target)
            self.host.arrays = with_rows(self.arrays, first + grid.size + 1)
            times = self.arrays.recorder.times
            times[first : first + grid.size], times[first + grid.size] = grid, np.inf
        self.time_scales.aim(self.arrays, target)
        self.selection.prepare()
        self.arrays.registers.terminating_guard = 0

    def run(self) -> str:
        """Go to the target. Returns "finished", "stopped" or "interrupted", always at an instant."""
        self._interrupted = False
        with deferred_interrupt(self._interrupt), np.errstate(all="ignore"), one_blas_thread():
            status = self._run_in_slices()
            if status == R.ENDED:
                path, guard = guard_of(self.host, self.arrays.registers.terminating_guard - 1)[:2]
                if guard.failure:
                    t = float(self.arrays.registers.now)
                    raise SimulationError(f"{path} failed at t = {t:.9g}: {guard.failure}", path, t)
            elif status != R.REACHED:
                raise explain(self.host, status, self._initial)
        return "interrupted" if self._interrupted else "stopped" if status == R.ENDED else "finished"

    def _interrupt(self) -> None:
        self._interrupted = True
        self.arrays.registers.budget = 0

    def _run_in_slices(self) -> int:
        began, t_from, budget = time.perf_counter(), self.arrays.registers.now, 64
        # The engine is chosen after fixed numbers of passes, so that the choice does not depend on a timer.
        passes = review = 0
        bar: Any = None
        try:
            while True:
                if self._interrupted:
                    self._aim_at_now()
                elif self.selection.undecided and passes >= review:
                    review = 2 * passes + 32
                    try:
                        self.selection.consider_compiling()
                    except KeyboardInterrupt:
                        self._interrupt()
                        continue
                r = self.arrays.registers
                r.budget = given = (
                    min(budget, review - passes)
                    if self.selection.undecided and not self._interrupted
                    else budget
                )
                started = time.perf_counter()
                status = self._advance()
                finished = time.perf_counter()
                passes += given - r.budget
                if status == R.FULL:
                    self._make_room()
                elif status != R.PAUSED:
                    return status
                else:
                    budget = max(1, min(16 * budget, int(given * _SLICE / max(finished - started, 1e-6))))
                if bar is None and finished - began > _BAR_AFTER:
                    shape = "{percentage:3.0f}%|{bar}| t = {n:.6g} of {total:.6g} [{elapsed}<{remaining}]"
                    bar = progress_bar(self.settings.progress, total=r.target - t_from, bar_format=shape)
                    began = np.inf
                if bar is not None:
                    bar.update(r.now - t_from - bar.n)
        finally:
            if bar is not None:
                bar.close()

    def _advance(self) -> int:
        if self.selection.compiled:
            return self.selection.compiled.advance(self.arrays)
        if self._python is None or self._python[0] is not self.arrays:
            self._python = self.arrays, for_python(self.arrays, self.host.interpreter)
        before = jit.charged_seconds()
        with jit.policy("never" if self.settings.engine == "python" else "auto"):
            status = advance(self._python[1])
        if self.selection.undecided:
            self.selection.count(jit.charged_seconds() - before)
        return status

    def _aim_at_now(self) -> None:
        """Make the present time an instant, and the target."""
        r = self.arrays.registers
        r.target = r.now
        if r.phase == R.INTEGRATE:
            r.phase = R.LEFT_LIMIT
            if not r.has_grid and self.arrays.recorder.times[r.rows - 1] == r.now:
                r.rows -= 1

    def _make_room(self) -> None:
        r = self.arrays.registers
        self.host.arrays = with_room(self.arrays)
        if not r.has_grid:
            self.time_scales.check_rows(r.rows)
            self.host.arrays = with_rows(self.arrays, max(r.rows + ROOM, 4 * ROOM))
