"""The problem that NonlinearMPC poses, checked against MPC and against costs that are written out here."""

import math
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import safeflow as sf
from safeflow import problems, solvers
from safeflow.problems import Ball, Box, Constraints, NonlinearMPC, Polyhedron

A, B = np.array([[1.0, 0.2, 0], [-0.1, 0.9, 0.1], [0, 0, 0.7]]), np.array([[0.02, 0], [0.2, 0.1], [0, 0.3]])
C, D = np.array([[1.0, 0, 0.5]]), np.array([[0, 0.1]])
Z, R_STATE, PREVIOUS = [1.5, -0.5, 0.3], [0.5, 0.1, -0.2], [0.2, -0.1]


def disguised(A, B, C, D):
    """A linear system that NonlinearMPC cannot recognise as one."""
    update, output = (lambda t, x, u, params: A @ x + B @ u), (lambda t, x, u, params: C @ x + D @ u)
    return ct.nlsys(update, output, states=len(A), inputs=B.shape[1], outputs=len(C), dt=0.1)


LINEAR_CASES = {
    "bounds": ({"input_set": Box(-1, 1), "state_set": Box([-9, -0.6, -9])}, Z),
    "rates": ({"R_rate": [1, 2], "rate_set": Box(-0.3, 0.3), "Qf": "riccati"}, Z + PREVIOUS),
    "state reference": ({"reference": "state", "Qf": 5, "terminal_set": Box(-0.3, 0.3)}, Z + R_STATE),
    "output reference": ({"reference": "output", "input_set": Box(-1, 1)}, [*Z, 0.4]),
    "output and riccati": ({"reference": "output", "Qf": "riccati", "R_rate": 1}, [*Z, 0.4, *PREVIOUS]),
    "pinned input": ({"reference": "output", "input_set": Box([-5, 0.3], [5, 0.3])}, [*Z, 0.4]),
    "terminal point": ({"terminal_set": Polyhedron(H=np.eye(3), c_h=np.zeros(3))}, Z),
    "curved": ({"input_set": Ball(radius=0.8), "terminal_set": Ball(radius=0.9)}, Z),
    "soft": ({"input_set": Box(-1, 1), "state_set": Box(-0.55, 1), "soft": 50}, Z),
    "by stage": ({"input_set": [Box(-0.1 * k - 0.1, 1) for k in range(6)]}, Z),
    "all stages": ({"input_set": Polyhedron(-np.ones((1, 12)), [1])}, Z),
    "moving": ({"state_set": Polyhedron([[0, -1, 0]], [0], E_g=[[1]])}, [*Z, 0.6]),
}


@pytest.mark.parametrize("case", LINEAR_CASES)
def test_on_a_linear_system_it_is_mpc(case):
    options, p = LINEAR_CASES[case]
    options = {"Q": 2, "R": [0.1, 0.3], "horizon": 6, **options}
    expected = solvers.Exact(problems.MPC(ct.ss(A, B, C, D, 0.1), **options)).solve(p=p)
    mpc = NonlinearMPC(disguised(A, B, C, D), **options)
    for solver in (solvers.Exact, solvers.SQP, solvers.SafeFlow):
        found = solver(mpc).solve(p=p)
        assert found.status == "converged"
        assert_allclose(found.x, expected.x, rtol=0, atol=1e-6)


def test_a_continuous_linear_system_is_sampled_exactly():
    system, options = ct.ss([[0, 1], [-400, -1]], [[0], [400]], np.eye(2), 0), {"Q": 1, "R": 1, "horizon": 5}
    ours, linear = (kind(system, period=0.5, **options) for kind in (NonlinearMPC, problems.MPC))
    assert_allclose(*(solvers.Exact(mpc).solve(p=[1, 0]).x for mpc in (ours, linear)), atol=1e-9)


