"""ActiveSet and Safeguarded: every answer is feasible, the cost never rises, and neither stalls."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import safeflow as sf
from safeflow import solvers
from safeflow.problems import QP, VI, Affine, Ball, Box, Polyhedron
from safeflow.solvers import ActiveSet, Exact, Safeguarded


def convex(case):
    P = (case.M + case.M.T) / 2
    return QP(P, case.q, case.C), lambda x: ((x @ P) * x).sum(axis=-1) / 2 + x @ case.q


@pytest.mark.parametrize("seed", range(12))
def test_active_set_steps_are_feasible_and_end_at_the_solution(instance, seed):
    case = instance(seed, nasty=seed % 2)
    problem, cost = convex(case)
    path = ActiveSet(problem).trajectory(case.inside, np.arange(25)).x
    case.assert_feasible(path)
    assert np.diff(cost(path)).max() <= 1e-11
    result = ActiveSet(problem).solve(case.inside)
    assert result.status == "converged"
    assert_allclose([path[-1], result.x], [Exact(problem).solve().x] * 2, atol=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_one_step_at_a_time_is_the_same_path(instance, seed):
    case = instance(seed)
    solver, x = ActiveSet(convex(case)[0]), case.inside
    for expected in solver.trajectory(x, [1, 2, 3, 4]).x:
        x = solver.solve(x, steps=1).x
        assert_allclose(x, expected, atol=1e-11)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("rank", [0, 2])
def test_active_set_takes_a_singular_cost(instance, seed, rank):
    case = instance(seed)
    root = case.rng.normal(size=(case.n, rank))
    result = ActiveSet(QP(root @ root.T, case.q, case.C)).solve(case.inside)
    case.assert_feasible(result.x)
    # A point solves a convex problem if it also minimises the tangent of the cost there.
    gradient, bounds = root @ (root.T @ result.x) + case.q, np.c_[case.lower, case.upper]
    best = linprog(gradient, case.G, case.c_g, case.H, case.c_h, bounds)
    assert result.status == "converged" and gradient @ result.x == pytest.approx(best.fun, abs=1e-7)


def test_active_set_reports_an_unbounded_cost():
    result = ActiveSet(QP(np.diag([1.0, 0.0]), [0, -1], Box(0, np.inf))).solve([0, 0])
    assert result.status == "diverged" and np.isfinite(result.x).all()


def test_active_set_is_blind_to_the_units_of_the_unknowns():
    units = np.array([1e6, 1e-3])
    problem = QP([[2, 1], [1, 2]] / np.outer(units, units), [-6, 0] / units, Box(-units, 2 * units))
    assert_allclose(ActiveSet(problem).solve().x / units, [2, -1], atol=1e-9)


INNER = [
    (solvers.ADMM, {"steps": 2}),
    (solvers.RecursiveFlow, {"t_f": 0.5, "rtol": 1e-3}),
    (solvers.PrimalDualFlow, {"t_f": 1.0, "rtol": 1e-3}),
]


@pytest.mark.parametrize("seed", [0, 2])
@pytest.mark.parametrize(("kind", "budget"), INNER)
def test_a_safeguarded_solver_is_safe_and_does_not_stall(instance, seed, kind, budget):
    case = instance(seed)
    problem, cost = convex(case)
    solver, best = Safeguarded(kind(problem)), Exact(problem).solve().x
    results = [solver.solve(case.inside, **budget)]
    while np.abs(results[-1].x - best).max() > 1e-6 and len(results) < 100:
        results.append(solver.solve(results[-1], **budget))
    path = np.array([case.inside] + [result.x for result in results])
    case.assert_feasible(path)
    assert np.diff(cost(path)).max() <= 1e-11
    assert_allclose(path[-1], best, atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_a_safeguarded_trajectory_on_degenerate_rows(instance, seed):
    case = instance(seed, nasty=True)
    problem, cost = convex(case)
    path = Safeguarded(solvers.ADMM(problem)).trajectory(case.inside, np.arange(20))
    case.assert_feasible(path.x)
    assert np.diff(cost(path.x)).max() <= 1e-11 and cost(path.x[-1]) < cost(case.inside)
    assert path.violation.max() < 1e-5 and len(path.u) == 20


def test_a_budget_of_zero_leaves_a_feasible_start_and_mends_another():
    problem = QP(np.eye(2), [-4, -2], Box(-1, 1))
    for solver in ActiveSet(problem), Safeguarded(solvers.ADMM(problem)):
        assert_allclose(solver.solve([0.25, 0.5], steps=0).x, [0.25, 0.5], rtol=0, atol=1e-15)
        assert_allclose(solver.solve([3, 0.5], steps=0).x, [1, 0.5], rtol=0, atol=1e-15)


def test_a_solver_that_diverges_leaves_the_start():
    unstable = solvers.PrimalDualFlow(QP([[1.0]], [-1], Box(-5, 5)), step_size=50.0)
    result = Safeguarded(unstable).solve([2.0])
    assert result.status == "diverged" and result.x == [2.0]


def test_a_sparse_problem_is_safeguarded():
    n = 400
    P = scipy.sparse.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(n, n))
    G = scipy.sparse.diags_array([1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    q = 3 * np.sin(np.arange(n))
    x = Safeguarded(solvers.ADMM(QP(P, q, Box(-1, 1) & Polyhedron(G, 1)))).solve(np.zeros(n), steps=3).x
    assert np.abs(x).max() <= 1 and (G @ x).max() <= 1 + 1e-12 and x @ P @ x / 2 + q @ x < 0


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda game: ActiveSet(game), "ActiveSet.*not symmetric"),
        (lambda game: ActiveSet(QP(np.eye(2), 0, Ball([0, 0], 1))), "curved"),
        (lambda game: ActiveSet(VI(Affine(-np.eye(2)))), "semidefinite"),
        (lambda game: ActiveSet(QP([[1]])).solve(t_f=1), "steps="),
        (lambda game: Safeguarded(solvers.SafeFlow(game)), "Safeguarded.*not symmetric"),
        (lambda game: Safeguarded(QP([[1]])), "must be a solver"),
        (lambda game: Safeguarded(Exact(QP([[1]]))).trajectory([0], [1]), "no iterates"),
    ],
)
def test_what_is_refused(game, build, words):
    with pytest.raises(sf.ArgumentError, match=words):
        build(game)
