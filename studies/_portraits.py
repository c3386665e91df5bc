"""Phase portraits and convergence plots of a solver, outside any diagram."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..problems import Set
from ..runtime import checks
from ..runtime.checks import Array
from ..runtime.errors import ArgumentError
from ..runtime.signatures import strict
from ..solvers._solver import Method

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHADE, _EDGE = "0.88", "0.45"


def _method(solver: Any, name: str) -> Method:
    if not isinstance(solver, Method):
        raise ArgumentError(f"{name} must be a flow or an iterative method; got {solver!r:.60}.")
    return solver


def _axes(given: Any, name: str) -> "Axes":
    from matplotlib.axes import Axes

    if not isinstance(given, Axes):
        raise ArgumentError(f"{name} must be Matplotlib axes, as from plt.subplots(); got {given!r:.60}.")
    return given


def _times(solver: Method, t_end: float) -> Array:
    return np.arange(int(t_end) + 1.0) if solver._counts_iterations else t_end * np.linspace(0, 1, 400) ** 1.5


def _shade(ax: "Axes", C: Set, window: Array, p: ArrayLike | None) -> None:
    geometry, _ = C._geometry_for([0, 0], p, "plot")
    across, up = (np.linspace(low, high, 81 if geometry.region.curves else 2) for low, high in window)
    with np.errstate(all="ignore"):
        values = np.array(
            [[np.concatenate(geometry.constraints(np.array([a, b]))) for a in across] for b in up]
        )
    layers = np.nan_to_num(np.moveaxis(values, 2, 0), nan=1e30, posinf=1e30, neginf=-1e30)
    inequalities = len(layers) - geometry.equalities
    for h in layers[inequalities:]:
        if h.min() < 0 < h.max():
            ax.contour(across, up, h, [0], colors=_EDGE, linewidths=4, zorder=0.2)
    if inequalities and not geometry.equalities:
        ax.fill_between(window[0], *window[1], color=_SHADE, linewidth=0, zorder=0.1)
    # Paint over the infeasible side of each constraint in turn. Unlike one contour of max(g), this keeps
    # the corners sharp on a coarse grid.
    for g in layers[:inequalities]:
        if g.max() > 0:
            ax.contourf(across, up, g, [0, g.max()], colors=[ax.get_facecolor()], zorder=0.3)


@strict
def phase_portrait(
    solver: Method,
    starts: ArrayLike,
    t_end: float = 10.0,
    *,
    p: ArrayLike | None = None,
    window: ArrayLike | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the paths of a solver with two unknowns, over its shaded set, and return the axes.

    A circle marks each start, and a star each end.

    Parameters
    ----------
    solver : flow or iterative method
        What to run.
    starts : array_like
        One start per row.
    t_end : float
        How long to run each, or for how many iterations.
    p : array_like, optional
        The parameter, if the problem has one.
    window : array_like, optional
        ``[[left, right], [bottom, top]]``. By default it holds the paths and any finite bounds near them.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Examples
    --------
    >>> from safeflow import problems, solvers
    >>> game = problems.VI(problems.Affine([[1, -1], [1, 1]], [0, 0.5]), problems.Box(-1, 1))
    >>> ax = phase_portrait(solvers.SafeFlow(game), [[1, -1], [2, 1]])
    """
    solver = _method(solver, "phase_portrait: solver")
    if solver.problem.size not in (None, 2):
        raise ArgumentError(
            f"phase_portrait needs 2 unknowns, not {solver.problem.size}. Use plot_convergence."
        )
    t = _times(solver, checks.positive(t_end, "phase_portrait: t_end"))
    paths = [
        solver.trajectory(x0, t, p=p).x for x0 in checks.matrix(starts, "phase_portrait: starts", None, 2)
    ]
    if not paths:
        raise ArgumentError("phase_portrait: starts is empty. Give at least one.")
    if window is None:
        points, region = np.vstack(paths), solver.problem._region(2)
        low, high = points.min(axis=0), points.max(axis=0)
        span = (high - low).max() or 1.0
        low = np.where(region.lower > low - span, np.minimum(low, region.lower), low)
        high = np.where(region.upper < high + span, np.maximum(high, region.upper), high)
        window = np.column_stack([low - 0.15 * span, high + 0.15 * span])
    frame = checks.matrix(window, "phase_portrait: window", 2, 2)
    if (frame[:, 0] >= frame[:, 1]).any():
        raise ArgumentError("phase_portrait: window must be [[left, right], [bottom, top]], each increasing.")
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(5, 5), layout="constrained")[1]
    _shade(
        _axes(ax, "phase_portrait: ax"), solver.problem.C, frame, p if solver.problem.C._parametric else None
    )
    for path in paths:
        (line,) = ax.plot(*path.T, marker="." if solver._counts_iterations else None)
        ax.plot(*path[0], "o", color=line.get_color(), markersize=5)
        ax.plot(*path[-1], "k*", markersize=9, zorder=3)
    ax.set(xlim=frame[0], ylim=frame[1], xlabel="$x_1$", ylabel="$x_2$", aspect="equal")
    ax.set_title(type(solver).__name__)
    return ax


@strict
def plot_convergence(
    solvers: Method | Mapping[str, Method],
    x0: ArrayLike | None,
    t_end: float = 10.0,
    *,
    p: ArrayLike | None = None,
    axes: Any = None,
) -> tuple["Axes", "Axes"]:
    """Draw the residual and, below it, the violation against time, and return the two axes.

    Parameters
    ----------
    solvers : flow, iterative method, or dict of them by label
        What to run. An iterative method takes one iteration per unit of time.
    x0 : array_like
        The start.
    t_end : float
        How long to run.
    p : array_like, optional
        The parameter, if the problem has one.
    axes : pair of matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Examples
    --------
    >>> from safeflow import problems, solvers
    >>> game = problems.VI(problems.Affine([[1, -1], [1, 1]], [0, 0.5]), problems.Box(-1, 1))
    >>> flows = {"safe": solvers.SafeFlow(game), "recursive": solvers.RecursiveFlow(game)}
    >>> top, bottom = plot_convergence(flows, [1, -1])
    """
    labelled = solvers if isinstance(solvers, Mapping) else {type(solvers).__name__: solvers}
    t_end = checks.positive(t_end, "plot_convergence: t_end")
    methods = [_method(solver, "plot_convergence: each solver") for solver in labelled.values()]
    runs = [method.trajectory(x0, _times(method, t_end), p=p) for method in methods]
    if axes is None:
        import matplotlib.pyplot as plt

        axes = plt.subplots(2, sharex=True, figsize=(7, 5), layout="constrained")[1]
    if np.shape(axes) != (2,):
        raise ArgumentError("plot_convergence: axes must be a pair of axes.")
    top, bottom = (_axes(ax, "plot_convergence: each of axes") for ax in axes)
    lines = []
    for method, run in zip(methods, runs, strict=True):
        marker = "." if method._counts_iterations else None
        lines += top.semilogy(run.t, np.maximum(run.residual, 1e-16), marker=marker)
        bottom.plot(run.t, run.violation, marker=marker, color=lines[-1].get_color())
    top.set(ylabel="natural residual")
    bottom.set(
        ylabel="violation",
        xlabel="time, or iterations" if any(m._counts_iterations for m in methods) else "time",
    )
    for ax in axes:
        ax.grid(True, alpha=0.3)
    for text, label in zip(top.legend(lines, ["label"] * len(lines)).get_texts(), labelled, strict=True):
        text.set(text=str(label), parse_math=False)
    return top, bottom
