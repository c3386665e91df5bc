"""Linear models of a diagram, for python-control."""

import itertools
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ...diagrams import Diagram, Simulation
from ...diagrams._model.ports import look_up
from ...diagrams._model.signal_names import PortName, element_names, state_names
from ...diagrams._planning.calls import ALWAYS
from ...diagrams._results.step_response import labels_for, signal_list
from ...numerics.state_space import matrices
from ...runtime import checks
from ...runtime.checks import Array
from ...runtime.errors import ArgumentError, WiringError, warn
from ...runtime.signatures import strict
from .jacobian import DiagramJacobian, express
from .labels import find_by_alias, with_aliases
from .lifting import LiftedModel
from .operating_point import OperatingPoint, what_moves
from .snapshot import Snapshot, moment_of

if TYPE_CHECKING:
    from control import StateSpace

_HIGHEST_PADE = 20


def _snapshot_at(diagram: Diagram, at: Any, tapped: list[str]) -> Snapshot:
    if at is None:
        snapshot = Snapshot(diagram, 0.0, {}, tapped)
        snapshot.start()
        snapshot.take_transitions(waited=False)
    else:
        if isinstance(at, Simulation):
            at._settle()
            moment = moment_of(at._driver.plan, at._driver.arrays.interpreter.memory, at.t)
        elif isinstance(at, OperatingPoint):
            moment = at._moment
        else:
            raise ArgumentError(
                f"at must come from sf.operating_point, or be an sf.Simulation; got {at!r:.60}."
            )
        exported = getattr(diagram, "_inputs", ())
        widths = {name: v.size for (path, name), v in moment.values.items() if not path and name in exported}
        snapshot = Snapshot(diagram, moment.t, widths, tapped)
        snapshot.restore(moment)
    snapshot.settle()
    snapshot.check_finite()
    if isinstance(at, OperatingPoint) and (moving := what_moves(snapshot)):
        warn(
            f"at= is not an equilibrium of this diagram: there, {moving}. If the diagram has changed since "
            "the point was found, call sf.operating_point on it again."
        )
    return snapshot


def _pade(time: float, order: int) -> tuple[Array, ...]:
    import control

    # The approximation of a delay of 1, sped up, keeps the matrices well scaled.
    model = matrices(control.tf(*control.pade(1.0, order)), "pade")
    assert model
    a, b, c, d = model
    return a / time, b / time, c, d


