"""`controller_step.tick` for a dense affine problem on a polyhedron, for the compiled engine.

It covers the usual course of a tick. In any other it raises, and the engine repeats the tick in Python.
"""

import functools
from typing import Any

import numpy as np

from ...diagrams._model.equations import Rule
from ...numerics.qp.dual_active_set import Undecided
from ...numerics.qp.simplex import clip
from ...numerics.vectors import axpy, copy, vecmat
from ...problems._horizon.base import AffineMap
from ...runtime.checks import Array
from ...runtime.jit import allocation_free, inlined, out_of_line
from ...runtime.jit.struct_pointer import by_reference
from ...solvers import STATUSES
from ...solvers._dense import arrays
from ...solvers._dense.arrays import MOST_STEPS, PAUSE, STEPS, T_F, DenseContext, T, context_of
from ...solvers._dense.kernel import COMPILE_SECONDS, DenseSolver, describe
from ...solvers._dense.polyhedron import largest, move, nearest, overshoot
from .controller_step import (
    AGE,
    COLD,
    COMMAND,
    EVALUATIONS,
    GUARANTEED,
    INFEASIBLE,
    PLAN_TOLERANCE,
    RESIDUAL,
    SHIFT,
    STATUS,
    VIOLATION,
    Controller,
    is_busy,
    issue,
    make_idle,
)
from .warm_start import PlanRule

# Places in `options`.
_WARM_START, _SPEED, _SIGNALS, _REMEMBERED, _PRESENT, _STARTS_INSIDE, _POLICY = range(7)
_IN_PYTHON, _HOLD, _FOLLOW = range(3)

_PAUSED = STATUSES.index("steps")
# Seconds. A longer tick goes to Python, since Ctrl-C cannot interrupt machine code.
_LONGEST_TICK = 2.0


def can_compile(rule: PlanRule) -> bool:
    """Whether `_table` can hold the rule."""
    return rule.function is None or isinstance(rule.function, AffineMap)


def _table(rule: PlanRule) -> Array:
    """One row of positions; or the rows that weigh ``(plan, p, 1)``, and then the lower and upper limits."""
    f = rule.function
    if isinstance(f, AffineMap):
        return np.ascontiguousarray(np.vstack([f.plan.T, f.parameter.T, f.offset, f.lower, f.upper]))
    return np.array([rule.elements], float)


@allocation_free
def _apply(table: Array, x: Array, parameter: Array, out: Array) -> None:
    out_of_line()
    if table.shape[0] == 1:
        for i in range(out.size):
            out[i] = x[int(table[0, i])]
        return
    vecmat(out, x, table)
    for k in range(parameter.size):
        axpy(out, out, parameter[k], table[x.size + k])
    clip(out, table[-2], table[-1])


@allocation_free
def _shift(c: DenseContext, state: Array, stages: float, shift: Array, multiplier_shift: Array) -> None:
    out_of_line()
    x, multipliers = state[: c.q.size], state[c.q.size :]
    for _ in range(int(stages)):
        copy(c.z, x)
        _apply(shift, c.z, c.parameter, x)
        copy(c.duals[: multipliers.size], multipliers)
        _apply(multiplier_shift, c.duals, c.parameter, multipliers)


@allocation_free
def _assumptions_hold(rows: Array, v: Array) -> bool:
    """`Assumptions.hold`, for the rows ``(G, c)``."""
    floor = 1e-14 * largest(v) + 1e-300
    for row in rows:
        excess = -row[-1]
        for j in range(v.size):
            excess += row[j] * v[j] - abs(row[j]) * (1e-9 * abs(v[j]) + floor)
        if not excess <= 0.0:
            return False
    return True


