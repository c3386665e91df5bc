"""The anytime study: a closed loop under each solver and budget, against the exact controller."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..diagrams import Diagram, Result
from ..runtime import checks
from ..runtime.errors import ArgumentError, Interrupted
from ..runtime.signatures import strict
from ..solvers import Safeguarded
from ..solvers._solver import Method, Solver
from ._sweeps.parallel import checked_workers, run_each
from ._trial import Experiment, Trial

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

_PANELS = {
    "excess": "Closed-loop cost above the exact one (fraction)",
    "input_violation": "Worst violation of the input set by a command",
    "violation": "Worst violation by a plan",
    "state_violation": "Worst violation by the plant's states and outputs",
    "distance": "Mean distance to the exact plan",
}
_WORK = {"evaluations": "evaluations per solve", "seconds": "seconds per solve", "budget": "t_f or steps"}


class AnytimeStudy:
    """The trials of a study. Printing it shows the table.

    Attributes
    ----------
    trials : list of Trial
        One for each solver and budget.
    exact : Trial
        The run under the exact controller.
    """

    def __init__(self, trials: Sequence[Trial], exact: Trial) -> None:
        self.trials, self.exact = list(trials), exact

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each trial and then one for the exact controller, with the attributes of `Trial`."""
        import pandas

        names = [field.name for field in dataclasses.fields(Trial) if field.name != "result"]
        return pandas.DataFrame(
            {name: [getattr(t, name) for t in (*self.trials, self.exact)] for name in names}
        )

    @strict
    def plot(self, *, work: str = "evaluations") -> "Figure":
        """Cost, violations and distance against the `work` of a solve: "evaluations", "seconds" or "budget".

        If the plant broke a constraint on its states or outputs, that is shown in place of the plans'.
        Against seconds, a dashed line marks the exact solve.
        Returns the Matplotlib figure: ``study.plot().savefig("study.png")``.
        """
        checks.choice(work, "plot: work", _WORK)
        import matplotlib.pyplot as plt
        from matplotlib.ticker import LogLocator, NullFormatter

        figure, axes = plt.subplots(2, 2, figsize=(10, 7), sharex=True, layout="constrained")
        table = self.to_pandas()[:-1]
        table = table[np.isfinite(table[work])]
        # What the plant did matters more than what was planned.
        unshown = "violation" if (table["state_violation"] > 1e-9).any() else "state_violation"
        panels = [panel for panel in _PANELS.items() if panel[0] != unshown]
        for ax, (column, title) in zip(axes.flat, panels, strict=True):
            for i, (name, rows) in enumerate(table.groupby("solver", sort=False)):
                # Hollow markers of falling size stay visible where the curves coincide, as at 0.
                style = {"marker": "os^Dv"[i % 5], "markersize": 9 - 1.5 * (i % 5), "fillstyle": "none"}
                ax.plot(rows[work], rows[column], **style, label=str(name).replace("$", r"\$"))
            if work == "seconds":
                ax.axvline(
                    self.exact.seconds, color="black", linestyle="--", linewidth=1, label="exact solve"
                )
            least = 1e-4 if column == "excess" else 1e-7  # costs that differ by less are the same to a user
            _logarithmic(ax.set_yscale, ax.set_ylim, table[column].to_numpy(), least)
            ax.set_title(title, fontsize="medium")
            ax.grid(alpha=0.3)
        marked = [self.exact.seconds] * (work == "seconds")
        _logarithmic(axes[0, 0].set_xscale, axes[0, 0].set_xlim, np.append(table[work], marked))
        if axes[0, 0].get_xscale() == "log":
            # Over a decade or so Matplotlib labels minor ticks too, and their labels run into each other.
            low, high = axes[0, 0].get_xlim()
            steps = (1,) if high > 300 * low else (1, 2, 5) if high > 5 * low else (1, 1.5, 2, 3, 5, 7)
            axes[0, 0].xaxis.set(
                major_locator=LogLocator(subs=steps), major_formatter="{x:g}", minor_formatter=NullFormatter()
            )
        for ax in axes[1]:
            ax.set_xlabel(_WORK[work])
        lines = axes[0, 0].get_lines()
        figure.legend(lines, [line.get_label() for line in lines], loc="outside upper center", ncols=3)
        return figure

    def __repr__(self) -> str:
        table = self.to_pandas()
        failures = [f"{t.solver} at {t.budget:g}: {t.error}" for t in self.trials if t.error]
        table = table.drop(columns=["error", *([] if table["infeasible"].any() else ["infeasible"])])
        table = table.dropna(axis=1, how="all")
        return "\n".join([table.to_string(index=False, float_format="{:.4g}".format), *failures])


def _logarithmic(
    set_scale: Callable[..., Any], set_limits: Callable[..., Any], values: np.ndarray, least: float = 1e-7
) -> None:
    """Make an axis logarithmic, with a linear part round 0 if values are negative, zero or rounding.

    The linear part reaches to at least `least` times the largest value.
    """
    values = values[np.isfinite(values)]
    sizes = np.abs(values[np.abs(values) > 1e-12])
    if not sizes.size:
        set_limits(-0.05, 1)
        return
    if values.min() > least * values.max() > 0:
        set_scale("log")
        return
    linear = 10 ** np.floor(np.log10(max(sizes.min(), least * sizes.max())))
    set_scale("symlog", linthresh=linear)
    set_limits(min(-0.3 * linear, 2 * values.min()), max(linear, 2 * values.max()))


