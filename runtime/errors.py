"""The error classes. Each message says what was got, where, and the cure."""

import difflib
import sys
import warnings
from collections.abc import Iterable
from typing import Any


class SafeflowError(Exception):
    """The base of every error that safeflow raises."""


class ArgumentError(SafeflowError, ValueError, TypeError):
    """An argument is unknown, missing, or has the wrong type, shape or value."""


class WiringError(SafeflowError):
    """The blocks, ports or wires of a diagram do not fit together."""


class LimitError(SafeflowError):
    """A request is past a stated limit on size. The message names the setting that lifts it."""


class CompileError(SafeflowError):
    """``engine="compiled"`` was asked for, and a block cannot become machine code."""


class FileError(SafeflowError):
    """A file cannot be read or written."""


class SolverError(SafeflowError):
    """A solver cannot go on.

    Attributes
    ----------
    result : Solution or None
        The last iterate, if a flow or an iterative method was under way. It is feasible if the solver's
        iterates are.
    """

    result: Any = None


class InfeasibleError(SolverError):
    """A set is empty, a start lies outside it where that is not allowed, or a flow's QP has no solution."""


class NoPlanError(SolverError):
    """A local search found no feasible point. The problem need not be convex, so one may still exist."""


class SimulationError(SafeflowError):
    """A run failed.

    Attributes
    ----------
    block : str or None
        The path of the block at fault.
    t : float or None
        The time of the failure.
    result : Result or None
        Everything recorded before it.
    """

    def __init__(self, message: str, block: str | None = None, t: float | None = None) -> None:
        super().__init__(message)
        self.block = block
        self.t = t
        self.result: Any = None


class ZenoError(SimulationError):
    """Events pile up or a block chatters, so that time cannot advance."""


class AlgebraicLoopError(WiringError, SimulationError):
    """An algebraic loop has no solution, or more than one. The message walks the cycle."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a run or a solve. ``result`` holds what had been computed."""

    def __init__(self, message: str = "", result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class SafeflowWarning(UserWarning):
    """The run or call goes on by a documented rule, but that is unlikely to be what was meant."""


def warn(message: str) -> None:
    """Issue a `SafeflowWarning` that points at the user's line, however deep in the library it arises."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "safeflow":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SafeflowWarning, stacklevel=level)


def suggest(word: object, choices: Iterable[str]) -> str:
    """A sentence that gives the nearest right spelling of `word`, or else lists the choices."""
    names = list(choices)
    by_lower = {name.lower(): name for name in names}
    nearest = difflib.get_close_matches(str(word).lower(), by_lower, n=1)
    listed = ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
    choice = f"Choose from: {listed}." if names else "There is none to choose from."
    return f"Did you mean {by_lower[nearest[0]]!r}? {choice}" if nearest else choice
