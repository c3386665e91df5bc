"""What each command of the command line does."""

import csv
import io
import re
import sys
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from . import _toml, studies
from ._model_reader import Reader
from .diagrams import Diagram, Result, Simulation
from .diagrams._engines.settings import FIXED_STEP
from .diagrams._results.export import SUFFIXES, as_cell, encoded
from .diagrams._results.scope import draw_scope
from .diagrams._results.summary import EXTREMES, extremes
from .runtime import checks
from .runtime.errors import ArgumentError, FileError, Interrupted, LimitError, SimulationError
from .runtime.files import check_writable, replacing
from .studies._sweeps.cases import MAX_RUNS

NUMBER_SETTINGS = {
    "t_end": "the end of the run",
    "t_start": "its start",
    "dt": "the spacing of the output",
    "rtol": "the relative tolerance",
    "atol": "the absolute tolerance",
    "step": "the step of rk4 or euler",
    "max_step": "the longest adaptive step",
    "max_ticks": "the limit on ticks",
    "max_values": "the limit on recorded numbers",
}
_PICTURES = (".png", ".svg", ".pdf")
_MOST_ROWS_SHOWN, _MOST_COLUMNS_SHOWN = 40, 6


def say(text: str, stream: TextIO | None = None) -> None:
    """Print `text`. A name in it cannot send commands to the terminal."""
    print(re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text), file=stream)


def _assignment(text: str, option: str, reader: Reader, many: bool = False) -> tuple[str, Any]:
    """``NAME=VALUE``, or with `many` ``NAME=VALUE,VALUE``. What is not TOML is text, so needs no quotes."""
    name, equals, value = (part.strip() for part in text.partition("="))
    if not (name and equals and value):
        raise ArgumentError(f"{option} takes BLOCK.PARAMETER=VALUE, as in gain.k=2; got {text!r}.")

    def parsed(written: str) -> Any:
        try:
            return _toml.parse(f"value = {written}", f"{option} {name}")["value"]
        except FileError:
            if written.startswith(("[", "{")):
                raise
        try:
            return float(written)
        except ValueError:
            return {"True": True, "False": False}.get(written, written)

    if not many:
        return name, reader.value(parsed(value), (option, name))
    if span := re.fullmatch(r"([-+.\deE]+):([-+.\deE]+):(\d{1,18})", value):
        if int(span[3]) > MAX_RUNS:
            raise LimitError(f"{option} {name} asks for {span[3]} runs. Give at most {MAX_RUNS}.")
        first, last = (checks.number(parsed(end), f"{option} {name}") for end in span.groups()[:2])
        return name, [float(f"{number:.15g}") for number in np.linspace(first, last, int(span[3]))]
    nested = "[" in value or "{" in value
    values = parsed(f"[{value}]") if nested else [parsed(part.strip()) for part in value.split(",")]
    return name, reader.value(values, (option, name))


def _open(options: Namespace) -> tuple[Diagram, dict[str, Any], Reader]:
    """The model and the settings of its run, as the command line changes them."""
    reader = Reader(options.model, options.allow_fmu, options.max_bytes, options.max_size)
    diagram, settings = reader.read()
    names = (*NUMBER_SETTINGS, "method", "engine", "record")
    given = {name: value for name in names if (value := getattr(options, name, None)) is not None}
    if "dt" in given:
        settings.pop("t_eval", None)
    if given.get("method", FIXED_STEP[0]) not in FIXED_STEP:
        settings.pop("step", None)
    changes = dict(_assignment(text, "--set", reader) for text in options.set)
    out = getattr(options, "out", None)
    if out and out.exists() and any(out.samefile(source) for source in reader.sources):
        raise ArgumentError(f"--out {out} would overwrite a file that the model reads. Give another name.")
    return diagram.replace(changes), settings | given, reader


def _require_end(settings: dict[str, Any], model: Path) -> None:
    if "t_end" not in settings:
        raise ArgumentError(
            f"{model} does not say how long to run. Give --t-end, or t_end under [simulation]."
        )


def _check_output(path: Path | None, suffixes: Sequence[str], option: str) -> None:
    """Before the run, so that a slip in a name does not cost its time."""
    if path is not None:
        if path.suffix.lower() not in suffixes:
            raise ArgumentError(f"{option} {path}: end the name in one of {', '.join(suffixes)}.")
        check_writable(path)


