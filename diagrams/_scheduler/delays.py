"""Transport delays by the method of steps, with tracking of discontinuities.

The past is stored as one Chebyshev series for each window. A window is marked if the delay's input is not
smooth at its start. One delay later, that mark becomes an instant. Until then, reading never passes the mark,
so that each step sees a smooth signal, even at its ends.
"""

import numpy as np

from ...numerics.instants import just_after, tidy
from ...numerics.ode.chebyshev import TERMS, fill_basis
from ...numerics.vectors import copy, vecmat
from ...runtime.checks import Array
from ...runtime.jit import allocation_free, out_of_line
from . import registers as R
from .context import History, Interpreter
from .interpreter import execute

MAX_ORDER = 3
"""Each pass round a loop smooths a jump by one derivative. After this many, steps no longer notice."""
SMOOTH = MAX_ORDER + 1

# The columns of `History.windows`. From ORDERS on, each delay has 1 + the order of its discontinuity, or 0.
START, LENGTH, ORDERS = range(3)


@allocation_free
def evaluate(m: Interpreter, history: History, program: int, t: float) -> None:
    """Run a program with the outputs of the delays at time `t`."""
    if len(history.lags):
        recall(m.memory, history, t)
    execute(m, program, t)


def recall(memory: Array, history: History, t: float) -> None:
    """Put the outputs of the delays at time `t` in the memory."""
    out_of_line()
    lags, table, filled, windows = history.lags, history.table, history.filled, history.windows
    series, basis, values = history.series, history.basis, history.values
    size = len(windows)
    for d in range(len(lags)):
        at = table[d, R.CURSOR]
        if at < 0:
            continue
        then = t - lags[d]
        while (
            at + 1 < filled[0]
            and windows[(at + 1) % size, ORDERS + d] == 0
            and then > windows[(at + 1) % size, START]
        ):
            at += 1
        while windows[at % size, ORDERS + d] == 0 and then < windows[at % size, START]:
            at -= 1
        table[d, R.CURSOR] = at
        fill_basis(basis, min(1.0, max(0.0, (then - windows[at % size, START]) / windows[at % size, LENGTH])))
        vecmat(values, basis, series[at % size])
        target, column, width = table[d, R.TARGET_SLOT], table[d, R.COLUMN], table[d, R.WIDTH]
        copy(memory[target : target + width], values[column : column + width])


def store(history: History, start: float, length: float, series: Array) -> None:
    """Keep the series of a window. Its last columns are the delays' inputs."""
    table, windows, count = history.table, history.windows, history.filled[0]
    at, after = count % len(windows), (count + 1) % len(windows)
    windows[at, START], windows[at, LENGTH] = start, length
    for k in range(TERMS):
        copy(history.series[at, k], series[k, series.shape[1] - history.values.size :])
    for d in range(len(history.lags)):
        windows[after, ORDERS + d] = 0.0
        if table[d, R.NEXT_DISCONTINUITY] == count and windows[at, ORDERS + d] == 0:
            table[d, R.NEXT_DISCONTINUITY] = count + 1
    history.filled[0] = count + 1


def is_full(history: History, t: float) -> bool:
    """Whether the next window would overwrite one that is still needed."""
    size, count = len(history.windows), history.filled[0]
    if count + 2 < size:
        return False
    longest = 0.0
    for d in range(len(history.lags)):
        longest = max(longest, history.lags[d])
    return history.windows[(count + 4) % size, START] >= t - longest


def add_discontinuity(
    history: History, t: float, order: int, left: Array, right: Array, rtol: float, atol: float
) -> None:
    """Note an instant at which the delays' inputs went from `left` to `right`."""
    table, windows = history.table, history.windows
    at, first = history.filled[0] % len(windows), left.size - history.values.size
    windows[at, START] = t
    for d in range(len(history.lags)):
        held = table[d, R.HELD]
        age = SMOOTH if held else order
        for i in range(first + table[d, R.COLUMN], first + table[d, R.COLUMN] + table[d, R.WIDTH]):
            if history.filled[0] == 0 or abs(right[i] - left[i]) > (
                0.0 if held else atol + rtol * abs(left[i])
            ):
                age = 0
        windows[at, ORDERS + d] = age + 1.0 if age <= MAX_ORDER else 0.0


def _due(history: History, d: int) -> float:
    at = history.table[d, R.NEXT_DISCONTINUITY] % len(history.windows)
    if history.windows[at, ORDERS + d] == 0:
        return np.inf
    return tidy(history.windows[at, START] + history.lags[d])


def next_discontinuity(history: History) -> float:
    """When the next mark comes out of a delay."""
    soonest = np.inf
    for d in range(len(history.lags)):
        soonest = min(soonest, _due(history, d))
    return soonest


def pass_discontinuities(history: History, t: float) -> int:
    """Move past the marks that come out at `t`. Returns the lowest order of discontinuity among them."""
    table, windows = history.table, history.windows
    order = SMOOTH
    for d in range(len(history.lags)):
        while _due(history, d) <= just_after(t):
            at = table[d, R.NEXT_DISCONTINUITY]
            order = min(order, int(windows[at % len(windows), ORDERS + d]))
            table[d, R.CURSOR] = at
            at += 1
            while at < history.filled[0] and windows[at % len(windows), ORDERS + d] == 0:
                at += 1
            table[d, R.NEXT_DISCONTINUITY] = at
    return order


def make_history(lags: list[float], targets: list[list[int]], held: list[bool], size: int = 16) -> History:
    """An empty history of delays that write to `targets` in the memory."""
    table = np.zeros((len(lags), R.HISTORY_COLUMNS), np.int64)
    column = 0
    for row, target, is_held in zip(table, targets, held, strict=True):
        row[:] = target[0], column, len(target), is_held, -1, 0
        column += len(target)
    windows, series = np.zeros((size, ORDERS + len(lags))), np.zeros((size, TERMS, column))
    return History(
        np.array(lags, float),
        table,
        np.zeros(1, np.int64),
        windows,
        series,
        np.zeros(TERMS),
        np.zeros(column),
    )


def doubled(history: History) -> History:
    """The same history in a ring twice as long. A window's place is its number modulo the length."""
    return history._replace(
        windows=np.concatenate([history.windows] * 2), series=np.concatenate([history.series] * 2)
    )
