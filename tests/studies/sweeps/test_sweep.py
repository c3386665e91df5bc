import collections
import dataclasses
import functools
import json
import os
import shutil
import subprocess
import sys
import threading
import time
from fractions import Fraction
from pathlib import Path

import control as ct
import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, stats

import safeflow as sf
from safeflow import blocks, studies
from safeflow.studies._sweeps import sweep

SAMPLE = Path(__file__).parent / "sweep_v1"

# As text, so that a process that is to be killed can run the same sweep.
SCRIPT = """
import sys
import control as ct
import safeflow as sf
from safeflow import blocks, problems, solvers, studies

cart = ct.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0)
mpc = problems.MPC(cart, period=0.2, Q=1, R=0.1, horizon=8, input_set=problems.Box(-1, 1))
loop = sf.Diagram()
loop.add("cart", blocks.Plant(cart, x0=[4, 0]))
loop.add("mpc", blocks.RecedingHorizon(solvers.SafeFlow(mpc), period=0.2))
loop.add("friction", blocks.Function(lambda u: u - 0.1 * u**3))
loop.chain("cart.x", "mpc", "friction", "cart")

def run(**options):
    parameters = {"mpc.t_f": [-1, 0, 0.1, 1, 3], "mpc.solver.alpha": (0.5, 5), "cart.x0": ([-4, 0], [4, 1])}
    measure = lambda result: {"x": result["cart.x"][-1]}
    return studies.sweep(loop, parameters, samples=40, seed=3, t_end=4, dt=0.2, measure=measure, **options)

if __name__ == "__main__":
    run(folder=sys.argv[1])
"""


@pytest.fixture(scope="module")
def script(tmp_path_factory):
    path = tmp_path_factory.mktemp("script") / "big_sweep.py"
    path.write_text(SCRIPT)
    return path


@pytest.fixture(scope="module")
def big_sweep(script):
    scope = {"__name__": "big_sweep"}
    exec(script.read_text(), scope)
    return scope["run"]


@pytest.fixture(scope="module")
def serial(big_sweep):
    runs = big_sweep()
    assert runs.to_pandas().status.value_counts().to_dict() == {"finished": 160, "failed": 40}
    return runs


def assert_identical(ours, theirs):
    pd.testing.assert_frame_equal(ours.to_pandas(), theirs.to_pandas(), check_exact=True)
    for one, other in zip(ours, theirs, strict=True):
        if other.result is not None:
            pd.testing.assert_frame_equal(one.result.to_pandas(), other.result.to_pandas(), check_exact=True)


def test_200_runs_are_identical_on_two_workers(big_sweep, serial):
    assert_identical(big_sweep(workers=2), serial)


def test_a_study_is_the_same_on_two_workers(script):
    scope = {"__name__": "big_sweep"}
    exec(script.read_text(), scope)
    one, two = (studies.anytime_study(scope["loop"], t_f=[0.1, 1], t_end=2, workers=n) for n in (1, 2))
    pd.testing.assert_frame_equal(
        *(s.to_pandas().drop(columns="seconds") for s in (one, two)), check_exact=True
    )


def test_workers_that_cannot_work_are_reported():
    lock = threading.Lock()
    with pytest.raises(sf.ArgumentError, match="cannot be pickled"):
        small(measure=lambda result: lock.locked(), workers=2)
    with pytest.raises(sf.SimulationError, match="worker process died") as caught:
        small(measure=lambda result: os._exit(1), workers=2)
    assert len(caught.value.result) == 0


