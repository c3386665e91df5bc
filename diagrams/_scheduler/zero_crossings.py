"""Zero-crossing detection: Chebyshev interpolation to bracket a root, and the Illinois method to locate it.

A sign test at the ends of a step misses pairs of crossings. So a step is cut into windows, in each of which
the guards and the inputs of delays are resolved by a Chebyshev series. The series says where to look; true
values decide. The delays keep the same series as their past.
"""

import numpy as np

from ...numerics.instants import EPSILON, ROUNDING, just_after
from ...numerics.ode.chebyshev import NODES, TERMS, TO_SERIES, basis_at, derivatives_at, spread, tail
from ...numerics.vectors import all_finite, axpy, copy, matmul, matvec
from ...runtime.jit import compiled_as
from . import registers as R
from .context import Context
from .delays import evaluate, store
from .events import find_candidates, fires_from, has_crossed
from .integration import clamp_step_end, state_at

# The fractions of a window at which a series is examined. They are dense at the start, where a guard that
# has just fired may come straight back.
FINE = np.concatenate([4.0 ** np.arange(-10, -3), np.arange(1, 65) / 64])
_FINE_BASIS = basis_at(FINE)
_FINE_DERIVATIVES = derivatives_at(FINE)

_PEAK_NOISE = 1e-11
"""A peak guard is a difference of signals of size 1 at most. Less than this may be their rounding."""


def _less_first_in_loops(samples: np.ndarray) -> None:
    for k in range(TERMS - 1, -1, -1):
        for i in range(samples.shape[1]):
            samples[k, i] -= samples[0, i]


@compiled_as(_less_first_in_loops)
def _less_first(samples: np.ndarray) -> None:
    samples -= samples[0].copy()


def _expand(run: Context, start: float, end: float) -> float:
    """Fit the series of a window, and leave the state at its end. Returns as `state_at`, or NaN."""
    g, time_residual = run.guards, 0.0
    run.registers.window_end = np.nan
    for k in range(TERMS):
        t = end if k == TERMS - 1 else start + float(NODES[k]) * (end - start)
        time_residual = state_at(run, t, True)
        evaluate(run.interpreter, run.history, R.WATCH, t)
        if not all_finite(g.watched[0]):
            run.registers.window_end = t
            return np.nan
        copy(g.samples[k], g.watched[0])
    run.registers.window_end = end
    copy(run.kept, run.stepper.end)
    # Fitting the differences from the first sample makes the series of a held signal exact.
    copy(g.previous, g.samples[0])
    _less_first(g.samples)
    matmul(g.series, TO_SERIES, g.samples)
    axpy(g.series[0], g.series[0], 1.0, g.previous)
    return time_residual


def _is_accurate(run: Context, i: int) -> bool:
    """Whether a series is within tolerance of its signal, so that it can stand in for it."""
    series, r = run.guards.series, run.registers
    return tail(series, i) <= 10 * (r.atol + r.rtol * (abs(series[0, i]) + spread(series, i)))


def _is_resolved(run: Context, candidates: int, start: float, length: float) -> bool:
    """Whether the series can be trusted. A jump never is, so short enough windows always pass."""
    g, r = run.guards, run.registers
    if length < 1024 * ROUNDING * abs(start):
        return True
    if length > 2.0**-30 * r.max_window:
        for i in range(g.sides.size, g.previous.size):
            if not _is_accurate(run, i):
                return False
        for k in range(candidates):
            i = g.candidates[k]
            if g.traits[R.KIND, i] == R.PEAK and tail(g.series, i) > _PEAK_NOISE and not _is_accurate(run, i):
                return False
    if length > 2.0**-14 * r.max_window:
        for k in range(candidates):
            if tail(g.series, g.candidates[k]) > 0.01 * spread(g.series, g.candidates[k]) + 10 * r.atol:
                return False
    return True


def _is_resting(run: Context, i: int, t: float) -> bool:
    """Whether a corner has only just been located, so that a new crossing would be rounding."""
    g = run.guards
    return g.traits[R.KIND, i] == R.KINK and t - g.record[R.FIRED_AT, i] < 2.0**-20 * run.registers.max_window


def _guard_at(run: Context, i: int, t: float) -> float:
    state_at(run, t, False)
    evaluate(run.interpreter, run.history, R.WATCH, t)
    return float(run.guards.watched[0, i])


def _slope(run: Context, i: int, t: float) -> float:
    """The rate of change of a guard near the time `t` of the window."""
    g, start = run.guards, run.registers.now
    length = run.registers.window_end - start
    matvec(g.fine, _FINE_DERIVATIVES, g.series[:, i])
    nearest = 0
    while nearest < FINE.size - 1 and start + FINE[nearest] * length < t:
        nearest += 1
    return g.fine[nearest] * 2 / length


