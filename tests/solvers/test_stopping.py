"""Every way in which a solve can end, for every solver."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import safeflow as sf
from safeflow import solvers
from safeflow.problems import QP, VI, Affine, Ball, Box, Constraints, Polyhedron

FLOWS = [solvers.SafeFlow, solvers.ProjectedFlow, solvers.RecursiveFlow, solvers.PrimalDualFlow]
PROJECTING = [solvers.ProjectedGradient, solvers.Extragradient, solvers.ForwardReflectedBackward]
METHODS = [*FLOWS, *PROJECTING, solvers.ADMM]
BILINEAR = VI(Affine([[0, 1], [-1, 0]]), Box(-1, 1))
# The example of OSQP's documentation, whose solution is (0.3, 0.7).
SMALL = QP([[4, 1], [1, 2]], [1, 1], Box(0, 0.7) & Polyhedron(H=[[1, 1]], c_h=[1]))


@pytest.mark.parametrize("kind", [*METHODS, solvers.Exact])
@pytest.mark.parametrize("qp", ["daqp", "osqp"])
def test_a_solved_problem_keeps_its_bounds(kind, qp):
    result = kind(SMALL, qp=qp).solve([0.5, 0.5])
    assert result.status == "converged"
    assert_allclose(result.x, [0.3, 0.7], atol=1e-9)
    assert_allclose(np.r_[result.u, result.v], [0, 0.2, 0, 0, -2.9], atol=1e-7)
    if kind not in (solvers.RecursiveFlow, solvers.PrimalDualFlow, solvers.ADMM):
        assert result.x.max() <= 0.7


@pytest.mark.parametrize("kind", [*METHODS, solvers.Exact])
@pytest.mark.parametrize("qp", ["daqp", "osqp"])
def test_an_empty_set_is_never_a_command_and_poisons_nothing(kind, qp):
    session = kind(QP([[1]], [-1], Polyhedron([[-1], [1]], [0, 0], E_g=[[-1], [0]])), qp=qp)._session()
    limits, state = session.solver._limits("test"), session.start(np.zeros(1), np.zeros(1))
    for _ in range(4):
        with pytest.raises(sf.InfeasibleError, match="empty at p = "):
            session.solve(state, np.array([1e-4]), limits)
    assert session.solve(state, np.array([-1.0]), limits).x == pytest.approx([0], abs=1e-9)


@pytest.mark.parametrize("kind", METHODS)
def test_the_status_says_which_limit_was_met(kind):
    solver = kind(QP([[4, 1], [1, 2]], [-1, -1], Box(0, 0.7)))
    few = solver.solve([0.7, 0], steps=3)
    assert (few.status, few.steps) == ("steps", 3) and few.evaluations >= 3
    near = solver.solve([0.7, 0], residual=1e-3)
    assert near.status == "residual" and 1e-9 < near.residual <= 1e-3
    assert solver.solve([0.7, 0], residual=1e-3, steps=near.steps - 1).residual > 1e-3
    late = solver.solve([0.7, 0], deadline=0)
    assert (late.status, late.steps, late.x.tolist()) == ("deadline", 0, [0.7, 0])
    if kind in FLOWS:
        assert [(r.status, r.t) for r in (solver.solve(t_f=t) for t in (0, 0.3, 1e9))] == [
            ("t_f", 0),
            ("t_f", 0.3),
            ("t_f", 1e9),
        ]
    else:
        assert_allclose(solver.trajectory([0.7, 0], [0, 3]).x, [[0.7, 0], few.x], atol=1e-12)
        with pytest.raises(sf.ArgumentError, match="steps="):
            solver.solve(t_f=1)


@pytest.mark.parametrize("F", [BILINEAR.F, lambda x: [x[1], -x[0]]])
def test_a_deadline_ends_a_solve_that_would_go_on(F):
    result = solvers.SafeFlow(VI(F, Box(-1, 1))).solve([0.5, 0], deadline=0.02)
    assert result.status == "deadline" and result.violation == 0


@pytest.mark.parametrize("kind", FLOWS + PROJECTING)
def test_ctrl_c_gives_the_last_iterate(kind):
    calls = iter(range(10**6))

    def F(x):
        if next(calls) == 30:
            raise KeyboardInterrupt
        return np.array([[0.1, -1], [1, 0.1]]) @ x

    with pytest.raises(sf.Interrupted) as stop:
        kind(VI(F, Ball())).solve([1, 0])
    result = stop.value.result
    assert result.status == "interrupted" and result.steps > 0
    assert_allclose(result.x, kind(VI(F, Ball())).solve([1, 0], steps=result.steps).x, atol=1e-12)


@pytest.mark.parametrize("kind", [solvers.SafeFlow, solvers.ProjectedGradient])
def test_a_bilinear_game_ends_with_the_name_of_a_method_that_solves_it(kind):
    result = kind(BILINEAR).solve([0.5, 0])
    assert result.status == "not_converging" and "Extragradient" in result.message
    for cure in solvers.Extragradient, solvers.ForwardReflectedBackward, solvers.Exact:
        assert np.abs(cure(BILINEAR).solve([0.5, 0]).x).max() < 1e-9


def test_an_unbounded_problem_does_not_hang():
    problem = VI(Affine([[0]], [-1]), Box(0, np.inf))
    assert solvers.SafeFlow(problem).solve([0]).status == "diverged"
    assert solvers.SafeFlow(VI(lambda x: -(x**2))).solve([1], t_f=2).status == "diverged"
    assert solvers.Extragradient(problem).solve([0]).status == "not_converging"
    assert solvers.ADMM(problem).solve().status == "diverged"
    with pytest.raises(sf.SolverError, match="unbounded"):
        solvers.Exact(problem).solve()


@pytest.mark.parametrize("kind", [solvers.SafeFlow, solvers.ProjectedFlow, solvers.PrimalDualFlow])
def test_a_condition_number_of_a_million(kind):
    rates, t = np.array([1, 1e3, 1e6]), np.array([1e-6, 1e-3, 1, 5])
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    problem = VI(Affine(turn * rates @ turn.T), Box(-9, 9))
    flow = kind(problem, 1e7) if kind is solvers.SafeFlow else kind(problem)
    run = flow.trajectory(turn @ np.ones(3), t)
    assert_allclose(run.x, np.exp(-t[:, None] * rates) @ turn.T, atol=1e-6)
    assert run.steps < 10_000  # explicit steps would number 1.5 million


@pytest.mark.parametrize("steepness", [1e-9, 1e9])
@pytest.mark.parametrize(
    "kind", [solvers.SafeFlow, solvers.ProjectedFlow, solvers.Extragradient, solvers.Exact]
)
def test_convergence_does_not_depend_on_the_scale_of_the_operator(kind, steepness):
    result = kind(VI(lambda x: steepness * (x - [1, 3]), Box(-2, 2))).solve([0, 0])
    assert result.status == "converged"
    assert_allclose(result.x, [1, 2], atol=1e-9)


def test_a_metric_cures_bad_conditioning():
    M = np.array([[1e6, 1e2], [1e2, 1]])
    run = solvers.SafeFlow(VI(Affine(M), Box(-9, 9)), metric=M).solve([1, 1], t_f=2)
    assert_allclose(run.x, np.exp([-2, -2]), atol=1e-6)
    assert run.steps < 40


@pytest.mark.parametrize("kind", PROJECTING)
def test_iterations_follow_their_formulas(game, kind):
    def F(x):
        return game.F(x)

    x = before = np.array([1.0, -1.0])
    for _ in range(4):
        direction = {
            solvers.ProjectedGradient: F(x),
            solvers.Extragradient: F(np.clip(x - 0.3 * F(x), -1, 1)),
            solvers.ForwardReflectedBackward: 2 * F(x) - F(before),
        }[kind]
        before, x = x, np.clip(x - 0.3 * direction, -1, 1)
    assert_allclose(kind(game, step_size=0.3).solve([1, -1], steps=4).x, x, atol=1e-14)


@pytest.mark.parametrize("kind", PROJECTING)
def test_iterations_find_their_own_step_on_a_nonlinear_problem(curved, kind):
    build, _, data = curved
    assert_allclose(kind(build()).solve([3, 3]).x, data["safe"][0]["x"][-1], atol=1e-8)


def test_a_solution_is_a_warm_start_with_its_multipliers(game):
    flow = solvers.RecursiveFlow(game)
    assert_allclose(
        flow.solve(flow.solve([1, -1], t_f=0.2), t_f=0.3).x, flow.solve([1, -1], t_f=0.5).x, atol=1e-6
    )


@pytest.mark.parametrize("kind", METHODS)
def test_solvers_hold_no_run_state(kind):
    solver = kind(SMALL)
    first = solver.solve([0.5, 0.5], steps=20).x
    with ThreadPoolExecutor(2) as pool:
        for x in pool.map(
            lambda s: s.solve([0.5, 0.5], steps=20).x, [solver, solver, pickle.loads(pickle.dumps(solver))]
        ):
            assert_array_equal(x, first)
    assert pickle.loads(pickle.dumps(solver.trajectory([0.5, 0.5], [0, 1]))).residual.shape == (2,)


def test_a_warm_start_outside_a_moved_set_is_reported():
    problem = VI(Affine(1, -5), Polyhedron([[1]], [0], E_g=[[1]]))
    assert solvers.SafeFlow(problem).solve([2], p=[1], t_f=1).violation == pytest.approx(np.exp(-1), abs=1e-7)


def test_the_projected_flow_slides_along_a_circle_without_chatter():
    # On the unit circle under F = (0, 1), the angle from the bottom obeys a' = -sin(a).
    t = np.linspace(0, 4, 9)
    run = solvers.ProjectedFlow(VI(Affine(np.zeros((2, 2)), [0, 1]), Ball())).trajectory([0.6, 0], 0.8 + t)
    angle = 2 * np.arctan(np.tan(np.arcsin(0.6) / 2) * np.exp(-t))
    assert_allclose(run.x, np.column_stack([np.sin(angle), -np.cos(angle)]), atol=1e-6)
    assert run.steps < 60


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda game: solvers.SafeFlow(game).solve(t_f=-1), sf.ArgumentError, "t_f is -1"),
        (lambda game: solvers.SafeFlow(game).solve([1, 2, 3]), sf.ArgumentError, "x0 has 3"),
        (lambda game: solvers.SafeFlow(game).solve([1, np.nan]), sf.ArgumentError, "x0 holds nan"),
        (lambda game: solvers.SafeFlow(game).solve(tf=1), sf.ArgumentError, "t_f"),
        (lambda game: solvers.SafeFlow(game).solve(p=1), sf.ArgumentError, "Leave p out"),
        (lambda game: solvers.SafeFlow(game).solve(u0=1), sf.ArgumentError, "u0"),
        (lambda game: solvers.SafeFlow(game).trajectory(None, [2, 1]), sf.ArgumentError, "increasing"),
        (lambda game: solvers.SafeFlow(game, 0), sf.ArgumentError, "alpha"),
        (lambda game: solvers.SafeFlow(game, 2, step_size=1), sf.ArgumentError, "1/alpha"),
        (lambda game: solvers.SafeFlow(game, metric=[[1, 2], [2, 1]]), sf.ArgumentError, "positive definite"),
        (lambda game: solvers.SafeFlow(game, qp="osqq"), sf.ArgumentError, "osqp"),
        (lambda game: solvers.SafeFlow(game.F), sf.ArgumentError, "VI"),
        (lambda game: solvers.Extragradient(game, step=1), sf.ArgumentError, "^Extragradient.*step_size"),
        (lambda game: solvers.ADMM(game), sf.ArgumentError, "not symmetric"),
        (lambda game: solvers.ProjectedFlow(game).solve([2, 0]), sf.InfeasibleError, "SafeFlow"),
        (lambda game: solvers.SafeFlow(VI(lambda x, p: x)).solve([1]), sf.ArgumentError, "p="),
        (lambda game: solvers.SafeFlow(VI(lambda x: x)).solve(), sf.ArgumentError, "size="),
        (lambda game: solvers.SafeFlow(VI(lambda x: [1, 2])).solve([1]), sf.ArgumentError, "returned 2"),
        (lambda game: solvers.SafeFlow(VI(np.log)).solve([-1]), sf.SolverError, "not finite"),
        (lambda game: solvers.SafeFlow(VI(np.log)).solve([-1], t_f=0), sf.SolverError, "not finite"),
        (
            lambda game: solvers.SafeFlow(VI(lambda x: 1 + np.sqrt(x))).solve([1]),
            sf.SolverError,
            "not finite",
        ),
        (
            lambda game: solvers.SafeFlow(VI(game.F, Ball() & Ball(3))).solve([0, 0]),
            sf.InfeasibleError,
            "empty",
        ),
        (
            lambda game: solvers.SafeFlow(VI(game.F, Constraints(lambda x: 1 - x @ x))).field([0, 0]),
            sf.InfeasibleError,
            "no solution",
        ),
    ],
)
def test_bad_input_is_named(game, call, error, words):
    with pytest.raises(error, match=words):
        call(game)


def _ill_conditioned(condition):
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
    rates = np.array([1, 2, 3, 4, 5, condition])
    return rotation, rates, VI(Affine(rotation * rates @ rotation.T), Box(-10, 10))


@pytest.mark.parametrize("kind", [solvers.SafeFlow, solvers.ProjectedFlow, solvers.RecursiveFlow])
def test_a_condition_number_of_1e9_takes_few_steps(kind):
    rotation, rates, problem = _ill_conditioned(1e9)
    result = kind(problem).solve(rotation[:, :5].sum(axis=1), t_f=1, steps=20_000)
    assert result.status == "t_f"
    assert_allclose(result.x, rotation[:, :5] @ np.exp(-rates[:5]), atol=1e-5)


def test_a_solve_that_would_take_hours_names_the_cure():
    rotation, _, problem = _ill_conditioned(1e14)
    with pytest.raises(sf.SolverError, match="metric="):
        solvers.ProjectedFlow(problem).solve(rotation[:, 0], t_f=1)
