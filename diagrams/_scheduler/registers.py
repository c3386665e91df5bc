"""The scheduler's scalar state, and the integer codes that it uses.

All that changes during a run lives in `Registers` and in arrays. So one scheduler serves both engines, and a
run can pause, be copied, or pass from one engine to the other at any point. The codes are plain integers
because they are also stored in arrays.
"""

import ctypes
import dataclasses
import math
import operator
from typing import Any

import numpy as np

# The programs, or lists of calls, that the scheduler can run. `Programs` builds them.
(
    DERIVATIVE,
    WATCH,  # guards and the inputs of delays, within a step
    RECORD,  # recorded signals, within a step
    LEFT,  # all signals just before an instant
    ALL_TICK,  # all signals at an instant
    SOME_TICK,
    NO_TICK,
    ALL_UPDATE,
    SOME_UPDATE,
    RESET,
    BREAKPOINTS,
    PROJECT,
    START,
    PROGRAMS,
) = range(14)

# Phases of the loop
BEGIN, LEFT_LIMIT, EVENT_ITERATION, DISCRETE_UPDATE, INTEGRATE = range(5)

# Ways to advance the continuous states
STATELESS, EXACT, ADAPTIVE, FIXED, STIFF = range(5)

# Why the loop returned
RUNNING, REACHED, PAUSED, FULL, ENDED, NOT_FINITE, STEP_FAILED, CHATTER, ZENO, PASSED_THROUGH = range(10)
UNSETTLED = -1
"""The present instant must be evaluated again."""

# Requests to Python. `REQUESTS + k` asks it to run call number k of a program.
EXPONENTIAL, STIFF_STEP, REVIEW, SHORT_STEP, REQUESTS = range(5)

# Kinds of guard, and the rows of `Guards.traits` and `Guards.record`
EDGE, LEVEL, KINK, PEAK = range(4)
KIND, DIRECTION, GATE, RESETS, ENDS, TRAITS = range(6)
(
    SIDE,
    ROOT,  # the time of the zero that has been located, or infinity
    FIRED_AT,
    FIRED_ROUND,
    SLOPE,  # the guard's rate of change at its last located zero, without the sign
    TIME_ERROR,  # how uncertain the time of that zero is
    GAP,  # the time between its last two events
    CLOSE_GAPS,  # how many gaps in a row have let almost no time pass
    SHRINKING_GAPS,
    SHORT_GAPS,  # how many gaps in all have been short beside the run
    NEXT_REVIEW,  # the count of those at which the loop returns, for Python to look for sliding
    UNLOCATED_UNTIL,  # until then, it chatters under fixed steps, and fires only at their ends
    RECORDS,
) = range(13)

# Columns of `History.table`
TARGET_SLOT, COLUMN, WIDTH, HELD, CURSOR, NEXT_DISCONTINUITY, HISTORY_COLUMNS = range(7)


