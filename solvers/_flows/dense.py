"""The four flows of a dense affine problem on a polyhedron, for machine code.

Each field is affine on every active set. So Dormand-Prince steps, which take any kink, alternate with the
exponential integrator of `krylov`, which crosses a whole face at once however stiff the flow is.
"""

import math
from typing import Any

import numpy as np

from ...numerics.ode.krylov import leap
from ...numerics.ode.runge_kutta import DEGREE, Stepper, interpolate
from ...numerics.qp.dual_active_set import Undecided, along_face, project, row_value, screen
from ...numerics.vectors import all_finite, axpy, copy, norm, vecmat
from ...runtime.checks import Array
from ...runtime.jit import allocation_free, inlined, out_of_line
from .._dense import arrays
from .._dense.arrays import ALPHA, GAIN, MOST_STEPS, OUTSIDE, RATE, RESIDUAL_LIMIT, SIGMA, TAU, DenseContext
from .._dense.polyhedron import (
    CONTAINED,
    aim,
    from_metric,
    hold_all_rows,
    largest,
    natural_residual,
    operator,
    overshoot,
    read_multipliers,
    restore,
    set_envelope,
)
from .._results import STATUSES
from .integration import (
    AT_RESIDUAL,
    AT_REST,
    AT_T_F,
    CHANGED,
    CORRECTION,
    EVALUATIONS,
    GUARDED,
    PAUSE,
    PAUSED,
    RECORDED,
    RESIDUAL,
    RTOL,
    STEPS,
    STIFF_STEP_LIMIT,
    T_F,
    Function,
    H,
    T,
    advance,
    begin,
    load,
    whole_step,
)

TOUCHING, RELEASED = 1e-9, 1e-6
"""The projected flow holds a face from the first distance on, and up to the second, relative to x."""

_INFEASIBLE = STATUSES.index("infeasible")
# A leap costs about as much as this many explicit steps.
_LEAP_COST = 20.0
_TRIAL_PIVOTS = 12.0


def safe_field(c: DenseContext, t: float, x: Array, out: Array) -> None:
    """``gain * (P(x - F / gain) - x)``, where P projects onto the rows that `main` holds."""
    out_of_line()
    operator(c, x)
    aim(c, x)
    # A trial point that is many pivots away comes from a step that is too long. NaN has it rejected sooner.
    is_trial = t != c.run[T] and c.run[STIFF_STEP_LIMIT] == np.inf
    # The limit grows with the steps taken, because a path can also truly cross thousands of faces.
    most_pivots = _TRIAL_PIVOTS + 4.0 * c.run[STEPS] if is_trial else np.inf
    if all_finite(c.z) and project(c.main, c.z, c.y, 0.0, most_pivots):
        _towards(c, c.y, x, out)
    elif is_trial:
        out[0] = np.nan
    else:
        raise Undecided


@allocation_free
def _towards(c: DenseContext, y: Array, x: Array, out: Array) -> None:
    from_metric(c, y, out)
    gain = c.numbers[GAIN]
    for j in range(x.size):
        out[j] = gain * (out[j] - x[j])


def _safe_product(c: DenseContext, v: Array, out: Array) -> None:
    vecmat(c.F, v, c.MT)
    aim(c, v)
    along_face(c.main, c.z)
    _towards(c, c.z, v, out)


def _correct(c: DenseContext, t: float, x: Array) -> float:
    # From outside, the flow is drawn into its envelope by itself, so only what it returns is corrected.
    return 0.0 if c.numbers[OUTSIDE] else restore(c, x)


@allocation_free
def hold_faces(c: DenseContext, x: Array, within: float) -> bool:
    """Let `main` hold the rows that are `within` reach of `x`, and keep those not yet `RELEASED`.

    Returns whether that changed anything.
    """
    out_of_line()
    held, P, scale, changed = c.main.sides, c.at_x, 1e-3 + largest(x), False
    screen(P, x, RELEASED * scale)
    for i in range(P.inequalities):
        was_held = held[i] < np.inf
        is_held = P.sides[i] - P.values[i] <= (RELEASED if was_held else within) * scale
        held[i], changed = P.sides[i] if is_held else np.inf, changed or is_held != was_held
    return changed