def _name_of(solver: Solver) -> str:
    inner = f"({_name_of(solver.solver)})" if isinstance(solver, Safeguarded) else ""
    return type(solver).__name__ + inner


def _named(solvers: Any, own: Solver) -> dict[str, Solver]:
    given = own if solvers is None else solvers
    if isinstance(given, Mapping):
        pairs = [(str(name), solver) for name, solver in given.items()]
    else:
        pairs = [("", solver) for solver in (given if isinstance(given, list | tuple) else [given])]
    named: dict[str, Solver] = {}
    for name, entry in pairs:
        is_class = isinstance(entry, type) and issubclass(entry, Method)
        solver = entry(own.problem) if is_class else entry
        if not isinstance(solver, Method):
            raise ArgumentError(
                f"anytime_study: solvers must be flows or iterative methods, such as solvers.SafeFlow; got "
                f"{entry!r:.60}. The exact controller is always run."
            )
        name = name or _name_of(solver)
        if name in named:
            raise ArgumentError(f"anytime_study: two solvers are called {name}. Give a dict that names each.")
        named[name] = solver
    if not named:
        raise ArgumentError("anytime_study: solvers is empty. Give at least one.")
    return named


@strict
def anytime_study(
    loop: Diagram,
    solvers: Any = None,
    *,
    t_end: float,
    t_f: ArrayLike = (),
    steps: ArrayLike = (),
    block: str | None = None,
    cost: Callable[[Result], float] | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> AnytimeStudy:
    """Run a loop under each solver and budget, and compare it with the loop under the exact controller.

    Parameters
    ----------
    loop : Diagram
        A diagram with a `RecedingHorizon`. The study replaces its solver and its limits, and keeps the rest.
    solvers : list or dict, optional
        Solvers, or classes of them to be made for the loop's problem; a dict names them. By default, the
        loop's own. A solver may have another problem with the same signals, such as an `AnytimeMPC` beside
        an `MPC`. All are judged by the cost and constraints of the loop's.
    t_end : float
        The end of each run.
    t_f, steps : array_like
        The budgets of the flows, and those of the iterative methods.
    block : str, optional
        Which `RecedingHorizon`, if there are several.
    cost : callable, optional
        ``cost(result)``. By default, the stage cost of the `MPC` or `LQGame`, summed over the ticks.
    workers, progress : optional
        As in `sweep`. Times are best measured with one worker.
    **options
        Those of `Diagram.simulate`.

    Returns
    -------
    AnytimeStudy
        With a table and a figure. A run that fails under a budget is recorded, and the rest go on.

    Examples
    --------
    >>> import control as ct
    >>> from safeflow import Diagram, blocks, problems, solvers
    >>> plant = ct.ss(1.1, 1, 1, 0, 1.0)
    >>> mpc = problems.MPC(plant, Q=1, R=1, horizon=5, input_set=problems.Box(-1, 1))
    >>> loop = Diagram()
    >>> controller = loop.add("mpc", blocks.RecedingHorizon(solvers.SafeFlow(mpc), period=1.0))
    >>> loop.chain(loop.add("plant", blocks.Plant(plant, x0=3.0)), controller, "plant")
    >>> study = anytime_study(loop, t_f=[0.1, 10], t_end=20)
    >>> [trial.input_violation for trial in study.trials]
    [0.0, 0.0]
    """
    experiment = Experiment(anytime_study, loop, block, t_end, cost, options)
    workers = checked_workers("anytime_study", workers, progress)
    given = {"t_f": t_f, "steps": steps}
    budgets = {k: np.unique(checks.vector(v, f"anytime_study: {k}", infinite=True)) for k, v in given.items()}
    tasks: list[tuple] = []
    for name, solver in _named(solvers, experiment.controller._solver).items():
        kind = "steps" if solver._counts_iterations else "t_f"
        given.pop(kind, None)
        if not budgets[kind].size:
            raise ArgumentError(f"anytime_study: {name} needs budgets. Give them as a list, {kind}=[...].")
        tasks += [(name, budget, experiment.budgeted(solver, budget)) for budget in budgets[kind].tolist()]
    for unused in (kind for kind in given if budgets[kind].size):
        raise ArgumentError(f"anytime_study: no solver takes {unused}. Flows take t_f, and iterations steps.")
    experiment.expect(len(tasks))
    exact, trials = experiment.exact(), dict[int, Trial]()

    def collected() -> AnytimeStudy:
        return AnytimeStudy([trials[number]._against(exact) for number in sorted(trials)], exact)

    try:
        run_each(experiment.run, dict(enumerate(tasks)), trials.__setitem__, workers, progress)
    except KeyboardInterrupt:
        raise Interrupted("The trials so far are in this exception's result.", collected()) from None
    return collected()
