"""``safeflow compile``."""

import runpy
import subprocess
import sys
from pathlib import Path

from safeflow import _precompile
from safeflow.diagrams._engines.compiled import Compiler
from safeflow.runtime import jit

LIBRARY = runpy.run_path(str(Path(__file__).parents[1] / "blocks" / "test_library.py"))


def test_the_examples_need_every_kernel_that_the_librarys_blocks_do(monkeypatch):
    needed = []
    monkeypatch.setattr(Compiler, "build", lambda self, host: needed.extend(self._bound.values()))
    with jit.policy("never"):
        for example in _precompile.EXAMPLES.values():
            example()
        listed = {bound.kernel for _, bound in needed}
        for family in LIBRARY["FAMILIES"].values():
            LIBRARY["driven"](family).simulate(0.0, engine="compiled")
    missed = [
        (call.rule.function, call.role)
        for call, bound in needed
        if bound.kernel not in listed and bound.kernel.options.get("cache", True)
    ]
    assert missed == []


def test_the_command_fills_the_cache_or_says_that_it_could_not(tmp_path):
    script = """
import os, sys
from safeflow import _cli, _precompile
from safeflow.numerics.instants import just_after, tidy
from safeflow.runtime import jit

def command(function):
    _precompile.EXAMPLES = {"a kernel": lambda: jit.Kernel(function, compile_seconds=1.0)(1.0)}
    print(_cli.main(["compile"]))

os.environ["NUMBA_CACHE_DIR"] = sys.argv[1]
command(just_after)
def full(*_):
    raise OSError("No space left on device")
os.replace = full
command(tidy)
"""
    done = subprocess.run(
        [sys.executable, "-c", script, tmp_path], capture_output=True, text=True, check=True
    )
    assert done.stdout.splitlines() == [
        "Compiling a kernel",
        "The machine code is on disk.",
        "0",
        "Compiling a kernel",
        "2",
    ]
    assert "NUMBA_CACHE_DIR" in done.stderr
    assert [file.name.split(".")[1][:10] for file in tmp_path.rglob("*.nbc")] == ["just_after"]
