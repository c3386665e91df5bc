"""Writing rows of the result, at instants and between them."""

import math

import numpy as np

from ...numerics.vectors import all_finite, copy, gather
from ...runtime.jit import compiled_as
from . import registers as R
from .context import Context, Recorder
from .delays import evaluate
from .integration import propagate, state_at, time_slack
from .registers import Registers

MOST_PIECES = 256
"""A window is plotted in at most this many pieces."""
ROOM = MOST_PIECES + 4
"""The rows that one pass of the scheduler may add, without a grid."""


def _differ_in_loops(a: np.ndarray, b: np.ndarray) -> bool:
    differing = 0
    for i in range(a.size):
        differing += abs(a[i] - b[i]) > 1e-13 * abs(b[i])
    return differing > 0


@compiled_as(_differ_in_loops)
def _differ(a: np.ndarray, b: np.ndarray) -> bool:
    return bool(np.count_nonzero(np.abs(a - b) > 1e-13 * np.abs(b)))


def _grid_slack(r: Registers, t: float) -> float:
    return r.grid_tolerance * (t if t > -r.t_start else -r.t_start)


def append_row(recorder: Recorder, memory: np.ndarray, r: Registers, t: float) -> None:
    row = r.rows
    recorder.times[row] = t
    gather(recorder.rows[row], memory, recorder.columns)
    r.rows = row + 1


def record_instant(recorder: Recorder, memory: np.ndarray, r: Registers) -> None:
    """Record the final values of an instant, in place of any recorded for it before."""
    t, times, rows = r.now, recorder.times, recorder.rows
    row = r.first_row
    if r.has_grid:
        latest = t + _grid_slack(r, t)
        while times[row] <= latest:
            gather(rows[row], memory, recorder.columns)
            row += 1
        r.rows = row
        return
    r.rows = row
    append_row(recorder, memory, r, t)
    if row > 0 and times[row - 1] == t and not _differ(rows[row - 1], rows[row]):
        copy(rows[row - 1], rows[row])
        r.rows = row


def record_between(run: Context, start: float, end: float, instant: bool) -> bool:
    """Record the rows within a window, and put its end state back. False if a signal is not finite."""
    r, recorder, exact = run.registers, run.recorder, run.exact
    pieces = 0
    if not r.has_grid:
        pieces = min(MOST_PIECES, math.ceil((end - start) / r.plot_spacing))
        if r.mode >= R.ADAPTIVE and r.mode != R.FIXED and not (instant and start == r.last_instant):
            # An adaptive step is long enough for the signal to curve, so one chord would look rough.
            pieces = max(pieces, 4)
    before = end - _grid_slack(r, end)
    r.window_end = end
    copy(run.kept, run.stepper.end)
    reached, shortfall, piece = start, 0.0, 0
    while True:
        piece += 1
        if r.has_grid:
            t = recorder.times[r.rows]
            if t >= before:
                break
        elif piece < pieces:
            t = start + (end - start) * piece / pieces
        elif piece == pieces and not instant:
            t = end
        else:
            break
        if r.mode == R.EXACT and t != end:
            # Advance from the previous row, so that an even grid reuses one transition matrix.
            shortfall = propagate(
                run.interpreter, exact, r, t - reached + shortfall, time_slack(start, end), run.stepper.end
            )
            copy(exact.origin[: exact.result.size], run.stepper.end)
            reached = t
        else:
            state_at(run, t, True)
        evaluate(run.interpreter, run.history, R.RECORD, t)
        if not all_finite(run.finite):
            r.window_end = t
            return False
        append_row(recorder, run.interpreter.memory, r, t)
    copy(run.stepper.end, run.kept)
    return True
