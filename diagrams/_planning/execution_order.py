"""Data-flow order by topological sorting, with algebraic loops found as strongly connected components."""

import itertools
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...runtime.errors import AlgebraicLoopError
from .calls import ALWAYS, Call, dense, rows_of


def in_order(calls: Sequence[Call]) -> list[Call]:
    """The calls, each after those that it needs. A linear loop is solved; any other becomes one call."""
    if not calls:
        return []
    ordered, stuck = _sort(calls)
    if not stuck:
        return ordered
    # A vector that passes through a loop of ports need not loop in any element.
    looped = {call for loop in _loops(stuck) for call in loop if call.matrix is not None}
    stuck = [part for call in stuck for part in (rows_of(call) if call in looped else [call])]
    loops = _loops(stuck)
    looped = {call for loop in loops for call in loop}
    return (
        ordered + _sort([call for call in stuck if call not in looped] + [_close(loop) for loop in loops])[0]
    )


def ungated(calls: Sequence[Call]) -> list[Call]:
    """The calls, to be run whatever their gates say."""
    # dataclasses.replace would do, but takes several times as long, and this runs for every simulation.
    change: dict[str, Any] = {"gate": ALWAYS}
    return [call if call.gate == ALWAYS else Call(**vars(call) | change) for call in calls]


def tear(members: Sequence[Call]) -> tuple[list[Call], list[int]]:
    """An order for the calls of a loop, and the few values that must be guessed to follow it."""
    ordered, stuck = list[Call](), list(members)
    guessed: list[int] = []
    while stuck:
        unknown = {index for call in stuck for index in call.writes}
        first = min(stuck, key=lambda call: len(unknown.intersection(call.needs)))
        guessed += sorted(unknown.intersection(first.needs).difference(guessed))
        rest, stuck = _sort([call for call in stuck if call is not first])
        ordered += [first, *rest]
    return ordered, guessed


def describe_cycle(members: Sequence[Call]) -> str:
    """One way round a loop, port by port."""
    sources = _sources(members)
    trail = [0]
    while (step := sources[trail[-1]][0]) not in trail:
        trail.append(step)
    cycle = [members[i] for i in reversed([*trail[trail.index(step) :], step])]
    ports = [f"{call.owner}.{call.role.removeprefix('output ')}" for call in cycle]
    # A block's hidden signals go by the name of its output.
    distinct = [port for port, _ in itertools.groupby(ports)]
    return " -> ".join(distinct if len(distinct) > 1 else distinct * 2)


CURE = "Check the signs and gains, or break the loop with a state: a lag, a Delay, or ZOH(left_limit=True)."


def _sources(calls: Sequence[Call]) -> list[list[int]]:
    writer = {index: number for number, call in enumerate(calls) for index in call.writes}
    return [sorted({writer[index] for index in call.needs if index in writer}) for call in calls]


def _sort(calls: Sequence[Call]) -> tuple[list[Call], list[Call]]:
    """Kahn's algorithm. It takes linear calls in long runs, which can then be fused."""
    sources = _sources(calls)
    waiting = [len(found) for found in sources]
    readers: list[list[int]] = [[] for _ in calls]
    ready: tuple[deque[int], deque[int]] = deque(), deque()
    for number, found in enumerate(sources):
        for source in found:
            readers[source].append(number)
        if not found:
            ready[calls[number].matrix is not None].append(number)
    ordered, linear = [], False
    while ready[0] or ready[1]:
        linear ^= not ready[linear]
        number = ready[linear].popleft()
        ordered.append(calls[number])
        for reader in readers[number]:
            waiting[reader] -= 1
            if not waiting[reader]:
                ready[calls[reader].matrix is not None].append(reader)
    return ordered, [call for call, count in zip(calls, waiting, strict=True) if count]


def _loops(calls: Sequence[Call]) -> list[list[Call]]:
    from scipy.sparse import coo_array, csgraph

    edges = np.array(
        [(to, at) for to, found in enumerate(_sources(calls)) for at in found], np.int32
    ).reshape(-1, 2)
    graph = coo_array((np.ones(len(edges)), tuple(edges.T)), shape=(len(calls), len(calls)))
    labels = csgraph.connected_components(graph, connection="strong")[1]
    loops: dict[int, list[Call]] = {labels[to]: [] for to, at in edges if labels[to] == labels[at]}
    for call, label in zip(calls, labels, strict=True):
        if label in loops:
            loops[label].append(call)
    return list(loops.values())


def _close(members: list[Call]) -> Call:
    writes = [index for call in members for index in call.writes]
    inside = set(writes)
    reads = sorted({index for call in members for index in (*call.u, *call.x)} - inside)
    needs = sorted({index for call in members for index in call.needs} - inside)
    loop = Call(members[0].owner, "algebraic loop", writes, reads, needs)
    if any(call.matrix is None or call.gate != ALWAYS for call in members):
        loop.members = members
        return loop
    column = {index: number for number, index in enumerate(writes + reads)}
    system = np.zeros((len(writes), len(column)))
    for row, call in enumerate(members):
        np.add.at(system[row], [column[index] for index in call.u], dense(call.matrix)[0])
    gain = system[:, : len(writes)]
    # The eigenvalues, unlike the condition number, do not change with the units of the signals.
    if (
        np.abs(np.linalg.eigvals(gain) - 1).min() < 1e-12
        or not np.linalg.slogdet(np.eye(len(gain)) - gain)[0]
    ):
        raise AlgebraicLoopError(
            f"the algebraic loop {describe_cycle(members)} has a gain of 1, so it has no single "
            f"solution.\n{CURE}",
            loop.owner,
        )
    loop.matrix = np.linalg.solve(np.eye(len(gain)) - gain, system[:, len(writes) :])
    return loop
