"""What a run recorded."""

from collections.abc import Iterator, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, NamedTuple

from ..numerics.checks import Array
from ..numerics.errors import WiringError
from ..numerics.files import as_path
from ..numerics.signatures import strict
from ._netlist import look_up
from ._responses import StepInfo, step_info, to_response

if TYPE_CHECKING:
    import pandas
    from control import TimeResponseData
    from matplotlib.axes import Axes


class Occurrence(NamedTuple):
    """An event that fired: its time, the path of its block, and its name."""

    t: float
    block: str
    name: str


class Result:
    """The signals of a run, by name. `Diagram.simulate` makes it.

    ``result["plant.y"]`` has shape ``(len(t), width)``, or ``(len(t),)`` for width 1. Any name of a signal
    works: a bare block, an input port, an element such as ``"plant.x[0]"``, or a python-control label.

    Attributes
    ----------
    t : ndarray
        The times. Without an output grid, the time of a jump appears twice: before it, and after.
    ports : list of str
        What was recorded.
    events : list
        The state events in order, each with ``t``, ``block`` and ``name``.
    status : {"finished", "stopped", "failed", "interrupted"}
        How the run ended. ``"stopped"`` means by an event, whose time is the last row.
    engine : {"python", "compiled"}
        The engine that ran, or that took over.
    """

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
    ) -> None:
        self.t, self.ports, self.events, self.status, self.engine = t, ports, events, status, engine
        self._title, self._values = title, values
        self._signals = signals  # the columns of each name; -1 where an element was not recorded
        self._held = held  # whether each column is constant between instants

    def _columns(self, signal: str) -> list[int]:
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
            return isinstance(signal, str) and bool(self._columns(signal))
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

    @strict
    def plot(self, *signals: str, ax: Any = None) -> "Axes":
        """Plot `signals` against time, on the Matplotlib axes `ax` or on new ones.

        By default all are shown, but for the states and diagnostics of a block whose ``y`` is recorded.
        Held signals are drawn as steps. Returns the axes: ``result.plot("plant").figure.savefig("y.png")``.
        """
        from ._plotting import plot_signals

        ports = set(self.ports)
        main = (p for p in self.ports if p.endswith(".y") or f"{p.rpartition('.')[0]}.y" not in ports)
        return plot_signals(self, self._labelled(signals or tuple(main)), ax)

    @strict
    def to_response(
        self, outputs: str | Sequence[str] | None = None, inputs: str | Sequence[str] = ()
    ) -> "TimeResponseData":
        """The signals `outputs`, by default all, and `inputs`, as python-control's ``TimeResponseData``.

        A dot in a name becomes an underscore. Each time appears once, with the value after any jump.
        """
        return to_response(self, outputs, inputs)

    @strict
    def step_info(
        self,
        signal: str,
        *,
        start: float | None = None,
        initial: float | None = None,
        final: float | None = None,
        rise: tuple[float, float] = (0.1, 0.9),
        band: float = 0.02,
    ) -> StepInfo:
        """The metrics of `signal` as the response to a step at the time `start`, by default the first.

        The change is from `initial`, by default the value just before, to `final`, by default the last one.
        `rise` and the settling `band` are fractions of it. Returns ``rise_time``, ``settling_time``,
        ``overshoot`` and ``undershoot`` in percent, ``peak``, ``peak_time`` and ``final``, by name.
        """
        return step_info(self, signal, start, initial, final, rise, band)

    @strict
    def to_pandas(self, *signals: str) -> "pandas.DataFrame":
        """A data frame indexed by time, with a column for each element of `signals`, by default of all."""
        from ._export import to_frame

        return to_frame(self, signals)

    @strict
    def save(self, path: str | PathLike[str], *signals: str) -> None:
        """Write the file `path`, in the format that its suffix names. A failed write changes nothing.

        ``.csv`` and ``.mat`` (MATLAB) hold the times and `signals`, by default all. ``.npz`` is an archive
        of the whole result, for `load`.
        """
        from ._export import save_result

        save_result(self, as_path(path, "Result.save: path"), signals)

    @staticmethod
    @strict
    def load(path: str | PathLike[str]) -> "Result":
        """The result that `save` wrote to the archive `path`. Loading runs no code."""
        from ._archive import read_archive

        return read_archive(as_path(path, "Result.load: path"))[0]

    def __repr__(self) -> str:
        span = f"t = {self.t[0]:g} to {self.t[-1]:g}, " if self.t.size else ""
        return (
            f"<Result of {self._title!r}: {self.status}, {span}{self.t.size} rows, {len(self.ports)} ports>"
        )
