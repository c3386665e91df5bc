"""The final, least and greatest value of each signal, as rows and as an HTML table."""

import html
from collections.abc import Iterable

from .recorded import Recorded

EXTREMES = ("final", "min", "max")
_MOST_ROWS = 30


def extremes(result: Recorded, labelled: Iterable[tuple[str, int]]) -> list[tuple[str, float, float, float]]:
    """For each labelled column, its label and its `EXTREMES`. A result with no rows has none."""
    columns = [(label, result._values[:, column]) for label, column in labelled]
    return [(label, y[-1], y.min(), y.max()) for label, y in columns if y.size]


def summary_html(result: Recorded) -> str:
    """What a notebook shows for a result."""
    labelled = [pair for port in result.ports for pair in result._named(port)]
    # A state that is also an output has one name for both.
    rows = dict.fromkeys(
        f"<tr><th>{html.escape(label)}</th>{''.join(f'<td>{value:.6g}</td>' for value in values)}</tr>"
        for label, *values in extremes(result, labelled[:_MOST_ROWS])
    )
    span = f"t = {result.t[0]:g} to {result.t[-1]:g}, " if result.t.size else ""
    count, left_out = len(result.events), len(labelled) - _MOST_ROWS
    return (
        f"<p><b>{html.escape(result._title)}</b>: {html.escape(result.status)}, {span}{result.t.size} rows, "
        f"{count} event{'s' * (count != 1)}</p>"
        f"<table><thead><tr>{''.join(f'<th>{name}</th>' for name in ('signal', *EXTREMES))}</tr></thead>"
        f"<tbody>{''.join(rows)}</tbody></table>"
    ) + f"<p>... and {left_out} more, which to_pandas() has.</p>" * (left_out > 0)
