"""Figures of stacked axes. Importing this module imports Matplotlib."""

import sys
from typing import Any

import matplotlib
from matplotlib.figure import Figure, FigureBase

from ...runtime.errors import ArgumentError

_WIDTH, _ROW_HEIGHT, _MARGIN_HEIGHT = 7.5, 1.6, 1.2  # inches


class StackedFigure(Figure):
    """A pyplot figure that a notebook shows once, even when it is the value of a cell."""

    def _repr_mimebundle_(self, **_: Any) -> dict:
        # The inline backend shows every open figure when the cell ends, which would be a second time.
        if "inline" in matplotlib.get_backend():
            sys.modules["matplotlib.pyplot"].close(self)
        return {}


def stacked_axes(rows: int, figure: Any = None, *, pyplot: bool = True) -> tuple[Any, list[Any]]:
    """A figure, new unless one is given, and `rows` axes on it that share their horizontal axis.

    Without `pyplot` the figure needs no display, and is freed like any other object.
    """
    options: dict[str, Any] = {
        "figsize": (_WIDTH, _MARGIN_HEIGHT + _ROW_HEIGHT * max(rows, 2)),
        "layout": "constrained",
    }
    if figure is None and pyplot:
        import matplotlib.pyplot as plt

        figure = plt.figure(FigureClass=StackedFigure, **options)
    elif figure is None:
        figure = Figure(**options)
    elif not isinstance(figure, FigureBase) or figure.axes:
        raise ArgumentError(f"figure must be a Matplotlib figure with no axes yet; got {figure!r:.60}.")
    axes = list(figure.subplots(rows, sharex=True, squeeze=False)[:, 0])
    for ax in axes:
        ax.grid(True, alpha=0.3)
    figure.align_ylabels(axes)
    return figure, axes
