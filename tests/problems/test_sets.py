import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import safeflow as sf
from safeflow import problems
from safeflow.problems import VI, Affine, Ball, Box, Constraints, Ellipsoid, Polyhedron, Product, Simplex


@pytest.mark.parametrize(
    ("C", "z", "nearest"),
    [
        (Box([0, -np.inf], [1, 0]), [2, -5], [1, -5]),
        (Simplex(total=2), [3, 2, -4], [1.5, 0.5, 0]),
        (Simplex() & Box(0, 0.4), [1, 0.2, 0], [0.4, 0.4, 0.2]),
        (Ball([1, 1], 2), [1, 1e4], [1, 3]),
        (Ball() & Polyhedron([[1, 0]], [0.6]), [5, 5], [0.6, 0.8]),
        (Ellipsoid(scipy.sparse.diags_array([0.25, 1])), [0, -7], [0, -1]),
        (Polyhedron(H=[[1, 1], [2, 2], [0, 0]], c_h=[1, 2, 0]), [0, 0], [0.5, 0.5]),
        (
            Polyhedron([[1e-9, 1e-9], [1e9, -1e9], [0, 0], [1, 0]], [1e-9, 0, -3e-17, np.inf]),
            [3, 0],
            [0.5, 0.5],
        ),
        (
            Product(Ball(), Simplex(2), Polyhedron([[1]], [0]), sizes=[2, 2, 1]),
            [0, 2, 1, 1, 1],
            [0, 1, 0.5, 0.5, 0],
        ),
        (Constraints(lambda x: x[0] ** 2 - x[1]), [3, 0], [1, 1]),
    ],
)
def test_projection_finds_the_nearest_point(C, z, nearest):
    assert_allclose(C.project(z), nearest, atol=1e-9)
    assert C.violation(z) > 0


@pytest.mark.parametrize("seed", range(5))
def test_projection_onto_an_ellipsoid_agrees_with_slsqp(seed):
    rng = np.random.default_rng(seed)
    root, z = rng.normal(size=(4, 4)), 5 * rng.normal(size=4)
    P = root @ root.T
    inside = {"type": "ineq", "fun": lambda x: 1 - x @ P @ x, "jac": lambda x: -2 * P @ x}
    found = minimize(
        lambda x: (x - z) @ (x - z), 0 * z, jac=lambda x: 2 * (x - z), constraints=inside, tol=1e-14
    )
    assert_allclose(Ellipsoid(P).project(z), found.x, atol=1e-6)


def test_sides_move_with_the_parameter():
    C = Polyhedron([[1, 0]], [0], [[0, 1]], [1], E_g=[[1, 0]], E_h=[[0, 2]]) & Constraints(
        lambda x, p: x - 9 * p
    )
    assert_allclose(C.project([5, 5], p=[2, 3]), [2, 7])


def test_a_set_keeps_its_own_copy_of_the_data():
    upper = np.ones(2)
    C = Box(0, upper)
    upper[:] = 5
    assert C.violation([3, 0]) == C.replace(lower=-1).violation([3, 0]) == 2


def test_each_kind_of_problem_has_the_right_operator():
    x, p = np.array([1.0, 2.0, 3.0]), np.array([2.0])
    cubic = problems.Minimization(lambda x, p: p[0] * (x**3).sum())
    assert_allclose(cubic.F(x, p), 6 * x**2, rtol=1e-10)
    assert_allclose(problems.QP(np.eye(3), 1, E=[1, 0, 0]).F(x, p), [4, 3, 4])
    for gradients in None, (lambda x, y: [y.sum()], lambda x, y: x - 2 * y):
        saddle = problems.SaddlePoint(lambda x, y: x * y.sum() - y @ y, sizes=(1, 2), gradients=gradients)
        assert_allclose(saddle.F(x), [5, 3, 5], rtol=1e-10)
    for gradients in None, [lambda x: [x[1] * x[2], x[0] * x[2]], lambda x: 2 * x[2]]:
        game = problems.NashGame([np.prod, lambda x: x @ x], [Simplex(2), None], gradients=gradients)
        assert_allclose(game.F(x), [6, 3, 6], rtol=1e-10)


