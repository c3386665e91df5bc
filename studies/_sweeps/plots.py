"""The measures of a sweep against one of its parameters."""

import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from ...diagrams._results.plotting import add_legend_below
from ...diagrams._results.scope import MOST_DEFAULT_AXES, run_colours
from ...runtime import checks
from ...runtime.errors import ArgumentError
from .cases import describe_case, describe_value

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure


def plot_measures(
    table: "pandas.DataFrame", cases: list[dict[str, Any]], measures: Sequence[str], against: Any, figure: Any
) -> "Figure":
    """See `Sweep.plot`. `table` has a column for each measure, and `cases` the values that vary."""
    from ...diagrams._results.figures import stacked_axes

    names = [checks.choice(name, "Sweep.plot: a measure", table) for name in measures]
    names = names or list(table)[:MOST_DEFAULT_AXES]
    parameters = [name for name in cases[0] if all(name in case for case in cases)] if cases else []
    if not names or not parameters:
        raise ArgumentError("Sweep.plot needs a parameter that every run has, and a run that did not fail.")
    against = parameters[0] if against is None else checks.choice(against, "Sweep.plot: against", parameters)
    x = [case[against] for case in cases]
    numeric = all(isinstance(value, numbers.Real) for value in x)
    if not numeric:
        x = [describe_value(value) for value in x]
    lines: dict[str, list[int]] = {}
    for row in sorted(range(len(x)), key=x.__getitem__) if numeric else range(len(x)):
        others = {name: value for name, value in cases[row].items() if name != against}
        lines.setdefault(describe_case(others), []).append(row)
    # Random samples share no values, so there is nothing to join.
    scattered = len(lines) == len(x)
    if scattered:
        lines = {"": list(range(len(x)))}

    figure, axes = stacked_axes(len(names), figure)
    for ax, name in zip(axes, names, strict=True):
        for (label, rows), colour in zip(lines.items(), run_colours(len(lines)), strict=True):
            style = "o" if scattered else "o-"
            ax.plot([x[row] for row in rows], table[name].iloc[rows], style, color=colour, label=label, ms=4)
        ax.set_ylabel(name, parse_math=False)
    axes[-1].set_xlabel(against, parse_math=False)
    for text in () if numeric else axes[-1].get_xticklabels():
        text.set_parse_math(False)
    if len(lines) > 1:
        add_legend_below(figure, axes[0].lines)
    return figure