@allocation_free
def _polynomial(coefficients: Array, theta: float) -> float:
    value = 0.0
    for k in range(DEGREE, -1, -1):
        value = value * theta + coefficients[k]
    return value


def _reach(c: DenseContext, s: Stepper, h: float) -> tuple[float, bool]:
    """As `ProjectedSession.reach`: cut the step at the first face that it crosses."""
    P, g, radius, fraction, crossed = c.at_x, c.coefficients, 0.0, 1.0, False
    for k in range(1, DEGREE + 1):
        radius += norm(s.polynomial[k])
    screen(P, s.polynomial[0], radius)
    for i in range(P.inequalities):
        if c.main.sides[i] < np.inf or P.values[i] + radius <= P.sides[i]:
            continue
        g[0] = P.values[i] - P.sides[i]
        for k in range(1, DEGREE + 1):
            g[k] = row_value(P, i, s.polynomial[k])
        for k in range(1, 17):
            low, high = (k - 1) / 16, k / 16
            if low < fraction and _polynomial(g, high) > 0.0:
                for _ in range(50 if _polynomial(g, low) < 0.0 else 0):
                    middle = (low + high) / 2
                    low, high = (low, middle) if _polynomial(g, middle) > 0.0 else (middle, high)
                fraction, crossed = min(fraction, high), True
                break
    interpolate(s, fraction, s.spare)
    changed = hold_faces(c, s.spare, TOUCHING) or crossed
    if not 0.05 <= c.numbers[GAIN] * h <= 1.0:
        c.numbers[GAIN], changed = 0.2 / h, True
    return fraction, changed


def _field_inside(c: DenseContext, t: float, x: Array, out: Array) -> None:
    """The projected flow's field, or NaN beyond a face that is not held, so that a leap ends there."""
    safe_field(c, t, x, out)
    P = c.at_x
    if all_finite(out) and screen(P, x, 0.0)[0] >= 0:
        for i in range(P.inequalities):
            if P.values[i] > P.sides[i] and c.main.sides[i] == np.inf:
                out[0] = np.nan


@inlined
def held_multipliers(c: DenseContext, x: Array) -> None:
    """Set `duals` to those of the projected flow's QP."""
    hold_all_rows(c)
    hold_faces(c, x, RELEASED)
    safe_field(c, c.run[T], x, c.candidate)
    read_multipliers(c, c.main, c.lengths, 1.0)


@allocation_free
def _pull(c: DenseContext, y: Array, out: Array, frozen: bool) -> None:
    """Set `out` to ``-F - J'y``. The primal-dual flow, whose tau is 0 here, ignores a negative u."""
    out_of_line()
    P, is_primal_dual = c.main, c.settings[TAU] == 0.0
    for j in range(out.size):
        out[j] = -c.F[j]
    for i in range(y.size):
        if y[i] == 0.0:
            continue
        ignored = is_primal_dual and i < P.inequalities and (c.modes[i] != _PULLING if frozen else y[i] < 0.0)
        if not ignored:
            start, stop, weight = int(P.spans[0, i]), int(P.spans[1, i]), y[i] * c.lengths[i]
            part, row = out[start:stop], P.rows[i, start:stop]
            for j in range(part.size):
                part[j] -= weight * row[j]


# A multiplier decays or rests; or follows its constraint; or, in the primal-dual flow, is about to leave 0.
_IDLE, _PULLING, _RISING = 0.0, 1.0, 2.0


