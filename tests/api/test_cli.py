import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

import safeflow as sf
from safeflow import blocks
from safeflow._cli import main


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command beside loop.toml, and growth.toml, where y = value * t must stay below 5."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(Path(__file__).parents[2] / "examples" / "speed_loop.toml", "loop.toml")
    d = sf.Diagram("growth")
    d.chain(
        d.add("rate", blocks.Constant(1.0)),
        d.add("y", blocks.Integrator()),
        d.add("cap", blocks.Assert(upper=5)),
    )
    sf.save(d, "growth.toml", simulation={"t_end": 2, "t_eval": np.array([0, 1, 2]), "engine": "python"})
    sf.save(d, "endless.toml")

    def run(*words):
        try:
            code = main([*words[0].split(), *words[1:]])
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run


def test_run_applies_changes_and_saves_data_and_a_plot(cli):
    code, out, err = cli(
        "run growth.toml --set rate.value=.5 --set y.x0=1 --dt 0.5 --t-end 4 --out y.csv --plot"
    )
    assert (code, err) == (0, "")
    assert ["y.y", "3", "1", "3"] in [line.split() for line in out.splitlines()]
    table = pd.read_csv("y.csv")
    np.testing.assert_allclose(table["y.y"], 1 + np.arange(9) / 4)
    assert imread("growth.png").std() > 0.01


def test_set_takes_text_lists_and_whole_blocks(cli):
    changes = ["--set", "motor = { type = 'tf', num = [1], den = [1, 0] }", "--set", "ref.final=[2]"]
    code, *_ = cli(
        "run loop.toml --set err.signs=++ --record motor --t-end 1.1 --engine python --out y.npz", *changes
    )
    assert code == 0
    assert sf.Result.load("y.npz")["motor"][-1] == pytest.approx(3 * 0.1)


def test_a_failed_run_exits_with_1_and_keeps_both_old_and_partial_data(cli):
    Path("y.csv").write_text("old")
    code, _, err = cli("run growth.toml --set rate.value=4 --out y.csv")
    assert code == 1
    assert "cap failed at t = 1.25" in err
    assert Path("y.csv").read_text() == "old"
    assert pd.read_csv("y.partial.csv")["t"].tolist() == pytest.approx([0, 1, 1.25])


def test_check_lists_a_sound_model_and_draw_draws_it(cli):
    code, out, _ = cli("check loop.toml")
    assert code == 0
    assert "T = 0.1" in out and "no mistakes" in out
    assert cli("draw loop.toml")[0] == cli("draw loop.toml --out loop.dot")[0] == 0
    assert "<svg" in Path("loop.svg").read_text()
    assert Path("loop.dot").read_text().startswith("digraph")


def test_sweep_tabulates_every_combination_and_reports_failures(cli):
    command = "sweep growth.toml --vary rate.value=1,2,9 --vary y.x0=0:0.2:3 --out table.csv --folder runs"
    code, out, err = cli(command)
    assert code == 1
    assert "3 of 9 runs failed" in err
    table = pd.read_csv("table.csv")
    assert table["y.x0"].tolist() == [0, 0.1, 0.2] * 3
    np.testing.assert_allclose(table["final y.y"][:6], (2 * table["rate.value"] + table["y.x0"])[:6])
    assert table["status"].tolist() == ["finished"] * 6 + ["failed"] * 3
    assert cli(command) == (code, out, err)
    assert cli("sweep growth.toml --vary rate.value=[1],[2]")[0] == 0


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("", "COMMAND"),
        ("walk loop.toml", "invalid choice"),
        ("run lop.toml", "Did you mean 'loop.toml'"),
        ("run endless.toml", "Give --t-end"),
        ("run loop.toml --set limit", "BLOCK.PARAMETER=VALUE"),
        ("run loop.toml --set limt.upper=1", "Did you mean 'limit'"),
        ("run loop.toml --set limit.uper=1", "Did you mean 'upper'"),
        ("run loop.toml --set limit.upper=high", "must be real numbers"),
        ("run loop.toml --set limit.upper=[1,", "not valid TOML"),
        ("run loop.toml --record motr", "Did you mean 'motor'"),
        ("run loop.toml --out y.xlsx", ".csv, .mat, .npz"),
        ("run loop.toml --plot absent/y.png", "no folder"),
        ("run loop.toml --dt 0", "dt is 0"),
        ("check loop.toml --t-end -1", "before the start"),
        ("check loop.toml --t-end 1e12", "--max-"),
        ("check loop.toml --set ref.final=[1,2]", "width"),
        ("check loop.toml --max-bytes 10", "--max-bytes"),
        ("draw loop.toml --out loop.doc", ".svg"),
        ("sweep loop.toml --vary limit.uper=1,2", "Did you mean 'upper'"),
        ("sweep loop.toml --vary limit.upper=1:2:1000000000", "at most"),
        ("sweep growth.toml --vary rate.value=1,2 --vary rate.value=0", "given twice"),
        ("sweep growth.toml --vary rate.value=1,2 --t-end 1", "t_eval"),
        ("check growth.toml --t-end 1", "t_eval"),
        ("demo --out loop.toml", "cannot make the folder"),
    ],
)
def test_a_mistake_exits_with_2_and_names_the_cure(cli, command, message):
    code, out, err = cli(command)
    assert (code, out) == (2, "")
    assert message in err


def test_a_name_cannot_command_the_terminal(cli):
    Path("odd.toml").write_text(
        'version = 1\nblocks."a\\u001b[2J".type = "Clock"\nblocks."b\\u001bc".type = "Clock"'
    )
    assert "\x1b" not in "".join(cli("check odd.toml")[1:])
    Path("odd.toml").write_text('version = 1\nblocks."b\\u001bc".type = "Clock"')
    code, out, _ = cli("run odd.toml --t-end 1")
    assert code == 0 and "b?c.y" in out


def test_ctrl_c_exits_with_130(cli, monkeypatch):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(sf.Diagram, "simulate", interrupted)
    assert cli("run loop.toml") == (130, "", "safeflow: interrupted.\n")


@pytest.mark.parametrize("command", ["run", "check", "draw", "sweep", "demo"])
def test_each_command_has_help_with_an_example(cli, command):
    code, out, _ = cli(f"{command} --help")
    assert code == 0
    assert f"example:\n  safeflow {command} " in out


def test_the_module_runs_as_a_program(cli):
    done = subprocess.run(
        [sys.executable, "-m", "safeflow", "run", "absent.toml"], capture_output=True, text=True
    )
    assert done.returncode == 2
    assert done.stderr.startswith("safeflow: there is no file absent.toml")


def test_a_span_may_have_capital_exponents(cli):
    assert cli("sweep growth.toml --vary rate.value=1E-1:3E-1:3 --out t.csv")[0] == 0
    np.testing.assert_allclose(pd.read_csv("t.csv")["final y.y"], [0.2, 0.4, 0.6])


def test_out_never_replaces_the_data_that_the_model_reads(cli):
    Path("log.csv").write_text(measured := "t,level\n0,1\n1,2\n")
    Path("log.toml").write_text('version = 1\nblocks.log = { type = "Table.from_csv", path = "log.csv" }')
    code, _, err = cli("run log.toml --t-end 1 --out ./log.csv")
    assert code and "would overwrite" in err and Path("log.csv").read_text() == measured
