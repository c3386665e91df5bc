"""What a run recorded."""

from collections.abc import Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any

from ...runtime.files import as_path
from ...runtime.signatures import strict
from .archive import read_archive
from .export import save_result, to_frame
from .plotting import plot_signals
from .recorded import Recorded
from .step_response import StepInfo, step_info, to_response

if TYPE_CHECKING:
    import pandas
    from control import TimeResponseData
    from matplotlib.axes import Axes


class Result(Recorded):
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

    @strict
    def plot(self, *signals: str, ax: Any = None) -> "Axes":
        """Plot `signals` against time, on the Matplotlib axes `ax` or on new ones.

        By default all are shown, but for the states and diagnostics of a block whose ``y`` is recorded.
        Held signals are drawn as steps. Returns the axes: ``result.plot("plant").figure.savefig("y.png")``.
        """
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
        return to_frame(self, signals)

    @strict
    def save(self, path: str | PathLike[str], *signals: str) -> None:
        """Write the file `path`, in the format that its suffix names. A failed write changes nothing.

        ``.csv`` and ``.mat`` (MATLAB) hold the times and `signals`, by default all. ``.npz`` is an archive
        of the whole result, for `load`.
        """
        save_result(self, as_path(path, "Result.save: path"), signals)

    @staticmethod
    @strict
    def load(path: str | PathLike[str]) -> "Result":
        """The result that `save` wrote to the archive `path`. Loading runs no code."""
        return read_archive(as_path(path, "Result.load: path"), Result)[0]

    def __repr__(self) -> str:
        span = f"t = {self.t[0]:g} to {self.t[-1]:g}, " if self.t.size else ""
        return (
            f"<Result of {self._title!r}: {self.status}, {span}{self.t.size} rows, {len(self.ports)} ports>"
        )
