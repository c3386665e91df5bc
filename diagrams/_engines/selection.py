"""Choosing the engine of a run. Python's work is counted, and `jit.pays` says when compiling is paid for."""

import functools
import math
from dataclasses import dataclass

from ...runtime import jit
from ...runtime.errors import CompileError
from .._model.equations import Rule
from .._planning.calls import ALWAYS
from .._scheduler import registers as R
from .callbacks import Callbacks
from .compiled import CompiledEngine, Compiler, scheduler_for
from .time_scales import TimeScales

_SMALL_MODEL = 0.02
"""Until a model's runs add up to this many seconds, its kernels are not even looked for."""
_SETUP_PER_CALL = 5e-5
"""Seconds to turn one call into instructions. A run shorter than that gains nothing from machine code."""


@dataclass
class _Total:
    seconds: float = 0.0


@functools.lru_cache(maxsize=256)
def _total_of(model: int) -> _Total:
    """The work of all the runs of the diagrams whose blocks' names and classes have this hash."""
    return _Total()


class Selection:
    """The engine of one run. `compiled` is None under Python; while `undecided`, that may still change."""

    def __init__(self, host: Callbacks, time_scales: TimeScales, engine: str) -> None:
        self._host, self._time_scales, self._engine = host, time_scales, engine
        self._compiler = Compiler(host.programs) if engine == "compiled" else None
        self.compiled: CompiledEngine | None = None
        self.undecided = engine == "auto"
        plan = self._plan = host.programs.plan
        self._total = _total_of(
            hash(tuple((path, type(block)) for path, block in plan.netlist.blocks.items()))
        )
        # Seconds of Python: as solvers reported them, as charged to the accounts, and `_done` when last read.
        self._solver_seconds = self._charged = self._counted = 0.0
        # Microseconds of Python, fitted to the benchmarks, for each instant, step, search window and row.
        self._instant = 8 + len(plan.outputs) + len(plan.updates)
        self._step = 30 + 6 * (len(plan.between) + 2 * len(plan.derivatives))
        self._window = 60 + 7 * (len(plan.between) + len(plan.watches))
        self._row = 6 + len(plan.between)
        periods = [period / divisor for _, period, divisor in plan.clocks]
        # The seconds that rules declare for themselves, per unit of simulated time.
        self._declared_rate = sum(
            call.rule.python_seconds / (time_scales.tick if call.gate == ALWAYS else periods[call.gate])
            for call in plan.outputs + plan.updates
            if isinstance(call.rule, Rule) and call.rule.python_seconds
        )

    def prepare(self) -> None:
        """Get ready for an advance. Since the last, the user may have changed what their functions read."""
        if self._engine == "compiled" and self._compiler:
            if self._compiler.refresh() or not self.compiled:
                self.compiled = None
                self.compiled = self._compiler.build(self._host)
        elif self.compiled and self._compiler:
            try:
                changed = self._compiler.refresh()
            except CompileError:
                changed = True
            if changed:
                self.compiled, self._compiler, self.undecided = None, None, True
        if self.undecided:
            # The registers also count the work of machine code, and of the run before a parameter was set.
            self._counted = self._done()

    def count(self, solver_seconds: float) -> None:
        """Add a slice of the Python engine to the accounts. Solvers within it charged `solver_seconds`."""
        self._solver_seconds += solver_seconds
        before, self._counted = self._counted, self._done()
        seconds = max(0.0, self._counted - before)
        self._charged += seconds
        self._total.seconds += seconds
        for kernel in self._compiler.kernels() if self._compiler else [scheduler_for(self._plan)]:
            kernel.work += seconds

    def consider_compiling(self) -> None:
        """Change over to the compiled engine if that pays now."""
        ahead = self.python_seconds()
        if any(watched.guard.stop for watched in self._plan.guards):
            # The run may stop at any moment, however far off its target is.
            ahead = min(ahead, self._charged)
        setup = _SETUP_PER_CALL * (4 + len(self._plan.outputs))
        # A solver is slow enough in Python to make the search worthwhile at once, if machine code is in use.
        small = 0.0 if self._declared_rate and scheduler_for(self._plan).is_loaded else _SMALL_MODEL
        if self._total.seconds + ahead < small + setup or self._charged + ahead < setup:
            return
        # Nonlinear algebraic loops are solved in Python in either engine, and would take all the time.
        if any(call.members for call in self._host.programs.unfused(R.ALL_TICK)):
            self.undecided = False
            return
        try:
            fresh = self._compiler is None
            compiler = self._compiler = self._compiler or Compiler(self._host.programs)
            if jit.pays(compiler.kernels(), ahead) and (fresh or not compiler.refresh()):
                self.compiled = compiler.build(self._host)
            self.undecided = not self.compiled and not any(kernel.failure for kernel in compiler.kernels())
        except CompileError:
            self.undecided = False

    def compile_seconds(self) -> float:
        """How long it would take to compile the kernels of the plan that are not on disk."""
        try:
            kernels = Compiler(self._host.programs).kernels()
        except CompileError:
            return math.inf
        return sum(kernel.compile_seconds for kernel in kernels if not kernel.is_stored())

    def _done(self) -> float:
        """The seconds that the Python engine has needed so far, or would have."""
        r = self._host.arrays.registers
        counted = (
            r.instants * self._instant + r.steps * self._step + r.windows * self._window + r.rows * self._row
        )
        return 1e-6 * counted + max(self._solver_seconds, self._declared_rate * (r.now - r.t_start))

    def python_seconds(self) -> float:
        """A forecast of the time that the Python engine needs to reach the target."""
        run, scales = self._host.arrays, self._time_scales
        r = run.registers
        past, left = r.now - r.t_start, r.target - r.now
        each = (
            self._instant
            + self._step * (r.mode in (R.ADAPTIVE, R.FIXED))
            + self._window * r.has_zero_crossings
        )
        known = left / scales.shortest[0] * each
        if scales.spacing < scales.tick and math.isfinite(scales.spacing):
            known += min(left / scales.spacing, len(run.recorder.times)) * self._row
        # A transient at the start says little about the rest.
        extrapolated = self._done() * min(left / past, 20.0) if past > 0 else 0.0
        return max(1e-6 * known + self._declared_rate * left, extrapolated)
