"""Independent runs on joblib's workers."""

import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import BrokenExecutor
from pickle import PicklingError
from typing import Any

from ...diagrams import Diagram
from ...runtime import checks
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
    return number, work(*task)


def run_each(
    work: Callable[..., Any],
    tasks: Mapping[int, tuple],
    receive: Callable[[int, Any], None],
    workers: int | None,
    progress: bool | None,
    done: int = 0,
) -> None:
    """Call ``receive(number, work(*task))`` here as each task ends, in any order. `done` are done already."""
    import joblib

    bar = progress_bar(progress, total=done + len(tasks), initial=done, unit="run")
    calls = (joblib.delayed(_numbered)(number, work, task) for number, task in tasks.items())
    # Without max_nbytes=None, large arrays would reach the workers as read-only memory maps.
    outcomes = joblib.Parallel(n_jobs=workers, return_as="generator_unordered", max_nbytes=None)(calls)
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
