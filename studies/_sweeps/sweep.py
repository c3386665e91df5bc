"""Many runs of one diagram."""

import contextlib
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...diagrams import Diagram, Result, Simulation
from ...diagrams._engines.selection import Selection
from ...runtime import checks, jit
from ...runtime.errors import ArgumentError, CompileError, FileError, Interrupted, SimulationError
from ...runtime.files import as_path
from ...runtime.signatures import strict
from .cases import MAX_RUNS, build_case, cases_of
from .checkpoints import Checkpoints
from .digest import digest
from .parallel import checked_workers, describe_failure, run_each, simulation_options
from .runs import OWN_COLUMNS, Outcome, Run, Sweep

# A sweep is compiled if Python would need this many seconds for all its runs (fewer if the code is on disk),
# and this many for each.
_WORTH_COMPILING, _WORTH_A_RUN = 20.0, 0.005
# If a function builds each diagram, each may hold new functions, which must be compiled for that run alone.
_WORTH_A_BUILT_RUN = 1.0


@dataclass(frozen=True)
class _Job:
    """All of a sweep but the values of its parameters."""

    diagram: Diagram | Callable[..., Diagram]
    t_end: float
    options: dict[str, Any]
    measure: Callable[[Result], Any] | None
    keep_results: bool
    engine: str = "python"
    policy: jit.Policy = "never"  # for solvers, where the engine is Python

    def build(self, case: dict[str, Any]) -> Diagram:
        return build_case("sweep", self.diagram, case)

    def _on(self, engine: str) -> dict[str, Any]:
        return {**self.options, "engine": engine}

    def _simulate(self, diagram: Diagram) -> Result:
        if self.options["engine"] != "auto":
            return diagram.simulate(self.t_end, **self.options)
        if self.engine == "compiled":
            with contextlib.suppress(CompileError):
                return diagram.simulate(self.t_end, **self._on("compiled"))
        with jit.policy(self.policy):
            return diagram.simulate(self.t_end, **self._on("python"))

    def __call__(self, case: dict[str, Any]) -> Outcome:
        result = None
        try:
            result = self._simulate(self.build(case))
            measures = _measures(self.measure(result) if self.measure else _final_values(result), case)
        except Exception as error:
            so_far = getattr(error, "result", None) if result is None else result
            kept = so_far if self.keep_results and isinstance(so_far, Result) else None
            return Outcome({}, "failed", describe_failure(error), kept)
        return Outcome(measures, result.status, None, result if self.keep_results else None)

    def prepared(self, case: dict[str, Any], engine: str) -> Selection:
        """Make every check that comes before a run, and under "compiled" compile what it needs."""
        with Simulation(self.build(case), **self._on(engine)) as simulation:
            simulation._check_end(self.t_end)
            simulation._driver.prepare(self.t_end)
            return simulation._driver.selection


def _final_values(result: Result) -> dict[str, Any]:
    return {f"final {port}": result[port][-1] for port in result.ports} if result.t.size else {}


def _measures(given: Any, case: dict[str, Any]) -> dict[str, Any]:
    measures = {}
    for name, value in (given if isinstance(given, Mapping) else {"value": given}).items():
        if not isinstance(name, str) or name in case or name in OWN_COLUMNS:
            raise ArgumentError(
                f"sweep: {name!r} cannot name a measure. Give text that names no other column."
            )
        numbers = np.asarray(value)
        if numbers.dtype.kind not in "biuf":
            raise ArgumentError(f"sweep: measure must return numbers, or a dict of them; got {value!r:.60}.")
        measures[name] = numbers.astype(float) if numbers.ndim else float(numbers)
    return measures


def _with_engine(job: _Job, cases: list[dict[str, Any]]) -> _Job:
    """The job with one engine for all runs, because the two differ in rounding.

    The choice rests on counts and on what is on disk, and not on what this process has done, so that a sweep
    gives the same numbers when it is repeated. A bad value fails only its own run. A mistake that no run gets
    past, such as a misspelt name, is raised.
    """
    first: Exception | None = None
    for case in cases:
        try:
            selection = job.prepared(case, "python")
        except Exception as error:
            first = first or error
            continue
        seconds = selection.python_seconds()
        total, least = (
            seconds * len(cases),
            _WORTH_A_RUN if isinstance(job.diagram, Diagram) else _WORTH_A_BUILT_RUN,
        )
        policy = jit.policy_for(total)
        pays = seconds > least and (
            total > _WORTH_COMPILING or (policy != "never" and total > selection.compile_seconds())
        )
        return replace(job, engine="compiled" if pays else "python", policy=policy)
    assert first
    raise first