def test_200_runs_are_identical_on_dask(big_sweep, serial):
    distributed = pytest.importorskip("distributed")
    local = {"n_workers": 2, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(**local, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as cluster,
        distributed.Client(cluster),
        distributed.get_task_stream() as stream,
        joblib.parallel_config(backend="dask"),
    ):
        runs = big_sweep()
    assert len({task["worker"] for task in stream.data}) == 2
    assert_identical(runs, serial)


def test_200_runs_are_identical_after_being_killed_and_resumed(big_sweep, serial, script, tmp_path):
    with subprocess.Popen([sys.executable, script, tmp_path]) as process:
        while process.poll() is None and len(list(tmp_path.glob("run-*.json"))) < 60:
            time.sleep(0.005)
        process.kill()
    before = {path: path.stat().st_mtime_ns for path in tmp_path.glob("run-*.json")}
    assert 60 <= len(before) < 200
    assert_identical(big_sweep(folder=tmp_path), serial)
    assert {path: path.stat().st_mtime_ns for path in before} == before


def ramp(rate=1.0, start=0.0):
    d = sf.Diagram()
    d.chain(d.add("rate", blocks.Constant(rate)), d.add("level", blocks.Integrator(start)))
    return d


def small(**changes):
    return studies.sweep(
        **{"diagram": ramp(), "parameters": {"rate.value": [1, 2]}, "t_end": 2, "dt": 1} | changes
    )


def test_a_grid_is_labelled_with_its_last_axis_fastest():
    runs = small(parameters={"rate.value": [1, 2], "level.x0": np.array([0.0, 10.0])})
    assert runs[2].parameters == {"rate.value": 2, "level.x0": 0.0} and len(runs) == 4
    np.testing.assert_allclose(runs["final level.y"], [2, 12, 4, 14])
    np.testing.assert_allclose(runs[-1].result["level"], [10, 12, 14])
    with pytest.raises(sf.ArgumentError, match="Did you mean 'final level.y'"):
        runs["final level"]


def test_a_function_can_build_each_diagram_from_listed_cases():
    cases = [{"rate": 1}, {"rate": 3, "start": 1}]
    runs = small(diagram=ramp, parameters=cases, measure=lambda r: r["level"][1:], keep_results=False)
    np.testing.assert_allclose(runs.to_pandas()[["value[0]", "value[1]"]], [[1, 2], [4, 7]])
    assert runs[0].result is None


@pytest.mark.parametrize("law", [(2, 3), stats.uniform(2, 1), lambda rng: 2 + rng.random()])
def test_samples_depend_on_the_seed_and_the_name_alone(law):
    few = small(parameters={"rate.value": law}, samples=3)["rate.value"]
    more = small(parameters={"level.x0": law, "rate.value": law}, samples=30)
    assert more["rate.value"][:3].tolist() == few.tolist() != more["level.x0"][:3].tolist()
    assert stats.kstest(more["rate.value"], stats.uniform(2, 1).cdf).pvalue > 0.001
    assert small(parameters={"rate.value": law}, samples=3, seed=1)["rate.value"][0] != few[0]


def test_failed_runs_are_recorded_and_the_rest_go_on():
    d = ramp()
    d.chain("level", d.add("root", blocks.Function(lambda u: np.sqrt(3 - u))))
    runs = small(
        diagram=d, parameters={"rate.value": [np.nan, 2, 0, 1]}, measure=lambda r: 1 / int(r["rate"][0])
    )
    assert runs["status"].tolist() == ["failed", "failed", "failed", "finished"] and "3 failed" in repr(runs)
    assert "holds nan" in runs[0].error and "root" in runs[1].error and "ZeroDivision" in runs[2].error
    np.testing.assert_array_equal(runs["value"], [np.nan, np.nan, np.nan, 1])
    np.testing.assert_allclose(runs[1].result["level"][:2], [0, 2])


def test_ctrl_c_keeps_the_finished_runs_and_the_folder_resumes(tmp_path):
    calls, count = [], {"calls": 0}

    def measure(result):
        calls.append(0)
        count["calls"] += 1
        if len(calls) == 3:
            raise KeyboardInterrupt
        return {"level": result["level"][-1], "odd": [np.nan, np.inf]}

    arguments = {"parameters": {"rate.value": range(4)}, "measure": measure, "folder": tmp_path}
    with pytest.raises(sf.Interrupted) as caught:
        small(**arguments)
    assert len(caught.value.result) == 2
    runs = small(**arguments)
    assert len(calls) == 5
    assert_identical(runs, small(**arguments | {"folder": None}))


@pytest.mark.parametrize("suffix", ["json", "npz"])
def test_a_damaged_run_is_run_again(tmp_path, suffix):
    first, path = small(folder=tmp_path), tmp_path / f"run-000001.{suffix}"
    path.write_bytes(path.read_bytes()[:40])
    assert_identical(small(folder=tmp_path), first)


def scaled(factor):
    return lambda result: factor * result["level"][-1]


def lagged(pole):
    d = ramp()
    d.chain("level", d.add("lag", ct.tf(1, [1, pole])))
    return d


@pytest.mark.parametrize(
    ("changes", "part"),
    [
        ({"diagram": lagged(2)}, "diagram"),
        ({"parameters": {"rate.value": [1, 3]}}, "set of parameters"),
        ({"measure": scaled(3)}, "measure"),
        ({"t_end": 3}, "t_end or option"),
        ({"rtol": 1e-3}, "t_end or option"),
    ],
)
def test_the_folder_of_a_different_sweep_is_refused(tmp_path, changes, part):
    for _ in range(2):
        small(diagram=lagged(1), measure=scaled(2), folder=tmp_path)
    with pytest.raises(sf.FileError, match=f"different sweep, with another {part}\\."):
        small(**{"diagram": lagged(1), "measure": scaled(2), "folder": tmp_path} | changes)


def test_a_folder_of_version_1_resumes_and_a_later_one_is_refused(tmp_path):
    folder = shutil.copytree(SAMPLE, tmp_path / "sweep")
    stored = (folder / "run-000000.json").stat().st_ino
    np.testing.assert_allclose(small(folder=folder)["final level.y"], [2, 4])
    assert (folder / "run-000000.json").stat().st_ino == stored
    (folder / "sweep.json").write_text(json.dumps({"format": "safeflow-sweep", "version": 2}))
    with pytest.raises(sf.FileError, match="version 2"):
        small(folder=folder)


def test_one_engine_is_chosen_for_the_whole_sweep(monkeypatch):
    d, table = ramp(), {1.0: 2.0}
    d.chain("level", d.add("hold", blocks.ZOH(0.002)), d.add("last", blocks.Gain(1.0)))
    parameters = {"last": [blocks.Gain(2.0), blocks.Function(lambda u: table[1.0] * u)]}
    assert [run.result.engine for run in small(diagram=d, parameters=parameters)] == ["python"] * 2
    monkeypatch.setattr(sweep, "_WORTH_COMPILING", 0.0)
    assert [run.result.engine for run in small(diagram=d, parameters=parameters)] == ["compiled", "python"]


def test_the_progress_bar_shows_only_when_wanted(capsys):
    small()
    assert capsys.readouterr() == ("", "")
    small(progress=True)
    assert "0/2" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameters": {"rate.valeu": [1]}}, "Did you mean 'value'"),
        ({"parameters": {"rate.value": 1}}, "needs a list"),
        ({"parameters": {"rate.value": []}}, "needs a list"),
        ({"parameters": [1, 2]}, "must be a dict"),
        ({"parameters": {"rate.value": stats.norm()}}, "samples="),
        ({"samples": 3}, "tuple or a distribution"),
        ({"parameters": {"rate.value": (1, 2, 3)}, "samples": 3}, r"\(low, high\)"),
        ({"parameters": dict.fromkeys("abcd", range(100))}, "max_runs="),
        ({"diagram": ramp}, "by name"),
        ({"diagram": "model.toml"}, "Diagram"),
        ({"t_end": -1}, "before the start"),
        ({"dt": -1}, "dt is -1"),
        ({"record": ["levle"]}, "Did you mean 'level'"),
        ({"workers": 0}, "workers is 0"),
        ({"fodler": "x"}, "Did you mean 'folder'"),
        ({"folder": __file__}, "cannot make the folder"),
    ],
)
def test_mistakes_are_raised_before_any_run(changes, message):
    with pytest.raises(sf.SafeflowError, match=message):
        small(**changes)