def multiplier_field(c: DenseContext, t: float, state: Array, out: Array) -> None:
    """The field of the recursive flow or, if tau is 0, of the primal-dual flow."""
    out_of_line()
    n, P, alpha, sigma, tau = c.q.size, c.main, c.settings[ALPHA], c.settings[SIGMA], c.settings[TAU]
    x, y, rates, values, sides, modes = state[:n], state[n:], out[n:], P.values, P.sides, c.modes
    operator(c, x)
    _pull(c, y, out[:n], False)
    # Jf + alpha g is alpha times g at the point x + f / alpha.
    axpy(c.z, x, 1.0 / alpha if tau else 0.0, out)
    screen(P, c.z, 0.0)
    lengths, speed = c.lengths, 1.0 / tau if tau else 1.0
    inequalities = P.inequalities
    for i in range(y.size):
        if y[i] == 0.0 and values[i] <= sides[i] and i < inequalities:  # most rows, in most problems
            rates[i], modes[i] = 0.0, _IDLE
            continue
        least = -np.inf if i >= inequalities or (not tau and y[i] > 0.0) else -sigma * y[i]
        push = alpha * lengths[i] * (values[i] - sides[i])
        if least < push <= 0.0:  # `screen` may have given only a bound
            values[i] = row_value(P, i, c.z)
            push = alpha * lengths[i] * (values[i] - sides[i])
        rates[i] = speed * max(push, least)
        modes[i] = _IDLE if push <= least else _PULLING if tau or least < 0.0 else _RISING


def _multiplier_product(c: DenseContext, v: Array, out: Array) -> None:
    n, alpha, sigma, tau = c.q.size, c.settings[ALPHA], c.settings[SIGMA], c.settings[TAU]
    vecmat(c.F, v[:n], c.MT)
    _pull(c, v[n:], out[:n], True)
    axpy(c.z, v, 1.0 / alpha if tau else 0.0, out)
    for i in range(v.size - n):
        rate = -sigma * v[n + i] if c.modes[i] == _IDLE else alpha * c.lengths[i] * row_value(c.main, i, c.z)
        out[n + i] = rate / tau if tau else rate


def keep_multipliers_positive(c: DenseContext, t: float, state: Array) -> float:
    """As `MultiplierSession.correct`."""
    lowest = 0.0
    for i in range(c.q.size, c.q.size + c.main.inequalities):
        lowest, state[i] = min(lowest, state[i]), max(state[i], 0.0)
    return -lowest


@inlined
def _enter(c: DenseContext, state: Array, is_safe: bool) -> int:
    """Set `run` up, and return a status if the solve ends where it starts, or else -1."""
    numbers, run, x = c.numbers, c.run, state[: c.q.size]
    for i in range(run.size):
        run[i] = 0.0
    for i in range(state.size):
        c.stepper.atol[i] = numbers[arrays.ATOL]
    numbers[OUTSIDE] = overshoot(c, x) > CONTAINED
    if is_safe and not numbers[OUTSIDE]:
        restore(c, x)
    begin(
        run, state, numbers[arrays.T_F], numbers[arrays.RTOL], numbers[arrays.ATOL], numbers[RESIDUAL_LIMIT]
    )
    if numbers[OUTSIDE] or run[RESIDUAL] > 0.0:
        residual = natural_residual(c, x)
        if residual == np.inf:
            return _INFEASIBLE
        if is_safe and numbers[OUTSIDE]:
            for i in range(c.start_values.size):
                c.start_values[i] = row_value(c.at_x, i, x)
        if 0.0 < run[RESIDUAL] >= residual:
            return AT_RESIDUAL
    return AT_T_F if run[T_F] == 0.0 else -1


