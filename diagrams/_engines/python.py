"""The Python engine: each call becomes a closure of time that reads and writes the memory of a run."""

import functools
import reprlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...numerics.root_finding import fixed_point
from ...runtime.checks import Array
from ...runtime.errors import AlgebraicLoopError, SimulationError
from .._model.equations import Rule, UserRule
from .._planning.calls import ALWAYS, Call, fuse
from .._planning.execution_order import CURE, describe_cycle, in_order, tear, ungated

Step = Callable[[float], None]

_FLOAT = np.dtype(float)


def bind(call: Call, memory: Array, gates: Any) -> Step:
    """The function that makes a call."""
    if call.step:
        step = call.step
    elif call.matrix is not None:
        step = _linear(call, memory)
    elif isinstance(call.rule, Rule):
        step = _library(call, call.rule, memory)
    elif isinstance(call.rule, UserRule):
        step = _user(call, call.rule, memory)
    elif any(member.gate != ALWAYS for member in call.members):
        step = _clocked_loop(call, memory, gates)
    else:
        step = _loop(call, memory)
    if call.gate == ALWAYS:
        return step
    gate = call.gate

    def gated(t: float) -> None:
        if gates[gate]:
            step(t)

    return gated


def _index(indices: Sequence[int]) -> Any:
    """`indices` as a slice if they are consecutive, which is faster and gives a view; else as an array."""
    first = indices[0] if indices else 0
    if list(indices) == list(range(first, first + len(indices))):
        return slice(first, first + len(indices))
    return np.array(indices, np.intp)


def _linear(call: Call, memory: Array) -> Step:
    product, reads, writes = call.matrix.dot, np.array(call.u, np.intp), _index(call.writes)
    if isinstance(writes, slice) and isinstance(call.matrix, np.ndarray):
        out = memory[writes]
        return lambda t: product(memory[reads], out)

    def step(t: float) -> None:
        memory[writes] = product(memory[reads])

    return step


def _failure(call: Call, t: float, error: Exception) -> SimulationError:
    return SimulationError(
        f"{call.owner} failed at t = {t:.9g}, in its {call.role}. {type(error).__name__}: {error}",
        call.owner,
        t,
    )


def _library(call: Call, rule: Rule, memory: Array) -> Step:
    function, p = rule.function, rule.p
    states, inputs, writes = _index(call.x), _index(call.u), _index(call.writes)
    if isinstance(states, slice) and isinstance(inputs, slice) and isinstance(writes, slice):
        x, u, out = memory[states], memory[inputs], memory[writes]

        def on_views(t: float) -> None:
            try:
                out[...] = function(t, x, u, p)
            except Exception as error:
                raise _failure(call, t, error) from error

        return on_views

    def step(t: float) -> None:
        try:
            memory[writes] = function(t, memory[states], memory[inputs], p)
        except Exception as error:
            raise _failure(call, t, error) from error

    return step


def as_numbers(value: Any) -> Array:
    """What a user's function returned, as a vector. Raises TypeError unless it is real numbers."""
    try:
        numbers = np.asarray(value)
    except ValueError:
        # [x[1], -x[0] + u] mixes numbers with arrays of one element.
        numbers = np.concatenate([as_numbers(part) for part in value])
    if numbers.dtype.kind not in "biuf":
        raise TypeError(f"it returned {reprlib.repr(value)}, where real numbers are needed.")
    return numbers.ravel()


def _copier(indices: Sequence[int], memory: Array) -> Callable[[], Array]:
    index = _index(indices)
    return memory[index].copy if isinstance(index, slice) else functools.partial(memory.__getitem__, index)


def _user(call: Call, rule: UserRule, memory: Array) -> Step:
    function, arguments = rule.function, rule.arguments
    states, inputs, writes = _copier(call.x, memory), _copier(call.u, memory), _index(call.writes)
    out, places = (memory[writes], ...) if isinstance(writes, slice) else (memory, writes)
    shape = (len(call.writes),) if rule.size is None else None
    size = rule.size or len(call.writes)

    def step(t: float) -> None:
        try:
            if arguments == "txu":
                value = function(t, states(), inputs())
            elif arguments == "u":
                value = function(inputs())
            else:
                value = function(t if arguments == "t" else inputs().item())
            if not (type(value) is np.ndarray and value.shape == shape and value.dtype is _FLOAT):
                value = as_numbers(value)
                if rule.signed and value.dtype == bool:
                    raise TypeError(
                        "it returned True or False. Return a number that crosses zero, as x[0] - 1."
                    )
                if value.size != size:
                    raise ValueError(
                        f"it returned {value.size} values. Return {size}, or change the block's widths."
                    )
                value = value[rule.first : rule.first + len(call.writes)]
            out[places] = value
        except Exception as error:
            raise _failure(call, t, error) from error

    return step


def _loop(call: Call, memory: Array) -> Step:
    """A nonlinear algebraic loop, solved by tearing: a root finder guesses the signals where it is cut."""
    ordered, guessed = tear(call.members)
    steps = [bind(member, memory, None) for member in fuse(ordered)]
    unknowns, writes, reads = np.array(guessed), np.array(call.writes), np.array(call.u, np.intp)

    def step(t: float) -> None:
        if not np.isfinite(memory[reads]).all():
            memory[writes] = np.nan
            return
        # A switching block reads its previous mode, which a trial must not change.
        before = np.nan_to_num(memory[writes])

        def round_trip(guess: Array) -> Array:
            memory[writes] = before
            memory[unknowns] = guess
            for member in steps:
                member(t)
            return memory[unknowns]

        cause = None
        try:
            if fixed_point(round_trip, np.nan_to_num(memory[unknowns]), SimulationError) is not None:
                return
        except SimulationError as error:
            cause = error
        memory[writes] = before
        raise AlgebraicLoopError(
            f"no solution was found for the algebraic loop {describe_cycle(call.members)} at t = {t:.9g}.\n"
            f"{cause or CURE}",
            call.owner,
            t,
        ) from cause

    return step


def _clocked_loop(call: Call, memory: Array, gates: Any) -> Step:
    """A loop through clocked blocks, whose shape depends on which of them tick."""
    used = sorted({member.gate for member in call.members} - {ALWAYS})
    programs: dict[tuple[int, ...], list[Step]] = {}

    def step(t: float) -> None:
        ticking = tuple(gate for gate in used if gates[gate])
        if ticking not in programs:
            active = ungated([member for member in call.members if member.gate in (ALWAYS, *ticking)])
            programs[ticking] = [bind(member, memory, gates) for member in fuse(in_order(active))]
        for member in programs[ticking]:
            member(t)

    return step
