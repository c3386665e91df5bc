"""Receding-horizon control: a solver as a sampled controller."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...diagrams._model.block import Block, Width, make_clock
from ...diagrams._model.equations import Equations, Output, Rule
from ...numerics.instants import rational
from ...problems._geometry import Geometry
from ...problems._horizon.base import HorizonProblem
from ...problems._horizon.stages import worst_violation
from ...problems._standard_form import Region, region
from ...runtime import checks
from ...runtime.errors import ArgumentError, warn
from ...solvers import Exact, SafeFlow, Solver
from ...solvers._flows.base import FlowSolver
from ...solvers._solver import ATOL, RTOL
from . import controller_step
from .dense_step import can_compile, compiled_tick
from .warm_start import PlanRule, plan_rules

_NAME = "RecedingHorizon"
_WARM_STARTS = {"cold": controller_step.COLD, "hold": controller_step.HOLD, "shift": controller_step.SHIFT}
# The most multiplications in a compiled tick: a second or two, since Ctrl-C cannot interrupt it.
_MOST_WORK = 1e9
# With more explicit steps than this, the exponential steps of the polyhedral kernel are the faster.
_MOST_BOX_STEPS = 2000
_TICK_SECONDS = 8e-5  # in Python, at the least
# With t_f times the fastest rate below this, a tick moves the plan by next to nothing.
_LEAST_PROGRESS = 1e-3
_REPORTS = ("violation", "residual", "status", "evaluations")


class RecedingHorizon(Block):
    """At each tick, solve a problem for the present state, and hold the first input of the plan.

    The solve stops at the first of `t_f`, `steps` and `residual`; with none of them, at the solution.
    Under a safe or projected flow, ``y`` meets the input bounds at every time and at any budget. Under an
    unsafe solver it is applied as it is. A warm start may break constraints that move with the state:
    ``violation`` reports what is left of that. With an `AnytimeMPC` it cannot, unless an assumption fails;
    the solve then starts from the nearest feasible plan.

    ===========  ==============================================================================
    u            the state z, or the parameter of your own problem
    r            the reference, for an `MPC` that has one
    d            the measured inputs, for an `MPC` that has some
    p            the parameter of the sets, for an `MPC` whose sets move
    t_f          the budget for this tick, with ``t_f="port"``
    y            the first inputs, players in order
    plan         the whole iterate
    violation    the plan's worst violation of a constraint
    residual     its natural residual; 0 where the solve failed. For a `NonlinearMPC` it may be
                 that of the plan before the last step
    status       why the solve ended, as a position in ``solvers.STATUSES``
    evaluations  the evaluations of the field or the operator that this tick took
    guaranteed   for an `AnytimeMPC`: 1, or 0 if on this tick the disturbance was outside its set, the
                 plant was outside its constraints, the command was late, or the plan was infeasible
    ===========  ==============================================================================

    Parameters
    ----------
    solver : Solver
        Any solver of an `MPC`, an `AnytimeMPC`, an `LQGame`, or another problem with a parameter. With a
        dense `Affine` on a polyhedron, the flows, `Exact`, `ActiveSet` and `Safeguarded` can run in the
        compiled engine.
    period, offset : float
        The block ticks at ``offset + k * period``, for k = 0, 1, 2, ...
    t_f : float or "port"
        The time for which a flow runs.
    steps : int, optional
        The most steps or iterations.
    residual : float, optional
        Stop once the natural residual is no larger.
    warm_start : {"shift", "hold", "cold"}
        Start from the last plan moved on by a stage, from the last plan, or from the point of the set
        nearest to `x0`. The first solve is always cold.
    speed : float, optional
        The flow's time, or the iterations, per unit of the plant's time. ``y`` then changes ``t_f / speed``
        after the sample, or sooner if the solve ends sooner. A tick that comes during a solve is missed.
        The other outputs change at the sample.
    on_infeasible : {"raise", "hold", "follow"}
        If no plan meets the constraints, or the solver diverges: end the run, hold the last input, or go
        on along the last plan. The last two keep the input bounds, and ``status`` says what happened.
    first_input : int, list of int or callable, optional
        For your own problem: the number of inputs in a stage, if the plan is such stages in time order; or
        their positions in the plan; or ``first_input(plan)``. By default ``y`` is the whole plan.
    shift : list of int or callable, optional
        Where each element of the next start comes from, or ``shift(plan)``. By default the first stage is
        dropped and the last is repeated.
    x0 : array_like, optional
        The guess for a cold start: by default 0, or the operating point of an `MPC`.
    initial : array_like, optional
        ``y`` before the first answer, and the previous input of the first solve. By default, the first
        input of the guess, moved within the bounds.
    rtol, atol : float
        The integration tolerances of a flow.

    Examples
    --------
    >>> import control as ct
    >>> from safeflow import problems, solvers
    >>> mpc = problems.MPC(ct.ss(0, 1, 1, 0), period=0.5, Q=1, R=1, horizon=5, input_set=problems.Box(-1, 1))
    >>> controller = RecedingHorizon(solvers.SafeFlow(mpc), period=0.5, t_f=0.2)
    """

    _input_hint = ' The u of an MPC or a game takes the whole state, as from "plant.x".'

    def __init__(
        self,
        solver: Solver,
        *,
        period: float,
        t_f: float | str = math.inf,
        warm_start: str = "shift",
        steps: int | None = None,
        residual: float | None = None,
        speed: float | None = None,
        on_infeasible: str = "raise",
        first_input: ArrayLike | Callable[..., Any] | None = None,
        shift: ArrayLike | Callable[..., Any] | None = None,
        x0: ArrayLike | None = None,
        initial: ArrayLike | None = None,
        offset: float = 0.0,
        rtol: float = RTOL,
        atol: float = ATOL,
    ) -> None:
        if not isinstance(solver, Solver):
            raise ArgumentError(
                f"{_NAME}: solver must be a solver, such as solvers.SafeFlow(problem); got {solver!r:.60}."
            )
        self._solver, problem, clock = solver, solver.problem, make_clock(_NAME, period, offset)
        self._horizon = problem if isinstance(problem, HorizonProblem) else None
        ported = isinstance(t_f, str) and bool(checks.choice(t_f, f"{_NAME}: t_f", ["port"]))
        # A budget from a port is finite but not known yet, so 1 stands in for it in the checks.
        self._limits = solver._limits(_NAME, 1.0 if ported else t_f, steps, residual, None, rtol, atol)
        self._warm_start = _WARM_STARTS[checks.choice(warm_start, f"{_NAME}: warm_start", _WARM_STARTS)]
        self._policy = checks.choice(on_infeasible, f"{_NAME}: on_infeasible", ("raise", "hold", "follow"))
        self._speed = math.inf if speed is None else checks.positive(speed, f"{_NAME}: speed", infinite=True)
        endless = self._limits.endless and not self._limits.residual
        if self._speed < math.inf and (endless or isinstance(solver, Exact)):
            raise ArgumentError(
                f"{_NAME}: at a finite speed, the exact solution never arrives. Give a flow or an iterative "
                "method with t_f, steps or residual; or leave speed out, and add a Delay."
            )
        if problem.size is None and x0 is None:
            raise ArgumentError(f"{_NAME}: the problem has no fixed size. Give x0, or size= to the problem.")
        self._assumptions = self._horizon._assumptions if self._horizon else None
        guess = self._horizon._guess if self._horizon else 0.0
        self._guess = checks.vector(guess if x0 is None else x0, f"{_NAME}: x0", problem.size)
        self._fixed = problem._region(self._guess.size).fixed_part()
        with np.errstate(all="ignore"):
            self._plan = Geometry.fixed(self._fixed, solver._qp).nearest(self._guess)
        self._first, rule = plan_rules(problem, self._plan, first_input, shift)
        self._shift = self._checked_shift(rule, clock.period)
        self._initial = self._default_initial() if initial is None else self._checked_initial(initial)

        reports = [*_REPORTS, "guaranteed"] if self._assumptions else _REPORTS
        inputs: dict[str, Width] = {"u": problem._parameter_size or "p"} if problem._parametric else {}
        super().__init__(
            inputs={
                **inputs,
                **(self._horizon._ports if self._horizon else {}),
                **({"t_f": 1} if ported else {}),
            },
            outputs={"y": self._first.size, "plan": self._plan.size, **dict.fromkeys(reports, 1)},
        )
        self._clock = clock

    def _checked_shift(self, rule: PlanRule | None, period: float) -> PlanRule:
        if self._warm_start != controller_step.SHIFT and self._policy != "follow" and not self._assumptions:
            return PlanRule(self._plan.size, np.arange(self._plan.size))
        cure = 'use warm_start="hold" or "cold", and no on_infeasible="follow"'
        if rule is None:
            raise ArgumentError(
                f"{_NAME}: with this first_input the stages are unknown. Give shift, or {cure}."
            )
        stage = self._horizon and self._horizon._period
        if stage and rational(stage) != rational(period):
            other = "" if self._assumptions else f"; or, to sample at another rate on purpose, {cure}"
            raise ArgumentError(
                f"{_NAME}: period is {period:g}, but each stage of the plan is {stage:g}. "
                f"Make them agree{other}."
            )
        return rule

    def _input_region(self) -> Region:
        """All that is known to constrain ``y``."""
        if self._horizon:
            return self._horizon._input_region
        at = self._first.elements
        if at is None:
            return region(self._first.size)
        return region(at.size, lower=self._fixed.lower[at], upper=self._fixed.upper[at])

    def _default_initial(self) -> checks.Array:
        if not self._horizon or self._first.elements is not None:
            return self._first(self._plan, None)
        # The command depends on the plant's state, which is not known yet.
        with np.errstate(all="ignore"):
            return Geometry.fixed(self._input_region().fixed_part()).nearest(np.zeros(self._first.size))

    def _checked_initial(self, initial: ArrayLike) -> checks.Array:
        value = checks.vector(initial, f"{_NAME}: initial", self._first.size)
        allowed = self._input_region().fixed_part()
        if (excess := worst_violation(allowed, value[None])) > (0.0 if allowed.is_box else 1e-12):
            raise ArgumentError(f"{_NAME}: initial is outside the input set, by {excess:g}. Give one inside.")
        return value

    def _layout(self, widths: Mapping[str, int]) -> tuple[int, int]:
        """How many numbers of the parameter come from ports, and how many from the last command."""
        recalls = bool(self._horizon and self._horizon._recalls)
        return sum(widths[port] for port in self._inputs if port != "t_f"), self._first.size * recalls

    @cached_property
    def _box(self) -> tuple | None:
        """The solver's `_box_data`, if `tick_on_box` suits. It needs no QP, but has explicit steps only."""
        solver, limits = self._solver, self._limits
        if not isinstance(solver, SafeFlow) or self._first.function or self._shift.function:
            return None
        box = solver._box_data()
        if not box or (box[5] and limits.endless and not limits.residual):
            return box
        # The number of steps is about the span times the fastest rate.
        assert solver.problem._affine
        resting = 40 / min(solver.problem._affine._mu, solver.alpha) if box[5] else math.inf
        span = resting if "t_f" in self._inputs and box[5] else min(limits.t_f, resting)
        steps = min(limits.steps, span * max(np.abs(box[0]).sum(axis=0).max(), solver.alpha))
        most = _MOST_BOX_STEPS if solver._dense(limits) else _MOST_WORK / (box[0].size + 1000)
        return box if steps <= most else None

    def _obstacle(self) -> str | None:
        """Why a tick cannot be machine code, if it cannot."""
        if not (can_compile(self._first) and can_compile(self._shift)):
            return "its first_input or shift is a function, where only positions compile"
        if self._box or ((dense := self._solver._dense(self._limits)) and dense.data):
            return None
        return (
            "only the flows, Exact, ActiveSet and Safeguarded compile, for a dense Affine on a "
            "polyhedron, with no step_size or qp. Without a budget, F must be strongly monotone and "
            "not near to singular"
        )

    def _compiled_tick(self, controller: controller_step.Controller, size: int) -> Rule:
        """The rule of a tick for the compiled engine. `size` is that of the record."""
        solver, limits, reads = self._solver, self._limits, list(self._inputs)
        if not (isinstance(solver, SafeFlow) and self._box):
            return compiled_tick(solver._dense(limits), controller, size, reads)
        first, shift = (np.array(rule.elements, float) for rule in (self._first, self._shift))
        data = (
            *self._box,
            *map(float, (solver.alpha, limits.t_f, limits.steps, limits.residual, limits.rtol, limits.atol)),
            *(self._plan, first, shift, self._warm_start, self._speed, controller.signals),
        )
        return Rule(controller_step.tick_on_box, reads, data, compile_seconds=12.0)

    def _controller(self, widths: Mapping[str, int]) -> tuple[controller_step.Controller, int]:
        """What a tick needs, and the number of multipliers that the solver carries."""
        solver, limits = self._solver, self._limits
        signals, recalled = self._layout(widths)
        session = solver._session(self._plan.size)
        probe = np.ones(signals + recalled) if solver.problem._parametric else None
        carried = session.controller_start(self._plan, probe).size - self._plan.size
        controller = controller_step.Controller(
            session,
            Geometry.fixed(self._fixed, solver._qp),
            limits,
            self._guess,
            self._first,
            self._shift,
            self._horizon._multiplier_shift if self._horizon and carried else slice(None),
            self._warm_start,
            self._policy,
            self._speed,
            signals,
            recalled,
            self._input_region(),
            self._assumptions,
            self._remembered(),
            (self._horizon or HorizonProblem)._no_plan_cure,
        )
        return controller, carried

    def _remembered(self) -> int:
        """How many numbers of the plant's state a tick keeps for the next."""
        return self._horizon._ports["u"] if self._horizon and self._assumptions else 0

    def _warn_of_short_budget(self) -> None:
        """A flow's rates are the curvatures of the cost, so they depend on the units of the inputs."""
        solver, affine, t_f = self._solver, self._solver.problem._affine, self._limits.t_f
        unscaled = isinstance(solver, FlowSolver) and solver._metric is None
        if not (self._horizon and affine and unscaled) or "t_f" in self._inputs or t_f == math.inf:
            return
        curvature = float(abs(affine.M).sum(axis=0).max())  # a bound on every eigenvalue
        if 0 < t_f * curvature < _LEAST_PROGRESS:
            warn(
                f"{_NAME}: in t_f = {t_f:g} the flow barely moves the plan. The cost's curvature is at most "
                f"{curvature:.2g}, so the flow needs a time of {1 / curvature:.2g} or more. Use "
                "SafeFlow(mpc, metric=mpc.F.M), units in which the inputs are near 1, an AnytimeMPC, or a "
                "longer t_f."
            )

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        self._warn_of_short_budget()
        obstacle, m, delayed = self._obstacle(), self._first.size, self._speed < math.inf
        controller, carried = self._controller(widths)
        newest = "newest" if delayed else "y"
        slots = {"guaranteed": 1, "timing": 2, newest: m, "earlier": m, "plan": self._plan.size}
        extras = {"multipliers": carried, "last_state": self._remembered()}
        slots |= {name: width for name, width in extras.items() if width}
        ports = [*_REPORTS, *slots]
        record = np.concatenate([np.zeros(controller_step.COMMAND), self._initial, self._initial, self._plan])
        record = np.append(record, np.zeros(sum(extras.values())))
        record[controller_step.DUE] = -1e300
        compiled = None if obstacle else partial(self._compiled_tick, controller, record.size)
        rule = Rule(controller_step.tick, list(self._inputs), (controller,), False, compiled, _TICK_SECONDS)
        outputs = [Output(ports, rule, "ticks", record)]
        if delayed:
            in_force = Rule(controller_step.in_force, ["timing", newest, "earlier"])
            outputs.append(Output("y", in_force, "instants", self._initial))
        return Equations(
            outputs,
            z0=record,
            hidden={name: width for name, width in slots.items() if name not in self._outputs},
            clock=self._clock,
            update=Rule(controller_step.keep, ports),
            next_time=Rule(controller_step.arrival) if delayed else None,
            python_only=obstacle,
        )
