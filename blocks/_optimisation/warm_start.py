"""How a plan gives the command to apply, and the start of the next solve."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...problems import VI
from ...problems._functions import UserFunction
from ...problems._horizon.base import HorizonProblem, PlanMap
from ...runtime import checks
from ...runtime.checks import Array
from ...runtime.errors import ArgumentError


class PlanRule(NamedTuple):
    """A function of the plan that gives `size` numbers: these `elements`, or what `function` returns.

    `function` takes the plan and the present parameter. For a linear problem it is an `AffineMap`.
    """

    size: int
    elements: np.ndarray | None
    function: Callable[[Array, Any], Array] | None = None

    def __call__(self, plan: Array, p: Array | None) -> Array:
        return self.function(plan, p) if self.function else plan[self.elements]


@dataclass(frozen=True)
class _OfPlanAlone:
    """A user's function of the plan, which does not take the parameter."""

    function: UserFunction
    size: int

    def __call__(self, plan: Array, p: Array | None) -> Array:
        return self.function.vector(None, plan, size=self.size)


def _own_rule(given: PlanMap, size: int) -> PlanRule:
    return PlanRule(size, given) if isinstance(given, np.ndarray) else PlanRule(size, None, given)


def _rule(given: Callable[..., Any] | Any, name: str, plan: Array) -> PlanRule:
    name = f"RecedingHorizon: {name}"
    if callable(given):
        function = UserFunction(given, name)
        if function.parametric:
            raise ArgumentError(f"{name} must be a function of the plan alone.")
        try:
            size = checks.vector(given(plan.copy()), f"{name}(plan)").size
            return PlanRule(size, None, _OfPlanAlone(function, size))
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
        first, default = _own_rule(problem._first, problem._input_region.size), _own_rule(problem._shift, n)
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
