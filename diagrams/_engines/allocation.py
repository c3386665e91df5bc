"""The arrays of a new run, and their growth."""

import math
from typing import Any

import numpy as np

from ...numerics.instants import just_after
from ...numerics.ode.chebyshev import TERMS
from ...numerics.ode.runge_kutta import Stepper, make_stepper, with_arrays
from .._planning.lti_subsystem import LTISubsystem
from .._planning.plan import Plan
from .._scheduler import registers as R
from .._scheduler.context import Context, Guards, Interpreter, Recorder, TransitionCache
from .._scheduler.delays import doubled, is_full, make_history
from .._scheduler.integration import LOCAL_TOLERANCE_FACTOR
from .._scheduler.loop import CLOCK_COLUMNS, TIME
from .._scheduler.tolerances import SMALLEST_ATOL_SCALE
from .._scheduler.zero_crossings import FINE
from .settings import FIXED_STEP, Settings

_KINDS = {"edge": R.EDGE, "level": R.LEVEL, "kink": R.KINK, "peak": R.PEAK}


def _indices(values: Any) -> np.ndarray:
    return np.array(values, np.int64)


def allocate(plan: Plan, linear: LTISubsystem, columns: list[int], settings: Settings, t: float) -> Context:
    """A run that is about to begin at time `t`."""
    memory, count = plan.initial_memory(), plan.layout.states
    r = R.Registers(
        now=t,
        t_start=settings.t_start,
        rtol=LOCAL_TOLERANCE_FACTOR * settings.rtol,
        atol=LOCAL_TOLERANCE_FACTOR * settings.atol,
        step_size=settings.step or 0.0,
        exact_norm=linear.norm(),
    )
    if len(linear.states) == count:
        r.mode = R.EXACT if count else R.STATELESS
    else:
        explicit = R.ADAPTIVE if settings.method in ("auto", "rk45") else R.STIFF
        r.mode = R.FIXED if settings.method in FIXED_STEP else explicit
    r.atol_scale = SMALLEST_ATOL_SCALE if r.mode in (R.ADAPTIVE, R.STIFF) else 1.0
    r.has_grid = settings.dt is not None or settings.t_eval is not None
    r.needs_left_limit = bool(plan.latches or plan.delays or not r.has_grid)
    r.has_variable_breakpoints = any(call.u or call.x for call in plan.next_times)
    r.has_projection = bool(plan.projections)
    r.has_zero_crossings = bool(plan.delays) or any(plan.varies(watched.call) for watched in plan.guards)

    clocks = [_clock_from(t, *clock) for clock in plan.clocks]
    guards = _guards(plan, memory)
    r.clock_count, r.guard_count, r.has_delays = len(clocks), guards.sides.size, bool(plan.delays)
    r.has_growing_buffers = not r.has_grid or r.guard_count > 0 or r.has_delays
    r.next_tick = min((clock[TIME] for clock in clocks), default=np.inf)
    gates = np.zeros(len(plan.clocks) + len(plan.guards), np.int64)
    held = [plan.varying.isdisjoint(delay.source) for delay in plan.delays]
    size, reads = len(linear.states), len(linear.reads)
    cached = max(4, min(64, 2**22 // (1 + size * reads)))
    return Context(
        r,
        Interpreter(memory, gates, _indices([]), np.zeros(0), np.zeros(0)),
        make_history([delay.time for delay in plan.delays], [delay.target for delay in plan.delays], held),
        _stepper(plan, settings.method, r.atol * r.atol_scale)._replace(end=memory[:count]),
        TransitionCache(
            _indices(linear.states),
            _indices(linear.reads),
            np.zeros(reads),
            np.zeros(size),
            linear.generator[:size].copy(),
            np.zeros(reads),
            np.full(cached, np.nan),
            np.zeros((cached, size, reads)),
        ),
        guards,
        Recorder(_indices(columns), np.full(1, np.inf), np.zeros((1, len(columns)))),
        clocks,
        memory[plan.derivative_slots],
        memory[: plan.watched.stop],
        memory[plan.breakpoints],
        np.zeros(count),
        _peaks(plan),
    )


def _peaks(plan: Plan) -> np.ndarray:
    peaks = np.full(plan.layout.states, np.inf)
    for path, equations in plan.equations.items():
        if equations.unknown_units:
            peaks[plan.layout.owned[path, ".x"]] = 0.0
    return peaks


def _stepper(plan: Plan, method: str, atol: float) -> Stepper:
    stepper = make_stepper(method if method in FIXED_STEP else "rk45", plan.layout.states, atol)
    for path, equations in plan.equations.items():
        if equations.state_scales is not None:
            stepper.atol[plan.layout.owned[path, ".x"]] /= np.maximum(equations.state_scales, 1.0)
    return stepper


def first_at_or_after(t: float, offset: float, period: float, divisor: float) -> int:
    """The number of the first term of a `progression` that is not before `t`."""
    number = max(0, math.floor((t * divisor - offset) / period) - 1)
    for _ in range(4):
        number += just_after((offset + number * period) / divisor) < t
    return number


def _clock_from(t: float, offset: float, period: float, divisor: float) -> list[float]:
    number = first_at_or_after(t, offset, period, divisor)
    return [offset, period, divisor, float(number), (offset + number * period) / divisor]


def _guards(plan: Plan, memory: np.ndarray) -> Guards:
    rows = [
        [
            _KINDS[guard.kind],
            guard.direction,
            gate,
            guard.reset is not None,
            3 if guard.failure else 2 if guard.stop else guard.pause,
        ]
        for _, guard, _, gate in plan.guards
        for _ in range(guard.size)
    ]
    traits = np.ascontiguousarray(_indices(rows).reshape(-1, R.TRAITS).T)
    record = np.zeros((R.RECORDS, len(rows)))
    record[R.SIDE] = [-1.0 if row[R.KIND] in (R.LEVEL, R.PEAK) else 0.0 for row in rows]
    record[R.ROOT], record[R.FIRED_AT], record[R.GAP] = np.inf, -np.inf, np.inf
    record[R.UNLOCATED_UNTIL] = -np.inf
    watched = memory[plan.watched].reshape(1, -1)
    return Guards(
        traits,
        record,
        record[R.SIDE],
        watched,
        np.full(watched.size, np.nan),
        np.zeros((TERMS, watched.size)),
        np.zeros((TERMS, watched.size)),
        np.zeros(FINE.size),
        np.zeros(len(rows), np.int64),
        np.zeros(4 * len(rows)),
        np.zeros(4 * len(rows), np.int64),
    )


def _lengthened(array: np.ndarray, used: int, size: int) -> np.ndarray:
    longer = np.empty((size, *array.shape[1:]), array.dtype)
    longer[:used] = array[:used]
    return longer


def with_rows(run: Context, needed: int) -> Context:
    """The run, with room for `needed` rows in all."""
    columns, times, rows = run.recorder
    if needed <= len(times):
        return run
    used, size = run.registers.rows, max(needed, 3 * len(times) // 2)
    return run._replace(
        recorder=Recorder(columns, _lengthened(times, used, size), _lengthened(rows, used, size))
    )


def with_room(run: Context) -> Context:
    """The run, with room for more events and more history."""
    g, used = run.guards, run.registers.events
    if used + 2 * g.sides.size > len(g.log_times):
        size = 2 * used + 4 * g.sides.size + 64
        g = g._replace(
            log_times=_lengthened(g.log_times, used, size), log_gates=_lengthened(g.log_gates, used, size)
        )
    history = doubled(run.history) if is_full(run.history, run.registers.now) else run.history
    return run._replace(guards=g, history=history)


def for_machine_code(run: Context) -> Context:
    """The same run, with arrays in place of its lists."""
    clocks = np.array(run.clocks, float).reshape(-1, CLOCK_COLUMNS)
    return run._replace(
        registers=R.as_struct(run.registers),
        clocks=clocks,
        stepper=with_arrays(run.stepper),
    )


def for_python(run: Context, interpreter: Interpreter) -> Context:
    """The same run, with memoryviews for the arrays that the scheduler reads by the element."""

    def viewed(part: Any, *names: str) -> Any:
        arrays = {name: getattr(part, name) for name in names}
        return part._replace(**{name: memoryview(array) for name, array in arrays.items() if array.size})

    return viewed(run, "breakpoints")._replace(
        interpreter=interpreter,
        history=viewed(run.history, "lags", "table", "filled", "windows")
        if run.history.lags.size
        else run.history,
        exact=viewed(run.exact, "lengths")._replace(matrices=list(run.exact.matrices)),
        guards=viewed(run.guards, "traits", "record") if run.guards.sides.size else run.guards,
        recorder=viewed(run.recorder, "times"),
    )
