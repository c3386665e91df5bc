"""A whole solve in machine code, and how Python calls it.

A solver's ``solve(context, state, times, outputs)`` overwrites the state, fills the outputs at the given
times, and returns a position in `STATUSES`. It raises `Undecided` wherever the usual course of a solve does
not apply: on a degenerate face, or if the iterates diverge or come to rest. Python then starts again.
"""

import contextlib
import functools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...numerics.qp.dual_active_set import Undecided
from ...numerics.vectors import copy
from ...runtime import jit
from ...runtime.checks import Array
from ...runtime.errors import Interrupted
from ...runtime.jit import inlined
from ...runtime.jit.struct_pointer import by_reference
from .._results import STATUSES, Solution, Trajectory
from .._solver import Limits, Session
from .arrays import (
    CORRECTION,
    EVALUATIONS,
    PAUSE,
    RECORDED,
    RESIDUAL,
    STEPS,
    VIOLATION,
    Constants,
    DenseContext,
    T,
    Work,
    context_of,
    work_for,
)
from .polyhedron import move, natural_residual, overshoot

Function = Callable[..., Any]

_PAUSED, _INFEASIBLE = STATUSES.index("steps"), STATUSES.index("infeasible")
_NO_TIMES, _NO_OUTPUTS = np.zeros(0), np.zeros((0, 0))

COMPILE_SECONDS = 20.0
# What Python takes for a solve, and for each evaluation in it.
SOLVE_SECONDS, _EVALUATION_SECONDS = 1.5e-4, 2e-5


@inlined
def describe(c: DenseContext, state: Array) -> None:
    """Set VIOLATION and, unless the solve has done so, RESIDUAL."""
    overshoot(c, state[: c.q.size])
    if c.numbers[RESIDUAL] < 0.0:
        c.numbers[RESIDUAL] = natural_residual(c, state)
    if not c.numbers[RESIDUAL] < np.inf:
        raise Undecided


def entry_for(solve: Function, multipliers: Function) -> Function:
    """The entry point of a solver's machine code."""

    def entry(data: tuple, work: tuple, state: Array, times: Array, outputs: Array, duals: Array) -> int:
        c = by_reference(context_of(data, work))
        c.numbers[RESIDUAL] = -1.0
        move(c, False)
        status = solve(c, state, times, outputs)
        if status != _INFEASIBLE:
            describe(c, state)
            multipliers(c, state)
            copy(duals, c.duals)
        return status

    return entry


@functools.cache
def kernel_for(solve: Function, multipliers: Function) -> jit.Kernel:
    """`entry_for`, with its account."""
    return jit.Kernel(entry_for(solve, multipliers), compile_seconds=COMPILE_SECONDS, nogil=True, _nrt=False)


class DenseSolver(NamedTuple):
    """A solver as machine code takes it. `multipliers(context, state)` sets the context's `duals`.

    The data is that of `owner`, which builds it only when it is first wanted.
    """

    solve: Function
    multipliers: Function
    owner: Any
    is_flow: bool = False

    @property
    def data(self) -> Constants:
        return self.owner._dense_data

    def new_work(self) -> Work:
        m, n = self.data.rows.shape
        return work_for(self.data, (n + m * self.owner._session_type.carries) * self.is_flow)

    def evaluations_in(self, seconds: float) -> float:
        """About how many evaluations machine code makes in that time."""
        m, n = self.data.rows.shape
        return 1.0 + 3e9 * seconds // (n * (n + m / 8) + 1500)

    def run(
        self, session: Session, state: Array, limits: Limits, times: Array | None, in_python: Function
    ) -> Any:
        """The `Solution` or, with `times`, the `Trajectory`: by machine code if it pays, or `in_python`."""
        kernel = kernel_for(self.solve, self.multipliers)
        # A deadline must not be spent on compiling.
        if (kernel.is_loaded or limits.deadline == math.inf) and kernel.pays():
            return (
                self.data and self._in_machine_code(kernel, session, state.copy(), limits, times)
            ) or in_python()
        result = in_python()
        kernel.charge(SOLVE_SECONDS + _EVALUATION_SECONDS * result.evaluations)
        return result

    def _in_machine_code(
        self, kernel: jit.Kernel, session: Session, state: Array, limits: Limits, times: Array | None
    ) -> Solution | Trajectory | None:
        stop = time.perf_counter() + limits.deadline
        if self not in session.dense_work:
            session.dense_work[self] = self.new_work()
        work, duals = session.dense_work[self], np.empty(len(self.data.rows))
        numbers = work.numbers
        numbers[:PAUSE] = limits.t_f, limits.steps, limits.residual, limits.rtol, limits.atol
        numbers[PAUSE : RESIDUAL + 1] = 0.0
        if work.parameter.size > 1:
            work.parameter[:-1] = session.geometry.p
        outputs = _NO_OUTPUTS if times is None else np.empty((times.size, state.size))
        arguments = (
            tuple(self.data),
            tuple(work),
            state,
            _NO_TIMES if times is None else times,
            outputs,
            duals,
        )
        # About 20 ms between chances for Ctrl-C, or 0.2 ms between looks at the clock.
        stretch = self.evaluations_in(0.02 if limits.deadline == math.inf else 2e-4)
        status = ""
        if not kernel.is_loaded:
            with contextlib.suppress(jit.NotCompilable):
                kernel.entry_point(*arguments)
        if kernel.failure or time.perf_counter() >= stop:
            return None
        try:
            while not status:
                numbers[PAUSE] = numbers[EVALUATIONS] + stretch
                code = kernel(*arguments)
                if code == _INFEASIBLE:
                    return None
                if code != _PAUSED or numbers[STEPS] >= limits.steps:
                    status = STATUSES[code]
                elif time.perf_counter() >= stop:
                    status = "deadline"
                elif _crawls(numbers, limits):
                    return None
        except Undecided:
            return None
        except KeyboardInterrupt:
            if not numbers[STEPS]:
                raise
            status = "interrupted"
        counts = int(numbers[STEPS]), int(numbers[EVALUATIONS]), float(numbers[CORRECTION])
        result: Solution | Trajectory
        if times is None:
            split = duals.size - session.geometry.equalities
            t, violation, residual = numbers[[T, VIOLATION, RESIDUAL]].tolist()
            x, u, v = state[: session.size], duals[:split], duals[split:]
            result = Solution(x, u, v, t, status, violation, residual, *counts)
        else:
            recorded = int(numbers[RECORDED])
            result = session.trajectory(times[:recorded], outputs[:recorded], status, *counts)
        if status == "interrupted":
            raise Interrupted(f"{session.name} was interrupted at t = {numbers[T]:g}.", result)
        return result


def _crawls(numbers: Array, limits: Limits) -> bool:
    """Whether no end is in sight. Python has implicit steps, and can say why a solve does not converge."""
    if limits.steps < math.inf or limits.deadline < math.inf or numbers[EVALUATIONS] < 1e5:
        return False
    return bool(numbers[EVALUATIONS] * limits.t_f > 1e7 * numbers[T])
