"""The scope: stacked axes on one time base, for one run or for several."""

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...runtime import checks
from ...runtime.errors import ArgumentError, WiringError, suggest
from ...runtime.signatures import strict
from .plotting import add_legend, add_legend_below, draw_column
from .recorded import Occurrence, Recorded
from .step_response import signal_list

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Signals = str | Sequence[str] | Mapping[str, str | Sequence[str]]
"""One axis of a scope: a signal, or a list of them. A dict gives an axis for each of its keys."""

MOST_DEFAULT_AXES, _MOST_EVENT_NAMES = 12, 20
_DASHES = ("-", "--", ":", "-.")
_BESIDE: dict[str, Any] = {
    "loc": "upper left",
    "bbox_to_anchor": (1, 1),
    "frameon": False,
    "fontsize": "small",
}


class _Panel(NamedTuple):
    """One pair of axes: its label if the user gave one, and its signals."""

    label: str | None
    signals: list[str]


@strict
def compare(
    results: Mapping[Any, Recorded],
    *signals: Signals,
    events: bool | str | Sequence[str] = False,
    limits: bool | Mapping[str, Any] = False,
    title: str | None = None,
    figure: Any = None,
) -> "Figure":
    """Plot several runs on one scope, each in its own colour.

    Signals that share an axis differ by their dashes. One that is the same in every run, such as a reference,
    is drawn once, in black.

    Parameters
    ----------
    results : dict
        A label for each `Result`. The runs need not have the same times, or come from the same diagram.
    *signals, events, limits, title, figure
        As in `Result.scope`. By default, the main signals that all runs have.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from safeflow import Diagram, blocks
    >>> d = Diagram()
    >>> d.chain(d.add("rate", blocks.Constant(1.0)), d.add("level", blocks.Integrator()))
    >>> runs = {f"rate {r}": d.replace({"rate.value": r}).simulate(2.0) for r in (1, 2)}
    >>> len(compare(runs, "level", "rate").axes)
    2
    """
    if not isinstance(results, Mapping) or not results:
        raise ArgumentError(f'compare takes a dict such as {{"label": result}} first; got {results!r:.60}.')
    for label, result in results.items():
        if not isinstance(result, Recorded):
            raise ArgumentError(f"compare: {label!r} is {result!r:.60}. Give the Result of a simulate().")
    runs = [(str(label), result) for label, result in results.items()]
    return draw_scope(runs, signals, events, limits, title, figure)


def draw_scope(
    runs: Sequence[tuple[str, Recorded]],
    signals: Sequence[Signals] = (),
    events: Any = False,
    limits: Any = False,
    title: Any = None,
    figure: Any = None,
    *,
    pyplot: bool = True,
) -> "Figure":
    """The scope of labelled runs. A lone run with an empty label has a colour for each signal instead."""
    from .figures import stacked_axes

    results = [result for _, result in runs]
    panels, note = (_panels(signals), "") if signals else _default_panels(results)
    # All that can be wrong is found before a figure is opened.
    traces = [[_traces(label, result, panel) for label, result in runs] for panel in panels]
    levels = [_levels(result, limits, [t[k] for t in traces]) for k, result in enumerate(results)]
    marks = _events(results, events)

    figure, axes = stacked_axes(len(panels), figure, pyplot=pyplot)
    colours = run_colours(len(runs)) if runs[0][0] or len(runs) > 1 else None
    for ax, panel, per_run in zip(axes, panels, traces, strict=True):
        if colours:
            keys = _draw_runs(ax, runs, per_run, colours)
        else:
            keys = [draw_column(ax, results[0], column, label=name) for name, column in per_run[0]]
        if len(keys) > 1:
            add_legend(ax, keys, **_BESIDE)
        own = per_run[0][0][0] if len(keys) == 1 else panel.signals[0] if len(panel.signals) == 1 else ""
        ax.set_ylabel(own if panel.label is None else panel.label, parse_math=False)
        ax.margins(x=0)
        _name_modes(ax, results[0], per_run[0])
        shown = {v for k, pairs in enumerate(per_run) for _, c in pairs for v in levels[k].get(c, ())}
        for level in sorted(shown):
            ax.axhline(level, color="firebrick", linestyle="--", linewidth=0.9, zorder=1)
        _ignore_rounding(ax)
    _mark_events(axes, marks, colours)
    axes[-1].set_xlabel("time")
    if colours:
        keys = [_key(label, color=colour) for (label, _), colour in zip(runs, colours, strict=True)]
        add_legend_below(figure, keys)
    if title is None:
        title = ", ".join(dict.fromkeys(result._title for result in results)) + note
    figure.suptitle(str(title), parse_math=False)
    return figure


