"""What the user wires."""

import itertools
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple

from numpy.typing import ArrayLike

from ..numerics.errors import ArgumentError, LimitError, WiringError, suggest
from ..numerics.signatures import by_head, strict
from ._block import Block, Width, as_block, check_name, input_hint
from ._ports import Address, mismatch, split_subscript
from ._settings import MAX_BLOCKS, MAX_DEPTH, MAX_TICKS, MAX_VALUES

if TYPE_CHECKING:
    from os import PathLike

    from matplotlib.figure import Figure

    from ._result import Result


class Handle(str):
    """What `Diagram.add` returns: the block's name. ``handle.y`` is ``"name.y"``."""

    __slots__ = ()

    def __getattr__(self, port: str) -> str:
        if port.startswith("_"):
            raise AttributeError(port)
        return f"{self}.{port}"


class Wire(NamedTuple):
    source: Address
    target: Address


class Diagram:
    """Blocks and the wires between them. A diagram with exported ports is itself a block.

    A port is ``"block.port"``, or ``"outer.inner.port"`` inside a subsystem. A bare name is the block's
    first output or first input. ``"plant.y[0]"`` and ``"plant.y[0:2]"`` pick elements.

    Parameters
    ----------
    name : str
        The title of drawings and plots.

    Examples
    --------
    >>> from safeflow import blocks
    >>> d = Diagram("ramp")
    >>> d.chain(d.add("one", blocks.Constant(1.0)), d.add("sum", blocks.Integrator()))
    >>> d.simulate(2.0, dt=1.0)["sum"]
    array([0., 1., 2.])
    """

    _input_labels = _output_labels = Block._input_labels

    @strict
    def __init__(self, name: str = "diagram") -> None:
        if not isinstance(name, str):
            raise ArgumentError(f"Diagram: name must be text; got {name!r:.80}.")
        self.name = name
        self._blocks: dict[str, Block | Diagram] = {}
        # Exported ports are junctions, whose names have no dot: wires start and end there too.
        self._inputs: dict[str, Width] = {}
        self._outputs: dict[str, Width] = {}
        self._wires: list[Wire] = []
        self._drivers: dict[str, list[Wire]] = {}

    @property
    def blocks(self) -> Mapping[str, "Block | Diagram"]:
        """The blocks by name, read-only."""
        return MappingProxyType(self._blocks)

    @strict
    def add(self, name: str, block: Any) -> Handle:
        """Add a `block` under a `name`: a library block, your own, a python-control system or a diagram.

        Returns a handle, usable wherever the name is.
        """
        name = str(check_name(name, "a block"))
        if name in self._blocks:
            raise WiringError(f"{self.name!r} already has a block named {name!r}. Choose another name.")
        self._blocks[name] = self._admit(name, block)
        return Handle(name)

    def _admit(self, name: str, given: Any) -> "Block | Diagram":
        if given is self:
            raise WiringError(f"cannot add {self.name!r} to itself as {name!r}. Add a copy of it instead.")
        try:
            block = given if isinstance(given, Block | Diagram) else as_block(given)
        except ArgumentError as error:
            raise ArgumentError(f"cannot add {name!r}. {error}") from None
        if block is None:
            if isinstance(given, type):
                cure = f"Call it first, as in {given.__name__}(...)."
            elif callable(given):
                cure = "Wrap a function in blocks.Function, blocks.Source or blocks.ODE."
            else:
                cure = (
                    "Give a block, a diagram or a python-control system. "
                    "A solver goes inside blocks.Flow or blocks.RecedingHorizon."
                )
            raise ArgumentError(f"cannot add {name!r}: a {type(given).__name__} is not a block. {cure}")
        if not hasattr(block, "_outputs"):
            raise ArgumentError(
                f"cannot add {name!r}: {type(block).__name__}.__init__ must call super().__init__(...)."
            )
        return block

    @strict
    def connect(self, source: str, target: str) -> None:
        """Wire the output `source` to the input `target`. An output may feed many inputs."""
        self._wire([(self._locate(source, output=True), self._locate(target, output=False))])

    @strict
    def chain(self, *names: str) -> None:
        """Connect each of `names` to the next, first output to first input.

        A name in the middle may pick an input, as in ``chain("ref", "err.u1", "plant")``.
        """
        if len(names) < 2:
            raise ArgumentError('chain needs at least two blocks, as in chain("ref", "plant").')
        pairs, source = [], self._locate(names[0], output=True)
        for name in names[1:-1]:
            target = self._locate(name, output=False)
            pairs.append((source, target))
            source = self._locate(target[0].port.rpartition(".")[0], output=True)
        self._wire([*pairs, (source, self._locate(names[-1], output=False))])

    @strict
    def export_input(self, name: str, *targets: str) -> None:
        """Give the diagram an input `name` that feeds the inner inputs `targets`.

        `connect` and `export_output` can then use `name` as a source. When the diagram is run by itself,
        the input is external and takes its value from ``inputs=``.
        """
        name = self._new_port(name)
        self._wire([((Address(name), None), self._locate(target, output=False)) for target in targets])
        self._inputs[name] = name

    @strict
    def export_output(self, name: str, source: str) -> None:
        """Give the diagram an output `name` that carries the inner signal `source`."""
        name = self._new_port(name)
        self._wire([(self._locate(source, output=True), (Address(name), None))])
        self._outputs[name] = name

    def _new_port(self, name: str) -> str:
        if check_name(name, "a port") in self._inputs or name in self._outputs:
            raise WiringError(f"{self.name!r} already exports a port named {name!r}. Choose another name.")
        return str(name)

    def _wire(self, pairs: Sequence[tuple[tuple[Address, int | None], tuple[Address, int | None]]]) -> None:
        """Add all of these wires, or on an error none."""
        wires: list[Wire] = []
        pending: dict[str, list[Wire]] = {}
        for (source, source_width), (target, target_width) in pairs:
            if source_width and target_width and source_width != target_width:
                raise mismatch(
                    source, source_width, target, target_width, input_hint(self._blocks, target.port)
                )
            wire = Wire(source, target)
            for other in itertools.chain(self._drivers.get(target.port, ()), pending.get(target.port, ())):
                if not (other.target.pick and target.pick) or other.target == target:
                    raise doubly_wired(other, wire)
            wires.append(wire)
            pending.setdefault(target.port, []).append(wire)
        self._wires += wires
        for wire in wires:
            self._drivers.setdefault(wire.target.port, []).append(wire)

    def _locate(self, text: Any, *, output: bool) -> tuple[Address, int | None]:
        """The address that a user's text means, and its width if that is known yet."""
        if not isinstance(text, str):
            raise ArgumentError(
                f'a port is text such as "plant.y", or a handle from add(); got {text!r:.60}.'
            )
        bare = split_subscript(str(text))
        if output and bare.port in self._inputs and bare.port not in self._blocks:
            return bare, bare.width(None)
        parts, path = bare.port.split("."), list[str]()
        block: Block | Diagram = self
        while parts and isinstance(block, Diagram) and parts[0] in block._blocks:
            if path and len(parts) == 1 and parts[0] in (block._outputs if output else block._inputs):
                break
            path.append(parts.pop(0))
            block = block._blocks[path[-1]]
        if not path:
            raise WiringError(f"{self.name!r} has no block {parts[0]!r}. {suggest(parts[0], self._blocks)}")
        address = _find_port(block, ".".join(path), Address(".".join(parts), bare.pick), output)
        whole = (block._outputs if output else block._inputs)[address.port]
        address = address.within(".".join(path) + ".")
        return address, address.width(whole if isinstance(whole, int) else None)

    def copy(self) -> "Diagram":
        """A diagram with the same blocks and wires, which can be extended without changing this one."""
        twin = Diagram(self.name)
        twin._blocks, twin._wires = dict(self._blocks), list(self._wires)
        twin._inputs, twin._outputs = dict(self._inputs), dict(self._outputs)
        twin._drivers = {port: list(wires) for port, wires in self._drivers.items()}
        return twin

    @strict
    def replace(self, changes: Mapping[str, Any]) -> "Diagram":
        """A copy with other parameters or blocks.

        Each key of `changes` is ``"block.argument"``, for an argument of the block's constructor, or a
        block's name, for a whole new block. Keys reach into subsystems and solvers, as in
        ``d.replace({"gain.k": 2.0, "loop.mpc.solver.alpha": 5.0})``, and to the ``num``, ``den``, ``A``,
        ``B``, ``C`` and ``D`` of a linear plant.
        """
        if not isinstance(changes, Mapping):
            raise ArgumentError(f'changes must be a dict such as {{"gain.k": 2.0}}; got {changes!r:.60}.')
        twin = self.copy()
        for name, inner in by_head(changes).items():
            if name not in twin._blocks:
                raise WiringError(f"{self.name!r} has no block {name!r}. {suggest(name, twin._blocks)}")
            block = twin._admit(name, inner.pop("", twin._blocks[name]))
            try:
                if inner:
                    block = block.replace(inner) if isinstance(block, Diagram) else block._with(inner)
            except ArgumentError as error:
                keys = " and ".join(f"{name}.{rest}" for rest in inner)
                raise ArgumentError(f"cannot set {keys}. {error}") from None
            twin._blocks[name] = block
        return twin

    @strict
    def simulate(
        self,
        t_end: float,
        *,
        t_start: float = 0.0,
        dt: float | None = None,
        t_eval: ArrayLike | None = None,
        rtol: float = 1e-6,
        atol: float = 1e-9,
        method: str = "auto",
        engine: str = "auto",
        step: float | None = None,
        max_step: float | None = None,
        record: str | Sequence[str] | None = None,
        inputs: Mapping[str, ArrayLike] | None = None,
        progress: bool | None = None,
        max_ticks: float = MAX_TICKS,
        max_values: float = MAX_VALUES,
        max_depth: int = MAX_DEPTH,
        max_blocks: int = MAX_BLOCKS,
    ) -> "Result":
        """Run the diagram from `t_start` to `t_end`.

        Parameters
        ----------
        t_end, t_start : float
            The ends of the run. Clocks count from time 0 whatever `t_start` is.
        dt, t_eval : optional
            The output grid: a spacing from `t_start`, or the times. It never alters the accuracy. With
            neither, the result holds enough points for a smooth plot, and both sides of each jump.
        rtol, atol : float
            The tolerances of adaptive integration.
        method : {"auto", "rk45", "radau", "bdf", "rk4", "euler"}
            ``"auto"`` is exact for linear dynamics under held inputs. Otherwise it uses Dormand-Prince, and
            Radau while the problem is stiff. ``"rk4"`` and ``"euler"`` take fixed steps.
        engine : {"auto", "python", "compiled"}
            ``"compiled"`` runs the loop as machine code. ``"auto"`` does where that pays.
        step : float, optional
            The step of a fixed-step method.
        max_step : float, optional
            The longest adaptive step. By default, a hundredth of the run.
        record : list of str, optional
            The ports to record. By default, every output.
        inputs : dict, optional
            Constant values for the inputs that this diagram exports.
        progress : bool, optional
            Whether long runs show a progress bar. By default, in terminals and notebooks only.
        max_ticks, max_values, max_depth, max_blocks
            Limits on ticks, recorded numbers, nesting and blocks. A run past one is refused.

        Raises
        ------
        SimulationError
            If the run fails. Its ``result`` holds the run so far, as does that of `Interrupted` on Ctrl-C.
        """
        options = {key: value for key, value in locals().items() if key not in ("self", "t_end")}
        from ._simulation import Simulation

        with Simulation(self, **options) as simulation:
            return simulation._run_whole(t_end)

    @strict
    def draw(
        self, path: "str | PathLike[str] | None" = None, *, expand: bool = False, max_blocks: int = 500
    ) -> "Figure":
        """Draw the block diagram, finished or not. Returns a Matplotlib figure, which a notebook shows.

        Parameters
        ----------
        path : str or path, optional
            A file to write: ``.svg``, ``.png`` or ``.pdf``.
        expand : bool
            Show the blocks of each subsystem, in a frame.
        max_blocks : int
            A drawing of more blocks is refused.
        """
        from ._drawing import picture_of
        from ._rendering import render

        return render(picture_of(self, expand, max_blocks), path)

    @strict
    def to_dot(self, *, expand: bool = False) -> str:
        """The diagram in Graphviz's DOT language. With `expand`, each subsystem is a cluster."""
        from ._dot import dot_of

        return dot_of(self, expand)

    def _repr_svg_(self) -> str | None:
        try:
            return self.draw()._repr_svg_()  # type: ignore[attr-defined]
        except (LimitError, WiringError):
            return None  # the notebook shows the repr instead

    def __str__(self) -> str:
        from ._listing import listing

        return listing(self)

    def __repr__(self) -> str:
        return f"<Diagram {self.name!r}: {len(self._blocks)} blocks, {len(self._wires)} wires>"


