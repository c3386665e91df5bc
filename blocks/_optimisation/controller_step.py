"""One tick of a receding-horizon controller.

A tick turns the last *record* into the next. A record holds the slots named below, the newest command, the
one before it, the plan, any multipliers that the solver carries and, for a problem with a closed-loop
guarantee, the plant's state. Keeping all of it in the block's state makes a tick repeatable, and lets a run
be copied.
"""

import contextlib
from typing import Any, NamedTuple

import numpy as np

from ...numerics.instants import just_after
from ...numerics.vectors import copy, matvec
from ...problems._geometry import Geometry
from ...problems._horizon.base import Assumptions
from ...problems._standard_form import Region
from ...runtime.checks import Array
from ...runtime.errors import InfeasibleError, NoPlanError, SolverError
from ...solvers import STATUSES, ProjectedFlow
from ...solvers._flows.box_flow import solve_on_box
from ...solvers._solver import Limits, Session
from .warm_start import PlanRule

# DUE is when the newest command takes effect. AGE is the stages that the plan will have aged by the next
# tick, or 0 while there is no plan.
VIOLATION, RESIDUAL, STATUS, EVALUATIONS, GUARANTEED, DUE, AGE, COMMAND = range(8)
COLD, HOLD, SHIFT = range(3)
FAILURES = DIVERGED, INFEASIBLE, NO_PLAN = tuple(map(STATUSES.index, ("diverged", "infeasible", "no_plan")))

# A plan counts as feasible if its violation, relative to its size, is no more than this.
PLAN_TOLERANCE = 1e-11

_NEGATIVE = "the port t_f carries a negative time. Keep it at 0 or above, as with a Saturation."
_DIVERGING = (
    "the solver's iterates grow without bound. Check the loop for instability and the problem for "
    'monotonicity, or shorten step_size. on_infeasible="hold" or "follow" would go on.'
)


def is_busy(t: float, record: Array) -> bool:
    """Whether the last solve is still under way."""
    return just_after(t) < record[DUE]


def make_idle(new: Array) -> Array:
    """Turn a copy of the last record into that of a tick that finds no plan: the old plan, a stage older."""
    new[EVALUATIONS] = new[GUARANTEED] = 0.0
    if new[AGE] > 0:
        new[AGE] += 1
    return new


def issue(new: Array, command: Array, due: float) -> None:
    """Make `command` the newest, to take effect at the time `due`."""
    m = command.size
    copy(new[COMMAND + m : COMMAND + 2 * m], new[COMMAND : COMMAND + m])
    copy(new[COMMAND : COMMAND + m], command)
    new[DUE] = due


def parameter_of(record: Array, u: Array, signals: int, recalled: int) -> Array:
    """The first `signals` inputs, and then `recalled` elements of the newest command."""
    p = np.zeros(signals + recalled)
    copy(p[:signals], u[:signals])
    copy(p[signals:], record[COMMAND : COMMAND + recalled])
    return p


def _budget(t_f: float, u: Array, signals: int) -> float:
    if signals == u.size:
        return t_f
    if u[signals] < 0:
        raise SolverError(_NEGATIVE)
    return u[signals]


def _picked(x: Array, index: Array) -> Array:
    picked = np.zeros(index.size)
    for i in range(index.size):
        picked[i] = x[int(index[i])]
    return picked


def tick_on_box(t: float, record: Array, u: Array, p: tuple) -> Array:
    """`tick` for the safe flow on a box, for the compiled engine."""
    MT, q, E, lower, upper, strong, alpha, t_f, steps, residual, rtol, atol = p[:12]
    cold, first, shift, warm_start, speed, signals = p[12:]
    new = make_idle(record.copy())
    if is_busy(t, record):
        return new
    x, offset, report = new[COMMAND + 2 * first.size :], np.zeros(q.size), np.zeros(5)
    if warm_start == COLD:
        copy(x, cold)
    elif warm_start == SHIFT:
        for _ in range(int(record[AGE])):
            copy(x, _picked(x, shift))
    matvec(offset, E, parameter_of(record, u, signals, E.shape[1] - signals))
    for i in range(q.size):
        offset[i] += q[i]
    t_f = _budget(t_f, u, signals)
    status = solve_on_box(
        MT, offset, lower, upper, strong, alpha, t_f, steps, residual, rtol, atol, x, report
    )
    if status == DIVERGED:
        raise SolverError(_DIVERGING)
    new[RESIDUAL], new[STATUS], new[EVALUATIONS], new[AGE] = report[1], status, report[3], 1.0
    issue(new, _picked(x, first), t + report[0] / speed if speed < np.inf else t)
    return new


