"""Problems with published answers."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from safeflow import problems, solvers
from safeflow.problems import QP, VI, Affine, Box, Constraints, Polyhedron

MAROS_MESZAROS = [
    "CVXQP1_S",
    "DUAL1",
    "GENHS28",
    "HS118",
    "HS21",
    "HS35",
    "HS76",
    "LOTSCHD",
    "QAFIRO",
    "QPTEST",
]
# Large, degenerate and nearly linear, or with a large singular P.
HARD = ["DUALC2", "QBORE3D", "QCAPRI", "QFORPLAN", "QGROW7", "QSCAGR25", "QSCFXM1", "QSCORPIO"]


def cournot(x):
    """The five firms of Murphy, Sherali and Soyster (1982)."""
    assert x.min() >= 0
    price = (5000 / x.sum()) ** (1 / 1.1)
    marginal = np.array([10, 8, 6, 4, 2]) + (x / 5) ** (1 / np.array([1.2, 1.1, 1, 0.9, 0.8]))
    return marginal - price + x * price / (1.1 * x.sum())


def river_basin():
    """Krawczyk and Uryasev (2000), stated by the players' costs."""
    costs = [
        lambda x, i=i, a=a, b=b: (a + b * x[i] - 3 + 0.01 * x.sum()) * x[i]
        for i, (a, b) in enumerate([(0.1, 0.01), (0.12, 0.05), (0.15, 0.01)])
    ]
    shared = Polyhedron([[3.25, 1.25, 4.125], [2.2915, 1.5625, 2.8125]], [100, 100])
    return problems.NashGame(costs, [Box(0, np.inf)] * 3, shared=shared)


def hs43():
    """Problem 43 of Hock and Schittkowski (1981), with no derivatives given."""

    def g(x):
        return np.array([[1, 1, 1, 1], [1, 2, 1, 2], [2, 1, 1, 0]]) @ x**2 + linear @ x - [8, 10, 5]

    linear = np.array([[1, -1, 1, -1], [-1, 0, 0, -1], [2, -1, 0, -1]])
    return problems.Minimization(lambda x: x**2 @ [1, 1, 2, 1] + x @ [-5, -5, -21, 7], Constraints(g))


KNOWN = {
    "cournot": (
        VI(cournot, Box(0, np.inf)),
        [10] * 5,
        [36.932511, 41.818141, 43.706578, 42.659240, 39.178952],
        2e-6,
    ),
    "capped": (
        VI(cournot, Box(0, np.inf) & Polyhedron([[1] * 5], [100])),
        [10, 0, 0, 0, 80],
        [14.050088, 17.798379, 20.907187, 23.111429, 24.132916],
        1e-4,
    ),
    "river": (river_basin(), [0] * 3, [21.14480, 16.02785, 2.72597], 2e-5),
    "hs43": (hs43(), [0] * 4, [0, 1, 2, -1], 1e-8),
}


@pytest.mark.parametrize("name", KNOWN)
@pytest.mark.parametrize("kind", [solvers.Exact, solvers.SafeFlow, solvers.ProjectedFlow])
def test_games_and_programs(name, kind):
    problem, x0, answer, tolerance = KNOWN[name]
    result = kind(problem).solve(x0)
    assert result.status == "converged" and result.residual < 1e-8
    assert_allclose(result.x, answer, rtol=0, atol=tolerance)
    if name == "river":
        assert_allclose(result.u, [0, 0, 0, 0.574, 0], atol=5e-4)


def test_cournot_from_a_start_where_the_price_is_infinite():
    problem, _, answer, tolerance = KNOWN["cournot"]
    assert_allclose(solvers.Exact(problem).solve(np.zeros(5)).x, answer, rtol=0, atol=tolerance)


def load(published, name):
    import scipy.io
    import scipy.sparse

    data = scipy.io.loadmat(published / "qp" / f"{name}.mat")
    P, A = (scipy.sparse.csr_array(data[key]).astype(float) for key in "PA")
    q, r, low, high = (data[key].astype(float).ravel() for key in "qrlu")
    equal = low == high
    above, below = np.flatnonzero(~equal & (high < 1e19)), np.flatnonzero(~equal & (low > -1e19))
    G, c_g = scipy.sparse.vstack([A[above], -A[below]]), np.concatenate([high[above], -low[below]])
    optimum = json.loads((published / "qp" / "optimal_costs.json").read_text())[name]
    problem = QP(P, q, Polyhedron(G, c_g, A[np.flatnonzero(equal)], high[equal]))
    return problem, lambda x: x @ P @ x / 2 + q @ x + r[0], optimum


@pytest.mark.parametrize("name", MAROS_MESZAROS)
@pytest.mark.parametrize("qp", ["daqp", "osqp"])
def test_the_exact_solver_on_maros_meszaros(published, name, qp):
    problem, cost, optimum = load(published, name)
    result = solvers.Exact(problem, qp=qp).solve()
    assert cost(result.x) == pytest.approx(optimum, rel=1e-7)
    assert max(solvers.Certificates(problem).kkt_residuals(result).values()) < 1e-8


def assert_feasible(problem, points):
    """To the promised 1e-12 of each row's scale."""
    for kind, (A, c, _) in problem.C._rows.items():
        excess = points @ A.T - c
        scale = np.abs(points) @ abs(A).T + np.sqrt((A * A).sum(axis=1))
        assert ((np.abs(excess) if kind == "equalities" else excess) <= 1e-12 * scale).all()


@pytest.mark.parametrize("name", MAROS_MESZAROS + HARD)
def test_exact_solves_each_program_and_the_safe_flow_stays_feasible(published, name):
    problem, cost, optimum = load(published, name)
    best = solvers.Exact(problem).solve()
    assert cost(best.x) == pytest.approx(optimum, rel=1e-7)
    path = solvers.SafeFlow(problem).trajectory(None, [0, 0.3, 1])
    assert path.status == "t_f" and cost(path.x[2]) <= cost(path.x[1]) + 1e-9 * abs(optimum)
    assert_feasible(problem, np.vstack([best.x, path.x]))


@pytest.mark.parametrize("name", ["HS21", "HS35", "HS76"])
def test_the_safe_flow_itself_reaches_small_programs(published, name):
    problem, cost, optimum = load(published, name)
    # A finite t_f, so that the flow is followed and its limit is not computed directly.
    assert cost(solvers.SafeFlow(problem).solve(np.ones(problem.size), t_f=2000).x) == pytest.approx(
        optimum, rel=1e-7
    )


@pytest.mark.parametrize("qp", ["daqp", "osqp"])
def test_kkt_conditions_on_the_walking_robot(published, qp):
    for step in range(10):
        data = np.load(published / "mpc" / f"LIPMWALK{step}.npz")
        P, q, G, h = (data[key] for key in "PqGh")
        result = solvers.Exact(VI(Affine(P, q), Polyhedron(G, h)), qp=qp).solve()
        x, u = result.x, result.u
        assert np.abs(P @ x + q + G.T @ u).max() < 1e-9 and np.abs(u * (G @ x - h)).max() < 1e-9
        assert (G @ x - h).max() < 1e-12 and u.min() >= 0