def test_a_gradient_is_found_at_the_edge_of_the_costs_domain():
    assert_allclose(problems.Minimization(lambda x: x[0] ** 2.5 + x[0]).F(np.zeros(1)), [1], atol=1e-8)


@pytest.mark.parametrize(
    ("build", "error", "words"),
    [
        (lambda: Box(1, 0), sf.InfeasibleError, "empty"),
        (lambda: Box(0, np.nan), sf.ArgumentError, "Box: upper holds nan"),
        (lambda: Box([0, 0], [1, 1, 1]), sf.ArgumentError, "2 and 3"),
        (lambda: Polyhedron([[1, 1]]), sf.ArgumentError, "together"),
        (lambda: Polyhedron([[1, 1]], [1, 2]), sf.ArgumentError, "c_g has 2"),
        (lambda: Polyhedron(scipy.sparse.csr_array([[np.nan, 1]]), [1]), sf.ArgumentError, "G.*nan"),
        (lambda: Ellipsoid([[1, 0], [0, -1]]), sf.ArgumentError, "convex"),
        (lambda: Ball(radius=-1), sf.ArgumentError, "radius"),
        (lambda: Product(Box(0, 1), Simplex(2)), sf.ArgumentError, "sizes="),
        (lambda: Simplex(2) & Simplex(3), sf.ArgumentError, "2 and 3"),
        (lambda: Simplex(2) & 3, sf.ArgumentError, "must be a set"),
        (lambda: Constraints(lambda: 0), sf.ArgumentError, r"\(x, p\)"),
        (lambda: Constraints(lambda x: x, lambda x: [1]).project([1, 1]), sf.ArgumentError, "shape"),
        (lambda: Affine([[1, 2]]), sf.ArgumentError, "square"),
        (lambda: Affine(np.eye(2), [1, np.nan]), sf.ArgumentError, "q holds nan"),
        (lambda: VI(np.eye(2)), sf.ArgumentError, "function"),
        (lambda: VI(Affine(np.eye(2)), Simplex(3)), sf.ArgumentError, "2 and 3"),
        (lambda: VI(Affine(1), Box(0, 1) & Box(2, 3)), sf.InfeasibleError, "empty"),
        (lambda: VI(Affine(1), Polyhedron([[-1], [1]], [-1e-4, 0])), sf.InfeasibleError, "empty"),
        (lambda: VI(Affine(1), Polyhedron([[0]], [-1e-6])), sf.InfeasibleError, "empty"),
        (lambda: VI(np.sin, Polyhedron(H=[[1, 1], [2, 2]], c_h=[1, 2 + 1e-9])), sf.InfeasibleError, "empty"),
        (lambda: problems.QP([[4, 1], [0, 2]]), sf.ArgumentError, "triangle"),
        (lambda: problems.NashGame([np.sum, np.sum], [Box(0, 1)]), sf.ArgumentError, "2 players"),
    ],
)
def test_bad_input_is_named(build, error, words):
    with pytest.raises(error, match=words):
        build()


@pytest.mark.parametrize(("size", "condition"), [(2, 1e3), (5, 1e6), (30, 1e4)])
def test_a_narrow_ellipsoid_is_not_taken_for_empty(size, condition):
    rng = np.random.default_rng(0)
    weights, axes = np.geomspace(1, condition, size), np.linalg.qr(rng.normal(size=(size, size)))[0]
    # A point of the boundary is the nearest to every point along its normal.
    nearest = rng.normal(size=size) / weights
    nearest /= np.sqrt(weights @ nearest**2)
    found = Ellipsoid(axes * weights @ axes.T).project(axes @ (nearest + 5 * weights * nearest))
    assert_allclose(found, axes @ nearest, atol=1e-8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Constraints(lambda x: x @ x <= 1).project([3, 0]), "return a - b"),
        (lambda: Box(0, 1).project([]), "x is empty"),
        (lambda: Ellipsoid([1, 2]), "square matrix"),
        (lambda: problems.Set().project([1]), "use Constraints"),
        (lambda: problems.NashGame([sum, sum], shared=Simplex(3)), "sizes="),
    ],
)
def test_what_describes_no_set_or_no_point_is_refused(call, message):
    with pytest.raises(sf.ArgumentError, match=message):
        call()
