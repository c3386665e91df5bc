import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import safeflow as sf
from safeflow import blocks
from safeflow.problems import VI, Affine, Ball, Box, Constraints, Polyhedron
from safeflow.solvers import Extragradient, PrimalDualFlow, ProjectedFlow, RecursiveFlow, SafeFlow

GAME = VI(Affine([[1, -1], [1, 1]], [0, 0.5]), Box(-1, 1))


def alone(solver, x0, speed=1.0, p=None):
    d = sf.Diagram()
    d.add("flow", blocks.Flow(solver, x0, speed))
    if p is not None:
        d.connect(d.add("p", p), "flow")
    return d


@pytest.mark.parametrize(
    ("name", "kind"), [("projected", ProjectedFlow), ("safe", SafeFlow), ("recursive", RecursiveFlow)]
)
def test_the_block_follows_the_reference_at_its_speed(reference, name, kind):
    data = reference("two_player")
    for run in data[name]:
        result = alone(kind(GAME), run["x0"], speed=4).simulate(1.25, t_eval=np.divide(data["t"], 4))
        assert_allclose(result["flow"], run["x"], rtol=0, atol=1e-5)


@pytest.mark.parametrize("kind", [SafeFlow, ProjectedFlow, RecursiveFlow, PrimalDualFlow])
@pytest.mark.parametrize("C", [Box(-1, [1, np.inf]), Ball(radius=1.5) & Polyhedron([[0, -1]], [1])])
def test_diagnostics_are_those_of_the_solver(kind, C):
    solver, t = kind(VI(Affine([[1, -1], [1, 1]], [-4, 0.5]), C)), np.linspace(0, 3, 13)
    result, expected = (
        alone(solver, [0.1, 0.7]).simulate(3, t_eval=t, rtol=1e-8),
        solver.trajectory([0.1, 0.7], t),
    )
    for port, values in ("y", expected.x), ("violation", expected.violation), ("residual", expected.residual):
        assert_allclose(result[f"flow.{port}"], values, atol=2e-5)
    assert_allclose(result["flow.multipliers"], expected.u, atol=2e-5)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", [SafeFlow, ProjectedFlow])
@pytest.mark.parametrize(
    "options", [{"rtol": 0.1, "atol": 0.1, "max_step": 2}, {"method": "euler", "step": 0.4}]
)
def test_the_output_is_feasible_at_any_tolerance(seed, kind, options):
    rng = np.random.default_rng(seed)
    G = rng.normal(size=(5, 3))
    C = Box(-0.6, 0.7) & Polyhedron(G, 0.5, [[1, 1, 1]], [0]) & Ball(radius=0.8)
    problem = VI(Affine(np.eye(3), E=rng.normal(size=(3, 1))), C)
    solver = SafeFlow(problem, 4.0) if kind is SafeFlow else kind(problem)
    y = alone(solver, np.zeros(3), p=blocks.Sine(5, 2)).simulate(4, dt=0.02, record="flow.y", **options)[
        "flow"
    ]
    assert y.min() >= -0.6 and y.max() <= 0.7 and np.abs(y).max() > 0.2
    assert max((y @ G.T - 0.5).max(), np.abs(y.sum(axis=1)).max(), (y * y).sum(axis=1).max() - 0.64) <= 1e-12


def test_a_flow_steers_a_plant_to_its_constrained_optimum(engine):
    # The plant's gain is 2 and the target is 3, so the best input is the bound.
    d = alone(SafeFlow(VI(Affine(0.1, -6, E=2), Box(0, 1)), 5.0), -0.5)
    d.chain("flow", d.add("plant", ct.tf(2, [1, 1])), "flow")
    result = d.simulate(20, dt=0.05, rtol=1e-2, engine=engine)
    assert result["flow"].max() <= 1 and np.all(result["flow"] >= -0.5 * np.exp(-5 * result.t) - 1e-14)
    assert_allclose([result["plant.y"][-1], *result["flow.multipliers"][-1]], [2, 1.9, 0], atol=1e-2)
    assert result["flow.violation"][0] == 0.5 and result["flow.residual"][-1] < 1e-2


def test_a_moving_constraint_is_reported_and_the_others_are_kept():
    C = Polyhedron([[1, 1]], [1]) & Constraints(lambda x, p: x[0] - p[0])
    d = alone(SafeFlow(VI(lambda x: x - [5, 0], C)), [1, 0], p=blocks.Step(1, final=0, initial=1))
    result = d.simulate(3, dt=0.5)
    assert_allclose(result["flow.violation"], np.exp(1 - result.t) * (result.t >= 1), atol=1e-5)
    assert result["flow"].sum(axis=1).max() <= 1 + 1e-12


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((Extragradient(GAME), [0, 0]), "must be a flow"),
        ((SafeFlow(GAME), [0, 0, 0]), "x0 has 3"),
        ((SafeFlow(GAME), [0, 0], 0), "speed"),
        ((SafeFlow(GAME, step_size=0.1), [0, 0]), "step_size"),
        ((ProjectedFlow(GAME), [2, 0]), "only inside"),
        ((ProjectedFlow(VI(Affine(1), Polyhedron(1, 0, E_g=1))), 0), "moves"),
    ],
)
def test_bad_input_is_named_before_the_run(arguments, words):
    with pytest.raises(sf.SafeflowError, match=words):
        blocks.Flow(*arguments)