def test_the_safe_flow_of_a_linear_system_is_that_of_mpc():
    options, x0 = {"Q": 2, "R": 0.1, "horizon": 6, **LINEAR_CASES["bounds"][0]}, np.full(12, 0.5)
    ours, linear = (
        NonlinearMPC(disguised(A, B, C, D), **options),
        problems.MPC(ct.ss(A, B, C, D, 0.1), **options),
    )
    assert_allclose(*(solvers.SafeFlow(mpc, 2).field(x0, p=Z) for mpc in (ours, linear)), atol=1e-10)
    expected = solvers.SafeFlow(linear, 2).trajectory(x0, [0, 0.2, 1], p=Z)
    for tolerance, error in (({}, 0.05), ({"rtol": 1e-10, "atol": 0}, 2e-3)):
        found = solvers.SafeFlow(ours, 2).trajectory(x0, [0, 0.2, 1], p=Z, **tolerance)
        assert_allclose(found.x, expected.x, rtol=0, atol=error)
    euler = [solvers.SafeFlow(mpc, step_size=0.05).solve(x0, p=Z, t_f=0.5).x for mpc in (ours, linear)]
    assert_allclose(*euler, atol=1e-9)
    primal_dual = [solvers.PrimalDualFlow(mpc).solve(x0, p=Z, t_f=0.1).x for mpc in (ours, linear)]
    assert_allclose(*primal_dual, atol=1e-6)


def swing(t, x, u, params):
    return [x[0] + 0.2 * x[1], x[1] + 0.2 * (u[0] - params["gravity"] * params["sin"](x[0]))]


def pendulum(sin=np.sin):
    return ct.nlsys(swing, states=2, inputs=1, dt=0.2, params={"gravity": 2.0, "sin": sin})


@pytest.mark.parametrize("library", [np, math])
def test_own_costs_give_the_minimum_that_scipy_finds(library):
    def stage(z, u, r):
        return 1 - library.cos(z[0] - r[0]) + 0.1 * u[0] ** 2 + 0.05 * u[0] * z[1]

    def terminal(z):
        return library.cosh(z[1])

    def cost(inputs):
        z, total = np.array([0.2, 0.0]), 0.0
        for u in inputs[:, None]:
            z, total = pendulum().dynamics(0, z, u), total + stage(z, u, [2.0])
        return total + terminal(z)

    best = minimize(cost, np.zeros(8), bounds=[(-1, 1)] * 8, method="SLSQP", jac="3-point", tol=1e-15).x
    mpc = NonlinearMPC(
        pendulum(library.sin),
        horizon=8,
        reference="state",
        stage_cost=stage,
        terminal_cost=terminal,
        input_set=Box(-1, 1),
    )
    assert list(mpc.derivatives) == ["sys", "stage_cost", "terminal_cost"]
    expected = "exact" if library is np else "finite differences: it needs a plain float"
    assert all(method.startswith(expected) for method in mpc.derivatives.values())
    for solver in (solvers.Exact, solvers.SQP, solvers.SafeFlow):
        assert_allclose(solver(mpc).solve(p=[0.2, 0, 2, 0]).x, best, atol=1e-5)


@pytest.mark.parametrize("reference", ["state", "output"])
def test_at_its_reference_the_plan_is_the_input_that_holds_it(reference):
    """A tank with a leak that is modelled as a state: at rest, u = sqrt(level) + leak."""
    tank = ct.nlsys(
        lambda t, x, u, params: [u[0] - np.sqrt(x[0]) - x[1], 0],
        lambda t, x, u, params: x[0] ** 2,
        states=2,
        inputs=1,
        outputs=1,
    )
    Q, r = (1, [16.0]) if reference == "output" else ([1, 0], [4.0, 0.0])
    mpc = NonlinearMPC(
        tank, period=0.5, horizon=5, Q=Q, R=3, Qf="riccati", reference=reference, input_set=Box(0, 5)
    )
    assert_allclose(solvers.Exact(mpc).solve(p=[4.0, 0.25, *r]).x, 2.25, atol=1e-9)


