"""Signals against time."""

from typing import TYPE_CHECKING, Any

from .recorded import Recorded

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_IN_LEGEND = 16


def plot_signals(result: Recorded, labelled: list[tuple[str, int]], ax: Any) -> "Axes":
    """See `Result.plot`."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(7, 4), layout="constrained")[1]
        ax.set_title(result._title, parse_math=False)
    earlier = list(ax.get_legend_handles_labels()[0])
    lines = [
        ax.plot(
            result.t,
            result._values[:, column],
            label=label,
            drawstyle="steps-post" if result._held[column] else "default",
        )[0]
        for label, column in labelled
    ]
    ax.set_xlabel("time")
    ax.grid(True, alpha=0.3)
    if 0 < len(earlier + lines) <= _MOST_IN_LEGEND:
        # Names stay text: Matplotlib would hide one that begins with "_", and typeset one that holds "$".
        legend = ax.legend(earlier + lines, ["name"] * len(earlier + lines))
        for text, line in zip(legend.get_texts(), earlier + lines, strict=True):
            text.set(text=line.get_label(), parse_math=False)
    return ax
