"""Signals against time on one pair of axes, and the pieces that a scope shares with that."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from ...runtime.errors import ArgumentError
from .recorded import Recorded

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_IN_LEGEND = 16
# The width of a figure, and of a legend's sample of a line, in characters.
_LEGEND_CHARACTERS, _KEY_CHARACTERS = 92, 9


def draw_column(ax: Any, result: Recorded, column: int, **style: Any) -> Any:
    """The line of one recorded element. A held signal is drawn as steps."""
    steps = "steps-post" if result._held[column] else "default"
    return ax.plot(result.t, result._values[:, column], drawstyle=steps, **style)[0]


def add_legend(owner: Any, lines: Sequence[Any], **options: Any) -> None:
    """Give axes or a figure a legend of the lines' labels, unless there are too many to read."""
    if 0 < len(lines) <= MOST_IN_LEGEND:
        # Names stay text: Matplotlib would hide one that begins with "_", and typeset one that holds "$".
        legend = owner.legend(lines, ["name"] * len(lines), **options)
        for text, line in zip(legend.get_texts(), lines, strict=True):
            text.set(text=line.get_label(), parse_math=False)


def add_legend_below(figure: Any, lines: Sequence[Any]) -> None:
    """A legend under all the axes, in as few rows of equal length as the labels allow."""
    fitting = max(1, _LEGEND_CHARACTERS // (_KEY_CHARACTERS + max(len(line.get_label()) for line in lines)))
    rows = math.ceil(len(lines) / fitting)
    add_legend(figure, lines, loc="outside lower center", ncols=math.ceil(len(lines) / rows), frameon=False)


def plot_signals(result: Recorded, signals: Sequence[str], ax: Any, label: Any) -> "Axes":
    """See `Result.plot`."""
    labelled = [pair for signal in signals for pair in result._named(signal)]
    if isinstance(label, list | tuple):
        if len(label) != len(labelled):
            raise ArgumentError(
                f"plot: label has {len(label)} names, for {len(labelled)} lines. Give one name, or one each."
            )
        names = list(map(str, label))
    elif label is not None and len(labelled) == 1:
        names = [str(label)]
    else:
        names = [name if label is None else f"{label}: {name}" for name, _ in labelled]
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(7, 4), layout="constrained")[1]
        ax.set_title(result._title, parse_math=False)
    lines = list(ax.get_legend_handles_labels()[0])
    for name, (_, column) in zip(names, labelled, strict=True):
        lines.append(draw_column(ax, result, column, label=name))
    ax.set_xlabel("time")
    ax.grid(True, alpha=0.3)
    add_legend(ax, lines)
    return ax