@pytest.mark.parametrize(("length", "force", "money"), [(1e-6, 1e6, 1e-9), (1e5, 1e-5, 1e8)])
def test_the_plan_does_not_depend_on_the_units(length, force, money):
    def plan(solver, length, force, money):
        def update(t, x, u, params):
            return length * np.array(swing(t, x / length, u / force, {"gravity": 2.0, "sin": np.sin}))

        mpc = NonlinearMPC(
            ct.nlsys(update, states=2, inputs=1, dt=0.2),
            horizon=10,
            Q=money / length**2,
            R=0.1 * money / force**2,
            input_set=Box(-2 * force, 2 * force),
            state_set=Constraints(lambda x: x[1] ** 2 - (0.7 * length) ** 2),
        )
        return solver(mpc).solve(p=[1.5 * length, 0]).x / force

    expected = plan(solvers.Exact, 1, 1, 1)
    for solver in (solvers.Exact, solvers.SQP, lambda mpc: solvers.SafeFlow(mpc, metric="gauss-newton")):
        assert_allclose(plan(solver, length, force, money), expected, atol=1e-6)


def test_a_problem_can_be_pickled_and_shared_between_threads():
    solver = solvers.SQP(NonlinearMPC(pendulum(), horizon=10, Q=1, R=0.1, input_set=Box(-1, 1)))
    starts = [[angle, 0.0] for angle in np.linspace(-2, 2, 16)]
    copy = pickle.loads(pickle.dumps(solver))
    with ThreadPoolExecutor(4) as pool:
        plans = list(pool.map(lambda p: solver.solve(p=p).x, starts))
    np.testing.assert_array_equal(plans, [copy.solve(p=p).x for p in starts])


def test_without_casadi_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "casadi", None)
    with pytest.raises(sf.SafeflowError, match=r"safeflow\[nonlinear\]"):
        NonlinearMPC(pendulum(), horizon=3, Q=1)


def system(update, **options):
    return ct.nlsys(lambda t, x, u, params: update(t, x, u), **{"states": 1, "inputs": 1, **options})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Q": None}, "no cost"),
        ({"horizon": 0}, "horizon"),
        ({"period": 0.3}, "Leave period out"),
        ({"reference": "states"}, "Did you mean 'state'"),
        ({"stage_cost": lambda z, u: z}, "stage_cost returned 2 numbers"),
        ({"stage_cost": lambda z, u: z[5]}, "stage_cost failed on vectors of 2 and 1 numbers. IndexError"),
        ({"stage_cost": lambda z, u, r: 0}, "takes a reference"),
        ({"stage_cost": lambda z, u: 0, "Qf": "riccati"}, "Give Qf as a matrix"),
        ({"state_set": Constraints(lambda z: z[0] < 1)}, "return a - b"),
        ({"state_set": Box([0, 0, 0, 0, 0])}, "state_set has 5 elements"),
        ({"sys": system(lambda t, x, u: u)}, "Give period="),
        ({"sys": system(lambda t, x, u: u + (t > 5), dt=1)}, "changes with t"),
        ({"sys": system(lambda t, x, u: [1, 2], dt=1)}, "returned 2 numbers; it must return 1"),
        ({"sys": system(lambda t, x, u: x, dt=1, inputs=0)}, "no input"),
    ],
)
def test_a_bad_argument_names_the_cure(changes, message):
    with pytest.raises(sf.ArgumentError, match=message):
        NonlinearMPC(**{"sys": pendulum(), "horizon": 3, "Q": 1, **changes})


def test_too_few_substeps_are_refused_with_a_number_that_is_enough():
    mpc = NonlinearMPC(system(lambda t, x, u: 100 * (u - x)), period=1, horizon=2, Q=1, R=1)
    with pytest.raises(sf.ArgumentError, match="substeps=51"):
        solvers.SQP(mpc).solve(p=[1.0])
    assert_allclose(solvers.SQP(mpc.replace(substeps=51)).solve(p=[1.0]).x, 0, atol=1e-12)
