"""Tracing of NumPy functions. Derivatives are checked against SciPy's own differences."""

import math
import pickle
import sys

import numpy as np
import pytest
from scipy import special
from scipy.differentiate import jacobian

from safeflow import problems, solvers
from safeflow.numerics.autodiff.functions import Differentiable

M = np.array([[2.0, 0.3, 0], [0.1, 1, 0.2], [0, -0.4, 3]])


def in_place(x):
    y = np.zeros_like(x)
    y[0], y[1:] = x[1] * x[2], np.cos(x[:2])
    y += 2 * x
    y[2] *= x[0]
    return y


def into_floats(x):
    y = np.zeros(2)
    y[0] = x[0] * x[1]
    return y


def hides_errors(x):
    try:
        return [math.exp(x[0])]
    except Exception:
        return [0.0]


TRACED = {
    "scalars": lambda x: [np.sin(x[0]) * x[1] ** 2, 1 / x[2] - 2 ** x[0], 3.0],
    "plain array": lambda x: np.tanh(np.array([x[0], x[1] * x[2]])),
    "products": lambda x: [x @ M @ x, *M.dot(x), np.dot(x, x), np.outer(x, x).sum(), x.prod(), np.mean(x)],
    "limits": lambda x: np.hstack([np.maximum(x, 0.5), np.clip(x, 0, 0.9), np.clip(x[0], -1, 1), x.max()]),
    "choices": lambda x: np.where((x > 0.5) & (x < 1), x**2, -x) + (x[0] > 0) * abs(x[1]),
    "norms": lambda x: [np.linalg.norm(x[:2] - [1, 2]), np.hypot(x[0], x[1]), np.arctan2(x[1], x[0])],
    "mass matrix": lambda x: np.linalg.solve(np.array([[2, np.cos(x[0])], [np.cos(x[0]), 3]]), x[1:]),
    "inverse": lambda x: np.linalg.inv(M + np.diag(x**2)) @ x,
    "vectors": lambda x: np.concatenate([np.cross(x, M[0]), np.diff(x), np.cumsum(x), np.r_[x[0], 1]]),
    "angles": lambda x: [(x[0] + np.pi) % (2 * np.pi), np.deg2rad(x[1]), np.float64(2) * x[2]],
    "special": lambda x: [special.expit(x[0]), special.erf(x[1]), np.logaddexp(x[0], x[2])],
    "in place": in_place,
}
NOT_TRACED = {
    "plain float": [lambda x: [math.sin(x[0]) * x[1]], into_floats, hides_errors],
    "branches": [lambda x: [x[0] ** 2 if x[1] > 0 else x[2]], lambda x: [max(x[0], x[1]) ** 2]],
    "gamma": [lambda x: [special.gamma(x[0])]],
    "other values": [lambda x: [x[0] ** 2 if isinstance(x[0], float) else x[0]]],
    "operations": [lambda x: [np.sum(np.linspace(0, 1, 100_000) * x[0])]],
}


def checked_method(function):
    found = Differentiable.of("f", lambda x: np.asarray(function(x)), [3], 3)
    points = np.array([[0.3, 0.7, 1.2], [1.4, 0.6, 0.2]])
    assert np.allclose(found.values(points), [function(x) for x in points], rtol=1e-13, atol=0)
    for x, J in zip(points, found.jacobians(points), strict=True):
        expected = jacobian(lambda z: np.apply_along_axis(function, 0, z), x, initial_step=1e-2, maxiter=1).df
        assert np.allclose(J, expected, rtol=1e-7, atol=1e-7)
    return found.method


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", TRACED)
def test_numpy_functions_are_traced(name):
    assert checked_method(TRACED[name]) == "exact"


@pytest.mark.parametrize("reason", NOT_TRACED)
def test_other_functions_are_differenced_and_say_why(reason):
    for function in NOT_TRACED[reason]:
        method = checked_method(function)
        assert method.startswith("finite differences") and reason in method


def test_a_derivative_that_the_chain_rule_leaves_undefined_is_differenced():
    outflow = Differentiable.of("f", lambda h: np.sqrt(np.maximum(h, 0)), [1], 1)
    assert outflow.method == "exact"
    assert outflow.jacobians(np.array([[-1.0], [4.0]])).ravel().tolist() == [0, 0.25]


def test_a_minimization_gets_an_exact_gradient_for_one_call_of_its_cost():
    calls = []

    def cost(x, p):
        calls.append(1)
        return np.sum(np.exp(1e6 * x) * p)

    problem, x = problems.Minimization(cost, size=20), np.linspace(0, 1e-6, 20)
    problem.F(x, np.array([1.0]))
    calls.clear()
    assert np.allclose(problem.F(x, np.array([3.0])), 3e6 * np.exp(1e6 * x), rtol=1e-14, atol=0)
    assert len(calls) == 1 and problem.derivatives == {"cost": "exact"}


def test_a_minimization_follows_a_variable_that_changes_between_solves():
    target = [1.0]
    problem = problems.Minimization(lambda x: (x[0] - target[0]) ** 2, size=1)
    for target[0] in [1.0, -1.0, *range(25)]:
        assert problem.F(np.zeros(1)) == pytest.approx([-2 * target[0]], abs=1e-9)


def test_a_traced_problem_can_be_pickled():
    problem = problems.Minimization(np.linalg.norm, problems.Box(1, 2), size=2)
    assert np.allclose(solvers.Exact(problem).solve().x, 1)
    assert np.allclose(solvers.Exact(pickle.loads(pickle.dumps(problem))).solve().x, 1)


def test_without_casadi_a_minimization_uses_differences(monkeypatch):
    monkeypatch.setitem(sys.modules, "casadi", None)
    problem = problems.Minimization(lambda x: np.cosh(x[0] - 2), size=1)
    assert solvers.SafeFlow(problem).solve().x == pytest.approx([2], abs=1e-6)
    assert "safeflow[nonlinear]" in problem.derivatives["cost"]