class _Model:
    """The part of a jacobian that lies between the inputs and the outputs."""

    def __init__(
        self, snapshot: Snapshot, jacobian: DiagramJacobian, inputs: list[int], outputs: list[int]
    ) -> None:
        self._jacobian, self._inputs, self._outputs = jacobian, inputs, outputs
        used = jacobian.between(inputs, outputs)
        self.rows = [row for index, row in jacobian.rows.items() if index in used]
        for row in self.rows:
            if not np.isfinite(row.matrix[0, [read in used for read in row.u]]).all():
                raise ArgumentError(
                    f"{row.owner} has no derivative at this point: its "
                    f"{'state equation' if row.role == 'derivative' else row.role} is at a corner, a jump "
                    "or the edge of its domain. Choose another point with at=sf.operating_point(...)."
                )
            row.matrix = np.nan_to_num(row.matrix)
        self.owners = {
            state: jacobian.rows[move].owner for state, move in jacobian.moves.items() if state in used
        }
        self.states = sorted(self.owners, key=lambda state: (state not in jacobian.continuous, state))
        equations, self._blocks = snapshot.plan.equations, snapshot.plan.netlist.blocks
        self._clocks = {
            row.gate: clock
            for row in self.rows
            if row.gate != ALWAYS and (clock := equations[row.owner].clock)
        }
        self.period = max((clock.period for clock in self._clocks.values()), default=0.0)

    def matrix(self, delays: dict[str, float], loops: list[tuple[int, int]]) -> tuple[Array, list[str]]:
        """``[[A, B], [C, D]]``, and the names of the states.

        `delays` are those to model exactly. `loops` are the two ends of each cut that is read and written.
        """
        lags = {state: delays[owner] for state, owner in self.owners.items() if owner in delays}
        if self.period:
            whole, states, others = self._lifted(lags, loops).matrix()
            return whole, self._state_names(states, others)
        for state in lags:
            raise WiringError(
                f"{self.owners[state]} is a true delay, which no continuous state-space model holds. Pass "
                "pade=, such as pade=3, for an approximation of that order."
            )
        moves = [self._jacobian.moves[state] for state in self.states]
        whole = express(self.rows, moves + self._outputs, self.states + self._inputs)
        return whole, self._state_names(self.states, [])

    def _lifted(self, lags: dict[int, float], loops: list[tuple[int, int]]) -> LiftedModel:
        """The model from a tick of the slowest clock, or from a delay away if a cut needs that."""
        ticks = sorted({clock.offset for clock in self._clocks.values() if clock.period == self.period})
        ends = self._inputs, self._outputs
        for shift, tick in itertools.product(
            [0.0, *lags.values(), *(-time for time in lags.values())], ticks
        ):
            model = LiftedModel(
                self._jacobian, self.rows, self.states, ends, self._clocks, lags, tick + shift
            )
            if all(model.is_sampled_at(*loop) for loop in loops):
                return model
        raise WiringError(
            "this loop is sampled, and the signal that is cut varies between ticks of its slowest clock "
            f"(period {self.period:g}), so no discrete model gives the gain from there. Open it at a signal "
            "that this clock holds, such as the controller's output."
        )

    def _state_names(self, states: list[int], others: list[str]) -> list[str]:
        """Each state's block, and its own name or else its number; then the values that `others` hold."""
        counts: Counter[str] = Counter()
        names, numbers = {}, {}
        for state, move in self._jacobian.moves.items():
            owner = self._jacobian.rows[move].owner
            own = state_names(self._blocks.get(owner)).get(counts[owner], f"x[{counts[owner]}]")
            names[state] = f"{owner}_{own}".replace(".", "_")
            numbers[state] = f"{owner}_x[{counts[owner]}]".replace(".", "_")
            counts[owner] += 1
        held = [f"{owner}_held[{i}]".replace(".", "_") for i, owner in enumerate(others)]
        return with_aliases([names[state] for state in states], [numbers[state] for state in states]) + held


def _labels(snapshot: Snapshot, signals: list[str], what: str) -> list[str]:
    """The model's labels: a single signal as the user spelt it, and a vector by its elements' own names."""
    netlist, named = snapshot.plan.netlist, []
    for signal in signals:
        width, wanted = len(snapshot.plan.layout.signal(PortName(signal))), look_up(signal, netlist.names)
        address = netlist.names[wanted.port]
        path, _, port = address.port.rpartition(".")
        whole = address.elements(snapshot.plan.widths[address.port])
        own = element_names(netlist.blocks[path], port) if path in netlist.blocks else {}
        names = [own.get(whole[i]) for i in wanted.elements(len(whole))]
        named += [(f"{path}.{name}", 1) for name in names] if width > 1 and all(names) else [(signal, width)]
    labels = [label for label, _ in named]
    spelt = labels_for([(s, len(snapshot.plan.layout.signal(PortName(s)))) for s in signals], what)
    # An output and a state may share a name. The spellings that the user gave then keep them apart.
    return spelt if len(set(labels)) < len(labels) else with_aliases(labels_for(named, what), spelt)


