"""AnytimeMPC on three textbook loops whose state constraints bind."""

import functools

import control as ct
import numpy as np
import pytest

import safeflow as sf
from safeflow import blocks, problems, solvers
from safeflow.problems import Box

inf = np.inf


def cart():
    held = ct.ss([[0, 1], [0, 0]], [[0], [1]], np.eye(2), 0).sample(0.2)
    limits = Box(-1, 1), Box([-0.05, -1.2], [inf, 1.2])
    return held.A, held.B, [1, 0.01], 0.1, 15, *limits, [6, 0], np.array([0.002, 0.005])


def copter():
    """The quadcopter of OSQP's documentation, far enough from its target to reach its tilt limits."""
    A = np.diag([1.0] * 9 + [0.9846] * 3) + np.diag([0.1] * 3 + [0.0992] * 3, 6)
    for angle, position, sign in [(0, 3, 1), (1, 4, -1)]:
        A[position::6, angle::6] = sign * np.array([[0.0488, 0.0016], [0.9734, 0.0488]])
    mixing = [[0, -1, 0, 1], [-1, 0, 1, 0], [-1, 1, -1, 1], [0, -1, 0, 1], [1, 0, -1, 0], [1, 1, 1, 1]]
    gains = [0.0726, 0.0726, 0.0152, 0.0006, 0.0006, 0.0106, 1.4512, 1.4512, 0.3049, 0.0236, 0.0236, 0.2107]
    tilt, Q = np.array([np.pi / 6] * 2 + [inf] * 10), [0, 0, 10, 10, 10, 10, 0, 0, 0, 5, 5, 5]
    limits = Box(9.6 - 10.5916, 13 - 10.5916), Box(-tilt, tilt)
    return A, np.diag(gains) @ (mixing * 2), Q, 0.1, 10, *limits, [0, 0, 1, 4, -3, 1] + [0] * 6, 0.001


def masses():
    """Six masses on springs with three actuators, after Wang and Boyd (2010)."""
    springs = np.eye(6, k=1) + np.eye(6, k=-1) - 2 * np.eye(6)
    pull = np.eye(6)[:, [0, 2, 3]] - np.eye(6)[:, [1, 4, 5]]
    A = np.block([[0 * springs, np.eye(6)], [springs, 0 * springs]])
    held, most = ct.ss(A, np.vstack([0 * pull, pull]), np.eye(12), 0).sample(0.5), np.repeat([4, 1.3], 6)
    return (
        held.A,
        held.B,
        1,
        1,
        30,
        Box(-0.5, 0.5),
        Box(-most, most),
        [1.5, 3, 3.5, 3.5, 3, 1.5] + [0] * 6,
        0.002,
    )


@functools.cache
def posed(model, kind, disturbed):
    A, B, Q, R, horizon, inputs, states, _, w = model()
    sets = {"input_set": inputs, "state_set": states} | ({"disturbance_set": Box(-w, w)} if disturbed else {})
    return kind(ct.ss(A, B, np.eye(len(A)), 0, 1), Q=Q, R=R, horizon=horizon, **sets)


def run(model, solver, disturbed, kind=problems.AnytimeMPC, **budget):
    """The result, its closed-loop cost, and the worst violations by the states and by the inputs."""
    A, B, Q, R, _, inputs, states, x0, w = model()
    n = len(A)
    corners = np.random.default_rng(0).choice([-1, 1], (60, n)) * w * disturbed
    d = sf.Diagram()
    d.add("plant", blocks.Plant(ct.ss(A, np.hstack([B, np.eye(n)]), np.eye(n), 0, 1), x0=x0))
    d.add("mpc", blocks.RecedingHorizon(solver(posed(model, kind, disturbed)), period=1, **budget))
    d.chain("plant.x", "mpc", d.add("both", blocks.Mux()), "plant")
    d.connect(d.add("w", blocks.Source(lambda t: corners[int(t)], breakpoints=[])), "both.u2")
    result = d.simulate(59, dt=1, engine="python")
    x, u = result["plant.x"], result["mpc"].reshape(60, -1)
    cost = (x**2 * Q).sum() + R * (u**2).sum()
    return result, cost, max(map(states.violation, x)), max(map(inputs.violation, u))


@pytest.mark.parametrize("model", [copter, masses])
@pytest.mark.parametrize(
    ("solver", "budget"),
    [
        (solvers.SafeFlow, {"t_f": 0}),
        (solvers.SafeFlow, {"t_f": 0.03}),
        (solvers.ActiveSet, {"steps": 1}),
        (lambda problem: solvers.Safeguarded(solvers.ADMM(problem)), {"steps": 3}),
    ],
)
def test_the_guarantee_holds_under_disturbances_at_the_corners_of_their_set(model, solver, budget):
    result, _, states, inputs = run(model, solver, True, **budget)
    assert states <= 1e-9 and inputs == 0 and result["mpc.guaranteed"].all()


@pytest.mark.parametrize("model", [cart, copter, masses])
def test_a_long_solve_costs_about_what_the_exact_mpc_does(model):
    ours, exact = (
        run(model, solvers.SafeFlow, False, t_f=3)[1],
        run(model, solvers.Exact, False, problems.MPC)[1],
    )
    rows, unknowns = posed(model, problems.AnytimeMPC, False)._known_region.inequalities.A.shape
    print(f"{model.__name__}: {unknowns} unknowns, {rows} rows, cost {ours:.1f} against {exact:.1f}")
    assert ours == pytest.approx(exact, rel=0.01)