class Controller(NamedTuple):
    """What `tick` needs. `fixed` is the part of the set that does not move, and so is never empty.

    `inputs` constrains the command. The record ends with `remembered` elements of the plant's state, which
    the next tick checks against the `assumptions`.
    """

    session: Session
    fixed: Geometry
    limits: Limits
    cold: Array
    first: PlanRule
    shift: PlanRule
    multiplier_shift: np.ndarray | slice
    warm_start: int
    on_infeasible: str
    speed: float
    signals: int
    recalled: int
    inputs: Region
    assumptions: Assumptions | None
    remembered: int
    no_plan_cure: str

    def state_in(self, record: Array) -> Array:
        """A view of the solver's state: the plan, and any multipliers."""
        return record[COMMAND + 2 * self.first.size : record.size - self.remembered]

    def shifted(self, state: Array, stages: float, p: Array | None) -> Array:
        n = self.cold.size
        for _ in range(int(stages)):
            state = np.concatenate(
                [self.shift(state[:n], p), self.session.shifted(state[n:], self.multiplier_shift)]
            )
        return state

    @property
    def starts_inside(self) -> bool:
        """Whether a warm start is first moved into the set, which has moved since the last tick.

        The projected flow is not defined outside. Under a guarantee the plan is outside only after an
        assumption has failed, and this is how it recovers.
        """
        return bool(self.assumptions) or isinstance(self.session.solver, ProjectedFlow)

    def start(self, state: Array, age: float, p: Array | None) -> Array:
        session, n = self.session, self.cold.size
        if self.warm_start == COLD or not age:
            return session.controller_start(session.nearest(self.cold, p), p)
        state = self.shifted(state, age, p) if self.warm_start == SHIFT else state
        if self.starts_inside:
            return np.concatenate([session.nearest(state[:n], p), state[n:]])
        return state

    def assumptions_held(self, record: Array, p: Any) -> bool:
        """Whether the plant has done, since the tick of this `record`, what the guarantee assumes."""
        if not self.assumptions:
            return False
        before, command = record[-self.remembered :], record[COMMAND : COMMAND + self.first.size]
        return self.assumptions.hold(np.concatenate([p, before, command]), not record[AGE])


def tick(t: float, record: Array, u: Array, p: tuple) -> Array:
    """A tick of any solver."""
    c: Controller = p[0]
    new, session = make_idle(record.copy()), c.session
    new[new.size - c.remembered :] = u[: c.remembered]
    if is_busy(t, record):
        return new
    state = c.state_in(new)
    parameter = parameter_of(record, u, c.signals, c.recalled) if session.problem._parametric else None
    limits = c.limits._replace(t_f=float(_budget(c.limits.t_f, u, c.signals)))
    try:
        solution = session.solve(c.start(state, record[AGE], parameter), parameter, limits)
    except InfeasibleError:
        if c.on_infeasible == "raise":
            raise InfeasibleError(
                f"no plan meets the constraints, given {np.array2string(u[: c.signals], threshold=12)}. "
                f'{c.no_plan_cure}, or go on with on_infeasible="hold" or "follow".'
            ) from None
        return _fall_back(c, t, record[AGE], new, parameter, INFEASIBLE)
    except NoPlanError as error:
        if c.on_infeasible == "raise":
            raise NoPlanError(f'{error} on_infeasible="hold" or "follow" would go on.') from None
        return _fall_back(c, t, record[AGE], new, parameter, NO_PLAN)
    if solution.status == "diverged":
        if c.on_infeasible == "raise":
            raise SolverError(_DIVERGING)
        return _fall_back(c, t, record[AGE], new, parameter, DIVERGED)
    state[:] = session.state(solution)
    new[:GUARANTEED] = (
        solution.violation,
        solution.residual,
        STATUSES.index(solution.status),
        solution.evaluations,
    )
    new[AGE] = 1.0
    issue(new, c.first(solution.x, parameter), t + solution.t / c.speed if c.speed < np.inf else t)
    if c.assumptions_held(record, parameter) and not is_busy(t, new):
        new[GUARANTEED] = solution.violation <= PLAN_TOLERANCE * (1.0 + np.abs(solution.x).max())
    return new


def _fall_back(c: Controller, t: float, age: float, new: Array, p: Array | None, status: int) -> Array:
    """Fill in the `new` record of a tick that found no plan."""
    state, command, n = c.state_in(new), new[COMMAND : COMMAND + c.first.size].copy(), c.cold.size
    if age:
        if c.on_infeasible == "follow":
            state[:], new[AGE] = c.shifted(state, age, p), 1.0
        # An unsafe solver's plan may break the input bounds, and no solve will correct it on this tick.
        state[:n] = c.fixed.nearest(state[:n])
        # A command that feeds the state back would change, though the plan is held.
        if c.on_infeasible == "follow" or not c.assumptions:
            command = c.first(state[:n], p)
    if c.inputs.moves or c.assumptions:
        # Here the fixed part of the plan's set does not hold the constraints on the command.
        inputs = Geometry(c.inputs)
        inputs.move(p)
        with contextlib.suppress(InfeasibleError), np.errstate(all="ignore"):
            command = inputs.nearest(command)
    # A nonlinear prediction can overflow, and a signal must be finite.
    violation = np.fmin(c.session.geometry.violation(state[:n]), 1e300)
    new[VIOLATION], new[RESIDUAL], new[STATUS] = violation, 0.0, status
    issue(new, command, t)
    return new


def keep(t: float, record: Array, u: Array, p: tuple) -> Array:
    """The update: the record that the tick gave."""
    return u


def in_force(t: float, record: Array, u: Array, p: tuple) -> Array:
    """The command that has reached the plant, from the slots DUE and AGE and the two commands."""
    m = u.size // 2 - 1
    return u[2 : 2 + m] if just_after(t) >= u[0] else u[2 + m :]


def arrival(t: float, record: Array, u: Array, p: tuple) -> float:
    """The next breakpoint."""
    return record[DUE] if is_busy(t, record) else np.inf
