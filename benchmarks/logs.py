"""Reading a long log, beside pandas.read_csv."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from timing import ROUNDS, timed, verdict

from safeflow import blocks

BYTES = 40_000_000
MOST = 3

# Peak memory is that of a new process, because tracemalloc does not see the buffers of pandas' parser.
PEAK = """
import resource, sys, pandas, safeflow
reader = {"pandas": pandas.read_csv, "safeflow": safeflow.blocks.Table.from_csv}[sys.argv[1]]

def peak():
    try:
        return 1e3 * float(open("/proc/self/status").read().partition("VmHWM:")[2].split()[0])
    except OSError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # in bytes, on macOS

before = peak()
reader(sys.argv[2])
print(peak() - before)
"""


def write_log(path: Path, digits: str, dated: bool) -> None:
    """A time and five channels, cut to `BYTES` at the end of a line."""
    rows = 800_000
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(rows, 5)), columns=list("abcde"))
    milliseconds = np.arange(rows)
    frame.insert(0, "time", np.datetime64("2024-01-01", "ms") + milliseconds if dated else milliseconds / 1e3)
    text = frame.to_csv(index=False, float_format=digits, lineterminator="\n")
    path.write_text(text[: text.rindex("\n", 0, BYTES) + 1])


def peak_megabytes(reader: str, path: Path) -> float:
    done = subprocess.run([sys.executable, "-c", PEAK, reader, path], check=True, capture_output=True)
    return float(done.stdout) / 1e6


def report(what: str, unit: str, ours: float, theirs: float) -> None:
    print(
        f"  {what:26}{ours:8.2f} {unit:2}, pandas {theirs:7.2f} {unit:2}: {ours / theirs:.1f} times; "
        f"at most {MOST}: {verdict(ours <= MOST * theirs)}",
        flush=True,
    )


def csv() -> None:
    """Table.from_csv on a file of 40 MB, beside pandas.read_csv"""
    forms = {"6 decimals": ("%.6f", False), "17 digits": ("%.17g", False), "ISO dates": ("%.6f", True)}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "log.csv")
        for name, form in forms.items():
            write_log(path, *form)
            jobs = lambda: blocks.Table.from_csv(path), lambda: pd.read_csv(path)
            seconds = np.min([[timed(job, 0.0, 0).first for job in jobs] for _ in range(ROUNDS)], axis=0)
            report(f"{name}, time", "s", *seconds)
            if sys.platform != "win32":
                report(
                    f"{name}, peak memory", "MB", *(peak_megabytes(r, path) for r in ("safeflow", "pandas"))
                )
