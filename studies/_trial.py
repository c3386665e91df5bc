"""One closed-loop run under a budget, with every solve observed."""

import contextlib
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..blocks import RecedingHorizon, Saturation
from ..blocks._optimisation import controller_step
from ..diagrams import Block, Diagram, Result
from ..diagrams._model.equations import Equations, Rule
from ..diagrams._model.netlist import Netlist
from ..diagrams._model.ports import Address
from ..numerics.instants import just_after
from ..problems._horizon.stages import worst_violation
from ..runtime import checks, jit
from ..runtime.checks import Array
from ..runtime.errors import ArgumentError, SimulationError, SolverError, suggest
from ..solvers import Exact
from ..solvers._solver import Limits
from ._sweeps.parallel import describe_failure, simulation_options

# A rough time for a tick in Python. It decides only whether a study is worth machine code.
_TICK_SECONDS = 5e-3


@dataclass(frozen=True, eq=False)
class Trial:
    """One run of an anytime study. A number that cannot be known, as after a failure, is NaN.

    Attributes
    ----------
    solver : str
        The solver's name.
    budget : float
        Its ``t_f``, or its ``steps``.
    cost, excess : float
        The closed-loop cost, and ``(cost - exact) / |exact|`` against that of the exact controller. If the
        controller drives only a `Saturation`, the cost is of the input that leaves it.
    violation : float
        The worst violation of any constraint by any plan.
    input_violation, state_violation : float
        The worst violations by the commands, and by the plant's states and outputs at the ticks.
    distance : float
        The mean distance of a plan from the exact solution for the same state.
    evaluations, seconds : float
        The mean work of a solve: evaluations of the field or the operator, and time.
    infeasible : float
        The number of ticks at which ``on_infeasible`` had to act.
    error : str or None
        Why the run failed.
    result : Result or None
        The signals.
    """

    solver: str
    budget: float
    cost: float = math.nan
    excess: float = math.nan
    violation: float = math.nan
    input_violation: float = math.nan
    state_violation: float = math.nan
    distance: float = math.nan
    evaluations: float = math.nan
    seconds: float = math.nan
    infeasible: float = math.nan
    error: str | None = None
    result: Result | None = None

    def _against(self, exact: "Trial") -> "Trial":
        gap = self.cost - exact.cost
        return replace(self, excess=gap / abs(exact.cost) if exact.cost else gap and gap * math.inf)


class _Tick(NamedTuple):
    parameter: Array
    record: Array
    seconds: float
    missed: bool


class _Observed(Block):
    """A controller that logs each tick by its time. Unlike other blocks, it serves one run only."""

    def __init__(self, controller: RecedingHorizon) -> None:
        super().__init__(inputs=controller._inputs, outputs=controller._outputs)
        self.controller, self.log = controller, dict[float, _Tick]()

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        equations, layout = self.controller._equations(widths), self.controller._layout(widths)
        solve, *others = equations.outputs
        rule = solve.rule
        assert isinstance(rule, Rule)

        def observed(t: float, record: Array, u: Array, p: tuple) -> Array:
            if not self.log:
                rule.function(t, record, u, p)  # the first call loads code and sets up models
            began = time.perf_counter()
            new = rule.function(t, record, u, p)
            seconds, parameter = time.perf_counter() - began, controller_step.parameter_of(record, u, *layout)
            self.log[t] = _Tick(parameter, new, seconds, controller_step.is_busy(t, record))
            return new

        outputs = [replace(solve, rule=replace(rule, function=observed)), *others]
        return replace(equations, outputs=outputs, python_only="a study is timing it")