@functools.cache
def _tick_for(solve: Any) -> Any:
    @allocation_free
    def step(t: float, record: Array, u: Array, p: tuple) -> None:
        c = by_reference(context_of(p[:8], p[8:17]))
        new, command, v, options, limits, cold, first, shift, multiplier_shift, assumed = p[17:]
        numbers, parameter, m, age = c.numbers, c.parameter, command.size, record[AGE]
        signals, remembered = int(options[_SIGNALS]), int(options[_REMEMBERED])
        copy(new, record)
        make_idle(new)
        copy(new[new.size - remembered :], u)
        if is_busy(t, record):
            return
        state = new[COMMAND + 2 * m : new.size - remembered]
        x = state[: cold.size]
        copy(parameter[:signals], u)
        copy(parameter[signals:-1], record[COMMAND:])
        copy(numbers[: limits.size], limits)
        if signals < u.size:
            numbers[T_F] = u[signals]
            if not 0.0 <= u[signals] < np.inf:
                raise Undecided
        move(c, False)

        is_cold = options[_WARM_START] == COLD or age == 0.0
        if is_cold:
            for i in range(state.size):
                state[i] = cold[i] if i < cold.size else 0.0
        elif options[_WARM_START] == SHIFT:
            _shift(c, state, age, shift, multiplier_shift)
        status = INFEASIBLE
        if not (is_cold or options[_STARTS_INSIDE]) or nearest(c, x):
            status = solve(c, state, limits[:0], assumed[:0])

        due = t
        if status == INFEASIBLE:
            if options[_POLICY] == _IN_PYTHON:
                raise Undecided
            copy(state, record[COMMAND + 2 * m :])
            copy(command, record[COMMAND:])
            if age:
                if options[_POLICY] == _FOLLOW:
                    _shift(c, state, age, shift, multiplier_shift)
                    new[AGE] = 1.0
                move(c, True)
                if not nearest(c, x):
                    raise Undecided
                move(c, False)
                _apply(first, x, parameter, command)
            overshoot(c, x)
            new[RESIDUAL] = 0.0
        elif status == _PAUSED and numbers[STEPS] < numbers[MOST_STEPS]:
            raise Undecided
        else:
            describe(c, state)
            new[RESIDUAL], new[EVALUATIONS], new[AGE] = (
                numbers[arrays.RESIDUAL],
                numbers[arrays.EVALUATIONS],
                1.0,
            )
            _apply(first, x, parameter, command)
            if options[_SPEED] < np.inf:
                due += numbers[T] / options[_SPEED]
        new[VIOLATION], new[STATUS] = numbers[arrays.VIOLATION], status
        issue(new, command, due)
        if remembered and not is_busy(t, new) and new[VIOLATION] <= PLAN_TOLERANCE * (1.0 + largest(x)):
            copy(v[: parameter.size - 1], parameter)
            copy(v[parameter.size - 1 : v.size - m], record[record.size - remembered :])
            copy(v[v.size - m :], record[COMMAND:])
            new[GUARANTEED] = _assumptions_hold(assumed[: len(assumed) if age else int(options[_PRESENT])], v)

    @inlined
    def tick(t: float, record: Array, u: Array, p: tuple) -> Array:
        step(t, record, u, p)
        return p[17]

    return tick


def compiled_tick(dense: DenseSolver, c: Controller, size: int, reads: list[str]) -> Rule:
    """The rule of a tick of the controller `c`, whose record has this `size`."""
    n, m, assumptions = c.cold.size, c.first.size, c.assumptions
    # Here the fallback must project the command on a set of its own.
    rare = c.on_infeasible == "raise" or c.inputs.moves or assumptions
    policy = _IN_PYTHON if rare else _FOLLOW if c.on_infeasible == "follow" else _HOLD
    present = assumptions.present if assumptions else 0
    options = c.warm_start, c.speed, c.signals, c.remembered, present, c.starts_inside, policy
    # The limits, and then the results as a solve must find them.
    limits = np.zeros(arrays.RESIDUAL + 1)
    limits[:PAUSE] = c.limits.t_f, c.limits.steps, c.limits.residual, c.limits.rtol, c.limits.atol
    limits[PAUSE], limits[arrays.RESIDUAL] = dense.evaluations_in(_LONGEST_TICK), -1.0
    assumed = np.column_stack([assumptions.G, assumptions.c]) if assumptions else np.zeros((0, 1))
    carried = np.arange(float(size - COMMAND - 2 * m - n - c.remembered))
    scratch = np.zeros(size), np.zeros(m), np.zeros(assumed.shape[1] - 1)
    tables = _table(c.first), _table(c.shift), carried[None, c.multiplier_shift], assumed
    p = *dense.data, *dense.new_work(), *scratch, np.array(options, float), limits, c.cold, *tables
    return Rule(_tick_for(dense.solve), reads, p, compile_seconds=COMPILE_SECONDS)