@dataclasses.dataclass(slots=True)
class Registers:
    """The scalars of a run, grouped by who writes them. Machine code sees them as a NumPy record."""

    # Written once, by `allocate`.
    t_start: float = 0.0
    rtol: float = 0.0  # the tolerances of one step, which are tighter than the user's
    atol: float = 0.0
    exact_norm: float = 0.0  # the norm of the matrix A of the states that are advanced exactly
    clock_count: int = 0
    guard_count: int = 0  # of the guards' elements
    has_delays: bool = False
    has_growing_buffers: bool = False  # rows, events or the past of delays may need more room
    has_grid: bool = False  # the user gave the output times
    needs_left_limit: bool = False  # something reads or records the signals just before each instant
    has_variable_breakpoints: bool = False  # they depend on signals, so ask for them at every instant
    has_projection: bool = False  # a block corrects its states after each step
    has_zero_crossings: bool = False  # a guard or a delay's input must be followed within each step

    # Written by `TimeScales.aim`, before each advance.
    target: float = 0.0  # the time at which to return
    max_step: float = 0.0
    max_exact_step: float = 0.0  # over a longer step, a matrix exponential could overflow
    max_window: float = 0.0  # a window is a piece of a step that is searched for events
    first_window: float = 0.0  # the longest window straight after an instant
    plot_spacing: float = 0.0  # the longest gap between recorded points; infinite with a grid
    grid_tolerance: float = 0.0  # a grid point this close to an instant, relative to t, is that instant

    # Written by `loop`. The driver refills `budget`, and sets `phase` back when the user changes an input.
    budget: int = 0  # passes of the loop that are left before it pauses
    phase: int = BEGIN
    now: float = 0.0
    stop: float = 0.0  # the next instant that is known in advance, where integration must stop
    last_instant: float = 0.0
    next_tick: float = math.inf  # of any clock
    next_breakpoint: float = -math.inf  # of any block; in the past until the blocks have been asked
    ticking: int = 0  # how many clocks tick at the present instant
    rounds: int = 0  # of resets at the present instant; -1 while taking the left limit
    discontinuity_order: int = 0  # how many delays lie between a jump and the present instant
    event_time_error: float = 0.0  # how uncertain the present instant is; 0 unless it is a state event
    first_row: int = 0  # of the present instant, which is recorded again if the user changes something
    instants: int = 0  # so far. With `steps` and `windows`, it measures the work done.

    # Written by `integration`, and by `Callbacks` for implicit steps. `loop` resets the counts at an instant.
    mode: int = STATELESS  # how the continuous states advance
    step_start: float = 0.0
    step_end: float = 0.0  # a step may span several windows; a new one begins when `now` gets here
    step_size: float = 0.0  # of the next adaptive step (0 until it is chosen), or of every fixed one
    needs_restart: bool = False  # the state has jumped, so the stepper's own copy of it is stale
    attempts: int = 0  # steps tried since the last instant or the last review
    stiff_steps: int = 0  # how many of those were limited by stability
    steps: int = 0  # so far
    time_residual: float = 0.0  # time that the exact advance still owes, from reusing a cached matrix
    last_cache_slot: int = 0  # in the `TransitionCache`: the slot used last, and the count of those filled
    next_cache_slot: int = 0

    # Written by `VariableDelays`.
    max_delay_step: float = math.inf  # a longer step would need a past that has not been stored yet

    # Written by `tolerances`.
    atol_scale: float = 1.0  # the factor on the absolute tolerances while all states are tiny

    # Written by `zero_crossings`.
    window: float = math.inf  # the length of the next window
    window_end: float = math.nan  # the time of the state in `Context.kept`; after a failure, its time
    windows: int = 0  # so far
    at_state_event: bool = False  # the window ended at a zero crossing, which `loop` has yet to apply
    scan_failure: int = NOT_FINITE  # why a window could not be searched

    # Written by `events`.
    events: int = 0  # how many are in the log
    terminating_guard: int = 0  # 1 + the number of the guard that ends or pauses the run; 0 if there is none
    failing_guard: int = 0  # the guard to blame when the loop returns ZENO, CHATTER or PASSED_THROUGH

    # Written by `recording`.
    rows: int = 0  # of the result so far


_C_TYPES: dict[Any, Any] = {float: ctypes.c_double, int: ctypes.c_int64, bool: ctypes.c_bool}
_FIELDS = dataclasses.fields(Registers)
_values_of = operator.attrgetter(*(field.name for field in _FIELDS))


class _Struct(ctypes.Structure):
    _fields_ = [(field.name, _C_TYPES[field.type]) for field in _FIELDS]


def as_struct(registers: Registers) -> Any:
    """A copy in one block of memory, which Python reads by the same names and machine code can share."""
    return _Struct(*_values_of(registers))


def as_record(struct: Any) -> Any:
    """The memory of an `as_struct` copy as a NumPy record, for passing to machine code."""
    return np.frombuffer(struct, _RECORD)[0]


_RECORD = np.dtype(_Struct)
