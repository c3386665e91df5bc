"""Blocks and the wires between them: the half of `Diagram` that builds a model."""

import itertools
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple, Self

from ...runtime import checks
from ...runtime.errors import ArgumentError, WiringError, suggest
from ...runtime.signatures import by_head, strict
from .block import Block, Width, as_block, check_name, input_hint
from .ports import Address, mismatch, split_subscript
from .signal_names import hidden_labels, qualified_labels, warn_if_hidden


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


_End = tuple[Address, int | None]
"""One end of a wire that is to be made, and its width if that is known yet."""


class Wiring:
    """The base of `Diagram`. Planning and drawing read this, so they need not import what runs them."""

    _input_labels = _output_labels = _state_labels = Block._input_labels

    @strict
    def __init__(self, name: str = "diagram") -> None:
        if not isinstance(name, str):
            raise ArgumentError(f"Diagram: name must be text; got {name!r:.80}.")
        self.name = name
        self._blocks: dict[str, Block | Wiring] = {}
        # Wires may also start or end at an exported port. Unlike a block's port, its name has no dot.
        self._inputs: dict[str, Width] = {}
        self._outputs: dict[str, Width] = {}
        self._wires: list[Wire] = []
        self._drivers: dict[str, list[Wire]] = {}

    @property
    def blocks(self) -> Mapping[str, "Block | Wiring"]:
        """The blocks by name, read-only."""
        return MappingProxyType(self._blocks)

    @strict
    def add(self, name: str, block: Any) -> Handle:
        """Add a `block` under a `name`: a library block, your own, a python-control system or a diagram.

        Returns a handle, usable wherever the name is.
        """
        name = str(check_name(name, "a block"))
        if name in self._blocks:
            raise WiringError(
                f"{self.name!r} already has a block named {name!r}. Choose another name, or remove() it "
                f"first. In a notebook, make the Diagram in the cell that adds its blocks."
            )
        self._blocks[name] = self._admit(name, block)
        return Handle(name)

    def _admit(self, name: str, given: Any) -> "Block | Wiring":
        if given is self:
            raise WiringError(f"cannot add {self.name!r} to itself as {name!r}. Add a copy of it instead.")
        try:
            block = given if isinstance(given, Block | Wiring) else as_block(given)
        except ArgumentError as error:
            raise ArgumentError(f"cannot add {name!r}. {error}") from None
        if block is None:
            if isinstance(given, type):
                cure = f"Call it first, as in {given.__name__}(...)."
            elif callable(given):
                cure = "Wrap a function in blocks.Function, blocks.Source or blocks.ODE."
            elif isinstance(given, int | float | list | tuple) or hasattr(given, "dtype"):
                cure = "Use blocks.Gain to multiply by it, or blocks.Constant for a signal of that value."
            else:
                cure = (
                    "Give a block, a diagram or a python-control system. "
                    "A solver goes inside blocks.Flow or blocks.RecedingHorizon."
                )
            raise ArgumentError(f"cannot add {name!r}: this {type(given).__name__} is not a block. {cure}")
        if not hasattr(block, "_outputs"):
            raise ArgumentError(
                f"cannot add {name!r}: {type(block).__name__}.__init__ must call super().__init__(...)."
            )
        return block

    @strict
    def connect(self, source: str, target: str) -> None:
        """Wire the output `source` to the input `target`. An output may feed many inputs.

        Making a wire that is already there changes nothing, so a notebook's cell can be run again.
        """
        self._wire([(self._locate(source, output=True), self._locate(target, output=False))])

    @strict
    def disconnect(self, source: str, target: str | None = None) -> None:
        """Take out the wire from `source` to `target`. Given only an input, take out every wire into it."""
        start = None if target is None else self._locate(source, output=True)[0]
        end = self._locate(source if target is None else target, output=False)[0]
        feeding = self._drivers.get(end.port, [])
        gone = [
            wire
            for wire in feeding
            if (not end.pick or self._same(wire.target, end))
            and (start is None or self._same(wire.source, start) or start == Address(wire.source.port))
        ]
        if not gone:
            present = "; ".join(f"{wire.source} to {wire.target}" for wire in feeding[:6])
            raise WiringError(
                f"there is no wire {f'from {start} ' if start else ''}to {end}. "
                + (f"The wires there are: {present}." if feeding else "Nothing is wired to it.")
            )
        self._unwire(gone)

    @strict
    def remove(self, name: str) -> None:
        """Take out the block or exported port `name`, its wires, and any exported output that it feeds."""
        checks.choice(name, "remove: name", [*self._blocks, *self._inputs, *self._outputs])
        is_block = self._blocks.pop(name, None) is not None
        if not is_block:
            (self._inputs if name in self._inputs else self._outputs).pop(name)

        def touches(end: Address) -> bool:
            return end.port.startswith(f"{name}.") if is_block else end.port == name

        self._unwire([wire for wire in self._wires if touches(wire.source) or touches(wire.target)])
        self._outputs = {port: width for port, width in self._outputs.items() if port in self._drivers}

    def _unwire(self, gone: Sequence[Wire]) -> None:
        self._wires, self._drivers = [wire for wire in self._wires if wire not in gone], {}
        for wire in self._wires:
            self._drivers.setdefault(wire.target.port, []).append(wire)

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
        pairs = [((Address(str(name)), None), self._locate(target, output=False)) for target in targets]
        name = self._new_port(name, pairs)
        self._wire(pairs)
        self._inputs[name] = name

    @strict
    def export_output(self, name: str, source: str) -> None:
        """Give the diagram an output `name` that carries the inner signal `source`."""
        pairs = [(self._locate(source, output=True), (Address(str(name)), None))]
        name = self._new_port(name, pairs)
        self._wire(pairs)
        self._outputs[name] = name

    def _new_port(self, name: str, pairs: Sequence[tuple[_End, _End]]) -> str:
        """A checked name for an exported port. One may be exported again with the same wires."""
        repeated = bool(pairs) and all(self._has(Wire(source[0], target[0])) for source, target in pairs)
        if (check_name(name, "a port") in self._inputs or name in self._outputs) and not repeated:
            raise WiringError(f"{self.name!r} already exports a port named {name!r}. Choose another name.")
        return str(name)

    def _wire(self, pairs: Sequence[tuple[_End, _End]]) -> None:
        """Add all of these wires, or on an error none."""
        wires: list[Wire] = []
        pending: dict[str, list[Wire]] = {}
        for (source, source_width), (target, target_width) in pairs:
            wire = Wire(source, target)
            if source_width and target_width and source_width != target_width:
                raise width_error(
                    self._blocks, wire, source_width, target_width, "" if source.pick else source.port
                )
            if self._has(wire) or wire in pending.get(target.port, ()):
                continue
            for other in itertools.chain(self._drivers.get(target.port, ()), pending.get(target.port, ())):
                if not (other.target.pick and target.pick) or other.target == target:
                    raise doubly_wired(other, wire, self._second_wire_cure(other, wire, pending))
            wires.append(wire)
            pending.setdefault(target.port, []).append(wire)
        self._wires += wires
        for wire in wires:
            self._drivers.setdefault(wire.target.port, []).append(wire)

    def _owner(self, port: str) -> Any:
        """The block that has a port, however deep it lies. None for an exported port, or one that is gone."""
        block: Any = self
        for name in port.split(".")[:-1]:
            block = getattr(block, "_blocks", {}).get(name)
        return None if block is self else block

    def _same(self, first: Address, second: Address) -> bool:
        """Whether two addresses pick the same elements, as ``"car.speed"`` and ``"car.y[1]"`` may."""
        if first.port != second.port or first == second:
            return first == second
        block = self._owner(first.port)
        width = {**block._inputs, **block._outputs}.get(first.port.rpartition(".")[2]) if block else None
        return isinstance(width, int) and first.elements(width) == second.elements(width)

    def _has(self, wire: Wire) -> bool:
        return any(all(map(self._same, wire, other)) for other in self._drivers.get(wire.target.port, ()))

    def _second_wire_cure(self, first: Wire, second: Wire, pending: Mapping[str, Any]) -> str:
        """What a user who wires an input twice most likely wants."""
        block, path = self._owner(second.target.port), second.target.port.rpartition(".")[0]
        if bool(first.target.pick) != bool(second.target.pick):
            return "Wire the input either whole or element by element."
        ports = (f"{path}.{port}" for port in block._inputs)
        free = [port for port in ports if port not in self._drivers and port not in pending]
        if free:
            return f'Did you mean "{free[0]}", which is free?'
        return getattr(block, "_second_wire_hint", Block._second_wire_hint)

    def _locate(self, text: Any, *, output: bool) -> _End:
        """The address that a user's text means, and its width if that is known yet."""
        if not isinstance(text, str):
            raise ArgumentError(
                f'a port is text such as "plant.y", or a handle from add(); got {text!r:.60}.'
            )
        bare = split_subscript(str(text))
        if output and bare.port in self._inputs and bare.port not in self._blocks:
            return bare, bare.width(None)
        parts, path = bare.port.split("."), list[str]()
        block: Block | Wiring = self
        while parts and isinstance(block, Wiring) and parts[0] in block._blocks:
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

    def _blank(self) -> Self:
        """An empty diagram of the same name, for `copy` to fill."""
        raise NotImplementedError

    def copy(self) -> Self:
        """A diagram with the same blocks and wires, which can be extended without changing this one."""
        twin = self._blank()
        twin._blocks, twin._wires = dict(self._blocks), list(self._wires)
        twin._inputs, twin._outputs = dict(self._inputs), dict(self._outputs)
        twin._drivers = {port: list(wires) for port, wires in self._drivers.items()}
        return twin

    @strict
    def replace(self, changes: Mapping[str, Any]) -> Self:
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
                    block = block.replace(inner) if isinstance(block, Wiring) else block._with(inner)
            except ArgumentError as error:
                keys = " and ".join(f"{name}.{rest}" for rest in inner)
                raise ArgumentError(f"cannot set {keys}. {error}") from None
            twin._blocks[name] = block
        return twin


