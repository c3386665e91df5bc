"""The promise: from a feasible start every returned point is feasible; from outside, in its envelope."""

import math

import numpy as np
import pytest

from safeflow.problems import VI, Affine, Ball, Box, Constraints, Ellipsoid, Polyhedron, Product, Simplex
from safeflow.solvers import ProjectedFlow, SafeFlow

SEEDS = 6


@pytest.mark.parametrize("seed", range(SEEDS))
@pytest.mark.parametrize("qp", ["daqp", "osqp"])
def test_degenerate_and_badly_scaled_polyhedra(instance, seed, qp):
    case = instance(seed, nasty=True)
    rng = case.rng
    alpha = 10.0 ** rng.uniform(-3, 3)
    root = rng.normal(size=(case.n, case.n))
    metric = [None, rng.uniform(0.1, 10, case.n), root @ root.T + np.eye(case.n)][seed % 3]
    tolerance = {"rtol": 10.0 ** rng.uniform(-4, -1), "atol": 10.0 ** rng.uniform(-6, -1)}
    end = min(3.0, 50 / alpha)
    for flow in SafeFlow(case.problem, alpha, metric=metric, qp=qp), ProjectedFlow(case.problem, qp=qp):
        case.assert_feasible(flow.trajectory(case.inside, np.sort(rng.uniform(0, end, 40)), **tolerance).x)
        case.assert_feasible(flow.solve(case.inside, steps=3, **tolerance).x)
        case.assert_feasible(flow.solve(case.inside).x)


@pytest.mark.parametrize("seed", range(SEEDS))
@pytest.mark.parametrize("qp", ["daqp", "osqp"])
def test_each_row_keeps_its_envelope_from_outside(instance, seed, qp):
    case = instance(seed, nasty=seed % 2)
    x0 = case.inside + case.rng.normal(size=case.n)
    alpha = 10.0 ** case.rng.uniform(-1, 1.5)
    t = np.concatenate([[0, 1e-13, 1e-8], np.linspace(0.01, 3, 20)])
    x = SafeFlow(case.problem, alpha, qp=qp).trajectory(x0, t, rtol=1e-1, atol=1e-2).x
    decay = np.exp(-alpha * t)[:, None]
    slack = 2 * case.rounding(case.G, x)
    assert np.all(x @ case.G.T - case.c_g <= decay * (case.G @ x0 - case.c_g) + slack)
    assert np.all(
        np.abs(x @ case.H.T - case.c_h - decay * (case.H @ x0 - case.c_h)) <= 2 * case.rounding(case.H, x)
    )
    assert np.all(x - case.upper <= decay * (x0 - case.upper) + 1e-15)
    assert np.all(case.lower - x <= decay * (case.lower - x0) + 1e-15)
    assert np.all(x <= np.maximum(x0, case.upper)) and np.all(x >= np.minimum(x0, case.lower))


@pytest.mark.parametrize("seed", range(SEEDS))
def test_curved_sets(instance, seed):
    case = instance(seed)
    rng, n, centre = case.rng, case.n, case.inside
    root = rng.normal(size=(n, n))
    P = root @ root.T + np.eye(n)

    def g(x):
        d = x - centre
        return [d @ d - 0.25, d @ P @ d - 1, np.exp(d).sum() - n - 0.3]

    C = case.C & Ball(centre, 0.5) & Ellipsoid(P, centre) & Constraints(lambda x: g(x)[2])
    problem, qp = VI(Affine(case.M, case.q), C), "osqp" if seed % 4 == 3 else "daqp"
    t, alpha = np.linspace(0, 1, 25), 10.0 ** rng.uniform(0, 1.5)
    safe = SafeFlow(problem, alpha, metric=P if seed % 2 else None, qp=qp)
    for flow in safe, ProjectedFlow(problem, qp=qp):
        x = flow.trajectory(centre, t, rtol=1e-1, atol=1e-2).x
        case.assert_feasible(x)
        assert max(max(g(point)) for point in x) <= 1e-12 * np.abs(P).sum()
    x0 = centre + rng.normal(size=n)
    values = np.array([g(point) for point in safe.trajectory(x0, t, rtol=1e-1, atol=1e-2).x])
    assert np.all(values <= np.exp(-alpha * t)[:, None] * g(x0) + 1e-11 * np.abs(P).sum())


