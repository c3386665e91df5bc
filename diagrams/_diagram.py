"""The diagram that a user wires, runs and draws."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from ..runtime.errors import LimitError, WiringError
from ..runtime.signatures import strict
from ._drawing.dot import dot_of
from ._drawing.listing import listing
from ._model.limits import MAX_BLOCKS, MAX_DEPTH, MAX_TICKS, MAX_VALUES
from ._model.wiring import Wiring
from ._results.result import Result
from ._simulation import Simulation

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Diagram(Wiring):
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

    def _blank(self) -> Any:
        # Not type(self): the constructor of a user's subclass may take other arguments.
        return Diagram(self.name)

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
        inputs: Mapping[str, Any] | None = None,
        at: Any = None,
        progress: bool | None = None,
        max_ticks: float = MAX_TICKS,
        max_values: float = MAX_VALUES,
        max_depth: int = MAX_DEPTH,
        max_blocks: int = MAX_BLOCKS,
    ) -> Result:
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
            For each input that this diagram exports: a constant, a function of time, a source block, or a
            pair ``(times, values)``, which is joined by straight lines as in a `Table`.
        at : OperatingPoint, optional
            Start from this point of `operating_point`, with its states, modes and inputs. `inputs` overrides
            the inputs.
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
        with Simulation(self, **options) as simulation:
            return simulation._run_whole(t_end)

    @strict
    def draw(
        self, path: str | PathLike[str] | None = None, *, expand: bool = False, max_blocks: int = 500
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
        # Drawing imports Matplotlib, which is slow to load.
        from ._drawing.layout import picture_of
        from ._drawing.rendering import render

        return render(picture_of(self, expand, max_blocks), path)

    @strict
    def to_dot(self, *, expand: bool = False) -> str:
        """The diagram in Graphviz's DOT language. With `expand`, each subsystem is a cluster."""
        return dot_of(self, expand)

    def _repr_svg_(self) -> str | None:
        try:
            return self.draw()._repr_svg_()  # type: ignore[attr-defined]
        except (LimitError, WiringError):
            return None  # the notebook shows the repr instead

    def __str__(self) -> str:
        return listing(self)

    def __repr__(self) -> str:
        return f"<Diagram {self.name!r}: {len(self._blocks)} blocks, {len(self._wires)} wires>"
