import json
import runpy
from pathlib import Path

import numpy as np
import osqp
import pytest
from scipy import sparse

from safeflow import solvers, studies

EXAMPLE = Path(__file__).resolve().parents[2] / "examples" / "quadcopter.py"
TARGET = np.eye(12)[2]


@pytest.fixture(scope="module")
def example():
    return runpy.run_path(str(EXAMPLE))


@pytest.fixture(scope="module")
def loop(example):
    return example["loop"].replace({"target.value": TARGET})


def test_the_first_input_is_the_one_in_the_tests_of_libmpc(loop):
    np.testing.assert_allclose(loop.simulate(0)["mpc"][-1], [-0.9916, 1.74839] * 2, rtol=0, atol=1e-4)


def test_the_example_has_the_published_data(example, published):
    data = json.loads((published / "mpc" / "osqp_quadcopter.json").read_text())
    np.testing.assert_array_equal(example["copter"].A, data["Ad"])
    np.testing.assert_array_equal(example["copter"].B, data["Bd"])
    np.testing.assert_allclose([example["least"], example["most"]], [data["umin"][0], data["umax"][0]])
    for ours, theirs in ((example["lower"], data["xmin"]), (example["upper"], data["xmax"])):
        assert [None if np.isinf(bound) else bound for bound in ours] == theirs


@pytest.mark.parametrize("target", [TARGET, TARGET + 8 * np.eye(12)[3] - 3 * np.eye(12)[5]])
def test_the_closed_loop_matches_osqp_on_the_sparse_problem(example, loop, target):
    A, B, N = example["copter"].A, example["copter"].B, 10
    weights = np.r_[np.tile([0, 0, 10, 10, 10, 10, 0, 0, 0, 5, 5, 5], N + 1), np.full(4 * N, 0.1)]
    dynamics = np.hstack([np.kron(np.eye(N + 1, k=-1), A), np.kron(np.eye(N + 1, N, k=-1), B)])
    rows = sparse.csc_matrix(np.vstack([np.eye(*dynamics.shape) - dynamics, np.eye(weights.size)[12:]]))
    lower = np.r_[np.tile(example["lower"], N), np.full(4 * N, example["least"])]
    upper = np.r_[np.tile(example["upper"], N), np.full(4 * N, example["most"])]
    path = [np.zeros(12)]
    for _ in range(15):
        model, start = osqp.OSQP(), np.r_[path[-1], np.zeros(12 * N)]
        model.setup(
            sparse.diags(weights, format="csc"), -weights * np.r_[np.tile(target, N + 1), np.zeros(4 * N)],
            rows, np.r_[start, lower], np.r_[start, upper],
            eps_abs=1e-10, eps_rel=1e-10, max_iter=100_000, verbose=False,
        )  # fmt: skip
        path.append(A @ path[-1] + B @ model.solve(raise_error=True).x[12 * (N + 1) :][:4])
    result = loop.replace({"target.value": target}).simulate(1.5, dt=0.1)
    np.testing.assert_allclose(result["copter.x"], path, rtol=0, atol=1e-6)


def test_only_the_safe_flow_keeps_the_input_bounds_at_every_budget(loop):
    rivals = [solvers.SafeFlow, solvers.ADMM]
    study = studies.anytime_study(loop, rivals, t_f=[0.01, 0.1, 1, 3, 10], steps=[25], t_end=1.5)
    *safe, admm = study.trials
    for trial in safe:
        assert trial.input_violation == 0 and trial.result["mpc"].min() >= 9.6 - 10.5916
    excess = [trial.excess for trial in safe]
    assert excess == sorted(excess, reverse=True) and excess[0] > 0.5 and abs(excess[-1]) < 1e-4
    assert (
        admm.input_violation == pytest.approx(-0.9916 - admm.result["mpc"].min()) and admm.input_violation > 0
    )
