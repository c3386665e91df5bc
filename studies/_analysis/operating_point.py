"""Equilibria of a diagram, by damped Newton steps, with pseudo-transient continuation as a fallback."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...blocks import PID, Integrator, Saturation
from ...diagrams import Diagram
from ...numerics.finite_differences import jacobian
from ...runtime import checks
from ...runtime.checks import Array
from ...runtime.errors import ArgumentError, SimulationError, SolverError, WiringError, suggest
from ...runtime.signatures import strict
from .snapshot import Snapshot, moment_of

_MOST_ROUNDS = 100


class OperatingPoint:
    """A diagram at rest. `operating_point` makes it, and ``point["plant.y"]`` is the value of any signal.

    Attributes
    ----------
    states : dict
        The state of each block that has one, by its path.
    inputs : dict
        The value of each exported input, given or found.
    t : float
        The time at which the sources were read.
    """

    def __init__(self, snapshot: Snapshot) -> None:
        layout, memory = snapshot.plan.layout, snapshot.memory
        self.t = snapshot.t
        self.states = {
            path: memory[layout.state(path)]
            for path in snapshot.plan.equations
            if layout.state(path) and path not in snapshot.replaced
        }
        self._layout, self._memory, self._moment = (
            layout,
            memory,
            moment_of(snapshot.plan, memory, snapshot.t),
        )
        self.inputs = {name: self[name] for name in snapshot.plan.netlist.externals}

    def __getitem__(self, signal: str) -> Any:
        values = self._memory[self._layout.signal(signal)]
        return values.item() if values.size == 1 else values

    def __repr__(self) -> str:
        shown = ", ".join(
            f"{name}={np.round(v, 6).tolist()}" for name, v in (self.inputs | self.states).items()
        )
        return f"<OperatingPoint: {shown:.300}>"


def _arrays(given: Any, name: str) -> dict[str, Array]:
    if not isinstance(given, Mapping | None):
        raise ArgumentError(f'{name} must be a dict such as {{"name": 1.0}}; got {given!r:.60}.')
    return {key: checks.array(value, f"{name}[{key!r}]") for key, value in (given or {}).items()}


class _EquilibriumEquations:
    """The rates of change of all states, then the errors of the wanted outputs, as a function of unknowns."""

    def __init__(self, snapshot: Snapshot, free: list[str], outputs: dict[str, Array]) -> None:
        self._snapshot, plan = snapshot, snapshot.plan
        self._base = snapshot.memory.copy()
        self._steps = [snapshot.bound(call) for call, _ in snapshot.motions]
        moving = [
            (call.owner, state, rate)
            for call, states in snapshot.motions
            for state, rate in zip(states, call.writes, strict=True)
            if state not in snapshot.bookkeeping
        ]
        self.unknowns = [state for _, state, _ in moving]
        self.unknowns += [index for name in free for index in plan.layout.ports[name]]
        self.names = [f"the state of {owner} moves" for owner, _, _ in moving]
        self._rates = [rate for _, _, rate in moving]
        # A clocked state changes by its next value less its present one, once in each period.
        clocks = [plan.equations[owner].clock if state == rate else None for owner, state, rate in moving]
        self._ticks = np.array([clock is not None for clock in clocks], float)
        self._periods = np.array([clock.period if clock else 1.0 for clock in clocks])
        self._outputs: list[int] = []
        self._wanted: list[float] = []
        for signal, value in outputs.items():
            indices = plan.layout.signal(signal)
            self._outputs += indices
            self._wanted += checks.vector(value, f"outputs[{signal!r}]", len(indices)).tolist()
            self.names += [f"{signal} is off its value"] * len(indices)

    def place(self, values: Array) -> None:
        """Put the diagram at these unknowns. A trial leaves no trace in the mode of a relay."""
        self._snapshot.memory[:] = self._base
        self._snapshot.memory[self.unknowns] = values
        self._snapshot.settle()

    def evaluate(self, values: Array) -> Array:
        self.place(values)
        memory = self._snapshot.memory
        errors = memory[self._outputs] - self._wanted
        for step in self._steps:
            step(self._snapshot.t)
        rates = (memory[self._rates] - self._ticks * values[: len(self._rates)]) / self._periods
        return np.concatenate([rates, errors])

    def __call__(self, values: Array) -> Array:
        try:
            return self.evaluate(values)
        except SimulationError:
            return np.full(len(self.names), np.nan)


def _excess(residual: Array, J: Array, values: Array, first: Array) -> Array:
    """Each residual, over what rounding in the unknowns could explain."""
    allowed = 1e-11 * np.abs(J) @ (np.abs(values) + 1e-3) + 1e-15 * np.abs(first)
    return np.abs(residual) / np.maximum(allowed, 1e-200)


def what_moves(snapshot: Snapshot) -> str | None:
    """What keeps the snapshot from being an equilibrium, if anything does."""
    before = snapshot.memory.copy()
    balance = _EquilibriumEquations(snapshot, list(snapshot.plan.netlist.externals), {})
    values, moving = before[balance.unknowns], None
    with np.errstate(all="ignore"):
        residual = balance(values)
        if residual.any():
            J = np.nan_to_num(jacobian(balance, values, rough=True))
            # Far looser than the search, so that no point which it accepted is doubted.
            excess = _excess(residual, J, values, np.ones(residual.size))
            moving = balance.names[int(excess.argmax())] if excess.max() > 1e4 else None
    snapshot.memory[:] = before
    return moving


def _newton(balance: Callable[[Array], Array], values: Array) -> tuple[Array, Array]:
    """Damped steps of least length, so that a state which nothing fixes stays at its guess."""
    first = residual = balance(values)
    excess = np.where(residual == 0, 0.0, np.inf)
    for _ in range(_MOST_ROUNDS if values.size and np.isfinite(first).all() else 0):
        J = np.nan_to_num(jacobian(balance, values, own_scale=True))
        excess = _excess(residual, J, values, first)
        scale = np.maximum(np.abs(values), 1.0)
        rows = np.abs(J * scale).max(axis=1, initial=0.0)
        rows[rows == 0] = np.inf
        step = scale * np.linalg.lstsq(J * scale / rows[:, None], -residual / rows, rcond=1e-11)[0]
        done = (excess <= 1).all()
        for share in 0.5 ** np.arange(1 if done else 30):
            trial = balance(values + share * step)
            if np.linalg.norm(trial / rows) < np.linalg.norm(residual / rows):
                break
        else:
            break
        # Once within tolerance, one more step brings a linear model to rounding.
        if done and (_excess(trial, J, values, first) > 1).any():
            break
        values, residual = values + share * step, trial
        if done:
            break
    return values, excess


def _relax(balance: Callable[[Array], Array], values: Array) -> Array:
    """Follow the dynamics by ever longer implicit steps, which cross the flat parts that stop Newton."""
    residual, length = balance(values), 0.0
    for _ in range(2 * _MOST_ROUNDS if values.size else 0):
        J = np.nan_to_num(jacobian(balance, values, rough=True))
        length = 1.15 * length or 0.1 / (np.abs(J).sum(axis=1).max() or 1.0)
        step = np.linalg.lstsq(np.eye(values.size) / length - J, residual, rcond=None)[0]
        trial = balance(values + step)
        if np.isfinite(trial).all():
            values, residual = values + step, trial
        else:
            length /= 4
    return values


@strict
def operating_point(
    diagram: Diagram,
    *,
    inputs: Mapping[str, ArrayLike] | None = None,
    outputs: Mapping[str, ArrayLike] | None = None,
    guess: Mapping[str, ArrayLike] | None = None,
    t: float = 0.0,
) -> OperatingPoint:
    """Find an equilibrium, stable or not: every derivative is 0, and every clocked state repeats itself.

    The search starts from the blocks' initial states. Where several equilibria exist it finds one, as a rule
    the nearest. Delays, rate limiters, backlash, quantizers and lossy channels pass their input on, and noise
    is at its mean. A `StateMachine` is in a state that it would not leave.

    Parameters
    ----------
    diagram : Diagram
        Continuous, sampled at any rates, or both.
    inputs : dict, optional
        Values of the diagram's exported inputs.
    outputs : dict, optional
        Values that signals must have. The exported inputs that are not in `inputs` are then found.
    guess : dict, optional
        Where to start the search: the state of a block by its path, or an input that is to be found.
    t : float
        The time at which the sources are read.

    Raises
    ------
    SolverError
        If none is found. The message names what is not at rest.

    Examples
    --------
    >>> from safeflow import blocks
    >>> d = Diagram()
    >>> d.export_input("inflow", d.add("tank", blocks.ODE(lambda t, x, u: u - np.sqrt(x), x0=1.0)))
    >>> round(operating_point(d, outputs={"tank": 9.0})["inflow"], 9)
    3.0
    """
    given, wanted, guessed = _arrays(inputs, "inputs"), _arrays(outputs, "outputs"), _arrays(guess, "guess")
    exported = list(diagram._inputs) if isinstance(diagram, Diagram) else []
    widths = {name: v.size for name, v in (guessed | given).items() if v.size > 1 and name in exported}
    snapshot = Snapshot(diagram, checks.number(t, "operating_point: t"), widths)
    layout = snapshot.plan.layout
    for name, value in given.items():
        if name not in exported:
            raise WiringError(
                f"{diagram.name!r} has no external input {name!r}. {suggest(name, exported)} "
                f"Inputs are made by export_input()."
            )
        snapshot.memory[layout.ports[name]] = checks.vector(
            value, f"inputs[{name!r}]", len(layout.ports[name])
        )
    free = {name: layout.ports[name] for name in exported if name not in given}
    if free and not wanted:
        raise WiringError(
            f"the external input {next(iter(free))} has no value. Give it in inputs=, or have it found by "
            f"giving the value of a signal in outputs=."
        )
    snapshot.start()
    places = {path: layout.state(path) for path in snapshot.plan.equations if layout.state(path)} | free
    for name, value in guessed.items():
        indices = places[checks.choice(name, "a key of guess", places)]
        snapshot.memory[indices] = checks.vector(value, f"guess[{name!r}]", len(indices))
    snapshot.take_transitions(waited=False)
    # The equilibrium of one mode may meet a condition for leaving it. The search then goes on in the next.
    for _ in range(_MOST_ROUNDS):
        _come_to_rest(diagram, snapshot, list(free), wanted, widths)
        if not snapshot.take_transitions(waited=True):
            return OperatingPoint(snapshot)
    raise SolverError(
        "no operating point was found: each equilibrium makes a StateMachine leave its state. Put a Constant "
        "in its place with diagram.replace()."
    )


def _come_to_rest(
    diagram: Diagram, snapshot: Snapshot, free: list[str], wanted: dict[str, Array], widths: dict[str, int]
) -> None:
    """Move the snapshot to an equilibrium, with each state machine in its present state."""
    balance = _EquilibriumEquations(snapshot, free, wanted)
    start = snapshot.memory[balance.unknowns]

    def other_starts() -> Iterator[Array]:
        """A saturated block hides the way to go, so try the dynamics, and the diagram with no limits."""
        if not wanted:
            yield _relax(balance, start)
        if changes := _without_limits(snapshot):
            loose = Snapshot(diagram.replace(changes), snapshot.t, widths)
            loose.restore(moment)
            yield _newton(_EquilibriumEquations(loose, free, wanted), start)[0]

    moment = moment_of(snapshot.plan, snapshot.memory, snapshot.t)
    with np.errstate(all="ignore"):
        balance.evaluate(start)
        snapshot.check_finite()
        balance.place(_solve(balance, start, other_starts()))
    _apply_limits(snapshot)


def _without_limits(snapshot: Snapshot) -> dict[str, Any]:
    changes = {}
    for path, block in snapshot.plan.netlist.blocks.items():
        if type(block) in (Saturation, PID, Integrator) and snapshot.plan.equations[path].guards:
            far = np.full(snapshot.plan.widths[f"{path}.y"], np.inf)
            changes[path] = block.replace(lower=-far, upper=far)
    return changes


def _solve(balance: _EquilibriumEquations, start: Array, other_starts: Iterable[Array]) -> Array:
    worst = None
    for values in itertools.chain([start], other_starts):
        values, excess = _newton(balance, values)
        if (excess <= 1).all():
            return values
        worst = worst or balance.names[int(excess.argmax())]
    raise SolverError(
        f"no operating point was found: at the nearest point, {worst}. Check that the limits allow one "
        f"and that no integrator has a steady input, or start nearer with guess=."
    )


def _apply_limits(snapshot: Snapshot) -> None:
    """Past its limit an integrator acts as at the limit, so the search may have left it there."""
    resets = {call.gate: call for call in snapshot.plan.resets}
    for _, guard, call, gate in snapshot.plan.guards:
        if guard.kind == "level" and guard.reset and (snapshot.memory[call.writes] > 0).any():
            snapshot.bound(resets[gate])(snapshot.t)