@strict
def sweep(
    diagram: Diagram | Callable[..., Diagram],
    parameters: Mapping[str, Any] | Sequence[Mapping[str, Any]],
    *,
    t_end: float,
    samples: int | None = None,
    seed: int = 0,
    measure: Callable[[Result], Any] | None = None,
    keep_results: bool = True,
    workers: int | None = None,
    folder: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    max_runs: float = MAX_RUNS,
    **options: Any,
) -> Sweep:
    """Run a diagram over a grid or seeded samples of parameters.

    A run that fails is recorded, and the rest go on. The results do not depend on the workers.

    Parameters
    ----------
    diagram : Diagram or callable
        What to run; or a function that takes the parameters by name and returns it.
    parameters : dict or list of dict
        For each name, as in `Diagram.replace`, a list of values: every combination is run. With `samples`,
        a name may instead have a tuple ``(low, high)``, a ``scipy.stats`` distribution, or a function of a
        NumPy generator. A list of dicts gives the runs one by one.
    t_end : float
        The end of each run.
    samples, seed : int, optional
        How many draws to make, and their seed. Each point of the grid gets the same draws.
    measure : callable, optional
        ``measure(result)`` returns a dict of numbers or arrays, or one number, which is named "value".
        By default, the final value of each recorded port.
    keep_results : bool
        Whether to keep each run's signals as well as its measures.
    workers : int, optional
        The number of processes; -1 for one on each core. By default, that of ``joblib.parallel_config``,
        which is 1 unless you set it. Within ``parallel_config(backend="dask")`` the runs go to the cluster.
    folder : path, optional
        Where each run is stored as it ends. The same call then does only the runs that are missing.
    progress : bool, optional
        Whether to show a progress bar. By default, in terminals and notebooks only.
    max_runs : int
        The most runs that a grid may have.
    **options
        Those of `Diagram.simulate`. ``engine="auto"`` chooses once, for the whole sweep.

    Returns
    -------
    Sweep

    Raises
    ------
    Interrupted
        On Ctrl-C. Its ``result`` is a `Sweep` of the runs that had ended.
    SimulationError, FileError
        If a worker process dies, or a run cannot be stored. Its ``result`` is the same.

    Examples
    --------
    >>> from safeflow import Diagram, blocks
    >>> d = Diagram()
    >>> d.chain(d.add("rate", blocks.Constant(1.0)), d.add("level", blocks.Integrator()))
    >>> sweep(d, {"rate.value": [1, 2, 3]}, t_end=2.0, dt=1.0)["final level.y"]
    array([2., 4., 6.])
    """
    options = {"engine": "auto"} | simulation_options("sweep", options, sweep)
    checks.choice(options["engine"], "sweep: engine", ("auto", "python", "compiled"))
    workers = checked_workers("sweep", workers, progress)
    if not isinstance(diagram, Diagram):
        checks.function(diagram, "sweep: diagram", "that returns a Diagram, or a Diagram")
    job = _Job(
        diagram,
        checks.number(t_end, "sweep: t_end"),
        options,
        None if measure is None else checks.function_of(measure, "sweep: measure", "result"),
        checks.flag(keep_results, "sweep: keep_results"),
    )
    cases = cases_of(parameters, samples, seed, max_runs)
    _check_names(cases[0])
    identity = {} if folder is None else _identity(job, cases)
    job, store = _with_engine(job, cases), None
    outcomes: dict[int, Outcome] = {}
    if folder is not None:
        store = Checkpoints(as_path(folder, "sweep: folder"), identity, job.engine)
        job = replace(job, engine=store.engine)
        outcomes = {number: found for number in range(len(cases)) if (found := store.load(number))}

    def receive(number: int, outcome: Outcome) -> None:
        outcomes[number] = outcome
        if store:
            store.store(number, outcome)

    def collected() -> Sweep:
        return Sweep([Run(cases[number], *outcomes[number]) for number in sorted(outcomes)])

    engine = job.engine if options["engine"] == "auto" else options["engine"]
    missing = {number: (case,) for number, case in enumerate(cases) if number not in outcomes}
    try:
        if missing and engine == "compiled":
            # Compile here, once, and the workers find the code on disk. If it fails, so will the first run.
            with contextlib.suppress(Exception):
                job.prepared(cases[min(missing)], "compiled")
        run_each(job, missing, receive, workers, progress, len(outcomes))
    except KeyboardInterrupt:
        raise Interrupted(
            f"Stopped after {len(outcomes)} of {len(cases)} runs, which are in this exception's result.",
            collected(),
        ) from None
    except (SimulationError, FileError) as error:
        error.result = collected()  # type: ignore[union-attr]
        raise
    return collected()


def _check_names(case: dict[str, Any]) -> None:
    for name in sorted(case.keys() & OWN_COLUMNS):
        raise ArgumentError(f"sweep: the table has its own column {name!r}. Give the parameter another name.")


def _identity(job: _Job, cases: list[dict[str, Any]]) -> dict[str, str]:
    return {
        "diagram": digest(job.diagram),
        "set of parameters": digest(cases),
        "measure": digest(job.measure),
        "t_end or option": digest([job.t_end, job.keep_results, sorted(job.options.items())]),
    }
