import runpy
import shutil
import sys
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from safeflow import blocks
from safeflow.studies._sweeps.digest import digest

HERE = Path(__file__).parent


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="a function's digest covers its bytecode")
def test_a_half_finished_folder_of_the_release_resumes_with_functions_in_the_model(tmp_path):
    folder = shutil.copytree(HERE / "sweep_v1_functions", tmp_path / "sweep")
    stored = (folder / "run-000000.json").stat().st_ino
    runs = runpy.run_path(str(HERE / "released_sweep.py"))["run"](folder)
    assert_allclose(runs["value"], [3.9667614809, 3.9594583766, 3.9548968473], rtol=1e-6)  # by the release
    assert (folder / "run-000000.json").stat().st_ino == stored


def test_a_new_argument_counts_only_away_from_its_default():
    class Step(blocks.Step):
        __module__, __qualname__ = blocks.Step.__module__, "Step"

        def __init__(self, time=0.0, *, rise=0.0, shape=(1, "linear"), label=None):
            super().__init__(time)

    released = digest(blocks.Step(2.0))
    assert digest(Step(2.0)) == digest(Step(2.0, rise=0, shape=[1, "linear"], label=None)) == released
    assert released not in {digest(Step(2.0, rise=1.0)), digest(Step(2.0, shape=(2, "linear")))}
    assert digest(Step(0.0)) != digest(Step())  # as in the release
