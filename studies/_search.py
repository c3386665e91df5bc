"""The smallest budget that meets a requirement, by a logarithmic scan and then bisection."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..diagrams import Diagram, Result
from ..runtime import checks
from ..runtime.errors import ArgumentError, Interrupted
from ..runtime.signatures import strict
from ..solvers._flows.base import FlowSolver
from ._anytime import AnytimeStudy
from ._sweeps.parallel import checked_workers, run_each
from ._trial import Experiment, Trial


@dataclass(frozen=True, eq=False)
class Search:
    """What `smallest_t_f` found. Printing it gives the finding in words.

    Attributes
    ----------
    t_f : float or None
        The smallest budget that met the requirement; None if none did.
    monotone : bool
        False if a larger budget failed where a smaller one had passed.
    reliable_t_f : float or None
        The smallest budget from which all that were tried passed. It is `t_f` if the outcome is monotone.
    message : str
        The same, in a sentence.
    study : AnytimeStudy
        Every trial, in order of budget.
    """

    t_f: float | None
    monotone: bool
    reliable_t_f: float | None
    message: str
    study: AnytimeStudy

    def __repr__(self) -> str:
        return self.message


def _conclude(passed: dict[float, bool], study: AnytimeStudy) -> Search:
    tried = sorted(passed)
    smallest = next((t_f for t_f in tried if passed[t_f]), None)
    last_failure = max((t_f for t_f in tried if not passed[t_f]), default=-1.0)
    reliable = next((t_f for t_f in tried if t_f > last_failure), None)
    if smallest is None:
        message = f"No t_f from {tried[0]:g} to {tried[-1]:g} met the requirement. Widen bounds, or ask less."
    elif smallest != reliable:
        rest = f"All that were tried from {reliable:.4g} on pass." if reliable else "The upper bound fails."
        relapse = next(t_f for t_f in tried if t_f > smallest and not passed[t_f])
        message = (
            f"The outcome is not monotone in t_f: {smallest:.4g} meets the requirement, but "
            f"{relapse:.4g} does not. {rest}"
        )
    elif smallest == tried[0]:
        message = f"The lower bound, t_f = {smallest:g}, already meets the requirement. Less may do."
    else:
        message = f"t_f = {smallest:.4g} meets the requirement, as do all larger ones that were tried."
    return Search(smallest, smallest == reliable, reliable, message, study)


@strict
def smallest_t_f(
    loop: Diagram,
    requirement: Callable[[Trial], bool],
    *,
    t_end: float,
    bounds: tuple[float, float] = (1e-3, 1e2),
    points: int = 16,
    tolerance: float = 0.01,
    block: str | None = None,
    cost: Callable[[Result], float] | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Search:
    """Find the smallest ``t_f`` with which a loop meets a requirement.

    More solving is not always better, least of all when it takes time. So the search scans the whole range
    before it bisects, and says if a larger budget fails. It can miss what lies between its points.

    Parameters
    ----------
    loop : Diagram
        A diagram with a `RecedingHorizon` whose solver is a flow.
    requirement : callable
        Takes a `Trial` and returns True or False, as in ``lambda trial: trial.excess <= 0.01``. A run that
        fails does not meet it.
    t_end, block, cost, workers, progress, **options
        As in `anytime_study`.
    bounds : pair of float
        The least and the greatest ``t_f`` to try.
    points : int
        The budgets in the scan, which are evenly spaced in the logarithm.
    tolerance : float
        The relative accuracy of the answer.

    Returns
    -------
    Search

    Examples
    --------
    >>> import control as ct
    >>> from safeflow import Diagram, blocks, problems, solvers
    >>> plant = ct.ss(1.1, 1, 1, 0, 1.0)
    >>> flow = solvers.SafeFlow(problems.MPC(plant, Q=1, R=1, horizon=1))
    >>> loop = Diagram()
    >>> controller = loop.add("mpc", blocks.RecedingHorizon(flow, period=1.0, warm_start="cold"))
    >>> loop.chain(loop.add("plant", blocks.Plant(plant, x0=3.0)), controller, "plant")
    >>> stable = smallest_t_f(loop, lambda trial: abs(trial.result["plant.x"][-1]) < 3, t_end=20)
    >>> round(stable.t_f, 2), stable.monotone
    (0.1, True)
    """
    experiment = Experiment(smallest_t_f, loop, block, t_end, cost, options)
    workers = checked_workers("smallest_t_f", workers, progress)
    checks.function_of(requirement, "smallest_t_f: requirement", "trial")
    low, high = checks.vector(bounds, "smallest_t_f: bounds", 2)
    if not 0 < low < high:
        raise ArgumentError(f"smallest_t_f: bounds is ({low:g}, {high:g}); give 0 < low < high.")
    scan = np.geomspace(low, high, checks.count(points, "smallest_t_f: points", 2)).tolist()
    ratio = 1 + max(checks.positive(tolerance, "smallest_t_f: tolerance"), 1e-12)
    solver = experiment.controller._solver
    if not isinstance(solver, FlowSolver):
        raise ArgumentError(f"smallest_t_f: {type(solver).__name__} has no t_f. Give the controller a flow.")
    experiment.expect(2 * len(scan))
    exact, trials, passed = experiment.exact(), dict[float, Trial](), dict[float, bool]()

    def task(t_f: float) -> tuple:
        return type(solver).__name__, t_f, experiment.budgeted(solver, t_f)

    def judge(trial: Trial) -> bool:
        trials[trial.budget] = trial = trial._against(exact)
        met = not trial.error and checks.flag(requirement(trial), "smallest_t_f: what requirement returned")
        passed[trial.budget] = met
        return met

    def receive(number: int, trial: Trial) -> None:
        judge(trial)

    def bisect(failing: float, passing: float) -> None:
        while passing > ratio * failing:
            middle = math.sqrt(failing) * math.sqrt(passing)
            failing, passing = (
                (failing, middle) if judge(experiment.run(*task(middle))) else (middle, passing)
            )

    def collected() -> AnytimeStudy:
        return AnytimeStudy([trials[t_f] for t_f in sorted(trials)], exact)

    try:
        run_each(experiment.run, dict(enumerate(map(task, scan))), receive, workers, progress)
        rises = [i for i in range(1, len(scan)) if passed[scan[i]] and not passed[scan[i - 1]]]
        for i in sorted({*rises[:1], *rises[-1:]}):
            bisect(scan[i - 1], scan[i])
    except KeyboardInterrupt:
        raise Interrupted("This exception's result is a study of the trials so far.", collected()) from None
    return _conclude(passed, collected())
