import os

import control as ct
import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_limits

import safeflow as sf
from safeflow import blocks, studies
from wiring import wired


def test_a_large_plant_gives_the_same_digits_whatever_the_workers_and_their_blas_threads():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(150, 150)) - 15 * np.eye(150), rng.normal(size=(150, 1))
    d = wired("u hold plant", u=blocks.Step(), hold=blocks.ZOH(0.25), plant=blocks.Plant(ct.ss(a, b, b.T, 0)))

    def run(workers):
        return studies.sweep(d, {"u.final": [1, 2]}, t_end=1, dt=0.25, workers=workers)["final plant.y"]

    with threadpool_limits(2):
        assert_array_equal(run(1), run(2))


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_sweep_runs_under_the_multiprocessing_back_end():
    d = wired("u f x", u=blocks.Constant(1.0), f=blocks.Function(lambda u: 2 * u), x=blocks.Integrator())
    with joblib.parallel_config(backend="multiprocessing", n_jobs=2):
        runs = studies.sweep(d, {"u.value": range(11)}, t_end=1, measure=lambda result: result["x"][-1])
    assert_allclose(runs["value"], 2 * np.arange(11))


def test_a_brief_file_lock_is_waited_out_and_a_lasting_one_loses_no_run(tmp_path, monkeypatch):
    tries, replace = [], os.replace

    def locked(source, target):
        tries.append(target)
        if tries.count(target) < 3 or target.name == "run-000002.json":
            raise PermissionError(13, "The file is in use by another process")
        replace(source, target)

    monkeypatch.setattr("safeflow.runtime.files._LOCK_PAUSES", (0.0, 0.0, 0.0))
    monkeypatch.setattr(os, "replace", locked)
    d = wired("u x", u=blocks.Constant(1.0), x=blocks.Integrator())
    with pytest.raises(sf.FileError, match="in use") as caught:
        studies.sweep(d, {"u.value": [1, 2, 3]}, t_end=1, folder=tmp_path)
    assert_allclose(caught.value.result["final x.y"], [1, 2, 3])
    assert len(list(tmp_path.glob("run-*.json"))) == 2
