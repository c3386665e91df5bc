"""Step-response metrics by linear interpolation, and conversion to python-control's time response."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from ...numerics.instants import just_after
from ...runtime import checks
from ...runtime.checks import Array
from ...runtime.errors import ArgumentError
from .._model.signal_names import PortName
from .recorded import Recorded

if TYPE_CHECKING:
    from control import TimeResponseData


def signal_list(given: Any, name: str, least: int = 0) -> list[str]:
    """The names of signals, from one or from a list."""
    signals = [given] if isinstance(given, str) else given
    if (
        not isinstance(signals, list | tuple)
        or len(signals) < least
        or not all(isinstance(s, str) for s in signals)
    ):
        raise ArgumentError(
            f'{name} must be a signal such as "plant.y", or a list of them; got {given!r:.60}.'
        )
    return [signal if isinstance(signal, PortName) else str(signal) for signal in signals]


def labels_for(signals: list[tuple[str, int]], name: str) -> list[str]:
    """python-control's labels, which hold no dot, for the elements of signals of these widths."""
    labels = []
    for signal, width in signals:
        base = signal.replace(".", "_")
        labels += [base] if width == 1 else [f"{base}[{i}]" for i in range(width)]
    for label in labels:
        if labels.count(label) > 1:
            raise ArgumentError(f"{name} has {label} twice. Give each signal once.")
    return labels


def to_response(result: Recorded, outputs: Any, inputs: Any) -> "TimeResponseData":
    import control

    # python-control expects each time once. The later row at a jump is the value at that instant.
    last = np.diff(result.t, append=np.inf) > 0
    found: dict[str, Any] = {}
    for name, given in (("outputs", result.ports if outputs is None else outputs), ("inputs", inputs)):
        if signals := signal_list(given, name, least=int(name == "outputs")):
            columns = [result._columns(signal) for signal in signals]
            found[name] = result._values[last][:, np.concatenate(columns)].T
            widths = [(signal, len(part)) for signal, part in zip(signals, columns, strict=True)]
            found[f"{name[:-1]}_labels"] = labels_for(widths, name)
    single = len(found["outputs"]) == 1 and len(found.get("inputs", [0])) == 1
    return control.TimeResponseData(
        result.t[last], **found, issiso=single, sysname=result._title, plot_inputs="inputs" in found
    )


@dataclasses.dataclass(frozen=True)
class StepInfo:
    """The metrics of a step response. Times count from the step, and are infinite if never reached.

    `overshoot` and `undershoot` are percentages of the change. `peak` is the value furthest in its direction.
    python-control's keys work too, as in ``info["RiseTime"]``.
    """

    rise_time: float
    settling_time: float
    overshoot: float
    undershoot: float
    peak: float
    peak_time: float
    final: float

    def __getitem__(self, key: str) -> float:
        keys = ("RiseTime", "SettlingTime", "Overshoot", "Undershoot", "Peak", "PeakTime", "SteadyStateValue")
        return float(dataclasses.astuple(self)[keys.index(checks.choice(key, "step_info: a key", keys))])


def _crossing(t: Array, y: Array, row: int, level: float, held: bool) -> float:
    """The time at which a signal crosses `level`, between this row and the one before."""
    if row == 0 or held:
        return float(t[row])
    return float(t[row - 1] + (t[row] - t[row - 1]) * (level - y[row - 1]) / (y[row] - y[row - 1]))


def step_info(
    result: Recorded, signal: str, start: Any, initial: Any, final: Any, rise: Any, band: Any
) -> StepInfo:
    columns = result._columns(signal)
    if len(columns) > 1:
        raise ArgumentError(f'{signal} has width {len(columns)}. Pick one element, as in "{signal}[0]".')
    t, y, held = result.t, result[signal], result._held[columns[0]]
    if t.size < 2:
        raise ArgumentError("step_info needs a result of two or more rows. Run for longer.")
    start = t[0] if start is None else checks.number(start, "step_info: start")
    if not t[0] <= start < t[-1]:
        raise ArgumentError(f"step_info: start is {start:g}; give a time from {t[0]:g} to before {t[-1]:g}.")
    low, high = checks.vector(rise, "step_info: rise", 2)
    band = checks.positive(band, "step_info: band")
    if not 0 <= low < high <= 1 or band >= 1:
        raise ArgumentError(
            "step_info: rise and band are fractions of the change, such as (0.1, 0.9) and 0.02."
        )
    first = next(row for row, time in enumerate(t) if just_after(time) >= start)
    # On an output grid, the row at the step holds the value after the jump, so take the row before.
    before = first if first == 0 or (first + 1 < t.size and t[first + 1] == t[first]) else first - 1
    origin = y[before] if initial is None else checks.number(initial, "step_info: initial")
    end = y[-1] if final is None else checks.number(final, "step_info: final")
    if abs(end - origin) <= 1e-12 * np.abs(y).max():
        raise ArgumentError(
            f"{signal} ends where it began, at {end:g}, so there is no step. Check start= and final=."
        )
    t, y = np.maximum(t[first:] - start, 0.0), y[first:]
    share = (y - origin) / (end - origin)

    def reaches(level: float) -> float:
        past = share >= level
        return _crossing(t, share, int(past.argmax()), level, held) if past.any() else np.inf

    outside = np.flatnonzero(np.abs(share - 1) > band)
    settling = 0.0 if not outside.size else np.inf
    if outside.size and outside[-1] + 1 < t.size:
        settling = _crossing(t, share, outside[-1] + 1, 1 + band * np.sign(share[outside[-1]] - 1), held)
    if final is None and settling > 0.8 * t[-1]:
        raise ArgumentError(
            f"{signal} is still moving at the end of the run, so its final value is unknown. "
            f"If the loop is stable, run for longer, or give final=."
        )
    peak = int(share.argmax())
    return StepInfo(
        rise_time=reaches(high) - reaches(low) if reaches(high) < np.inf else np.inf,
        settling_time=settling,
        overshoot=100 * max(0.0, float(share[peak]) - 1),
        undershoot=100 * max(0.0, -float(share.min())),
        peak=float(y[peak]),
        peak_time=float(t[peak]),
        final=float(end),
    )
