"""The paper's theorems, on seeded random problems."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from safeflow import SolverError
from safeflow.problems import VI, Affine, Ball, Box, Polyhedron
from safeflow.solvers import Certificates, Exact, PrimalDualFlow, ProjectedFlow, RecursiveFlow, SafeFlow

seeded = pytest.mark.parametrize("seed", range(4))
TIGHT = {"rtol": 1e-9, "atol": 1e-10}


@seeded
def test_the_control_form_equals_the_projection_form(instance, seed):
    case, alpha = instance(seed, bounds=False), 2.0
    x = case.inside + 0.3 * case.rng.normal(size=case.n)
    A, m = np.vstack([case.G, case.H]), len(case.G)
    F, values = case.M @ x + case.q, A @ x - np.concatenate([case.c_g, case.c_h])

    def margin(y):
        return -A @ (-F - A.T @ y) - alpha * values

    control = minimize(
        lambda y: (A.T @ y) @ (A.T @ y) / 2,
        np.zeros(m + 1),
        jac=lambda y: A @ A.T @ y,
        bounds=[(0, None)] * m + [(None, None)],
        constraints=[
            {"type": "ineq", "fun": lambda y: margin(y)[:m], "jac": lambda y: (A @ A.T)[:m]},
            {"type": "eq", "fun": lambda y: margin(y)[m:], "jac": lambda y: (A @ A.T)[m:]},
        ],
        method="SLSQP",
        options={"ftol": 1e-14, "maxiter": 500},
    )
    flow = SafeFlow(case.problem, alpha)
    assert_allclose(flow.field(x), -F - A.T @ control.x, atol=1e-6)
    here = flow.solve(x, t_f=0)
    assert_allclose(flow.field(x), -F - case.G.T @ here.u - case.H.T @ here.v, atol=1e-10)


@seeded
def test_equilibria_are_the_solutions(instance, seed):
    case = instance(seed)
    best = Exact(case.problem).solve()
    others = np.array([case.C.project(z) for z in case.rng.normal(size=(30, case.n))])
    assert ((others - best.x) @ (case.M @ best.x + case.q)).min() >= -1e-10
    for kind in SafeFlow, ProjectedFlow, RecursiveFlow, PrimalDualFlow:
        assert_allclose(kind(case.problem).solve(best, t_f=1).x, best.x, atol=1e-8)
    for kind in SafeFlow, ProjectedFlow:
        assert np.linalg.norm(kind(case.problem).field(case.inside)) > 1e-3
        assert_allclose(kind(case.problem).solve(case.inside, t_f=300).x, best.x, atol=1e-8)


@seeded
def test_trajectories_contract_at_the_certified_rate(instance, seed):
    case, t = instance(seed), np.linspace(0, 2, 21)
    starts = case.inside, case.C.project(case.rng.normal(size=case.n))
    for flow in (
        SafeFlow(case.problem, 2 * Certificates(case.problem).alpha_bound()),
        ProjectedFlow(case.problem),
    ):
        proof = Certificates(flow)
        a, b = (flow.trajectory(x0, t, **TIGHT).x for x0 in starts)
        gap = np.linalg.norm(a - b, axis=1)
        assert np.all(gap[1:] <= gap[:-1] * np.exp(-proof.contraction_rate() * 0.1) + 1e-8)
        best = Exact(case.problem).solve().x
        assert np.linalg.norm(flow.solve(starts[0], t_f=proof.time_needed(starts[0], 1e-3)).x - best) <= 1e-3
        assert all(np.linalg.norm(x - best) <= proof.error_bound(x) + 1e-12 for x in a[::5])


@seeded
def test_the_lyapunov_functions_do_not_increase(instance, seed):
    case, t = instance(seed), np.linspace(0, 3, 16)
    problem = VI(case.problem.F, case.C & Ball(case.inside, 0.4)) if seed % 2 else case.problem
    flow = SafeFlow(problem, 2.0)
    proof, best = Certificates(flow), Exact(problem).solve()
    V = [proof.V(x) for x in flow.trajectory(case.inside, t, **TIGHT).x]
    assert np.diff(V).max() <= 1e-9 and 0 <= V[-1] < 0.1 * V[0]
    epsilon = 1 / np.abs(np.concatenate([best.u, best.v])).max()
    V = [proof.V_epsilon(x, epsilon) for x in flow.trajectory(case.inside + 1, t, **TIGHT).x]
    assert np.diff(V).max() <= 1e-9 and 0 <= V[-1] < 0.1 * V[0]


def test_w_has_the_papers_closed_form(instance):
    case = instance(0, bounds=False)
    flow, x = SafeFlow(case.problem, 3.0), case.inside + 0.5
    G, here = flow.field(x), flow.solve(x, t_f=0)
    W = -G @ G / 2 + 3 * here.u @ (case.G @ x - case.c_g) + 3 * here.v @ (case.H @ x - case.c_h)
    assert Certificates(flow).W(x) == pytest.approx(W, abs=1e-10)


@pytest.mark.parametrize("seed", range(3))
def test_the_safe_flow_tends_to_the_projected_one(instance, seed):
    case, t = instance(seed), np.linspace(0, 1, 21)
    problem = VI(case.problem.F, case.C & Ball(case.inside, 0.4)) if seed == 2 else case.problem
    limit = ProjectedFlow(problem).trajectory(case.inside, t).x
    gaps = [
        np.abs(SafeFlow(problem, alpha).trajectory(case.inside, t).x - limit).max() for alpha in (3, 30, 1e5)
    ]
    assert gaps[0] > gaps[1] > gaps[2] and gaps[2] < 1e-4


@pytest.mark.parametrize("seed", range(3))
def test_the_recursive_flow_tends_to_the_safe_one(instance, seed):
    case, t = instance(seed, bounds=False, rows=2), np.linspace(0, 2, 21)
    limit = SafeFlow(case.problem).trajectory(case.inside, t).x
    runs = [RecursiveFlow(case.problem, tau=tau).trajectory(case.inside, t) for tau in (1e-1, 1e-2, 1e-4)]
    gaps = [np.abs(run.x - limit).max() for run in runs]
    assert gaps[0] > gaps[1] > gaps[2] and gaps[2] < 0.03 * gaps[1]
    assert runs[2].steps < 2000  # explicit steps would number over 20,000


def test_the_recursive_flow_tends_to_the_primal_dual_one(game):
    t, epsilon = np.linspace(0, 4, 9), 1e-3
    limit = PrimalDualFlow(game).trajectory([2, -2], t)
    near = RecursiveFlow(game, alpha=1 / epsilon, sigma=1 / epsilon**2, tau=1 / epsilon).trajectory(
        [2, -2], t
    )
    assert_allclose(near.x, limit.x, atol=5e-3)
    assert limit.u.min() == 0 < limit.u.max() and limit.correction == 0


def test_the_safety_margin_bounds_the_recursive_flows_violation(instance):
    case = instance(1, bounds=False, rows=2)
    flow, safe = RecursiveFlow(case.problem, alpha=2, sigma=50, tau=0.05), SafeFlow(case.problem, 2)
    run = flow.trajectory(case.inside, np.linspace(0, 2, 41))
    ideal = [safe.solve(x, t_f=0) for x in run.x]
    error = max(np.linalg.norm(np.r_[u - s.u, v - s.v]) for u, v, s in zip(run.u, run.v, ideal, strict=True))
    assert 0 < run.violation.max() <= Certificates(flow).safety_margin(error)


def test_constants_and_bounds_follow_their_formulas():
    problem = VI(Affine([[1, -1], [1, 1]]), Polyhedron([[1, 0], [0, 2]], [1, 1]))
    proof = Certificates(RecursiveFlow(problem, alpha=2, sigma=8))
    found = proof.mu, proof.ell, proof.alpha_bound(), proof.sigma_bound(), proof.multiplier_rate()
    assert_allclose(found, [1, np.sqrt(2), 0.5, 4, 0.5])
    assert proof.safety_margin(0.1) == pytest.approx(0.2)
    defects = proof.kkt_residuals([2, 0], [1, -0.5], [])
    assert defects == pytest.approx({"stationarity": 3, "primal": 1, "dual": 0.5, "complementarity": 1})


@pytest.mark.parametrize(
    ("ask", "reason"),
    [
        (lambda game: Certificates(SafeFlow(game, 0.4)).contraction_rate(), "alpha > "),
        (lambda game: Certificates(game).contraction_rate(), "SafeFlow or ProjectedFlow"),
        (lambda game: Certificates(SafeFlow(game, metric=[1, 2])).contraction_rate(), "metric"),
        (lambda game: Certificates(game).sigma_bound(), "independent"),
        (lambda game: Certificates(VI(game.F, Ball())).alpha_bound(), "polyhedron"),
        (lambda game: Certificates(VI(lambda x: x, Box(0, 1)), mu=1).error_bound([1]), "give ell="),
        (lambda game: Certificates(VI(Affine([[0, 1], [-1, 0]]))).error_bound([1, 1]), "strongly monotone"),
        (lambda game: Certificates(SafeFlow(game)).V([2, 2]), "V_epsilon"),
        (lambda game: Certificates(SafeFlow(VI(Affine(1, 5), Box(0, 1)))).V_epsilon([2], 1), "multiplier, 5"),
    ],
)
def test_a_certificate_names_the_assumption_that_fails(game, ask, reason):
    with pytest.raises(SolverError, match=reason):
        ask(game)
