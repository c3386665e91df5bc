import control as ct
import numpy as np
import pytest
from scipy.optimize import minimize

import safeflow as sf
from safeflow import problems, solvers
from safeflow.problems import MPC, Box

CART = ct.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0)
SAMPLED = ct.c2d(CART, 0.5)


def solve(problem, *p):
    return solvers.Exact(problem).solve(p=np.hstack(p)).x


def states(sys, z, inputs):
    path = [np.asarray(z, float)]
    for u in np.reshape(inputs, (-1, sys.ninputs)):
        path.append(sys.A @ path[-1] + sys.B @ u)
    return np.array(path)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("horizon", [1, 7])
def test_unconstrained_mpc_with_the_riccati_cost_is_the_lq_regulator(seed, horizon):
    rng = np.random.default_rng(seed)
    sys = ct.ss(0.6 * rng.normal(size=(4, 4)), rng.normal(size=(4, 2)), np.eye(4), 0, 0.1)
    root, z = rng.normal(size=(4, 4)), rng.normal(size=4)
    Q, R = root @ root.T, np.diag([0.5, 2.0])
    u = solve(MPC(sys, Q=Q, R=R, Qf="riccati", horizon=horizon), z)[:2]
    np.testing.assert_allclose(u, -ct.dlqr(sys, Q, R)[0] @ z, atol=1e-9)


def test_the_riccati_cost_allows_for_feedthrough_and_a_rate_weight():
    sys = ct.ss([[1.1, 0.2], [0, 0.7]], [[0], [1]], [[1, 0.5]], 0.3, 1.0)
    arguments = {"Q": 2, "R": 0.1, "R_rate": 0.7, "reference": "output"}
    short, long = MPC(sys, Qf="riccati", horizon=1, **arguments), MPC(sys, horizon=60, **arguments)
    assert solve(short, [1, -1], 2, 0.4)[0] == pytest.approx(solve(long, [1, -1], 2, 0.4)[0], abs=1e-7)


def test_a_continuous_system_is_sampled_and_held():
    exact = ct.ss([[1, 0.5], [0, 1]], [[0.125], [0.5]], [[1, 0]], 0, 0.5)
    sampled, given = MPC(CART, period=0.5, Q=1, R=1, horizon=4), MPC(exact, Q=1, R=1, horizon=4)
    np.testing.assert_allclose(solve(sampled, [1, 2]), solve(given, [1, 2]), atol=1e-12)


def test_every_cost_and_constraint_together_match_a_direct_minimisation():
    N, z, previous, r = 8, [0.0, 0.2], 0.1, np.linspace(0, 4, 9)
    mpc = MPC(
        SAMPLED, Q=3, R=0.1, R_rate=0.2, Qf=[4, 1], horizon=N, control_horizon=6, reference="output",
        preview=True, input_set=Box(-1, 0.6), rate_set=Box(-0.4, 0.4), output_set=Box(upper=2.9),
        state_set=Box(upper=[np.inf, 0.95]), terminal_set=Box([-np.inf, -0.2], [np.inf, 0.2]),
    )  # fmt: skip

    def expand(moves):
        u = np.r_[moves, moves[-1], moves[-1]]
        return u, np.diff(u, prepend=previous), states(SAMPLED, z, u)

    def cost(moves):
        u, rate, x = expand(moves)
        last = 4 * (x[N, 0] - r[N]) ** 2 + x[N, 1] ** 2
        return 3 * ((x[:N, 0] - r[:N]) ** 2).sum() + 0.1 * u @ u + 0.2 * rate @ rate + last

    def slack(moves):
        _, rate, x = expand(moves)
        return np.r_[0.4 - rate, 0.4 + rate, 2.9 - x[1:, 0], 0.95 - x[1:, 1], 0.2 - x[N, 1], 0.2 + x[N, 1]]

    constraints = {"type": "ineq", "fun": slack}
    best = minimize(cost, np.zeros(6), bounds=[(-1, 0.6)] * 6, constraints=constraints, tol=1e-12)
    assert (slack(best.x) < 1e-8).sum() >= 4
    np.testing.assert_allclose(solve(mpc, z, r, previous), best.x, atol=1e-5)


