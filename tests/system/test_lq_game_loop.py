import control as ct
import numpy as np
import pytest
from scipy.linalg import logm

import safeflow as sf
from safeflow import blocks, problems, solvers
from safeflow.studies._demo import run_demo


def game_loop(data, run, plant=None, **options):
    game = problems.LQGame(
        data["A"],
        [data["B1"], data["B2"]],
        Q=data["Q"],
        R=[data["R1"], data["R2"]],
        Qf=data["Qf"],
        horizon=data["horizon"],
        input_sets=[problems.Box(0, np.inf)] * 2,
    )
    plant = plant or ct.ss(data["A"], np.hstack([data["B1"], data["B2"]]), np.eye(5), 0, 1.0)
    solver = solvers.SafeFlow(game, alpha=data["alpha"])
    options |= {"t_f": float(run["t_f"]), "warm_start": run["warm_start"]}
    d = sf.Diagram()
    d.add("plant", blocks.Plant(plant, x0=data["z0"]))
    d.add("game", blocks.RecedingHorizon(solver, period=1.0, **options))
    d.chain("plant.x", "game", "plant")
    return d


def assert_matches(result, run):
    np.testing.assert_allclose(result["plant.x"], run["z"], rtol=0, atol=1e-5)
    np.testing.assert_allclose(result["game.y"], run["w"], rtol=0, atol=1e-5)
    assert result["game.plan"].min() >= 0 and result["game.y"].min() >= 0
    assert not result["game.violation"].any()


@pytest.mark.parametrize("number", range(10))
def test_the_game_matches_each_reference_run(reference, engine, number):
    data = reference("lq_game")
    result = game_loop(data, data["runs"][number]).simulate(50, dt=1, engine=engine)
    assert result.engine == engine
    assert_matches(result, data["runs"][number])


@pytest.mark.parametrize("number", [1, 7, 9])
def test_the_game_matches_when_the_tick_is_not_machine_code(reference, number):
    data = reference("lq_game")
    order = np.arange(40).reshape(2, 10, 2)[:, [*range(1, 10), 9]].ravel()
    d = game_loop(data, data["runs"][number], shift=lambda plan: plan[order])
    assert_matches(d.simulate(50, dt=1), data["runs"][number])


def test_a_continuous_plant_behind_the_hold_equals_its_discretisation(reference):
    data = reference("lq_game")
    plant = ct.ss(logm(np.array(data["A"]) @ data["A"]).real, np.tile(np.eye(5, 2), 2), np.eye(5), 0)
    continuous, discrete = (
        game_loop(data, data["runs"][6], sys).simulate(10, dt=1) for sys in (plant, ct.c2d(plant, 1.0))
    )
    np.testing.assert_allclose(continuous["plant.x"], discrete["plant.x"], atol=1e-8)


def test_the_demo_prints_the_reference_figures_and_saves_its_plots(reference, tmp_path, capsys):
    run_demo(tmp_path / "new")
    printed = capsys.readouterr().out
    rows = [line.split() for line in printed.splitlines() if line.endswith(" ms")]
    for row, run in zip(rows, reference("lq_game")["runs"][:5], strict=True):
        assert float(row[0]) == float(run["t_f"])
        assert float(row[1]) == pytest.approx(np.linalg.norm(run["z"][-1]), rel=1e-3, abs=1e-5)
        assert float(row[2]) == 0
    for name in ("lq_game.png", "two_player.png"):
        assert (tmp_path / "new" / name).read_bytes().startswith(b"\x89PNG") and name in printed