class Experiment:
    """A loop whose controller is to be varied. `owner` is the public function whose arguments these are."""

    def __init__(
        self, owner: Callable[..., Any], loop: Any, block: Any, t_end: Any, cost: Any, options: dict[str, Any]
    ) -> None:
        name = owner.__name__
        if not isinstance(loop, Diagram):
            raise ArgumentError(f"{name}: loop must be a Diagram; got {loop!r:.60}.")
        netlist = Netlist(loop)
        found = {path: b for path, b in netlist.blocks.items() if isinstance(b, RecedingHorizon)}
        if not found:
            raise ArgumentError(f"{name}: the loop has no RecedingHorizon. Add one, or use sweep.")
        if block is None and len(found) == 1:
            block = next(iter(found))
        if not isinstance(block, str) or block not in found:
            raise ArgumentError(f"{name}: say which RecedingHorizon with block=. {suggest(block, found)}")
        self.loop, self.path, self.controller = loop, str(block), found[block]
        if "t_f" in self.controller._inputs:
            raise ArgumentError(f"{name} sets t_f itself, but {block} takes it from a port. Remove the port.")
        if cost is None and not self.controller._horizon:
            raise ArgumentError(
                f"{name}: this problem has no stage cost. Give cost=, a function of the result."
            )
        self.cost = None if cost is None else checks.function_of(cost, f"{name}: cost", "result")
        self.t_end = checks.number(t_end, f"{name}: t_end")
        self.options: dict[str, Any] = {"engine": "python", **simulation_options(name, options, owner)}
        self.actuator = _saturation_after(netlist, self.path)
        self.policy: jit.Policy = "never"

    def expect(self, trials: int) -> None:
        """Decide once whether solvers may use machine code, so that no trial depends on its worker."""
        assert self.controller._clock
        self.policy = jit.policy_for(trials * self.t_end / self.controller._clock.period * _TICK_SECONDS)

    def exact(self) -> Trial:
        """The run under the exact controller, which takes no time to compute. It must not fail."""
        solver = self.controller._solver
        changes = {"t_f": math.inf, "steps": None, "residual": None, "speed": None}
        controller = self.controller.replace(solver=Exact(solver.problem, qp=solver._qp), **changes)
        trial = self._measure("exact", math.inf, controller)
        return trial._against(trial)

    def budgeted(self, solver: Any, budget: float) -> RecedingHorizon:
        """The controller with this solver, and with this budget as its only limit."""
        t_f, steps = (math.inf, budget) if solver._counts_iterations else (budget, None)
        controller = self.controller.replace(solver=solver, t_f=t_f, steps=steps, residual=None)
        own = self.controller
        if (solver.problem._parameter_size, controller._first.size) != (
            own._solver.problem._parameter_size,
            own._first.size,
        ):
            raise ArgumentError(
                f"{type(solver).__name__} has a problem with other signals than that of {self.path}, so "
                "their costs cannot be compared. Give it the loop's problem."
            )
        return controller

    def run(self, name: str, budget: float, controller: RecedingHorizon) -> Trial:
        """The run under another controller. If the loop fails, the trial records the error."""
        try:
            return self._measure(name, budget, controller)
        except SimulationError as error:
            return Trial(name, budget, error=describe_failure(error), result=error.result)

    def _measure(self, name: str, budget: float, controller: RecedingHorizon) -> Trial:
        observer = _Observed(controller)
        with jit.policy(self.policy):
            result = self.loop.replace({self.path: observer}).simulate(self.t_end, **self.options)
        if not observer.log:
            raise ArgumentError(f"{self.path} never ticks before t_end = {self.t_end:g}. Give a later time.")
        parameters, records, seconds, missed = map(np.array, zip(*observer.log.values(), strict=True))
        m, n = controller._first.size, controller._plan.size
        problem = self.controller._horizon  # the loop's own, so that all trials are judged alike
        commands, plans = (
            records[:, controller_step.COMMAND :][:, :m],
            records[:, controller_step.COMMAND + 2 * m :][:, :n],
        )
        failed = np.isin(records[:, controller_step.STATUS], controller_step.FAILURES)
        inputs = np.clip(commands, self.actuator._lower, self.actuator._upper) if self.actuator else commands
        solved = ~missed & ~failed
        # The command of a tick at the very end is never applied.
        applied = np.array([just_after(t) < self.t_end for t in observer.log])
        with np.errstate(all="ignore"), jit.policy(self.policy):
            if self.cost:
                cost = _number(self.cost(result))
            else:
                cost = (
                    problem._closed_loop_cost(parameters[applied], inputs[applied]) if problem else math.nan
                )
            known = problem or not controller._first.function
            return Trial(
                name,
                budget,
                cost,
                violation=float(records[:, controller_step.VIOLATION].max()),
                input_violation=worst_violation(controller._input_region(), commands, parameters)
                if known
                else math.nan,
                state_violation=problem._state_violation(parameters, inputs) if problem else math.nan,
                distance=_mean(_distances(controller, parameters[solved], plans[solved])),
                evaluations=_mean(records[solved, controller_step.EVALUATIONS]),
                seconds=_mean(seconds[solved]),
                infeasible=float(failed.sum()),
                result=result,
            )


def _saturation_after(netlist: Netlist, path: str) -> Saturation | None:
    """The `Saturation` that the controller at `path` drives, if it drives nothing else."""
    command = f"{path}.y"
    wires = [wire for into in netlist.drivers.values() for wire in into if wire.source.port == command]
    if len(wires) != 1 or wires[0].source != Address(command) or wires[0].target.pick:
        return None
    block = netlist.blocks.get(wires[0].target.port.rpartition(".")[0])
    return block if isinstance(block, Saturation) else None


def _number(value: Any) -> float:
    numbers = np.asarray(value)
    if numbers.dtype.kind not in "biuf" or numbers.size != 1:
        raise ArgumentError(f"cost must return one number; got {value!r:.60}.")
    return float(numbers.item())


def _mean(values: Any) -> float:
    return float(np.mean(values)) if len(values) else math.nan


def _distances(controller: RecedingHorizon, parameters: Array, plans: Array) -> list[float]:
    solver, distances = controller._solver, []
    session = Exact(solver.problem, qp=solver._qp)._session(plans.shape[1])
    for p, plan in zip(parameters, plans, strict=True):
        with contextlib.suppress(SolverError):
            solution = session.solve(plan, p if solver.problem._parametric else None, Limits())
            distances.append(float(np.linalg.norm(plan - solution.x)))
    return distances
