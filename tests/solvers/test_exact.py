"""The exact solver on problems that are merely monotone, nonlinear, degenerate or badly scaled."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from safeflow import problems
from safeflow.problems import VI, Affine, Ball, Box, Polyhedron, Product, Simplex
from safeflow.solvers import Exact, SafeFlow


@pytest.mark.parametrize("seed", range(5))
def test_a_matrix_game_has_the_value_that_linear_programming_gives(seed):
    A = np.random.default_rng(seed).normal(size=(6, 4))
    M = np.block([[np.zeros((6, 6)), A], [-A.T, np.zeros((4, 4))]])
    x, y = np.split(Exact(VI(Affine(M), Product(Simplex(6), Simplex(4)))).solve().x, [6])
    rows, bounds = np.column_stack([A.T, -np.ones(4)]), [(0, None)] * 6 + [(None, None)]
    value = linprog([0] * 6 + [1], rows, np.zeros(4), [[1] * 6 + [0]], [1], bounds).fun
    assert_allclose([(x @ A).max(), (A @ y).min()], value, atol=1e-9)


@pytest.mark.parametrize("size", [1e-4, 1.0, 1e4])
@pytest.mark.parametrize("force", [1e-6, 1e6])
@pytest.mark.parametrize("shape", ["box", "simplex", "ball"])
def test_a_planted_solution_is_found_at_any_scale(size, force, shape):
    rng = np.random.default_rng(3)
    S = rng.normal(size=(4, 4))
    C, answer, normal = {
        "box": (Box(-size, size), np.array([1, -1, 0.5, 0]), [2, -1, 0, 0]),
        "simplex": (Simplex(4, total=size), np.array([0.3, 0.7, 0, 0]), [1, 1, 0, -2]),
        "ball": (Ball(radius=size) & Box(upper=size), np.array([0.6, -0.8, 0, 0]), [3, -4, 0, 0]),
    }[shape]

    def F(x):
        z = x / size
        return force * ((S - S.T) @ (z - answer) + z**3 - answer**3 + 1e-2 * (z - answer) - normal)

    assert_allclose(Exact(VI(F, C, size=4)).solve().x / size, answer, atol=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_the_two_methods_agree_on_degenerate_problems(instance, seed):
    case = instance(seed, nasty=True)
    callable_form = VI(lambda x: case.M @ x + case.q, case.C, jacobian=lambda x: case.M)
    assert_allclose(Exact(callable_form).solve().x, Exact(case.problem).solve().x, atol=1e-7)


def test_a_large_ball_needs_no_dense_matrix():
    n = 20_000
    result = SafeFlow(VI(lambda x: x - 1, Ball(), size=n), 10.0).solve(t_f=3, rtol=1e-3)
    assert_allclose(result.x, n**-0.5, rtol=1e-6)


def test_a_problem_built_from_costs_can_be_pickled():
    problem = problems.Minimization(np.linalg.norm, Polyhedron([[-1, -1]], [-2]))
    assert_allclose(Exact(pickle.loads(pickle.dumps(problem))).solve().x, [1, 1], atol=1e-8)
