"""How a plan gives the command to apply, and the start of the next solve."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...problems import VI
from ...problems._functions import UserFunction
from ...problems._horizon.stages import HorizonProblem
from ...runtime import checks
from ...runtime.checks import Array
from ...runtime.errors import ArgumentError


class PlanRule(NamedTuple):
    """A function of the plan that gives `size` numbers: these `elements`, or what `function` returns."""

    size: int
    elements: np.ndarray | None
    function: UserFunction | None = None

    def __call__(self, plan: Array) -> Array:
        return self.function.vector(None, plan, size=self.size) if self.function else plan[self.elements]


def _rule(given: Callable[..., Any] | Any, name: str, plan: Array) -> PlanRule:
    name = f"RecedingHorizon: {name}"
    if callable(given):
        function = UserFunction(given, name)
        if function.parametric:
            raise ArgumentError(f"{name} must be a function of the plan alone.")
        try:
            return PlanRule(checks.vector(given(plan.copy()), f"{name}(plan)").size, None, function)
        except ArgumentError:
            raise
        except Exception as error:
            raise ArgumentError(
                f"{name} failed on a plan of {plan.size} numbers. {type(error).__name__}: {error}"
            ) from error
    index = checks.vector(given, name)
    if not index.size or (index % 1).any() or index.min() < -plan.size or index.max() >= plan.size:
        raise ArgumentError(f"{name} must hold positions in the plan, from 0 to {plan.size - 1}.")
    return PlanRule(index.size, index.astype(int) % plan.size)


def plan_rules(problem: VI, plan: Array, first_input: Any, shift: Any) -> tuple[PlanRule, PlanRule | None]:
    """The rules for the first input and, if there is one, for the shift. `plan` is one to try them on."""
    n, everything = plan.size, np.arange(plan.size)
    default: PlanRule | None
    if isinstance(problem, HorizonProblem):
        if first_input is not None:
            raise ArgumentError(
                f"RecedingHorizon: {type(problem).__name__} knows its first input. Leave first_input out."
            )
        first, default = PlanRule(problem._first.size, problem._first), PlanRule(n, problem._shift)
    elif first_input is None or np.isscalar(first_input):
        m = n if first_input is None else checks.count(first_input, "RecedingHorizon: first_input")
        if m > n:
            raise ArgumentError(f"RecedingHorizon: first_input is {m}, but the plan has only {n} numbers.")
        first = PlanRule(m, everything[:m])
        default = None if n % m else PlanRule(n, np.concatenate([everything[m:], everything[n - m :]]))
    else:
        first, default = _rule(first_input, "first_input", plan), None
    if shift is None:
        return first, default
    rule = _rule(shift, "shift", plan)
    if rule.size != n:
        raise ArgumentError(f"RecedingHorizon: shift gives {rule.size} numbers; the plan has {n}.")
    return first, rule