@dataclasses.dataclass(slots=True)
class Slotted:
    k: float


HOLDERS = {
    "fraction": (lambda k: Fraction(1, k), float),
    "slots": (Slotted, lambda held: held.k),
    "deque": (lambda k: collections.deque([k]), sum),
    "method": (lambda k: np.array([k]).dot, lambda held: held([1])),
    "vectorised": (lambda k: np.vectorize(lambda x: k * x), lambda held: held(1)),
    "cached": (lambda k: functools.cache(lambda x: k * x), lambda held: held(1)),
    "index": (lambda k: pd.Series([1, 2], index=[0, k]), lambda held: held.idxmax()),
    "distribution": (stats.norm, lambda held: held.mean()),
    "spline": (lambda k: interpolate.CubicSpline([0, 1, 2], [0, k, 1]), lambda held: held(1)),
    "grid": (lambda k: interpolate.RegularGridInterpolator([[0, k]], [0.0, 1]), lambda held: held([1])),
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_a_folder_is_refused_wherever_the_changed_number_is_held(tmp_path, holder):
    make, read = HOLDERS[holder]

    def run(held):
        return small(measure=lambda result: read(held), folder=tmp_path)

    used = make(2)
    assert all(run(held)[0].status == "finished" for held in (used, used, make(2)))
    with pytest.raises(sf.FileError, match="another measure"):
        run(make(3))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: small(parameters={"rate.value": stats.gamma}, samples=2), "cannot draw rate.value"),
        (lambda: small(measure=lambda: 1), "function of \\(result\\)"),
        (lambda: small(diagram=lambda error: lagged(1), parameters={"error": [1]}), "another name"),
        (lambda: small()[np.array([True, False])], "to_pandas"),
    ],
)
def test_misuse_of_a_sweep_names_its_cure(call, message):
    with pytest.raises(sf.ArgumentError, match=message):
        call()
