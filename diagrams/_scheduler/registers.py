"""The names of the scheduler's numbers.

All that changes during a run lives in arrays, so that one scheduler serves both engines, and a run can pause,
be copied, or pass from one engine to the other at any point.
"""

# Programs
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

# Times and lengths, in `Context.reals`
(
    NOW,
    ORIGIN,
    TARGET,
    STOP,  # the next instant that is known in advance
    LAST_INSTANT,
    NEXT_TICK,
    NEXT_BREAK,
    STEP_START,
    STEP_END,
    LENGTH,  # of the next adaptive step, or of every fixed one
    REACH,  # the longest step
    RTOL,
    ATOL,
    FINENESS,  # see `_fineness`
    LOCATED_BLUR,  # how uncertain the time of the present instant is; 0 unless it is a state event
    WINDOW,  # the length of the next piece of a step that is searched for events
    WINDOW_END,
    FIRST_WINDOW,  # the longest window after an instant
    LONGEST_WINDOW,
    SKEW,  # by how much exact advance lags the time, from reusing the matrix of an almost equal step
    EXACT_NORM,  # of the linear states' own dynamics
    EXACT_REACH,  # beyond this, a matrix exponential could overflow
    SPACING,  # of the points of a plot; infinite with a grid
    SLACK,  # how close to an instant a grid point must be to be that instant, relative to the time
    REALS,
) = range(25)

# Counts and flags, in `Context.counts`
(
    PHASE,
    MODE,
    BUDGET,  # passes of the loop before it pauses
    FRESH,  # the stepper's state and derivative are stale
    ROWS,
    FIRST_ROW,  # of the present instant, which is recorded again if the user changes something
    GRID,
    EVENTS,
    LOCATED,  # the present instant is a state event
    ENDING,  # 1 + the guard that ends the run
    TICKING,
    ROUNDS,  # of resets at the present instant; -1 while arriving
    ATTEMPTS,  # since the last instant
    STIFF_STEPS,
    GENERATION,  # how many delays the present instant is removed from a jump
    CULPRIT,
    NEEDS_LEFT,
    MOVING_BREAKS,  # breakpoints depend on signals, so they are asked for at every instant
    PROJECTS,
    SCANS,
    LAST_HIT,
    NEXT_SLOT,
    INSTANTS,
    STEPS,
    WINDOWS,
    COUNTS,
) = range(26)

# Phases of the loop
BEGIN, LEFT_LIMIT, EVENT_ITERATION, DISCRETE_UPDATE, INTEGRATE = range(5)

# Ways to advance the continuous states
STATELESS, EXACT, ADAPTIVE, FIXED, STIFF = range(5)

# Why the loop returned
RUNNING, REACHED, PAUSED, FULL, ENDED, NOT_FINITE, STEP_FAILED, CHATTER, ZENO = range(9)
UNSETTLED = -1
"""The present instant must be evaluated again."""

# Requests to the host; larger numbers are calls
EXPONENTIAL, STIFF_STEP, REVIEW, REQUESTS = range(4)

# Kinds of guard, and the rows of `Guards.traits` and `Guards.record`
EDGE, LEVEL, KINK, PEAK = range(4)
KIND, DIRECTION, GATE, RESETS, ENDS, TRAITS = range(6)
SIDE, ROOT, FIRED_AT, FIRED_ROUND, TIME_ERROR, GAP, CLOSE_GAPS, SHRINKING_GAPS, RECORDS = range(9)

# Columns of `History.table`
TARGET_SLOT, COLUMN, WIDTH, HELD, CURSOR, NEXT_DISCONTINUITY, HISTORY_COLUMNS = range(7)
