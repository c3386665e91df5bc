"""The flows against trajectories that were computed independently."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from safeflow.solvers import ProjectedFlow, RecursiveFlow, SafeFlow


@pytest.mark.parametrize(
    ("name", "kind"), [("projected", ProjectedFlow), ("safe", SafeFlow), ("recursive", RecursiveFlow)]
)
def test_two_player_game(name, kind, game, reference):
    data = reference("two_player")
    for run in data[name]:
        assert_allclose(kind(game).trajectory(run["x0"], data["t"]).x, run["x"], rtol=0, atol=5e-6)
        assert_allclose(kind(game).solve(run["x0"], t_f=data["t"][3]).x, run["x"][3], rtol=0, atol=5e-6)
        assert_allclose(kind(game).solve(run["x0"]).x, data["solution"], rtol=0, atol=1e-9)


@pytest.mark.parametrize("qp", ["daqp", "osqp"])
def test_polyhedral_problem(polyhedral, qp):
    problem, data = polyhedral
    flow = SafeFlow(problem, alpha=5.0, qp=qp)
    for run in data["safe"]:
        assert_allclose(flow.trajectory(run["x0"], data["t"]).x, run["x"], rtol=0, atol=5e-6)
    assert_allclose(flow.solve().x, data["solution"], rtol=0, atol=1e-8)


@pytest.mark.parametrize("jacobian", [True, False])
def test_curved_problem(curved, jacobian):
    build, _, data = curved
    flow = SafeFlow(build(jacobian), alpha=2.0)
    for run in data["safe"]:
        assert_allclose(flow.trajectory(run["x0"], data["t"]).x, run["x"], rtol=0, atol=5e-6)
    assert_allclose(flow.solve([0, 0]).x, data["safe"][0]["x"][-1], rtol=0, atol=1e-9)


@pytest.mark.parametrize("kind", [SafeFlow, ProjectedFlow])
def test_a_loose_tolerance_is_still_feasible_at_1000_times(kind, game, polyhedral, curved):
    t = np.linspace(0, 10, 1000)
    assert np.abs(kind(game).trajectory([1, -1], t, rtol=1e-2).x).max() <= 1
    problem, data = polyhedral
    flow = SafeFlow(problem, 5.0) if kind is SafeFlow else kind(problem)
    x = flow.trajectory(np.zeros(40), t, rtol=1e-2).x
    assert (x @ data["G"].T - data["c_g"]).max() <= 1e-12
    assert np.abs(x @ data["H"].T).max() <= 1e-12
    build, g, _ = curved
    assert g(kind(build()).trajectory([0, 1], t, rtol=1e-2).x.T).max() <= 1e-12
