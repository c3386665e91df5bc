"""What a run recorded."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any

from ...runtime.files import as_path
from ...runtime.signatures import strict
from .archive import read_archive
from .export import save_result, to_frame
from .plotting import plot_signals
from .recorded import Recorded
from .scope import Signals, draw_scope
from .step_response import StepInfo, step_info, to_response
from .summary import summary_html

if TYPE_CHECKING:
    import pandas
    from control import TimeResponseData
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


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
    def scope(
        self,
        *signals: Signals,
        events: bool | str | Sequence[str] = False,
        limits: bool | Mapping[str, Any] = False,
        title: str | None = None,
        figure: Any = None,
    ) -> "Figure":
        """Plot signals on stacked axes that share one time base. Held signals are drawn as steps.

        Parameters
        ----------
        *signals : str, list of str, or dict
            One axis for each signal, or for each list of signals. A dict labels its axes, as in
            ``{"speed (m/s)": ["ref", "car"]}``. By default, each block's ``y``, up to 12.
        events : bool, str or list of str
            Mark events with vertical lines: all with True, or those that have these names or blocks.
        limits : bool or dict
            Mark limits with horizontal lines: with True those of each `Saturation`, `PID` and `Integrator`
            that is shown, or else a level or levels for each signal, as in ``{"pid": (-1, 1)}``.
        title : str, optional
            By default, the name of the diagram.
        figure : matplotlib.figure.Figure, optional
            An empty figure or subfigure to draw on. By default a new one, which ``plt.show()`` shows.

        Returns
        -------
        matplotlib.figure.Figure
            Save it with ``.savefig("run.png")``. Its ``axes`` are in the order of `signals`.
        """
        return draw_scope([("", self)], signals, events, limits, title, figure)

    @strict
    def plot(self, *signals: str, ax: Any = None, label: str | Sequence[str] | None = None) -> "Axes":
        """Plot `signals` against time, on the Matplotlib axes `ax` or on new ones. See also `scope`.

        Parameters
        ----------
        *signals : str
            By default all are shown, except the states and diagnostics of a block whose ``y`` is recorded.
            Held signals are drawn as steps.
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        label : str or list of str, optional
            For the legend. It replaces the name of a single line, and goes before the names of several.
            A list gives a label for each line.

        Returns
        -------
        matplotlib.axes.Axes
            To save the plot, write ``result.plot("plant").figure.savefig("y.png")``.
        """
        return plot_signals(self, signals or self._main_ports(), ax, label)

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
        """Measure the rise time, settling time and overshoot of a step response.

        Parameters
        ----------
        signal : str
            The response, of width 1.
        start : float, optional
            When the step was applied. By default, the start of the run.
        initial, final : float, optional
            The levels before and after the step. By default, the value just before `start`, and the last one.
        rise : pair of float
            The fractions of the change between which the rise is timed.
        band : float
            The signal has settled once it stays this close to `final`, as a fraction of the change.

        Returns
        -------
        StepInfo
            It has ``rise_time``, ``settling_time``, ``overshoot``, ``undershoot``, ``peak``, ``peak_time``
            and ``final``. Times count from `start`, and are infinite if never reached. Overshoot and
            undershoot are percentages of the change. python-control's keys work too: ``info["RiseTime"]``.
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

    def _repr_html_(self) -> str:
        return summary_html(self)

    def __repr__(self) -> str:
        span = f"t = {self.t[0]:g} to {self.t[-1]:g}, " if self.t.size else ""
        return (
            f"<Result of {self._title!r}: {self.status}, {span}{self.t.size} rows, {len(self.ports)} ports>"
        )