def test_input_bounds_that_exclude_zero_are_feasible_with_a_control_horizon():
    mpc = MPC(SAMPLED, Q=1, R=0.1, horizon=6, control_horizon=3, input_set=Box(5, 60))
    np.testing.assert_allclose(solve(mpc, [1, 0]), [5, 5, 5])
    assert solvers.SafeFlow(mpc).solve(p=[-300, 0], t_f=1e-3).x.min() >= 5


@pytest.mark.parametrize(("reference", "r"), [("output", [3.0]), ("state", [1.5])])
def test_at_the_reference_the_plan_is_the_steady_input(reference, r):
    mpc = MPC(ct.ss(0.5, 1, 2, 0, 1.0), Q=1, R=10, horizon=4, reference=reference)
    np.testing.assert_allclose(solve(mpc, 1.5, r), 0.75)


def test_an_output_with_feedthrough_is_constrained_from_stage_zero():
    sys = ct.ss(0.5, 1, [[1], [1]], [[1], [0]], 1.0)
    mpc = MPC(sys, Q=0, R=1, horizon=3, output_set=Box(upper=[1, 3.9]))
    assert solve(mpc, 4.0)[0] == pytest.approx(-3)  # although the second output, 4, is out of range


@pytest.mark.parametrize(
    "terminal", [problems.Ball(radius=0.1), problems.Polyhedron(H=np.eye(2), c_h=[0, 0]), Box(-0.1, 0.1)]
)
def test_the_last_state_is_in_the_terminal_set_about_the_target(terminal):
    mpc = MPC(SAMPLED, Q=0.01, R=10, horizon=4, reference="output", terminal_set=terminal)
    free = mpc.replace(terminal_set=None)
    last, last_free = (states(SAMPLED, [0, 0], solve(m, [0, 0], 2))[-1] - [2, 0] for m in (mpc, free))
    assert terminal.violation(last) < 1e-9 and terminal.violation(last_free) > 1


@pytest.mark.parametrize("limit", [Box([-np.inf, -0.5], np.inf), problems.Ellipsoid(np.diag([0, 4]))])
def test_soft_constraints_are_broken_only_where_they_must_be(limit):
    hard = MPC(SAMPLED, Q=1, R=0.1, horizon=5, input_set=Box(-1, 1), state_set=limit)
    soft = hard.replace(soft=1e3)
    np.testing.assert_allclose(solve(soft, [3, 0])[:5], solve(hard, [3, 0]), atol=1e-7)
    with pytest.raises(sf.InfeasibleError):
        solve(hard, [3, -1.5])
    np.testing.assert_allclose(states(SAMPLED, [3, -1.5], solve(soft, [3, -1.5])[:5])[1:3, 1], [-1, -0.5])