def _passes_through(run: Context, i: int, start: float) -> bool:
    """Whether a guard's reset at `start` stopped it or turned it back, and yet it now goes on through zero.

    That is a bounce with no rebound, or with one too small to resolve. The guard would never fire again.
    """
    g, record = run.guards, run.guards.record
    side, arrival = record[R.SIDE, i], record[R.SLOPE, i]
    if record[R.FIRED_AT, i] != start or abs(side) != 0.5 or not g.traits[R.RESETS, i]:
        return False
    moved = 2 * side * g.samples[TERMS - 1, i]
    return moved > arrival * record[R.TIME_ERROR, i] > 0.0 and side * _slope(run, i, start) < 1e-4 * arrival


def _root(run: Context, i: int, side: float, a: float, b: float, at_a: float, at_b: float) -> float:
    """The first time, to rounding, at which a guard has crossed: the Illinois method, with halving."""
    kind = run.guards.traits[R.KIND, i]
    tolerance = EPSILON * max(abs(a), abs(b), 1e-3 * (run.registers.window_end - run.registers.now))
    moved, rounds, earlier = 0, 0, b - a
    while b - a > 2.5 * tolerance:
        rounds += 1
        t = (a + b) / 2
        if at_a != at_b and (rounds % 3 != 0 or b - a < earlier / 4):
            t = min(b - tolerance, max(a + tolerance, a + (b - a) * at_a / (at_a - at_b)))
        if rounds % 3 == 0:
            earlier = b - a
        value = _guard_at(run, i, t)
        if has_crossed(kind, side, value):
            b, at_b, at_a, moved = t, value, at_a / 2 if moved > 0 else at_a, 1
        else:
            a, at_a, at_b, moved = t, value, at_b / 2 if moved < 0 else at_b, -1
    slope, largest = abs(_slope(run, i, b)), 0.0
    for state in run.kept:
        largest = max(largest, abs(state))
    # The time is as uncertain as the guard takes to move by a thousand roundings of the largest state.
    run.guards.record[R.SLOPE, i] = slope
    run.guards.record[R.TIME_ERROR, i] = 1e3 * EPSILON * largest / slope if slope else 0.0
    return b


def _dip(fine: np.ndarray, j: int, side: float, doubt: float) -> float:
    """Where between the neighbours of point `j` a guard may dip to zero and return, or NaN."""
    before, here, after = side * fine[j - 1], side * fine[j], side * fine[j + 1]
    if not before >= here < after:
        return np.nan
    left, right = FINE[j] - FINE[j - 1], FINE[j + 1] - FINE[j]
    curve = ((after - here) / right + (before - here) / left) / (left + right)
    slope = (after - here) / right - curve * right
    lowest = here - slope * slope / (4 * curve)
    return FINE[j] - slope / (2 * curve) if lowest <= doubt + 0.1 * curve * left * right else np.nan


def _first_peak(run: Context, i: int, start: float, end: float) -> float:
    """When a guard that is above zero first stops rising in the window, or infinity."""
    derivatives = run.guards.fine
    matvec(derivatives, _FINE_DERIVATIVES, run.guards.series[:, i])
    for j in range(FINE.size):
        if derivatives[j] < 0.0 and (j == 0 or derivatives[j - 1] >= 0.0):
            fraction = float(FINE[j])
            if j > 0:
                fraction -= float(
                    (FINE[j] - FINE[j - 1]) * derivatives[j] / (derivatives[j] - derivatives[j - 1])
                )
            t = min(end, max(start + fraction * (end - start), just_after(just_after(start))))
            if _guard_at(run, i, t) > max(run.registers.atol, _PEAK_NOISE):
                return t
    return np.inf