def run_colours(count: int) -> list[Any]:
    """The usual colours while there are enough, and otherwise a gradient from the first run to the last."""
    import matplotlib

    usual = matplotlib.rcParams["axes.prop_cycle"].by_key().get("color", [])
    return (
        usual[:count]
        if count <= len(usual)
        else list(matplotlib.colormaps["viridis"](np.linspace(0, 0.9, count)))
    )


def _panels(signals: Sequence[Signals]) -> list[_Panel]:
    panels = []
    for given in signals:
        for label, names in given.items() if isinstance(given, Mapping) and given else [(None, given)]:
            listed = signal_list(names, "what an axis shows", least=1)
            panels.append(_Panel(None if label is None else str(label), listed))
    return panels


def _default_panels(results: Sequence[Recorded]) -> tuple[list[_Panel], str]:
    """An axis for each main signal, and a note for the title if some had to be left out."""
    distinct: dict[tuple[int, ...], str] = {}
    for port in results[0]._main_ports():
        if all(port in result for result in results):
            distinct.setdefault(tuple(results[0]._columns(port)), port)
    if not distinct:
        raise ArgumentError("there is no signal that every run recorded, so nothing to plot. Check record=.")
    ports = list(distinct.values())
    note = f" (the first {MOST_DEFAULT_AXES} of {len(ports)} signals)" * (len(ports) > MOST_DEFAULT_AXES)
    return [_Panel(None, [port]) for port in ports[:MOST_DEFAULT_AXES]], note


def _traces(label: str, result: Recorded, panel: _Panel) -> list[tuple[str, int]]:
    try:
        return [pair for signal in panel.signals for pair in result._named(signal)]
    except WiringError as error:
        raise WiringError(f"in the run {label!r}, {error}" if label else str(error)) from None


def _key(label: str, **style: Any) -> Any:
    """A line that appears only in a legend."""
    from matplotlib.lines import Line2D

    return Line2D([], [], label=label, **style)


def _draw_runs(
    ax: Any, runs: Sequence[tuple[str, Recorded]], traces: list[list[tuple[str, int]]], colours: list[Any]
) -> list[Any]:
    """Draw each element for all runs, and return the keys that tell the elements apart."""
    keys, dashes, count = [], itertools.cycle(_DASHES), max(map(len, traces))
    common = itertools.cycle(_DASHES[1:])
    for i in range(count):
        having = [(k, runs[k][1], *pairs[i]) for k, pairs in enumerate(traces) if i < len(pairs)]
        _, first, name, column = having[0]
        if count > 1 and len(having) > 1 and all(_same(first, column, r, c) for _, r, _, c in having[1:]):
            keys.append(
                draw_column(
                    ax, first, column, label=name, color="black", linestyle=next(common), linewidth=0.9
                )
            )
            continue
        dash = next(dashes)
        keys.append(_key(name, color="grey", linestyle=dash, linewidth=2))
        for k, result, _, column in having:
            draw_column(ax, result, column, label=runs[k][0], color=colours[k], linestyle=dash)
    return keys