def test_a_slack_costs_what_the_docstring_says():
    # u² + 3 (s + s²) with s = 4 - u has its minimum at u = 27/8.
    mpc = MPC(ct.ss(1, 1, 1, 0, 1.0), Q=0, R=1, horizon=1, state_set=Box(4), soft=3)
    assert solve(mpc, 0.0)[0] == pytest.approx(27 / 8)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sys": CART}, "continuous. Give period="),
        ({"period": 0.1}, "dt = 0.5"),
        ({"sys": np.eye(2)}, "python-control"),
        ({"sys": ct.nlsys(lambda t, x, u, p: u, states=1, inputs=1)}, "Linearise"),
        ({"sys": ct.tf(2, 1)}, "no state"),
        ({"Q": np.eye(3)}, r"Q has shape \(3, 3\)"),
        ({"Q": [1, -1]}, "semidefinite"),
        ({"R": np.nan}, "R holds nan"),
        ({"Qf": "ricatti"}, "Did you mean 'riccati'"),
        ({"sys": ct.ss(np.diag([2, 1]), [[0], [1]], [1, 0], 0, 1), "Qf": "riccati"}, "stabilis"),
        ({"control_horizon": 9}, "at most the horizon"),
        ({"preview": True}, "needs a reference"),
        ({"reference": [1, 0]}, "state, output"),
        ({"input_set": (-1, 1)}, "input_set must be a set"),
        ({"state_set": Box([0, 0, 0], 1)}, "state_set has 3 elements"),
        ({"soft": 0}, "soft is 0"),
    ],
)
def test_bad_arguments_are_refused_with_the_cure(changes, message):
    with pytest.raises(sf.ArgumentError, match=message):
        MPC(**{"sys": SAMPLED, "Q": 1, "R": 1, "horizon": 4} | changes)


def test_a_small_terminal_ball_is_reached():
    sys, z = ct.c2d(ct.ss(np.eye(3, k=1), [[0], [0], [1]], np.eye(3), 0), 0.2), [2.0, 0, 0]
    mpc = MPC(sys, Q=0, R=1, horizon=10, terminal_set=problems.Ball(radius=0.01))
    inputs = solve(mpc, z)
    last = states(sys, z, inputs)[-1]
    # The least effort ends on the sphere, and points against the gradient of the distance.
    gradient = np.array([states(sys, [0, 0, 0], unit)[-1] @ last for unit in np.eye(10)])
    assert np.linalg.norm(last) == pytest.approx(0.01)
    np.testing.assert_allclose(
        inputs / np.linalg.norm(inputs), -gradient / np.linalg.norm(gradient), atol=1e-6
    )


@pytest.mark.parametrize(("Q", "level"), [([1, 0], 1.0), ([3, 1], 0.75), ([0, 1], 0.0), ([0, 0], 0.5)])
def test_the_weights_decide_between_references_that_cannot_both_be_met(Q, level):
    # At rest both outputs are 5u. The plant stays at the level that is nearest to (1, 0) under Q.
    sys = ct.ss([[0.9, 0.1], [0, 0.8]], [[0], [1]], np.eye(2), 0, 1.0)
    mpc = MPC(sys, Q=Q, R=1, horizon=200, reference="output")
    assert solve(mpc, [level, level], [1, 0])[0] == pytest.approx(level / 5, abs=1e-8)


@pytest.mark.parametrize(
    "options", [{"reference": "state", "preview": True}, {"state_set": Box(-1, 1), "soft": 1.0}]
)
def test_previews_and_slacks_count_towards_the_limit_on_size(options):
    sys = ct.ss(0.5 * np.eye(40), np.ones((40, 1)), np.eye(1, 40), 0, 1.0)
    with pytest.raises(sf.LimitError, match="horizon=260"):
        MPC(sys, Q=1, R=1, horizon=260, **options)


def test_an_unstable_plant_gets_the_lqr_input_or_a_refusal_at_every_horizon():
    A = [[0, 1, 0, 0], [0, -0.18, 2.67, 0], [0, 0, 0, 1], [0, -0.45, 31.2, 0]]
    pendulum, z = ct.ss(A, [[0], [1.82], [0], [4.55]], np.eye(4), 0).sample(0.1), [0, 0, 0.1, 0]
    expected = -(ct.dlqr(pendulum, np.eye(4), 0.1)[0] @ z)[0]
    for horizon in range(18, 32):
        try:
            mpc = MPC(pendulum, Q=1, R=0.1, Qf="riccati", horizon=horizon, input_set=Box(-10, 10))
        except sf.ArgumentError as error:
            assert horizon > 21 and "Shorten the horizon" in str(error)
        else:
            assert solvers.Exact(mpc).solve(p=z).x[0] == pytest.approx(expected, rel=1e-4)
