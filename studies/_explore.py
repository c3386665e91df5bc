"""Sliders for a diagram's parameters in a notebook, built on ipywidgets."""

import html
import io
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..diagrams import Diagram, Result
from ..diagrams._results.scope import Signals, draw_scope
from ..runtime import checks
from ..runtime.errors import ArgumentError, SafeflowError, SimulationError
from ..runtime.signatures import strict
from ._sweeps.cases import build_case, describe_case, describe_value
from ._sweeps.parallel import simulation_options

_STEPS = 200


@strict
def explore(
    diagram: Diagram | Callable[..., Diagram],
    parameters: Mapping[str, Any],
    *signals: Signals,
    t_end: float,
    events: bool | str | Sequence[str] = False,
    limits: bool | Mapping[str, Any] = False,
    **options: Any,
) -> Any:
    """Sliders in a notebook, above a scope that is redrawn when one is released.

    The first run stays on the scope for comparison. If a run fails, its error is shown with the run so far.
    It needs ipywidgets: ``pip install ipywidgets``.

    Parameters
    ----------
    diagram : Diagram or callable
        What to run; or a function that takes the parameters by name and returns it.
    parameters : dict
        For each name, as in `Diagram.replace`, a tuple ``(low, high)`` or ``(low, high, step)``, or a list of
        values. A slider starts at the diagram's own value if that is in its range, and otherwise in the
        middle.
    *signals, events, limits
        As in `Result.scope`.
    t_end : float
        The end of each run.
    **options
        Those of `Diagram.simulate`.

    Returns
    -------
    ipywidgets.VBox
        Make it the last line of a cell. Its ``sliders`` are a dict by name, and ``result`` is the latest run.

    Examples
    --------
    >>> from safeflow import blocks
    >>> d = Diagram()
    >>> d.chain(d.add("rate", blocks.Constant(1.0)), d.add("level", blocks.Integrator()))
    >>> panel = explore(d, {"rate.value": (0, 5)}, "level", t_end=2.0)
    >>> panel.sliders["rate.value"].value = 3.0
    >>> float(panel.result["level"][-1].round(9))
    6.0
    """
    options = simulation_options("explore", options, explore)
    if not isinstance(diagram, Diagram):
        checks.function(diagram, "explore: diagram", "that returns a Diagram, or a Diagram")
    if (
        not isinstance(parameters, Mapping)
        or not parameters
        or not all(isinstance(k, str) for k in parameters)
    ):
        raise ArgumentError(
            f'explore: parameters must be a dict such as {{"pid.kp": (0, 10)}}; got {parameters!r:.60}.'
        )
    try:
        import ipywidgets as widgets  # type: ignore[import-untyped]
    except ImportError:
        raise SafeflowError(
            "explore needs ipywidgets. Run pip install ipywidgets, and restart Jupyter."
        ) from None

    sliders = {name: _slider(name, span, _own_value(diagram, name)) for name, span in parameters.items()}
    message, picture = (
        widgets.HTML(),
        widgets.Image(format="png", layout={"width": "750px", "max_width": "100%"}),
    )
    panel = widgets.VBox([*sliders.values(), message, picture])
    panel.sliders, panel.result = sliders, None
    first: list[tuple[str, Result]] = []

    def show(errors: type[Exception]) -> None:
        case = {name: slider.value for name, slider in sliders.items()}
        try:
            panel.result, message.value = build_case("explore", diagram, case).simulate(t_end, **options), ""
        except errors as error:
            panel.result = getattr(error, "result", None)
            message.value = (
                f'<pre style="color: firebrick; white-space: pre-wrap">{html.escape(str(error))}</pre>'
            )
        runs = dict(first) | ({} if panel.result is None else {describe_case(case): panel.result})
        if runs:
            with io.BytesIO() as stream:
                draw_scope(list(runs.items()), signals, events, limits, pyplot=False).savefig(
                    stream, format="png", dpi=130
                )
                picture.value = stream.getvalue()
        if not first and not message.value:
            first.extend(runs.items())

    # A mistake in the call is raised at once. Later there is no caller, so every error goes on the panel.
    show(SimulationError)
    for slider in sliders.values():
        slider.observe(lambda _: show(Exception), names="value")
    return panel


def _own_value(diagram: Any, name: str) -> float | None:
    """The number that a parameter has in the diagram, if it can be found."""
    value = diagram
    for part in name.split("."):
        if isinstance(value, Diagram):
            value = value.blocks
        elif hasattr(value, "_values_by_name"):
            value = value._values_by_name()
        value = value.get(part) if isinstance(value, Mapping) else None
    return float(value) if isinstance(value, numbers.Real) else None


def _slider(name: str, span: Any, own: float | None) -> Any:
    import ipywidgets as widgets

    look = {
        "description": name,
        "continuous_update": False,
        "style": {"description_width": "160px"},
        "layout": {"width": "600px", "max_width": "100%"},
    }
    if isinstance(span, list | range | np.ndarray) and len(span):
        values = span.tolist() if isinstance(span, np.ndarray) else list(span)
        matches = [i for i, value in enumerate(values) if isinstance(value, numbers.Real) and value == own]
        labelled = [(describe_value(value), value) for value in values]
        return widgets.SelectionSlider(options=labelled, index=[*matches, (len(values) - 1) // 2][0], **look)
    ends = checks.vector(span, f"explore: the range of {name}").tolist() if isinstance(span, tuple) else []
    if len(ends) not in (2, 3) or ends[0] >= ends[1] or min(ends[2:], default=1) <= 0:
        raise ArgumentError(
            f"explore: {name} has {span!r:.60}; give (low, high), (low, high, step), or a list of values."
        )
    low, high, step = (*ends, (ends[1] - ends[0]) / _STEPS)[:3]
    start = own if own is not None and low <= own <= high else low + step * round((high - low) / step / 2)
    return widgets.FloatSlider(start, min=low, max=high, step=step, readout_format=".4g", **look)