@strict
def linearize(
    diagram: Diagram,
    inputs: str | Sequence[str],
    outputs: str | Sequence[str],
    *,
    at: OperatingPoint | Simulation | None = None,
    open_at: str | Sequence[str] = (),
    pade: int | None = None,
) -> "StateSpace":
    """The linear model from small changes of `inputs` to those of `outputs`, as a ``control.StateSpace``.

    Linear blocks give their own matrices, and others are differentiated numerically. Only the states between
    the inputs and the outputs are kept. If a clocked block is there too, the model is discrete, with the
    period of the slowest clock: it is exact at those ticks for inputs that are held between them. Switches
    keep their mode. Rate limiters, backlash, quantizers and lossy channels count as a gain of 1.

    Parameters
    ----------
    diagram : Diagram
        Between the inputs and the outputs, the longest period must be a whole multiple of every other.
    inputs : str or list of str
        The signals that the model's inputs are added to: exported inputs, outputs of blocks, or inputs of
        blocks. A change at a block's input reaches that block alone.
    outputs : str or list of str
        The signals to read. States and the elements of vectors keep their system's names, as in
        ``car_speed``: a dot becomes an underscore, as python-control requires.
    at : OperatingPoint or Simulation, optional
        The point. By default the initial states at time 0, with the exported inputs at 0. An
        `OperatingPoint` that is no equilibrium of this diagram, as after `Diagram.replace`, gives a warning.
    open_at : str or list of str
        Signals to cut: what they feed stays at its value at the point. As an output, a cut signal is what
        arrives at the cut.
    pade : int, optional
        The order of the Padé approximation of each `Delay`, up to 20. With 0 delays are left out. A
        discrete model needs none, unless a delay lies in a loop that has no clocked block.

    Examples
    --------
    >>> from safeflow import blocks
    >>> d = Diagram()
    >>> d.export_input("u", d.add("plant", blocks.ODE(lambda t, x, u: u - np.sin(x), x0=0.0)))
    >>> linearize(d, "u", "plant").A.round(9)
    array([[-1.]])
    """
    import control

    sources, targets = signal_list(inputs, "inputs", least=1), signal_list(outputs, "outputs", least=1)
    cuts = signal_list(open_at, "open_at")
    order = None if pade is None else checks.count(pade, "pade", 0)
    if order and order > _HIGHEST_PADE:
        raise ArgumentError(f"pade is {order}; give at most {_HIGHEST_PADE}, past which rounding takes over.")
    snapshot = _snapshot_at(diagram, at, sources + cuts)
    jacobian, signal = DiagramJacobian(snapshot), snapshot.plan.layout.signal
    if order is not None:
        for path, time in snapshot.delays.items():
            jacobian.approximate_delay(path, _pade(time, order))

    entering = [index for name in sources for index in signal(name)]
    added, cut = jacobian.fresh(len(entering)), {index for name in cuts for index in signal(name)}
    arriving = {}
    for index in sorted(cut.union(entering)):
        here = [extra for extra, place in zip(added, entering, strict=True) if place == index]
        own = jacobian.intercept(index, here, cut=index in cut)
        arriving[index] = own if index in cut else index
    read = [arriving.get(index, index) for name in targets for index in signal(name)]

    model = _Model(snapshot, jacobian, added, read)
    pairs = zip(added, entering, strict=True)
    loops = [(extra, arriving[index]) for extra, index in pairs if index in cut and arriving[index] in read]
    whole, states = model.matrix(snapshot.delays if order is None else {}, loops)
    n = len(states)
    system = control.StateSpace(
        *(whole[:n, :n], whole[:n, n:], whole[n:, :n], whole[n:, n:], model.period),
        inputs=_labels(snapshot, sources, "inputs"),
        outputs=_labels(snapshot, targets, "outputs"),
        states=states,
        name=diagram.name.replace(".", "_"),
        remove_useless_states=False,
    )
    return find_by_alias(system)


@strict
def open_loop(
    diagram: Diagram,
    signal: str,
    *,
    at: OperatingPoint | Simulation | None = None,
    open_at: str | Sequence[str] = (),
    pade: int | None = None,
) -> "StateSpace":
    """The loop gain L at `signal`, for `margins`, ``control.nyquist_plot`` and ``bode_plot``.

    The loop is cut there, and L is minus what comes back, so that the closed loop has the poles of
    ``1 / (1 + L)``. Other loops stay closed.

    Parameters
    ----------
    diagram : Diagram
        With the loop closed, as it is simulated.
    signal : str
        Where to cut. In a sampled loop: a signal that the slowest clock holds, or that only it reads.
    at, open_at, pade
        As in `linearize`. `open_at` cuts other loops too.

    Examples
    --------
    >>> from safeflow import blocks
    >>> d = Diagram()
    >>> d.chain(d.add("plant", blocks.Integrator()), d.add("law", blocks.Gain(-2.0)), "plant")
    >>> complex(open_loop(d, "law")(1.0))
    (2+0j)
    """
    if not isinstance(signal, str):
        raise ArgumentError(f'signal must be text such as "controller.y"; got {signal!r:.60}.')
    cuts = [signal, *signal_list(open_at, "open_at")]
    loop = linearize(diagram, signal, signal, at=at, open_at=cuts, pade=pade)
    if not loop.nstates and not loop.D.any():
        raise WiringError(
            f"nothing comes back to {signal}: it is in no loop, or a block in its loop has no gain at this "
            f"point, as a saturated one. Choose another signal, or another point with at=."
        )
    loop.C, loop.D = -loop.C, -loop.D
    return loop