def doubly_wired(first: Wire, second: Wire) -> WiringError:
    """The error for an input with two sources."""
    return WiringError(
        f"cannot connect {second.source} to {second.target}: {first.target} is already fed by "
        f"{first.source}. An input takes one wire; add the signals with a Sum."
    )


def _find_port(block: Block | Diagram, path: str, wanted: Address, output: bool) -> Address:
    ports, labels = (block._outputs, block._output_labels) if output else (block._inputs, block._input_labels)
    side, other = ("output", "input") if output else ("input", "output")
    if not wanted.port:
        if not ports:
            cure = (
                f"Export one with export_{side}()."
                if isinstance(block, Diagram)
                else "Check the wire's direction."
            )
            raise WiringError(f"{path} has no {side}. {cure}")
        return Address(next(iter(ports)), wanted.pick)
    if wanted.port in ports:
        return wanted
    if str(wanted) in labels:
        return Address(*labels[str(wanted)])
    if wanted.port in (block._inputs if output else block._outputs):
        raise WiringError(
            f"{path}.{wanted.port} is an {other}, where an {side} is needed. A wire runs from an output to "
            f"an input: connect(source, target)."
        )
    inner = list(block._blocks) if isinstance(block, Diagram) else []
    choices = [*ports, *(label for label in labels if split_subscript(label).port not in ports), *inner]
    raise WiringError(f"{path} has no {side} {wanted.port!r}. {suggest(wanted.port, choices)}")
