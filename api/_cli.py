"""The command line's grammar, and how errors become exit codes."""

import argparse
import contextlib
import importlib.metadata
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path

from . import _commands
from ._model_reader import MAX_BYTES, MAX_SIZE
from .runtime.errors import SafeflowError

_EXIT_CODES = "exit codes: 0 success, 1 a run failed, 2 a mistake in the command or the model, 130 Ctrl-C"


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line `argv`, by default that of the process. Returns the exit code."""
    parser = _parser()
    options = parser.parse_args(argv)
    if options.command is None:
        parser.print_help(sys.stderr)
        return 2
    with contextlib.suppress(AttributeError):
        # A console with a legacy code page must not fail on a block's name.
        sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        code = options.command(options)
        sys.stdout.flush()
        return code or 0
    except SafeflowError as error:
        _commands.say(f"safeflow: {_as_options(str(error))}", sys.stderr)
        # Only an error from within a run carries the run so far.
        return 2 if getattr(error, "result", None) is None else 1
    except MemoryError:
        _commands.say("safeflow: out of memory. Record fewer signals, or make the model smaller.", sys.stderr)
        return 1
    except KeyboardInterrupt:
        _commands.say("safeflow: interrupted.", sys.stderr)
        return 130
    except BrokenPipeError:
        # The reader, such as head, has gone. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1


def _as_options(message: str) -> str:
    """A cure such as "raise max_size=", in the words of the command line."""
    arguments = r"\b(allow_fmu|max_bytes|max_size|max_ticks|max_values)=(?:True)?"
    return re.sub(arguments, lambda found: "--" + found[1].replace("_", "-"), message)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="safeflow",
        description="Run, check, draw and sweep block diagrams that are stored as TOML model files.",
        epilog=_EXIT_CODES,
    )
    parser.add_argument("--version", action="version", version=importlib.metadata.version("safeflow"))
    parser.set_defaults(command=None)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")

    def command(name: str, summary: str, example: str) -> argparse.ArgumentParser:
        description = summary[0].upper() + summary[1:] + "."
        made = commands.add_parser(
            name,
            help=summary,
            description=description,
            epilog=f"example:\n  safeflow {name} {example}".rstrip(),
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        made.set_defaults(command=getattr(_commands, name))
        return made

    run = command(
        "run", "simulate a model and summarise its signals", "loop.toml --set gain.k=2 --out y.csv --plot"
    )
    run.add_argument("--out", type=Path, metavar="FILE", help="save the result: .csv, .mat or .npz")
    run.add_argument(
        "--plot",
        nargs="?",
        const="",
        metavar="FILE",
        help="save a plot: .png, .svg or .pdf (default: MODEL.png)",
    )
    _add_model(run)
    _add_settings(run)

    check = command("check", "find a model's mistakes without running it, and list its parts", "loop.toml")
    _add_model(check)
    _add_settings(check)

    draw = command("draw", "draw a model's block diagram", "loop.toml --out loop.pdf")
    draw.add_argument(
        "--out", type=Path, metavar="FILE", help=".svg, .png, .pdf or .dot (default: MODEL.svg)"
    )
    _add_model(draw)

    sweep = command(
        "sweep",
        "run a model for every combination of some parameters, and tabulate its signals",
        "loop.toml --vary gain.k=1,2,5 --vary adc.period=0.1:0.5:5 --out table.csv",
    )
    sweep.add_argument(
        "--vary",
        action="append",
        required=True,
        metavar="BLOCK.PARAMETER=VALUES",
        help="values with commas between, or FIRST:LAST:COUNT evenly spaced; may be repeated",
    )
    sweep.add_argument("--out", type=Path, metavar="FILE", help="save the table: .csv")
    sweep.add_argument("--workers", type=int, metavar="N", help="the number of processes; -1 for one a core")
    sweep.add_argument("--folder", type=Path, help="keep each run here, so that the same command resumes")
    _add_model(sweep)
    _add_settings(sweep)

    demo = command("demo", "run the paper's receding-horizon game and save its figures", "--out figures")
    demo.add_argument(
        "--out", type=Path, default=Path("figures"), metavar="FOLDER", help="(default: figures)"
    )
    command("compile", "compile the library's machine code now, so that no later run waits for it", "")
    return parser


def _add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL", help="a TOML model file")
    group = parser.add_argument_group("the model")
    group.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="BLOCK.PARAMETER=VALUE",
        help="change a parameter; the value is written as in the file; may be repeated",
    )
    group.add_argument("--allow-fmu", action="store_true", help="accept FMU blocks, which are programs")
    group.add_argument(
        "--max-bytes", type=float, default=MAX_BYTES, metavar="N", help="the largest model file"
    )
    group.add_argument(
        "--max-size", type=float, default=MAX_SIZE, metavar="N", help="the largest width or horizon"
    )


def _add_settings(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the simulation (in place of the file's [simulation] table)")
    for name, meaning in _commands.NUMBER_SETTINGS.items():
        group.add_argument(f"--{name.replace('_', '-')}", type=float, metavar="X", help=meaning)
    group.add_argument("--method", metavar="NAME", help="auto, rk45, radau, bdf, rk4 or euler")
    group.add_argument("--engine", metavar="NAME", help="auto, python or compiled")
    group.add_argument(
        "--record", action="append", metavar="SIGNAL", help="keep this signal only; may be repeated"
    )
