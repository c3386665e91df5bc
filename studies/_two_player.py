"""Phase portraits of the three flows on the two-player game of Allibhoy and Cortés."""

from typing import TYPE_CHECKING

from ..problems import VI, Affine, Box
from ..solvers import ProjectedFlow, RecursiveFlow, SafeFlow
from ._portraits import phase_portrait

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_INSIDE: list[list[float]] = [[1, -1], [1, 1], [-1, 1], [-1, -1], [0.5, 0.25]]
_OUTSIDE = [[1.5, 0.5], [-1.4, -0.25]]
_WHOLE, _CORNER = [[-1.6, 1.6], [-1.6, 1.6]], [[0.25, 1.05], [-1.3, -0.5]]


def two_player_figure() -> "Figure":
    """The paper's four panels: the three flows, and where the recursive one leaves the box.

    The figure is not one of pyplot's, so it opens no window: call its ``savefig``.
    """
    from matplotlib.figure import Figure

    game = VI(Affine([[1, -1], [1, 1]], [0, 0.5]), Box(-1, 1))
    recursive = RecursiveFlow(game, alpha=1.0, sigma=1.0, tau=0.25)
    panels = [
        ("(a) Projected monotone flow", ProjectedFlow(game), _INSIDE, _WHOLE),
        ("(b) Safe monotone flow, α = 1", SafeFlow(game, alpha=1.0), _INSIDE + _OUTSIDE, _WHOLE),
        ("(c) Recursive safe monotone flow, τ = 0.25", recursive, _INSIDE + _OUTSIDE, _WHOLE),
        ("(d) Part of (c): it leaves the box", recursive, _INSIDE[:1], _CORNER),
    ]
    figure = Figure(figsize=(9, 9), layout="constrained")
    for ax, (title, flow, starts, window) in zip(figure.subplots(2, 2).flat, panels, strict=True):
        phase_portrait(flow, starts, 12.0, window=window, ax=ax).set_title(title)
    return figure