def _print_table(rows: Sequence[Sequence[Any]]) -> None:
    cells = [[f"{cell:.6g}" if isinstance(cell, float) else str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for first, *rest in cells[: _MOST_ROWS_SHOWN + 1]:
        say("  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]))
    if len(cells) > _MOST_ROWS_SHOWN + 1:
        say(f"... and {len(cells) - _MOST_ROWS_SHOWN - 1} more. --out saves them all.")


def run(options: Namespace) -> None:
    diagram, settings, _ = _open(options)
    _require_end(settings, options.model)
    plot = None if options.plot is None else Path(options.plot or f"{options.model.stem}.png")
    _check_output(options.out, SUFFIXES, "--out")
    _check_output(plot, _PICTURES, "--plot")
    try:
        result = diagram.simulate(**settings)
    except (SimulationError, LimitError, Interrupted) as error:
        so_far = getattr(error, "result", None)
        if options.out and so_far is not None and so_far.t.size:
            # Under another name, so that it is not taken for a whole run and replaces none.
            partial = options.out.with_stem(f"{options.out.stem}.partial")
            so_far.save(partial)
            say(f"Saved the run so far in {partial}", sys.stderr)
        raise
    if options.out:
        result.save(options.out)
    if plot:
        _save_plot(result, plot)
    end = f" at t = {result.t[-1]:g}" if result.t.size else ""
    say(f"{diagram.name}: {result.status}{end}")
    _print_table([("signal", *EXTREMES), *extremes(result, result._labelled(()))])
    for path in filter(None, (options.out, plot)):
        say(f"Saved {path}")


def _save_plot(result: Result, path: Path) -> None:
    figure = draw_scope([("", result)], limits=True, pyplot=False)
    with replacing(path) as stream:
        figure.savefig(stream, format=path.suffix[1:].lower(), dpi=150)


def check(options: Namespace) -> None:
    diagram, settings, _ = _open(options)
    t_end = settings.pop("t_end", None)
    with Simulation(diagram, **settings) as simulation:
        if t_end is not None:
            simulation._check_end(t_end)
    say(f"{diagram}\n{options.model}: no mistakes found")


def draw(options: Namespace) -> None:
    path = options.out or Path(f"{options.model.stem}.svg")
    diagram = _open(options)[0]
    _check_output(path, (*_PICTURES, ".dot"), "--out")
    if path.suffix.lower() == ".dot":
        with replacing(path) as stream:
            stream.write(diagram.to_dot().encode())
    else:
        diagram.draw(path)
    say(f"Saved {path}")


def _measure(result: Result) -> dict[str, float]:
    return {
        f"{what} {label}": number
        for label, *numbers in extremes(result, result._labelled(()))
        for what, number in zip(EXTREMES, numbers, strict=True)
    }


def sweep(options: Namespace) -> int:
    diagram, settings, reader = _open(options)
    _require_end(settings, options.model)
    _check_output(options.out, (".csv",), "--out")
    grid: dict[str, Any] = {}
    for name, values in (_assignment(text, "--vary", reader, many=True) for text in options.vary):
        if name in grid:
            raise ArgumentError(
                f"--vary {name} is given twice. Give all its values once, with commas between."
            )
        grid[name] = values
    runs = studies.sweep(
        diagram,
        grid,
        measure=_measure,
        keep_results=options.folder is not None,
        workers=options.workers,
        folder=options.folder,
        **settings,
    )
    table = runs.to_pandas()
    if options.out:
        text = io.StringIO()
        rows = [list(table), *table.astype(object).where(table.notna(), "").to_numpy().tolist()]
        csv.writer(text).writerows(
            [c if isinstance(c, int | float) else as_cell(str(c)) for c in row] for row in rows
        )
        with replacing(options.out) as stream:
            stream.write(encoded(text.getvalue()))
    shown = table.drop(columns="error")
    if len(shown.columns) > _MOST_COLUMNS_SHOWN:
        finals = [name for name in table if name.startswith("final ") and name not in grid]
        shown = table[[*grid, *finals[:_MOST_COLUMNS_SHOWN], "status"]]
    _print_table([list(shown), *shown.astype(object).to_numpy().tolist()])
    if options.out:
        say(f"Saved {options.out}")
    failed = [run for run in runs if run.error]
    if failed:
        say(f"safeflow: {len(failed)} of {len(runs)} runs failed. The first: {failed[0].error}", sys.stderr)
    return 1 if failed else 0


def demo(options: Namespace) -> None:
    from .studies._demo import run_demo

    run_demo(options.out)


def compile(options: Namespace) -> None:
    from ._precompile import EXAMPLES
    from .runtime import jit

    for title, example in EXAMPLES.items():
        say(f"Compiling {title}", sys.stdout)
        sys.stdout.flush()
        with jit.policy("always"):
            example()
    jit.check_stored()
    say("The machine code is on disk.", sys.stdout)