def _first_firing(run: Context, i: int, start: float, end: float, latest: float) -> float:
    """When a guard first fires in the window, or infinity. The search need not pass `latest`."""
    g = run.guards
    kind, side = g.traits[R.KIND, i], g.record[R.SIDE, i]
    if spread(g.series, i) == 0.0 or _is_resting(run, i, start) or start < g.record[R.UNLOCATED_UNTIL, i]:
        return np.inf
    if kind == R.PEAK:
        return _first_peak(run, i, start, end)
    matvec(g.fine, _FINE_BASIS, g.series[:, i])
    doubt = 4 * tail(g.series, i) + 64 * EPSILON * (abs(g.series[0, i]) + spread(g.series, i))
    known = behind = start
    for j in range(FINE.size):
        last, fraction = j == FINE.size - 1, float(FINE[j])
        look = last or abs(side) < 1.0 or side * g.fine[j] <= doubt
        if not look and j > 0:
            dip = _dip(g.fine, j, side, doubt)
            if dip == dip:
                look, fraction = True, float(dip)
        t = end if last else start + fraction * (end - start)
        if behind > latest:
            break
        if look and (last or t > just_after(start)):
            value = _guard_at(run, i, t)
            if (
                abs(side) == 1.0
                and has_crossed(kind, side, value)
                and fires_from(g.traits[R.DIRECTION, i], side)
            ):
                earlier = _guard_at(run, i, behind)
                if behind > known and has_crossed(kind, side, earlier):
                    t, value, behind, earlier = behind, earlier, known, _guard_at(run, i, known)
                return _root(run, i, side, behind, t, earlier, value)
            if kind != R.LEVEL and value != 0.0:
                side = 1.0 if value > 0.0 else -1.0
            known = t
        behind = t
    return np.inf


def _settle_sides(run: Context, candidates: int, t: float) -> None:
    """Bring the sides up to the end of the window, and leave a root only on the guards that fire there."""
    g = run.guards
    for k in range(candidates):
        i = g.candidates[k]
        kind, side, value = g.traits[R.KIND, i], g.record[R.SIDE, i], float(g.watched[0, i])
        crossed = abs(side) == 1.0 and has_crossed(kind, side, value)
        fires = g.record[R.ROOT, i] <= t or (crossed and fires_from(g.traits[R.DIRECTION, i], side))
        fires = fires and not _is_resting(run, i, run.registers.now)
        g.record[R.ROOT, i] = t if fires else np.inf
        if fires:
            run.registers.at_state_event = True
        if kind != R.LEVEL and kind != R.PEAK:
            heading = 1.0 if value > 0.0 else -1.0 if value < 0.0 else -side if crossed else 2 * side
            if g.traits[R.DIRECTION, i] != 0 and fires:
                heading = float(g.traits[R.DIRECTION, i])
            g.record[R.SIDE, i] = heading / 2 if fires or value == 0.0 else heading


def _retake(run: Context, start: float, corner: float) -> bool:
    """A step across a corner is less accurate than its estimate says. Have it taken again, up to there."""
    r = run.registers
    if not 1e-3 < (corner - start) / (r.step_end - start) < 0.999 or corner - start < 1e3 * ROUNDING * abs(
        start
    ):
        return False
    state_at(run, start, False)
    for i in range(run.guards.sides.size):
        run.guards.record[R.ROOT, i] = np.inf
    r.step_size, r.step_end, run.registers.needs_restart = corner - start, start, True
    return True


def scan(run: Context, start: float, limit: float) -> float:
    """Search one window from `start`, and return where it ends: at an event, if there is one.

    The memory then holds the state there. Returns `start` if the step must be taken again, and NaN on
    failure, with the reason in `Registers.scan_failure`.
    """
    g, r = run.guards, run.registers
    length, halved = min(r.window, min(r.max_window, r.max_delay_step)), False
    while True:
        end = clamp_step_end(start, length, limit)
        time_residual = _expand(run, start, end)
        run.registers.windows += 1
        if time_residual != time_residual:
            return np.nan
        candidates = find_candidates(g.series, g.sides, g.candidates)
        if _is_resolved(run, candidates, start, end - start):
            break
        length, halved = (end - start) / 2, True
    r.window = length if halved or end == limit else 2 * length
    together, first, corner = 1e-10 * (end - start) + ROUNDING * abs(end), np.inf, False
    for k in range(candidates):
        i = g.candidates[k]
        g.record[R.ROOT, i] = root = _first_firing(run, i, start, end, first + together)
        if root == np.inf and _passes_through(run, i, start):
            r.scan_failure, r.failing_guard = R.PASSED_THROUGH, i
            return np.nan
        if root < first:
            first, corner = root, g.traits[R.KIND, i] == R.KINK
    if corner and run.registers.mode == R.ADAPTIVE and _retake(run, start, first):
        return start
    if len(run.history.lags):
        store(run.history, start, end - start, g.series)
    if candidates:
        if first < np.inf:
            last = first
            for k in range(candidates):
                if g.record[R.ROOT, g.candidates[k]] <= first + together:
                    last = max(last, g.record[R.ROOT, g.candidates[k]])
            if just_after(last) < end:
                end, time_residual = last, 0.0
        state_at(run, end, False)
        evaluate(run.interpreter, run.history, R.WATCH, end)
        _settle_sides(run, candidates, end)
    copy(g.previous, g.watched[0])
    r.time_residual = time_residual
    return end
