"""The data of a result, and the look-up of a signal in it."""

from collections.abc import Iterator
from typing import NamedTuple

from ...runtime.checks import Array
from ...runtime.errors import WiringError
from .._model.ports import look_up
from .._model.signal_names import PortName, warn_if_hidden
from .annotations import Annotations


class Occurrence(NamedTuple):
    """An event that fired: its time, the path of its block, and its name."""

    t: float
    block: str
    name: str


class Recorded:
    """The base of `Result`. Plots, exports and archives read this, so they need not import `Result`."""

    def __init__(
        self,
        *,
        title: str,
        t: Array,
        values: Array,
        signals: dict[str, list[int]],
        ports: list[str],
        held: list[bool],
        events: list[Occurrence],
        status: str,
        engine: str,
        annotations: Annotations | None = None,
    ) -> None:
        self.t, self.events, self.status, self.engine = t, events, status, engine
        self.ports: list[str] = [PortName(port) for port in ports]
        self._annotations = annotations or Annotations()
        self._title, self._values = title, values
        self._signals = signals  # the columns of each name; -1 where an element was not recorded
        self._held = held  # whether each column is constant between instants

    def _columns(self, signal: str) -> list[int]:
        warn_if_hidden(signal, self._annotations.hidden)
        address = look_up(signal, self._signals)
        whole = self._signals[address.port]
        columns = [whole[i] for i in address.elements(len(whole))]
        if min(columns) < 0:
            raise WiringError(f"{signal} was not recorded. Add it to record=, which was {self.ports}.")
        return columns

    def __getitem__(self, signal: str) -> Array:
        columns = self._columns(signal)
        return self._values[:, columns[0]].copy() if len(columns) == 1 else self._values.take(columns, axis=1)

    def __contains__(self, signal: object) -> bool:
        try:
            return isinstance(signal, str) and bool(self._columns(PortName(signal)))
        except WiringError:
            return False

    def __iter__(self) -> Iterator[str]:
        return iter(self.ports)

    def _labelled(self, signals: tuple[str, ...]) -> list[tuple[str, int]]:
        """A label and a column for each element of these signals, or of all that were recorded."""
        labelled: list[tuple[str, int]] = []
        for signal in signals or self.ports:
            columns = self._columns(signal)
            address = look_up(signal, self._signals)
            elements = address.elements(len(self._signals[address.port]))
            names = [f"{address.port}[{i}]" for i in elements] if len(columns) > 1 else [str(signal)]
            labelled += zip(names, columns, strict=True)
        return labelled

    def _named(self, signal: str) -> list[tuple[str, int]]:
        """As `_labelled`, but with the names that the signal's block gives its elements, if it has any."""
        labelled, address = self._labelled((signal,)), look_up(signal, self._signals)
        names = self._annotations.names.get(address.port)
        if names is None:
            return labelled
        return [(names[i], pair[1]) for i, pair in zip(address.elements(len(names)), labelled, strict=True)]

    def _main_ports(self) -> list[str]:
        """The recorded ports, less the states and diagnostics of each block whose ``y`` is among them."""
        ports = set(self.ports)
        return [p for p in self.ports if p.endswith(".y") or f"{p.rpartition('.')[0]}.y" not in ports]
