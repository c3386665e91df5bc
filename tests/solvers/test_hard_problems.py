"""Narrow sets, steep operators and false solutions. Answers are in closed form, or checked by optimality."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.special import expit

import safeflow as sf
from safeflow import solvers
from safeflow.numerics.qp import dense, program
from safeflow.problems import QP, VI, Box, Minimization, Polyhedron

N = 301  # one more than the largest size that is solved densely


def padded(rows):
    rows = np.array(rows, float)
    return sp.csr_array(np.pad(rows, ((0, 0), (0, N - rows.shape[1]))))


@pytest.mark.parametrize("qp", ["auto", "osqp", "piqp", "daqp"])
@pytest.mark.parametrize(
    ("C", "nearest"),
    [
        (Polyhedron(padded([[1, -1], [-1, 1.0001]]), [-1, -1]), [-20001, -20000]),
        (Box(0, np.inf) & Polyhedron(H=padded([[-1e7, 1, 0], [1, 0, -1]]), c_h=[0, 1]), [1, 1e7]),
    ],
    ids=["narrow wedge", "big M"],
)
def test_a_distant_sparse_set_is_found(C, nearest, qp):
    problem, point = QP(sp.eye_array(N), 0, C), np.pad(nearest, (0, N - 2))
    assert_allclose(solvers.Exact(problem, qp=qp).solve().x, point, rtol=1e-8, atol=1e-6)
    assert_allclose(solvers.SafeFlow(problem, qp=qp).solve(t_f=0).x, point, rtol=1e-8, atol=1e-6)


@pytest.mark.parametrize("gap", [1.0, 1e-9])
def test_a_sparse_set_that_is_empty_is_refused(gap):
    with pytest.raises(sf.InfeasibleError):
        QP(sp.eye_array(N), 0, Polyhedron(padded([[1, -1, 0], [0, 1, -1], [-1, 0, 1]]), [1, 1, -2 - gap]))


def test_solvers_that_fail_neither_stop_a_problem_being_stated_nor_call_it_empty(monkeypatch):
    def out_of_iterations(*args, **kwargs):
        raise RuntimeError("Maximum number of iterations reached.")

    monkeypatch.setattr("scipy.optimize.nnls", out_of_iterations)
    monkeypatch.setattr(dense.Projection, "_warm", lambda self, z: None)
    C = Polyhedron([[-1, -1]], [-2])
    assert_allclose(C.project([0, 0]), [1, 1])
    monkeypatch.setattr(program.ScaledProgram, "_by_piqp", lambda self, data: None)
    QP(np.eye(2), 0, C)
    with pytest.raises(sf.SolverError, match="could not be shown to be empty"):
        C.project([0, 0])
    with pytest.raises(sf.InfeasibleError):
        (C & Box(0, 0.5)).project([0, 0])


def test_a_linear_program_whose_solution_doubles_at_each_row():
    k, q, upper = 20, np.zeros(N), np.full(N, np.inf)
    q[k], upper[0] = -1, 1
    growth = Polyhedron(sp.eye_array(k, N, k=1) - 2 * sp.eye_array(k, N), np.zeros(k))
    assert_allclose(solvers.Exact(QP(sp.csr_array((N, N)), q, Box(0, upper) & growth)).solve().x[k], 2.0**k)


def test_a_candidate_that_runs_away_does_not_end_the_search():
    B = np.random.default_rng(4).normal(size=(5, 10))
    B = np.hstack([B, -B])

    def F(z):  # the gradient of l1-regularised logistic loss, with weights split as z = (w+, w-)
        return 0.05 - B.T @ expit(-B @ z)

    z = solvers.Exact(VI(F, Box(np.zeros(20), np.inf))).solve().x
    assert np.abs(np.minimum(z, F(z))).max() < 1e-8


@pytest.mark.parametrize(("target", "nearest"), [(-1.0, 0.0), (1.0, 1e-6)])
def test_a_narrow_interval_beside_a_large_target(target, nearest):
    C = Polyhedron([[1, 1]], [1e7]) & Box([0, -np.inf], [1e-6, np.inf])
    assert abs(C.project([target, 1e6])[0] - nearest) < 1e-12
    assert abs(solvers.Exact(QP(np.eye(2), [-target, -1e6], C)).solve().x[0] - nearest) < 1e-12


@pytest.mark.parametrize(("seed", "t_f"), [(2, np.inf), (2, 1e12)])
def test_a_steep_flow_is_seen_to_be_at_rest(seed, t_f):
    rng = np.random.default_rng(seed)
    B = rng.normal(size=(2, 5))
    P, q = 1e7 * B.T @ B, 1e6 * rng.random(5)
    result = solvers.SafeFlow(QP(P, q, Box(0, 1) & Polyhedron(H=np.ones((1, 5)), c_h=[1]))).solve(t_f=t_f)
    F = P @ result.x + q
    # Over the simplex, this bounds how far the cost is above its least value.
    assert result.status == ("converged" if t_f == np.inf else "t_f") and F @ result.x - F.min() < 1e7 * 1e-7


@pytest.mark.parametrize(
    ("cost", "least"),
    [
        (lambda u: ((5 + np.cumsum(np.abs(u)) - 20) ** 2).sum(), 0),
        (lambda x: np.cos(x).sum(), -4),
        (lambda x: x[0] * x[1] + (x**4).sum() / 4, -0.5),
    ],
    ids=["corner", "maximum", "saddle"],
)
def test_exact_does_not_stop_where_the_cost_still_falls(cost, least):
    found = solvers.Exact(Minimization(cost, Box(-30, 30), size=4)).solve()
    assert found.status == "converged" and cost(found.x) == pytest.approx(least, abs=1e-6)


@pytest.mark.parametrize("kind", [solvers.SafeFlow, solvers.ProjectedFlow, solvers.ProjectedGradient])
def test_an_error_on_the_way_carries_the_last_iterate(kind):
    C = Polyhedron([[-1, 1]], [0])
    solver = kind(VI(lambda x: np.where(x[0] < 1, [-1.0, -2.0], np.nan), C), step_size=0.1)
    with pytest.raises(sf.SolverError, match="not finite") as caught:
        solver.solve([0, 0])
    last = pickle.loads(pickle.dumps(caught.value)).result
    assert (
        last.status == "failed" and last.steps > 0 and 0.8 < last.x[0] < 1.2 and C.violation(last.x) < 1e-12
    )


@pytest.mark.parametrize("kind", [solvers.ProjectedGradient, solvers.Extragradient])
def test_an_unknown_that_barely_moves_in_its_units_is_not_called_converged(kind):
    result = kind(QP(np.diag([1, 1e-16]), [-1, -1e-8], Box(0, [2, 2e8]))).solve()
    assert result.status == "not_converging" or np.allclose(result.x, [1, 1e8])


def test_osqp_is_held_to_its_own_algebra(monkeypatch):
    monkeypatch.setattr("osqp.interface.default_algebra", lambda: "cuda")
    assert_allclose(solvers.ADMM(QP([[1]], [-3], Box(0, 1))).solve().x, 1)


def test_admm_does_not_take_a_placeholder_for_an_iterate(monkeypatch):
    import osqp

    solve = osqp.OSQP.solve

    def doubtful(self, **options):
        result = solve(self, **options)
        result.info.status = "primal infeasible inaccurate"
        return result

    monkeypatch.setattr(osqp.OSQP, "solve", doubtful)
    with pytest.raises(sf.SolverError, match="though the set has a point"):
        solvers.ADMM(QP([[1]], [-3], Box(0, 1))).solve(steps=5)