def _same(first: Recorded, first_column: int, second: Recorded, second_column: int) -> bool:
    """Whether two signals are the same function of time, although the runs may have recorded other times."""
    corners = []
    for result, column in ((first, first_column), (second, second_column)):
        y = result._values[:, column]
        kept = (np.diff(y, prepend=np.nan) != 0) | (not result._held[column])
        corners.append(np.concatenate([result.t[kept], result.t[-1:], y[kept]]))
    return np.array_equal(corners[0], corners[1])


def _ignore_rounding(ax: Any) -> None:
    """Show a signal that is constant but for rounding as a flat line. Matplotlib would zoom in."""
    low, high = ax.get_ylim()
    if high - low < 1e-10 * abs(high):
        ax.set_ylim(low - 0.05 * abs(low), high + 0.05 * abs(high))


def _name_modes(ax: Any, result: Recorded, traces: list[tuple[str, int]]) -> None:
    """Label the vertical axis with the names of a state machine's states, if it shows nothing else."""
    if len(traces) == 1 and (names := result._annotations.modes.get(traces[0][1])):
        ax.set_yticks(range(len(names)), names, parse_math=False)
        ax.set_ylim(-0.4, len(names) - 0.6)


def _levels(result: Recorded, limits: Any, traces: list[list[tuple[str, int]]]) -> dict[int, list[float]]:
    """The limits to mark, by column."""
    if isinstance(limits, bool | np.bool_):
        return result._annotations.limits if limits else {}
    if not isinstance(limits, Mapping):
        raise ArgumentError(f'limits must be True, or a dict such as {{"pid": (-1, 1)}}; got {limits!r:.60}.')
    levels: dict[int, list[float]] = {}
    shown = {column for pairs in traces for _, column in pairs}
    for signal, given in limits.items():
        columns = result._columns(signal)
        if shown.isdisjoint(columns):
            raise ArgumentError(f"limits has {signal!r}, which no axis shows. Add it to the signals.")
        sides = [v for v in given if v is not None] if isinstance(given, list | tuple) else given
        values = checks.array(sides, f"limits[{signal!r}]", infinite=True).ravel()
        levels |= dict.fromkeys(columns, values[np.isfinite(values)].tolist())
    return levels


def _events(results: Sequence[Recorded], wanted: Any) -> list[list[Occurrence]]:
    """The events to mark in each run: all, none, or those of the named blocks and those with these names."""
    if isinstance(wanted, bool | np.bool_):
        return [result.events if wanted else [] for result in results]
    names = signal_list(wanted, "events, unless True or False,")
    known = {name for result in results for event in result.events for name in event[1:]}
    # A block that had no event in this run is no mistake.
    known |= {name.rpartition(".")[0] or name for result in results for name in result._signals}
    for name in names:
        if name not in known:
            raise ArgumentError(
                f"events: no block or event is named {name!r}. {suggest(name, sorted(known))}"
            )
    return [[e for e in result.events if e.block in names or e.name in names] for result in results]


def _mark_events(axes: list[Any], marks: list[list[Occurrence]], colours: list[Any] | None) -> None:
    for events, colour in zip(marks, colours or ["dimgrey"], strict=True):
        for ax in axes if events else ():
            times, place = [event.t for event in events], ax.get_xaxis_transform()
            ax.vlines(times, 0, 1, transform=place, colors=[colour], linestyles=":", linewidth=0.9, zorder=1)
    if colours or not 0 < len(marks[0]) <= _MOST_EVENT_NAMES:
        return
    # The names stand above the top axes. Of events too close for both to be read, the first is named.
    low, high = axes[0].get_xlim()
    last = -np.inf
    for event in marks[0]:
        if event.t - last > 0.03 * (high - low):
            last = event.t
            style = {"rotation": 45, "fontsize": "x-small", "color": "dimgrey", "parse_math": False}
            axes[0].text(last, 1.02, event.name, transform=axes[0].get_xaxis_transform(), **style)