def _integrator(
    field: Function, probe: Function, product: Function, reach: Function, correct: Function, is_safe: bool
) -> Any:
    """The solve of one flow. `probe` is the field as `leap` is to see it."""
    guarded = reach is not whole_step

    @allocation_free
    def solve(c: DenseContext, state: Array, times: Array, outputs: Array) -> int:
        numbers, run, s, outcome = c.numbers, c.run, c.stepper, -1
        hold_all_rows(c)
        if numbers[arrays.STEPS] == 0.0:
            outcome = _enter(c, state, is_safe)
            if outcome == _INFEASIBLE:
                return outcome
        first = recorded = int(run[RECORDED])
        while recorded < times.size and times[recorded] == 0.0:
            copy(outputs[recorded], state)
            recorded += 1
        run[RECORDED], run[GUARDED] = recorded, guarded
        if guarded:
            if numbers[OUTSIDE]:
                raise Undecided
            for i in range(c.main.inequalities):
                c.main.sides[i] = np.inf
            hold_faces(c, state, TOUCHING)
        # Limits on the steps or the residual act step by step, so under them the steps must be Python's. It
        # goes over to implicit ones after 150 that are stiff.
        may_leap = numbers[MOST_STEPS] == np.inf and run[RESIDUAL] == 0.0
        run[STIFF_STEP_LIMIT] = np.inf if may_leap else 150.0
        load(s, run, state)
        burst, rate = 2.0, c.settings[RATE] + 1e-100
        if may_leap and run[H] == 0.0 and rate * run[T_F] > 4.0 * _LEAP_COST:
            # The usual guess of a first step cannot see stiffness, and would be rejected many times.
            burst, run[H] = 1.0, min(1.0 / rate, 100.0)
        while outcome < 0:
            room = max(1.0, (numbers[arrays.PAUSE] - run[EVALUATIONS]) // 6.0)
            run[PAUSE] = min(numbers[MOST_STEPS], run[STEPS] + (min(burst, room) if may_leap else room))
            stopped = advance(field, reach, correct, natural_residual, c, s, run, times, outputs)
            if (
                stopped != PAUSED
                or run[STEPS] >= numbers[MOST_STEPS]
                or run[EVALUATIONS] >= numbers[arrays.PAUSE]
            ):
                outcome = stopped
                break
            # An explicit step ends the stretch, and does the recording and the tests for an end.
            until = times[int(run[RECORDED])] if run[RECORDED] < times.size else run[T_F]
            span = until - run[T] - 0.5 * run[H]
            if not may_leap or span <= _LEAP_COST * run[H]:
                continue
            # If explicit steps hop across a thin face, one leap lands on it and the next follows it.
            burst = min(2.0 * burst, 64.0)
            for attempt in range(1 if burst < 16.0 else 4):
                gained, work = leap(probe, product, c, s, c.krylov, run[T], span, 0.25 / rate, run[RTOL])
                run[T], run[CHANGED], span = run[T] + gained, 1.0, span - gained
                run[EVALUATIONS] += work
                if gained > 0.25 * _LEAP_COST * run[H]:
                    burst, run[H] = 1.0, min(run[H], 1.0 / rate) if attempt else run[H]
                    break
        copy(state, s.stages[0])
        if outcome == AT_REST and run[T_F] < np.inf:
            for k in range(int(run[RECORDED]), times.size):
                copy(outputs[k], state)
            outcome, run[T], run[RECORDED] = AT_T_F, run[T_F], times.size
        if outcome == AT_REST or outcome > AT_RESIDUAL:
            raise Undecided
        for k in range(first, int(run[RECORDED]) + 1):
            t, point = (times[k], outputs[k]) if k < run[RECORDED] else (run[T], state)
            if is_safe:
                if numbers[OUTSIDE]:
                    set_envelope(c, math.exp(-c.settings[ALPHA] * t))
                run[CORRECTION] = max(run[CORRECTION], restore(c, point))
            else:
                correct(c, t, point)
        if is_safe and numbers[OUTSIDE]:
            set_envelope(c, 0.0)
        numbers[arrays.T], numbers[arrays.STEPS] = run[T], run[STEPS]
        numbers[arrays.EVALUATIONS], numbers[arrays.RECORDED] = run[EVALUATIONS], run[RECORDED]
        numbers[arrays.CORRECTION] = run[CORRECTION] * is_safe
        return outcome

    return solve


solve_safe = _integrator(safe_field, safe_field, _safe_product, whole_step, _correct, True)
solve_projected = _integrator(safe_field, _field_inside, _safe_product, _reach, _correct, True)
solve_with_multipliers = _integrator(
    multiplier_field, multiplier_field, _multiplier_product, whole_step, keep_multipliers_positive, False
)
