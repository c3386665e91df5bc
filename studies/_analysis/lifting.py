"""The exact discrete model of a sampled diagram, by lifting over one period of its slowest clock.

Every value is kept as a linear function of the states and inputs at the start of the period. It changes at
ticks by the blocks' own rules, and between them by a matrix exponential. Times are fractions of the period.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ...diagrams._model.equations import SampleTime
from ...diagrams._planning.calls import ALWAYS, Call
from ...numerics.instants import ROUNDING
from ...numerics.ode.exponential import transition
from ...runtime.checks import Array
from ...runtime.errors import WiringError
from .jacobian import DiagramJacobian, express, reached

_MOST_TICKS, _MOST_DELAYED_VALUES = 100_000, 2000

Times = frozenset[Fraction]
_START: Times = frozenset([Fraction(0)])


class _DelayLine(NamedTuple):
    """The `sources` are recorded at `times` in each period, and become the `targets` after the `delay`."""

    owner: str
    sources: list[int]
    targets: list[int]
    times: Times
    delay: Fraction

    def arrivals(self) -> list[Fraction]:
        """When the records that are under way at the start of a period arrive."""
        return sorted(
            t + self.delay - k for t in self.times for k in range(1, math.floor(t + self.delay) + 1)
        )


def _shifted(times: Times | None, by: Fraction) -> Times | None:
    return None if times is None else frozenset((t + by) % 1 for t in times)


def _union(parts: Iterable[Times | None]) -> Times | None:
    found = list(parts)
    return None if None in found else frozenset().union(*filter(None, found))


class LiftedModel:
    """The `rows` and `states` that lie between `inputs` and `outputs`, over a period that starts at `origin`.

    `clocks` are given by their gates. `delays` has the time of each state that stands for a delay.
    """

    def __init__(
        self,
        jacobian: DiagramJacobian,
        rows: list[Call],
        states: list[int],
        ends: tuple[list[int], list[int]],
        clocks: Mapping[int, SampleTime],
        delays: Mapping[int, float],
        origin: float,
    ) -> None:
        self._fresh, (self._inputs, self._outputs) = jacobian.fresh, ends
        self.period = max(clock.period for clock in clocks.values())
        self._rows = {row.writes[0]: row for row in rows}
        self._moves = {state: jacobian.moves[state] for state in states if state not in delays}
        self._continuous = [state for state in self._moves if state in jacobian.continuous]
        self._owners = {index: row.owner for index, row in self._rows.items()}
        self._owners |= {state: self._owners[jacobian.moves[state]] for state in states}
        self._ticks = {gate: self._tick_times(clocks[gate], gate, origin) for gate in clocks}
        self._delays = {}
        for state, time in delays.items():
            (source,) = set(self._rows.pop(jacobian.moves[state]).u) - {state}
            self._delays[state] = source, self._fraction(time)
        self._lines: list[_DelayLine] = []

    def _fraction(self, time: float) -> Fraction:
        """`time` in periods. A ratio within rounding of a simple fraction is that fraction."""
        ratio = Fraction(time / self.period)
        simple = ratio.limit_denominator(10**6)
        return simple if abs(simple - ratio) <= ROUNDING * max(1.0, abs(float(ratio))) else ratio

    def _tick_times(self, clock: SampleTime, gate: int, origin: float) -> Times:
        step = self._fraction(clock.period)
        if step.numerator != 1 or step.denominator > _MOST_TICKS:
            owner = next(row.owner for row in self._rows.values() if row.gate == gate)
            raise WiringError(
                f"a linear model has the period of its slowest clock, {self.period:g}, which must be a whole "
                f"number, up to {_MOST_TICKS}, of periods of {owner}, {clock.period:g}. Change a period with "
                "diagram.replace(), or choose other ports."
            )
        first = self._fraction(clock.offset - origin) % step
        return frozenset(first + k * step for k in range(step.denominator))

    def _continuous_rows(self) -> dict[int, Call]:
        """The rows that hold at all times, and not just at ticks."""
        return {index: row for index, row in self._rows.items() if row.gate == ALWAYS}

    def _changes(self, index: int, passed: tuple[int, ...] = ()) -> Times | None:
        """When a held signal changes. None for one that varies all the time."""
        found: list[Times | None] = []
        for cause in reached([index], {i: row.u for i, row in self._continuous_rows().items()}):
            if cause in self._continuous or cause in passed:
                return None
            if cause in self._delays:
                source, delay = self._delays[cause]
                found.append(_shifted(self._changes(source, (*passed, cause)), delay))
            elif cause in self._inputs:
                found.append(_START)
            elif cause in self._rows:
                found.append(self._ticks.get(self._rows[cause].gate, frozenset()))
        return _union(found)

    def _readings(self, index: int, passed: tuple[int, ...] = ()) -> Times | None:
        """When a signal is sampled. None if it is needed at other times too."""
        readers: dict[int, list[int]] = {}
        for written, row in self._continuous_rows().items():
            for read in row.u:
                readers.setdefault(read, []).append(written)
        effects = reached([index], readers)
        if index in passed or effects.intersection(self._moves.values()):
            return None
        sampling = [row for row in self._rows.values() if row.gate != ALWAYS and effects.intersection(row.u)]
        found: list[Times | None] = [self._ticks[row.gate] for row in sampling]
        for state, (source, delay) in self._delays.items():
            if source in effects:
                found.append(_shifted(self._readings(state, (*passed, index)), -delay))
        return _union([*found, _START] if effects.intersection(self._outputs) else found)

    def is_sampled_at(self, source: int, target: int) -> bool:
        """Whether a cut loses nothing: what arrives is held for a period, or what leaves is read once."""
        return any(t is not None and t <= _START for t in (self._changes(target), self._readings(source)))

    def _add_delay_lines(self) -> None:
        """Replace each delay by a line of finitely many values."""
        waiting = {}
        for state, (source, delay) in self._delays.items():
            times = self._changes(source) or _shifted(self._readings(state), -delay)
            if times is None:
                waiting[state] = source
            else:
                self._lines.append(_DelayLine(self._owners[state], [source], [state], times, delay))
        while waiting:
            edges = {i: row.u for i, row in self._continuous_rows().items()}
            edges |= {state: [self._moves[state]] for state in self._continuous}
            causes = {state: reached([source], edges) for state, source in waiting.items()}
            ready = next((state for state in waiting if not causes[state] & waiting.keys()), None)
            if ready is None:
                raise WiringError(
                    f"{self._owners[next(iter(waiting))]} is a true delay in a loop with no clocked block. "
                    "Pass pade=, such as pade=3, for an approximation of that order."
                )
            self._delay_by_copy(ready, sorted(causes[ready]))
            del waiting[ready]

    def _delay_by_copy(self, state: int, causes: list[int]) -> None:
        """Delay a signal between continuous blocks: a copy of its `causes` replays their past."""
        (source, delay), rows = self._delays[state], self._continuous_rows()
        changes = {i: self._ticks[row.gate] for i, row in self._rows.items() if row.gate != ALWAYS}
        changes |= dict.fromkeys(self._inputs, _START)
        for line in self._lines:
            changes |= dict.fromkeys(line.targets, _shifted(line.times, line.delay) or frozenset())
        copy = dict(zip(causes, self._fresh(len(causes)), strict=True))
        self._owners |= dict.fromkeys(copy.values(), self._owners[state])
        for index in causes:
            if index in rows:
                reads = [copy[read] for read in rows[index].u]
                self._rows[copy[index]] = replace(rows[index], writes=[copy[index]], u=reads, needs=reads)
        moving = [index for index in causes if index in self._continuous]
        self._moves |= {copy[index]: copy[self._moves[index]] for index in moving}
        self._continuous += [copy[index] for index in moving]
        reads = [copy[source]]
        self._rows[state] = Call(
            self._owners[state], "output y", [state], reads, reads, matrix=np.ones((1, 1))
        )
        recorded = [index for index in causes if index in moving or index in changes]
        times = _union(changes.get(index, frozenset()) for index in recorded) or _START
        self._lines.append(
            _DelayLine(self._owners[state], recorded, [copy[i] for i in recorded], times, delay)
        )

    def matrix(self) -> tuple[Array, list[int], list[str]]:
        """``[[A, B], [C, D]]``, the blocks' own states in it, and the owners of the states that follow those.

        The further states are held outputs of blocks that do not tick at the start, and values in a delay.
        """
        own = list(self._moves)
        self._add_delay_lines()
        held = [index for index, row in self._rows.items() if row.gate != ALWAYS]
        targets = [target for line in self._lines for target in line.targets]
        memory = list(dict.fromkeys([*self._moves, *held, *targets]))
        if (
            sum(line.delay * len(line.times) * len(line.sources) for line in self._lines)
            > _MOST_DELAYED_VALUES
        ):
            raise WiringError(
                f"the delay {max(self._lines, key=lambda line: line.delay).owner} would need over "
                f"{_MOST_DELAYED_VALUES} states. Pass pade=, such as pade=3, for an approximation."
            )
        owners = [self._owners[index] for index in memory]
        owners += [line.owner for line in self._lines for _ in line.arrivals() for _ in line.sources]
        whole = self._follow(memory, len(owners))
        # A further state that is overwritten before it is read has a column of zeros.
        kept = [i for i in range(len(owners)) if i < len(own) or whole[:, i].any()]
        rows, columns = ([*kept, *range(len(owners), size)] for size in whole.shape)
        return whole[np.ix_(rows, columns)], own, [owners[i] for i in kept[len(own) :]]

    def _between_ticks(self, known: list[int]) -> Callable[[Fraction], Array]:
        """The function that gives the matrix by which the `known` values move in a time with no tick."""
        rows, count = self._continuous_rows(), len(self._continuous)
        # Continuous states move by their derivatives, and left limits follow their signals.
        left = [
            state for state, move in self._moves.items() if move in rows and state not in self._continuous
        ]
        rules = express(list(rows.values()), [self._moves[state] for state in self._continuous + left], known)
        states = [known.index(state) for state in self._continuous]
        order = states + sorted(set(np.flatnonzero(rules[:count].any(axis=0)).tolist()) - set(states))
        generator = np.vstack([rules[:count, order], np.zeros((len(order) - count, len(order)))])

        @functools.cache
        def advance(length: Fraction) -> Array:
            step = np.eye(len(known))
            if count:
                moved = transition(generator, count, float(self.period * length))
                if moved is None or not np.isfinite(moved).all():
                    raise WiringError(
                        "the continuous blocks between these ports cannot be discretised accurately: their "
                        "rates differ too widely, or they grow too fast. Leave out the fastest poles."
                    )
                step[np.ix_(states, order)] = moved
            step[[known.index(state) for state in left]] = rules[count:] @ step
            return step

        return advance

    def _follow(self, memory: list[int], count: int) -> Array:
        """The `count` states after one period, and the outputs at its start. The first are the `memory`."""
        known = memory + self._inputs
        place = {index: i for i, index in enumerate(known)}
        basis = np.eye(count + len(self._inputs))
        values, unused = np.vstack([basis[: len(memory)], basis[count:]]), iter(basis[len(memory) : count])
        queues = [
            {t: np.array([next(unused) for _ in line.sources]) for t in line.arrivals()}
            for line in self._lines
        ]
        rows, advance = self._continuous_rows(), self._between_ticks(known)

        @functools.cache
        def tick(gates: tuple[int, ...]) -> list[Array]:
            """The new values, the outputs, and what each line records, when these clocks tick."""
            active = {index: row for index, row in self._rows.items() if row.gate in (ALWAYS, *gates)}
            updates = {s: move for s, move in self._moves.items() if move in active and move not in rows}
            wanted = [
                [updates.get(i, i) for i in known],
                self._outputs,
                *(line.sources for line in self._lines),
            ]
            given = [-1 if index in active else index for index in known]
            return [express(list(active.values()), indices, given) for indices in wanted]

        instants = _START.union(*self._ticks.values(), *(line.times for line in self._lines))
        instants = instants.union(*(_shifted(line.times, line.delay) or () for line in self._lines))
        for t, later in itertools.pairwise([*sorted(instants), Fraction(1)]):
            for line, queue in zip(self._lines, queues, strict=True):
                if t in queue:
                    values[[place[target] for target in line.targets]] = queue.pop(t)
            update, output, *records = tick(tuple(gate for gate, times in self._ticks.items() if t in times))
            if t == 0:
                outputs = output @ values
            for line, queue, record in zip(self._lines, queues, records, strict=True):
                if t in line.times:
                    queue[t + line.delay] = record @ values
            values = advance(later - t) @ (update @ values)
        return np.vstack(
            [values[: len(memory)], *(queue[t] for queue in queues for t in sorted(queue)), outputs]
        )
