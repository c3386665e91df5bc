"""The values that each run of a sweep gets."""

import contextlib
import hashlib
import inspect
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ...diagrams import Diagram
from ...runtime import checks
from ...runtime.errors import ArgumentError, LimitError

MAX_RUNS = 1_000_000


def build_case(owner: str, diagram: Diagram | Callable[..., Diagram], case: Mapping[str, Any]) -> Diagram:
    """The diagram with these values, or the one that a user's function makes of them."""
    if isinstance(diagram, Diagram):
        return diagram.replace(case)
    try:
        with contextlib.suppress(ValueError):  # it has no signature
            inspect.signature(diagram).bind(**case)
    except TypeError as error:
        raise ArgumentError(f"{owner}: the function must take the parameters by name, but {error}.") from None
    built = diagram(**case)
    if not isinstance(built, Diagram):
        raise ArgumentError(f"{owner}: the function must return a Diagram; got {built!r:.60}.")
    return built


def describe_value(value: Any) -> str:
    """A parameter's value, short enough for a legend."""
    return f"{value:.6g}" if isinstance(value, float) else " ".join(str(value).split())[:40]


def describe_case(case: Mapping[str, Any]) -> str:
    """The values of a run, as in "pid.kp = 2, pid.ki = 0.5"."""
    return ", ".join(f"{name} = {describe_value(value)}" for name, value in case.items())


def _is_random(values: Any, sampling: bool) -> bool:
    return hasattr(values, "rvs") or callable(values) or (sampling and isinstance(values, tuple))


def _draws(name: str, values: Any, samples: int, seed: int) -> list[Any]:
    # A stream for each name, so that more samples or more parameters leave the earlier values as they were.
    rng = np.random.default_rng([seed, *hashlib.sha256(name.encode()).digest()])
    if hasattr(values, "rvs") or callable(values):
        try:
            return [
                values.rvs(random_state=rng) if hasattr(values, "rvs") else values(rng)
                for _ in range(samples)
            ]
        except (TypeError, ValueError) as error:
            raise ArgumentError(
                f"sweep: cannot draw {name}: {error}. Give a distribution with its parameters, as in "
                "stats.gamma(2), or a function of a generator, as in lambda rng: rng.normal()."
            ) from error
    ends = checks.array(values, f"sweep: the range of {name}")
    if len(ends) != 2 or (ends[0] > ends[1]).any():
        raise ArgumentError(f"sweep: the range of {name} must be (low, high). For a grid, give a list.")
    return [rng.uniform(*ends) for _ in range(samples)]


def _axis(name: str, values: Any) -> list[Any]:
    try:
        listed = [] if isinstance(values, str | Mapping | set | frozenset) else list(values)
    except TypeError:
        listed = []
    if not listed:
        raise ArgumentError(f"sweep: {name} needs a list of one or more values; got {values!r:.60}.")
    return listed


def cases_of(parameters: Any, samples: Any, seed: Any, max_runs: Any) -> list[dict[str, Any]]:
    """A dict of values for each run. The last axis varies fastest, and the samples faster still."""
    seed = checks.count(seed, "sweep: seed", 0)
    count = 1 if samples is None else checks.count(samples, "sweep: samples")
    listed = isinstance(parameters, list | tuple) and samples is None
    tables = parameters if listed else [parameters]
    if not tables or not all(isinstance(t, Mapping) and all(isinstance(k, str) for k in t) for t in tables):
        raise ArgumentError(
            f'sweep: parameters must be a dict such as {{"gain.k": [1, 2, 5]}} or, without samples, a list '
            f"with a dict for each run; got {parameters!r:.60}."
        )
    if listed:
        return [dict(case) for case in parameters]
    random = [name for name, values in parameters.items() if _is_random(values, samples is not None)]
    if random and samples is None:
        raise ArgumentError(f"sweep: {random[0]} is a distribution. Say how many draws with samples=.")
    if samples is not None and not random:
        raise ArgumentError("sweep: samples needs a parameter that is a (low, high) tuple or a distribution.")
    axes = {name: _axis(name, values) for name, values in parameters.items() if name not in random}
    total = count * math.prod(map(len, axes.values()))
    if total > checks.positive(max_runs, "sweep: max_runs", infinite=True):
        raise LimitError(f"the sweep has {total} runs. Sample it, or raise max_runs= (now {max_runs:g}).")
    draws = {name: _draws(name, parameters[name], count, seed) for name in random}
    cases = []
    for point, i in itertools.product(itertools.product(*axes.values()), range(count)):
        case = dict(zip(axes, point, strict=True)) | {name: drawn[i] for name, drawn in draws.items()}
        cases.append({name: case[name] for name in parameters})
    return cases
