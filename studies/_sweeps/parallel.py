"""Independent runs on joblib's workers."""

import functools
import warnings
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import BrokenExecutor
from pickle import PicklingError
from typing import Any

from ...diagrams import Diagram
from ...runtime import checks
from ...runtime.blas import one_blas_thread
from ...runtime.errors import ArgumentError, SimulationError, suggest
from ...runtime.progress import progress_bar
from ...runtime.signatures import _signature


def simulation_options(owner: str, options: Mapping[str, Any], own: Callable[..., Any]) -> dict[str, Any]:
    """The `options` that the function `own` passes on to `Diagram.simulate`, with no bar for each run."""
    known = [name for f in (Diagram.simulate, own) for name in _signature(f).parameters if name != "self"]
    for name in options:
        if name not in known:
            raise ArgumentError(f"{owner} has no argument {name!r}. {suggest(name, known)}")
    return {**options, "progress": False}


def checked_workers(owner: str, workers: Any, progress: Any) -> int | None:
    """joblib's ``n_jobs``."""
    if progress is not None:
        checks.flag(progress, f"{owner}: progress")
    if workers is None:
        return None
    return (
        -1
        if checks.number(workers, f"{owner}: workers") == -1
        else checks.count(workers, f"{owner}: workers")
    )


def describe_failure(error: Exception) -> str:
    """An error as the text that a table keeps."""
    return f"{type(error).__name__}: {error}"


def _numbered(number: int, work: Callable[..., Any], task: tuple) -> tuple[int, Any]:
    # joblib gives each number of workers its own number of BLAS threads, which would change the results.
    with one_blas_thread():
        return number, work(*task)


def _outcomes(
    work: Callable[..., Any], tasks: Mapping[int, tuple], workers: int | None
) -> Generator[tuple[int, Any], None, None]:
    import joblib

    calls = [functools.partial(_numbered, number, work, task) for number, task in tasks.items()]
    # Without max_nbytes=None, large arrays would reach the workers as read-only memory maps.
    options = {"n_jobs": workers, "max_nbytes": None}
    if getattr(joblib.parallel.get_active_backend()[0], "supports_return_generator", False):
        yield from joblib.Parallel(return_as="generator_unordered", **options)(
            joblib.delayed(call)() for call in calls
        )
        return
    # Back ends such as "multiprocessing" return only whole lists, and cannot pickle a lambda by themselves.
    wrapped = [joblib.wrap_non_picklable_objects(call) for call in calls]
    with joblib.Parallel(**options) as parallel:
        size = 4 * joblib.effective_n_jobs(parallel.n_jobs)
        for first in range(0, len(wrapped), size):
            yield from parallel(joblib.delayed(call)() for call in wrapped[first : first + size])


def run_each(
    work: Callable[..., Any],
    tasks: Mapping[int, tuple],
    receive: Callable[[int, Any], None],
    workers: int | None,
    progress: bool | None,
    done: int = 0,
) -> None:
    """Call ``receive(number, work(*task))`` here as each task ends, in any order. `done` are done already."""
    bar = progress_bar(progress, total=done + len(tasks), initial=done, unit="run")
    outcomes = _outcomes(work, tasks, workers)
    try:
        for number, outcome in outcomes:
            receive(number, outcome)
            if bar is not None:
                bar.update()
    except PicklingError as error:
        raise ArgumentError(
            "the work cannot be sent to other processes: a function or a block holds something that cannot "
            "be pickled, such as an open file. Remove it, or use workers=1."
        ) from error
    except BrokenExecutor as error:
        raise SimulationError(
            "a worker process died, as when memory runs out or an FMU crashes. Use fewer workers, or "
            "workers=1 to find the run at fault."
        ) from error
    finally:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # joblib remarks on the tasks that an interruption cancels
            outcomes.close()
        if bar is not None:
            bar.close()
