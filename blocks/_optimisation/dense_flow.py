"""The rules of a `Flow` block for a dense affine problem on a polyhedron, for the compiled engine.

They mirror `EmbeddedFlow`. All four share one function, so that the QP is compiled once.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...diagrams._model.equations import Rule
from ...numerics.vectors import all_finite, copy
from ...runtime.checks import Array
from ...runtime.jit import allocation_free, inlined
from ...runtime.jit.struct_pointer import by_reference
from ...solvers._dense.arrays import ALPHA, RESIDUAL, VIOLATION, context_of
from ...solvers._dense.kernel import DenseSolver, describe
from ...solvers._dense.polyhedron import hold_all_rows, move, restore, set_envelope
from ...solvers._flows.continuous import EmbeddedFlow
from ...solvers._flows.dense import keep_multipliers_positive, multiplier_field, safe_field

ITERATE, DIAGNOSTICS, DERIVATIVE, CORRECTED = range(4)


@functools.cache
def _function_for(multipliers: Any, carries: bool) -> Any:
    field = multiplier_field if carries else safe_field

    @allocation_free
    def evaluate(x: Array, u: Array, p: tuple) -> None:
        c = by_reference(context_of(p[:8], p[8:17]))
        out, state, start_values, job, speed = p[17:]
        n, parameters = c.q.size, c.parameter.size - 1
        copy(state, x)
        if job != DERIVATIVE and all_finite(x):
            if carries:
                keep_multipliers_positive(c, 0.0, state)
            else:
                move(c, True)
                if start_values.size:
                    copy(c.start_values, start_values)
                    set_envelope(c, math.exp(-c.settings[ALPHA] * max(x[-1], 0.0)))
                restore(c, state[:n])
        if job in (ITERATE, CORRECTED):
            copy(out, state)
            return
        copy(c.parameter[:parameters], u)
        move(c, False)
        if job == DIAGNOSTICS:
            c.numbers[RESIDUAL] = -1.0
            describe(c, state[:-1])
            out[0], out[1] = c.numbers[VIOLATION], c.numbers[RESIDUAL]
            multipliers(c, state[:-1])
            copy(out[2:], c.duals)
            return
        hold_all_rows(c)
        # After the parameter, the projected flow reads which faces are held.
        for i in range(u.size - parameters):
            if u[parameters + i] <= 0.0:
                c.main.sides[i] = np.inf
        field(c, 0.0, state[:-1], out[:-1])
        out[-1] = 1.0
        for i in range(out.size):
            out[i] *= speed

    @inlined
    def function(t: float, x: Array, u: Array, p: tuple) -> Array:
        evaluate(x, u, p)
        return p[17]

    return function


def compiled_rule(
    dense: DenseSolver, flow: EmbeddedFlow, speed: float, job: int, reads: Sequence[str]
) -> Rule:
    """The rule that does one `job` of this flow."""
    size, rows = flow.start.size, dense.data.rows
    out = np.zeros(flow.size if job == ITERATE else 2 + len(rows) if job == DIAGNOSTICS else size)
    start_values = np.zeros(0) if flow.starts_inside else rows @ flow.start[: flow.size]
    p = *dense.data, *dense.new_work(), out, np.zeros(size), start_values, job, speed
    return Rule(_function_for(dense.multipliers, size > flow.size + 1), reads, p, compile_seconds=12.0)