def doubly_wired(first: Wire, second: Wire, cure: str = "Pick elements that do not overlap.") -> WiringError:
    """The error for an input with two sources."""
    return WiringError(
        f"cannot connect {second.source} to {second.target}: {first.target} is already fed by "
        f"{first.source}.\n"
        f'{cure} To replace the wire, call disconnect("{first.target}") first.'
    )


def width_error(blocks: Mapping[str, Any], wire: Wire, source: int, target: int, origin: str) -> WiringError:
    """The error for a wire whose ends have these widths. The wider one came from the port `origin`."""
    path, _, port = origin.rpartition(".")
    hint = getattr(blocks.get(path), "_output_hint", "")
    if hint and port in blocks[path]._outputs and min(source, target) == 1:
        return WiringError(
            f"{path} gives {max(source, target)} values where 1 is needed, so {wire.source} (width {source}) "
            f"cannot feed {wire.target} (width {target}).\n{hint}"
        )
    return mismatch(wire.source, source, wire.target, target, input_hint(blocks, wire.target.port))


def _find_port(block: Block | Wiring, path: str, wanted: Address, output: bool) -> Address:
    ports, labels = (block._outputs, block._output_labels) if output else (block._inputs, block._input_labels)
    side, other = ("output", "input") if output else ("input", "output")
    if not wanted.port:
        if not ports:
            cure = (
                f"Export one with export_{side}()."
                if isinstance(block, Wiring)
                else "Check the wire's direction."
            )
            raise WiringError(f"{path} has no {side}. {cure}")
        return Address(next(iter(ports)), wanted.pick)
    if wanted.port in ports:
        if labels:
            hidden = {f"{path}.{port}": f"{path}.{to}" for port, to in hidden_labels(block).items()}
            # Only a signal on this side of the block could have been meant for this end of a wire.
            warn_if_hidden(f"{path}.{wanted}", hidden if wanted.port in labels else {})
        return wanted
    if str(wanted) in labels:
        return Address(*labels[str(wanted)])
    if (qualified := qualified_labels(block).get(str(wanted))) and qualified.port in ports:
        return qualified
    if wanted.port in (block._inputs if output else block._outputs):
        raise WiringError(
            f"{path}.{wanted.port} is an {other}, where an {side} is needed. A wire runs from an output to "
            f"an input: connect(source, target)."
        )
    inner = list(block._blocks) if isinstance(block, Wiring) else []
    choices = [*ports, *(label for label in labels if split_subscript(label).port not in ports), *inner]
    raise WiringError(f"{path} has no {side} {wanted.port!r}. {suggest(wanted.port, choices)}")
