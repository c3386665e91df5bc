"""Choosing the engine of a run, by comparing a forecast of Python's time with the cost of compiling."""

import math

from ...runtime import jit
from ...runtime.errors import CompileError
from .._scheduler import registers as R
from .callbacks import Callbacks
from .compiled import CompiledEngine, Compiler, stored
from .time_scales import TimeScales

_NEVER_WORTH_COMPILING = 0.02
# Seconds. The scheduler takes longer to compile than it is charged, but it serves every later run.
_LOAD_KERNEL, _COMPILE_KERNEL, _LOAD_SCHEDULER, _COMPILE_SCHEDULER = 0.02, 1.0, 0.7, 5.0


class Selection:
    """The choice of engine for one run. It is `undecided` while "auto" may still change over."""

    def __init__(self, host: Callbacks, time_scales: TimeScales, engine: str) -> None:
        self._host, self._time_scales = host, time_scales
        self._compiler = Compiler(host.programs) if engine == "compiled" else None
        self.undecided = engine == "auto"

    def build(self) -> CompiledEngine:
        assert self._compiler
        return self._compiler.build(self._host)

    def consider_compiling(self) -> CompiledEngine | None:
        """The compiled engine, if changing over to it now pays."""
        seconds, programs = self.python_seconds(), self._host.programs
        if seconds < _NEVER_WORTH_COMPILING + 1e-4 * len(programs.plan.outputs):
            return None
        try:
            # Nonlinear algebraic loops are solved in Python in either engine, and would take all the time.
            self.undecided = not any(call.members for call in programs.unfused(R.ALL_TICK))
            self._compiler = self._compiler or Compiler(programs)
            if self.undecided and pays(self._compiler, seconds):
                self.undecided = False
                return self.build()
        except CompileError:
            self.undecided = False
        return None

    def python_seconds(self) -> float:
        """A forecast of the time that the Python engine needs to reach the target.

        It rests on counts and not on a timer, so that equal runs choose the same engine.
        """
        run, plan, scales = self._host.arrays, self._host.programs.plan, self._time_scales
        r = run.registers
        instant = 8 + len(plan.outputs) + len(plan.updates)
        step = 30 + 6 * (len(plan.between) + 2 * len(plan.derivatives))
        window = 60 + 7 * (len(plan.between) + len(plan.watches))
        row = 6 + len(plan.between)
        done = r.instants * instant + r.steps * step + r.windows * window + r.rows * row
        past, left = r.now - r.t_start, r.target - r.now
        each = instant + step * (r.mode in (R.ADAPTIVE, R.FIXED)) + window * r.has_zero_crossings
        known = left / scales.shortest[0] * each
        if scales.spacing < scales.tick and math.isfinite(scales.spacing):
            known += min(left / scales.spacing, len(run.recorder.times)) * row
        # A transient at the start says little about the rest.
        return 1e-6 * max(known, done * min(left / past, 20.0) if past > 0 else 0.0)


def pays(compiler: Compiler, seconds: float) -> bool:
    """Whether compiling is likely to take less than the `seconds` that Python would still need."""
    missing, scheduler = compiler.missing()
    # Each test is cheaper than the next. The last one imports Numba.
    if seconds < (_LOAD_SCHEDULER if scheduler else 0.0) + _LOAD_KERNEL * len(missing):
        return False
    if seconds < _COMPILE_KERNEL * sum(kernel.user_code for kernel in missing.values()):
        return False
    on_disk = stored() if missing or scheduler else set()
    cost = sum(_LOAD_KERNEL if digest in on_disk else _COMPILE_KERNEL for digest in missing)
    if scheduler:
        cost += _LOAD_SCHEDULER if jit.fingerprint(scheduler) in on_disk else _COMPILE_SCHEDULER
    return seconds > cost
