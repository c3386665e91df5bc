"""A finite-state machine with guarded and timed transitions, as in a hybrid automaton.

The machine's conditions are a table of clauses. At each instant it finds the first clause that holds, and
that clause's transition resets the state. The scheduler then evaluates the instant again, so the conditions
of the new state are tested on entry. Between instants, a guard for each clause locates the time at which it
comes true.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...diagrams._model.block import Block, check_name
from ...diagrams._model.equations import Equations, Guard, Linear, Output, Rule, UserRule
from ...numerics.instants import just_after
from ...runtime import checks
from ...runtime.checks import Array
from ...runtime.errors import ArgumentError, suggest
from .._arguments import MOST_PORTS, elementwise
from .conditions import Clause, Inequality, Timer, all_of, parse_condition
from .guards import signed

_ANY_STATE = "*"
# The block's state: the number of the present state, the time of entering it, and that time's rounding error.
_STATE, _ENTRY, _ENTRY_ERROR = range(3)
# A row of the table of clauses. Its tests are those from _FIRST up to _END. A _SOURCE of -1 is any state.
_SOURCE, _TARGET, _TRANSITION, _EARLIEST, _LATEST, _FIRST, _END = range(7)


def _deadline(x: Array, duration: float) -> float:
    return x[_ENTRY] + (duration + x[_ENTRY_ERROR])


def _applies(clause: Array, x: Array) -> bool:
    return clause[_SOURCE] == x[_STATE] or (clause[_SOURCE] < 0.0 and clause[_TARGET] != x[_STATE])


def _armed(t: float, x: Array, u: Array, p: tuple) -> Array:
    """1 for each clause that leaves the present state, and whose timers allow it now."""
    clauses, now = p[0], just_after(t)
    armed = np.zeros(len(clauses))
    for c in range(armed.size):
        if _applies(clauses[c], x):
            armed[c] = _deadline(x, clauses[c, _EARLIEST]) <= now < _deadline(x, clauses[c, _LATEST])
    return armed


def _margins(t: float, x: Array, u: Array, p: tuple) -> Array:
    """For each clause, the least margin of its tests, which is above zero exactly if the clause holds.

    ``u`` holds `_armed`, and then the value of each test.
    """
    clauses, inclusive = p
    margins = np.full(len(clauses), -1.0)
    for c in range(margins.size):
        if u[c]:
            least, holds = 1e300, True
            for i in range(int(clauses[c, _FIRST]), int(clauses[c, _END])):
                value = u[margins.size + i]
                least = min(least, value)
                holds = holds and (value > 0.0 or (value == 0.0 and inclusive[i] != 0.0))
            margins[c] = signed(least, holds)
    return margins


def _chosen(t: float, x: Array, u: Array, p: tuple) -> Array:
    """The number, from 1, of the first transition that can be taken, or 0; then the state after it."""
    clauses, margins = p[0], _margins(t, x, u, p)
    for c in range(margins.size):
        if margins[c] > 0.0:
            # Compensated summation: a chain of timers stays on the ticks of a clock, however long it is.
            error = (x[_ENTRY] - t) + clauses[c, _EARLIEST] + x[_ENTRY_ERROR]
            on_time = abs(error) <= just_after(t) - t
            return np.array(
                [clauses[c, _TRANSITION] + 1.0, clauses[c, _TARGET], t, error if on_time else 0.0]
            )
    return np.zeros(4)


def _is_chosen(t: float, x: Array, u: Array, p: tuple) -> float:
    return 1.0 if u[0] == p[0] else -1.0


def _next_deadline(t: float, x: Array, u: Array, p: tuple) -> float:
    clauses, soonest = p[0], np.inf
    for c in range(len(clauses)):
        deadline = _deadline(x, clauses[c, _EARLIEST])
        if _applies(clauses[c], x) and deadline > just_after(t):
            soonest = min(soonest, deadline)
        deadline = _deadline(x, clauses[c, _LATEST])
        if _applies(clauses[c], x) and deadline > just_after(t):
            soonest = min(soonest, deadline)
    return soonest


def _started(t: float, x: Array, u: Array, p: tuple) -> Array:
    return np.array([x[_STATE], t, 0.0])


def _value(t: float, x: Array, u: Array, p: tuple) -> Array:
    return p[0][int(x[_STATE])]


class StateMachine(Block):
    """Named states, and transitions between them when a condition on the inputs or on the time comes true.

    ``y`` is the value of the present state, and the output ``state`` is its number, from 0. Neither feeds
    through. Each transition is located exactly, and is listed in ``result.events`` as ``"low -> high"``.
    Conditions are also tested at the start and on entering a state, so several transitions may follow each
    other in no time. Of those that hold at once, the first in the list is taken.

    A condition is text. It compares sums of inputs with ``<``, ``<=``, ``>`` or ``>=``, and joins tests with
    ``and``, ``or`` and ``not``: ``"speed > 8 + 4 * throttle and not brake"``. A bare name is true if it is
    above 0, ``x[1]`` picks an element, and ``after(2.5)`` is true once the state has lasted that long.
    Any other condition is a function of ``u``, the inputs end to end, that returns a number which is above 0
    when it holds. Such a function is called in every state, and cannot go into a model file.

    Parameters
    ----------
    states : dict or list of str
        The name of each state, with its value of ``y``: a number or a vector. With a list, ``y`` is 0, 1, ...
    transitions : list of tuple
        Each is ``(source, target, condition)``. If it has several conditions, all must hold. The source
        ``"*"`` is every state but the target.
    initial : str, optional
        The state at the start. By default, the first.
    inputs : list of str, optional
        The input ports. By default, the names in the conditions, in order, or ``u`` if only functions read
        one.
    params : dict, optional
        Numbers that conditions use by name. `Diagram.replace` and sweeps reach them: ``"gearbox.params.up"``.

    Examples
    --------
    >>> gearbox = StateMachine(
    ...     {"low": 40.0, "high": 25.0},
    ...     [("low", "high", "speed > 8 and after(1)"), ("high", "low", "speed < 6")],
    ... )
    """

    _input_hint = (
        " A StateMachine has an input for each name in its conditions that is not one of its params."
    )

    def __init__(
        self,
        states: Mapping[str, ArrayLike] | Sequence[str],
        transitions: Sequence[Sequence[Any]],
        *,
        initial: str | None = None,
        inputs: Sequence[str] | None = None,
        params: Mapping[str, float] | None = None,
    ) -> None:
        self._names, self._values = _states(states)
        self._initial = 0 if initial is None else self._number(initial, "initial")
        if not isinstance(params, Mapping | None):
            raise ArgumentError(
                f'StateMachine: params must be a dict such as {{"up": 8}}; got {params!r:.60}.'
            )
        numbers = {
            key: checks.number(v, f"StateMachine: params[{key!r}]") for key, v in (params or {}).items()
        }
        if not isinstance(transitions, list | tuple) or not 0 < len(transitions) <= MOST_PORTS:
            raise ArgumentError(
                f"StateMachine: transitions must be a list of 1 to {MOST_PORTS} tuples (source, target, "
                f"condition)."
            )
        self._transitions: list[str] = []
        self._tests: list[Inequality | Callable[..., Any]] = []
        self._clauses = np.array([row for given in transitions for row in self._add(given, numbers)])
        ports = self._input_names(inputs, numbers)
        super().__init__(
            inputs={port: port for port in ports}, outputs={"y": self._values.shape[1], "state": 1}
        )
        self._mode_names = {"state": self._names} | (
            {} if isinstance(states, Mapping) else {"y": self._names}
        )

    def _number(self, name: Any, what: str) -> int:
        return self._names.index(checks.choice(name, f"StateMachine: {what}", self._names))

    def _add(self, transition: Any, params: Mapping[str, float]) -> list[list[float]]:
        """Note a transition and its tests, and return the rows of its clauses."""
        if not isinstance(transition, list | tuple) or len(transition) < 3:
            raise ArgumentError(
                f'StateMachine: a transition is (source, target, condition), as in ("low", "high", "speed '
                f'> 8"); '
                f"got {transition!r:.80}."
            )
        source, target, *conditions = transition
        ends = [
            -1 if source == _ANY_STATE else self._number(source, "a source"),
            self._number(target, "a target"),
        ]
        name, rows = f"{source} -> {target}", []
        try:
            clauses = all_of([_clauses_of(condition, params) for condition in conditions])
        except ArgumentError as error:
            raise ArgumentError(f"StateMachine: cannot use the condition of {name}. {error}") from None
        for clause in clauses:
            timers, first = [test for test in clause if isinstance(test, Timer)], len(self._tests)
            self._tests += [test for test in clause if not isinstance(test, Timer)]
            earliest = max((timer.time for timer in timers if timer.passed), default=0.0)
            latest = min((timer.time for timer in timers if not timer.passed), default=np.inf)
            rows.append([*ends, len(self._transitions), earliest, latest, first, len(self._tests)])
        self._transitions.append(name)
        return rows

    def _input_names(self, given: Any, params: Mapping[str, float]) -> list[str]:
        sums = [test.sum for test in self._tests if isinstance(test, Inequality)]
        used = list(dict.fromkeys(element[0] for terms in sums for element in terms if element))
        if given is None:
            return used or ["u"] * (len(sums) < len(self._tests))
        given = [given] if isinstance(given, str) else given
        if not isinstance(given, list | tuple):
            raise ArgumentError(f'StateMachine: inputs must be a list such as ["speed"]; got {given!r:.60}.')
        ports = [check_name(port, "an input of a StateMachine") for port in given]
        for name in [name for name in used if name not in ports]:
            raise ArgumentError(
                f"StateMachine: a condition uses {name!r}, which is in neither inputs nor params. "
                f"{suggest(name, [*ports, *params])}"
            )
        for name in [port for port in ports if port in params]:
            raise ArgumentError(f"StateMachine: {name!r} is in both inputs and params. Rename one.")
        return ports

    def _state_from(self, earlier: Block, state: Array) -> Array:
        """The machine stays in the state of the same name."""
        if isinstance(earlier, StateMachine):
            state[_STATE] = self._number(earlier._names[int(state[_STATE])], "the present state")
        return state

    def _after_waiting(self, state: Array) -> Array:
        """The same state, entered so long ago that every timer has run out."""
        return np.array([state[_STATE], -1e300, 0.0])

    def _test_outputs(self, widths: Mapping[str, int]) -> tuple[list[Output], dict[str, int]]:
        """The hidden signal ``[tests]``, which has each test's value, and one for each user's function."""
        count, outputs = len(self._tests), []
        ports = {port: np.zeros((count, widths[port])) for port in self._inputs}
        offset, hidden = np.zeros(count), {"[tests]": count}
        for row, test in enumerate(self._tests):
            if not isinstance(test, Inequality):
                name = f"[function {row}]"
                outputs.append(Output(name, UserRule(test, "u", list(self._inputs), signed=True)))
                ports[name], hidden[name] = np.eye(count, 1, -row), 1
                continue
            offset[row] = test.sum.get(None, 0.0)
            for port, index in filter(None, test.sum):
                if (widths[port] > 1 and index is None) or (index or 0) >= widths[port]:
                    raise ArgumentError(
                        f"the input {port} has width {widths[port]}. In a condition, pick one element, from "
                        f"{port}[0] to {port}[{widths[port] - 1}]."
                    )
                ports[port][row, index or 0] += test.sum[port, index]
        return [*outputs, Output("[tests]", Linear(ports, offset=offset))], hidden

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        # The brackets keep the hidden signals apart from any name that a user can give an input.
        outputs, hidden = self._test_outputs(widths) if self._tests else ([], {})
        inclusive = np.array([isinstance(test, Inequality) and test.inclusive for test in self._tests], float)
        p, reads = (self._clauses, inclusive), ["[armed]"] + ["[tests]"] * bool(self._tests)
        outputs += [
            Output("y", Rule(_value, p=(self._values,)), "instants"),
            Output("state", Linear(state=np.eye(1, 3)), "instants"),
            Output("[armed]", Rule(_armed, p=p[:1]), "instants"),
            Output(["[chosen]", "[next]"], Rule(_chosen, reads, p), "instants"),
        ]
        enter = Linear({"[next]": 1.0})
        guards = [
            Guard(Rule(_is_chosen, ["[chosen]"], (number + 1.0,)), kind="level", name=name, reset=enter)
            for number, name in enumerate(self._transitions)
        ]
        # This guard only ends the step. The transition that follows is the event that the user sees.
        guards.append(
            Guard(Rule(_margins, reads, p), len(self._clauses), "level", name="condition", listed=False)
        )
        timed = self._clauses[:, _EARLIEST].any() or np.isfinite(self._clauses[:, _LATEST]).any()
        return Equations(
            outputs,
            z0=np.array([self._initial, 0.0, 0.0]),
            hidden=hidden | {"[armed]": len(self._clauses), "[chosen]": 1, "[next]": 3},
            guards=guards,
            start=Rule(_started),
            next_time=Rule(_next_deadline, p=p[:1]) if timed else None,
        )


def _states(states: Any) -> tuple[list[str], Array]:
    """The names of the states, and a row of ``y`` for each."""
    names = list(states) if isinstance(states, Mapping | list | tuple) else []
    if not names or not all(isinstance(name, str) and name != _ANY_STATE for name in names):
        raise ArgumentError(
            f'StateMachine: states must be a dict such as {{"off": 0, "on": 5}}, or a list of names; '
            f"got {states!r:.60}."
        )
    if len(set(names)) < len(names):
        raise ArgumentError("StateMachine: two states have the same name. Rename one.")
    if not isinstance(states, Mapping):
        return names, np.arange(len(names), dtype=float)[:, None]
    values: dict[str, Any] = {f"states[{name!r}]": value for name, value in states.items()}
    return names, np.array(elementwise("StateMachine", **values))


def _clauses_of(condition: Any, params: Mapping[str, float]) -> list[Clause]:
    if isinstance(condition, str):
        return parse_condition(condition, params)
    if not callable(condition):
        raise ArgumentError(
            f'Give text such as "speed > 8" or "after(2)", or a function; got {condition!r:.60}.'
        )
    return [[checks.function_of(condition, "It", "u")]]
