"""The derivative of a diagram at a point, as one linear call for each signal and each state."""

import functools
import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from ...diagrams._planning.calls import ALWAYS, Call, compose, dense, rows_of
from ...diagrams._planning.execution_order import in_order, ungated
from ...numerics.finite_differences import derivative_or_nan
from ...runtime.checks import Array
from ...runtime.errors import SimulationError
from .snapshot import Snapshot


def _linear(
    owner: str, role: str, writes: list[int], reads: list[int], matrix: Array, gate: int = ALWAYS
) -> list[Call]:
    return rows_of(Call(owner, role, writes, reads, reads, matrix=matrix, gate=gate))


class DiagramJacobian:
    """Rows that give small changes of signals and states. A NaN marks a derivative that does not exist.

    Attributes
    ----------
    rows
        The call that writes each index. Indices past the memory are made by `fresh`.
    moves
        For each state, the index of its derivative or of its next value.
    continuous
        The states that have a derivative.
    """

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot, plan = snapshot, snapshot.plan
        self._numbers = itertools.count(plan.layout.size)
        self.rows: dict[int, Call] = {}
        self.moves: dict[int, int] = {}
        self.continuous = set(range(plan.layout.states))
        # An output that changes only at instants is a switch's mode, whose derivative is 0.
        outputs = (output for equations in plan.equations.values() for output in equations.outputs)
        for output, call in zip(outputs, plan.outputs, strict=True):
            if output.when != "instants":
                self._add(_linear(call.owner, call.role, call.writes, *self._partials(call), call.gate))
        for call, states in snapshot.motions:
            writes = self.fresh(len(states))
            self.moves.update(zip(states, writes, strict=True))
            self._add(_linear(call.owner, call.role, writes, *self._partials(call), call.gate))

    def fresh(self, count: int) -> list[int]:
        return list(itertools.islice(self._numbers, count))

    def _add(self, rows: Iterable[Call]) -> None:
        self.rows.update((row.writes[0], row) for row in rows)

    def _partials(self, call: Call) -> tuple[list[int], Array]:
        if call.matrix is not None:
            return call.u, dense(call.matrix)
        snapshot = self._snapshot
        memory, step = snapshot.memory, snapshot.bound(call)
        reads = sorted(set(call.needs) - {snapshot.plan.layout.zero, *snapshot.bookkeeping})
        touched = reads + call.writes
        before = memory[touched]

        def result(index: int, value: float) -> Array:
            memory[index] = value
            try:
                step(snapshot.t)
                return memory[call.writes]
            except SimulationError:
                return np.full(len(call.writes), np.nan)
            finally:
                memory[touched] = before

        columns = [
            derivative_or_nan(functools.partial(result, index), float(memory[index])) for index in reads
        ]
        return reads, np.reshape(columns, (len(reads), len(call.writes))).T

    def approximate_delay(self, path: str, model: Sequence[Array]) -> None:
        """Put the system (A, B, C, D) in the place of each element of a delay."""
        layout = self._snapshot.plan.layout
        a, b, c, d = model
        ports = layout.owned[path, ".x"], layout.ports[f"{path}.u"], layout.ports[f"{path}.y"]
        for lag, source, target in zip(*ports, strict=True):
            del self.rows[self.moves.pop(lag)]
            states, slopes = self.fresh(len(a)), self.fresh(len(a))
            self.moves.update(zip(states, slopes, strict=True))
            self.continuous.update(states)
            self._add(_linear(path, "derivative", slopes, [*states, source], np.hstack([a, b])))
            self._add(_linear(path, "output y", [target], [*states, source], np.hstack([c, d])))

    def intercept(self, index: int, added: list[int], *, cut: bool) -> int:
        """Add to a signal, or with `cut` replace it. Returns the index of what its own block gives."""
        (own,) = self.fresh(1)
        row = self.rows.get(index)
        if row:
            row.writes = [own]
            self.rows[own] = row
            # What a block does with its own output, as in anti-windup, is not changed from outside.
            for reader in self.rows.values():
                if reader.owner == row.owner:
                    reader.u = reader.needs = [own if read == index else read for read in reader.u]
        reads = added if cut else [own, *added]
        owner = row.owner if row else ""
        self._add(_linear(owner, row.role if row else "input", [index], reads, np.ones((1, len(reads)))))
        return own

    def between(self, sources: list[int], targets: list[int]) -> set[int]:
        """The indices on the paths from `sources` to `targets`, through signals and states."""
        back = {index: row.u for index, row in self.rows.items()}
        back |= {state: [move] for state, move in self.moves.items()}
        ahead: dict[int, list[int]] = {}
        for index, reads in back.items():
            for read in reads:
                ahead.setdefault(read, []).append(index)
        return reached(sources, ahead) & reached(targets, back)


def reached(start: list[int], edges: dict[int, list[int]]) -> set[int]:
    """The indices in `start`, and all that the `edges` lead to from there."""
    found, frontier = set(start), list(start)
    while frontier:
        new = set(edges.get(frontier.pop(), ())) - found
        found |= new
        frontier += new
    return found


def express(rows: Sequence[Call], wanted: Sequence[int], columns: Sequence[int]) -> Array:
    """The matrix that gives `wanted` from `columns`. Any other value that no row writes is 0."""
    matrix = np.equal.outer(wanted, columns).astype(float).reshape(len(wanted), len(columns))
    if rows:
        whole = compose(in_order(ungated(rows)), set(wanted))
        picks = np.equal.outer(wanted, whole.writes).reshape(len(wanted), len(whole.writes))
        matrix += picks @ whole.matrix @ np.equal.outer(whole.u, columns).reshape(len(whole.u), len(columns))
    return matrix