@pytest.mark.parametrize("alpha", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("affine", [True, False])
def test_products_of_boxes_and_simplices(alpha, affine):
    rng = np.random.default_rng(1)
    M, q = np.eye(7) + np.triu(rng.normal(size=(7, 7)), 1) / 2, 5 * rng.normal(size=7)
    C = Product(Simplex(3), Box(0.1, 0.3), Simplex(2, total=3), sizes=[3, 2, 2])
    flow = SafeFlow(VI(Affine(M, q) if affine else lambda x: M @ x + q, C), alpha)
    x = flow.trajectory([1, 0, 0, 0.1, 0.3, 1, 2], np.linspace(0, 3, 100), rtol=1e-1).x
    assert x.min() >= 0 and x[:, 3:5].min() >= 0.1 and x[:, 3:5].max() <= 0.3
    assert np.abs(x[:, :3].sum(axis=1) - 1).max() <= 1e-12 and np.abs(x[:, 5:].sum(axis=1) - 3).max() <= 3e-12


def test_the_kernel_keeps_the_envelope_of_a_box(game):
    t = np.linspace(0, 6, 300)
    x = SafeFlow(game, 2.0).trajectory([3, -4], t, rtol=1e-1, atol=1e-1).x
    assert np.all(x[:, 0] - 1 <= 2 * np.exp(-2 * t) + 1e-15) and np.all(
        -1 - x[:, 1] <= 3 * np.exp(-2 * t) + 1e-15
    )


def test_bounds_written_as_rows_are_kept_exactly():
    C = Polyhedron([[1, 0], [0, -1], [1, 1]], [0.3, 0.1, 0.25])
    x = SafeFlow(VI(Affine(np.eye(2), [-9, 9]), C), 30).trajectory([0, 0], np.linspace(0, 5, 300), rtol=0.1).x
    assert x[:, 0].max() <= 0.3 and x[:, 1].min() >= -0.1


@pytest.mark.parametrize("kind", [SafeFlow, ProjectedFlow])
@pytest.mark.parametrize("C", [Box(0, np.inf), Polyhedron([[-1, -1]], [0])])
def test_an_operator_that_raises_outside_the_set_is_never_needed_there(kind, C):
    def F(x):
        total = x[0] + x[1] + 1e-11
        return x + 3 + math.sqrt(total) * total

    result = kind(VI(F, C)).solve([1, 2], rtol=1e-1)
    assert result.status == "converged" and np.abs(result.x).max() < 1e-8


def test_the_largest_correction_is_reported(polyhedral):
    falling = ProjectedFlow(VI(Affine([[0]], [1]), Box(0, 1)), step_size=0.1)
    assert falling.solve([0.13], steps=2).correction == pytest.approx(0.07)
    flow = SafeFlow(polyhedral[0], 50.0)
    loose, tight = (
        flow.trajectory(None, np.linspace(0, 1, 99), rtol=e, atol=e).correction for e in (1e-1, 1e-8)
    )
    assert tight < 1e-7 < loose


@pytest.mark.parametrize("seed", range(3))
def test_fixed_steps_are_forward_euler_and_stay_inside(instance, seed):
    case = instance(seed)
    flow, x = SafeFlow(case.problem, 5.0, step_size=0.2), case.inside
    for _ in range(6):
        x = x + 0.2 * flow.field(x)
    result = flow.solve(case.inside, steps=6)
    np.testing.assert_allclose(result.x, x, atol=1e-11)
    assert result.t == pytest.approx(1.2) and result.correction < 1e-11
    case.assert_feasible(result.x)
