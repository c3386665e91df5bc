import control as ct
import numpy as np
import pytest
from scipy.optimize import linprog

import safeflow as sf
from safeflow import blocks, problems, solvers
from safeflow.problems import MPC, AnytimeMPC, Box, Polyhedron

inf = np.inf
CART = ct.ss([[1, 0.2], [0, 1]], [[0.02], [0.2]], [[1, 0]], 0, 1.0)
LOWER, UPPER, W = np.array([-0.05, -1.2]), np.array([inf, 1.2]), np.array([0.002, 0.005])
WALL = {"Q": [1, 0.01], "R": 0.1, "horizon": 15, "input_set": Box(-1, 1), "state_set": Box(LOWER, UPPER)}
CALM, ROBUST = AnytimeMPC(CART, **WALL), AnytimeMPC(CART, **WALL, disturbance_set=Box(-W, W))

SAFE_SOLVERS = {
    "flow at 0": (solvers.SafeFlow, {"t_f": 0}),
    "flow at 0.03": (solvers.SafeFlow, {"t_f": 0.03}),
    "flow at 3": (solvers.SafeFlow, {"t_f": 3}),
    "projected flow": (solvers.ProjectedFlow, {"t_f": 0.1}),
    "one pivot": (solvers.ActiveSet, {"steps": 1}),
    "guarded OSQP": (lambda problem: solvers.Safeguarded(solvers.ADMM(problem)), {"steps": 3}),
    "guarded flow": (lambda problem: solvers.Safeguarded(solvers.RecursiveFlow(problem)), {"t_f": 0.03}),
    "exact": (solvers.Exact, {}),
}


def by_tick(values):
    return blocks.Source(lambda t: values[min(int(t), len(values) - 1)], breakpoints=[])


def run(solver, x0, ticks, w=None, r=None, **options):
    """The loop z+ = Az + Bu + w, where w and r have a row for each tick."""
    sys = solver.problem._arguments["sys"]
    n = sys.nstates
    d = sf.Diagram()
    d.add("plant", blocks.Plant(ct.ss(sys.A, np.hstack([sys.B, np.eye(n)]), np.eye(n), 0, 1.0), x0=x0))
    d.add("mpc", blocks.RecedingHorizon(solver, period=1.0, **options))
    d.chain("plant.x", "mpc", d.add("both", blocks.Mux()), "plant")
    d.connect(d.add("w", by_tick(np.zeros((1, n)) if w is None else w)), "both.u2")
    if r is not None:
        d.connect(d.add("r", by_tick(r)), "mpc.r")
    return d.simulate(ticks, dt=1.0, engine="python")


def excess(values, lower, upper):
    return max((lower - values).max(), (values - upper).max())


def corners(rng, ticks, w):
    return rng.choice([-1, 1], (ticks, len(w))) * w


def test_plain_mpc_takes_the_cart_through_its_wall():
    result = run(solvers.SafeFlow(MPC(CART, **WALL)), [6, 0], 60, t_f=0.03, on_infeasible="follow")
    assert excess(result["plant.x"], LOWER, UPPER) > 0.01


@pytest.mark.parametrize("name", SAFE_SOLVERS)
def test_the_disturbed_cart_keeps_its_constraints_at_any_budget(name):
    make, budget = SAFE_SOLVERS[name]
    result = run(make(ROBUST), [6, 0], 60, corners(np.random.default_rng(0), 60, W), **budget)
    assert excess(result["plant.x"], LOWER, UPPER) <= 1e-9 and np.abs(result["mpc"]).max() <= 1
    assert result["mpc.guaranteed"].all()


def test_the_worst_disturbance_takes_the_cart_to_its_wall_and_no_farther():
    pushed = run(solvers.Exact(ROBUST.replace(reference="state")), [1, 0], 80, [-W], r=[[-9, 0]])
    assert -1e-9 <= pushed["plant.x[0]"].min() - LOWER[0] <= 0.01


def random_case(seed):
    """A plant in awkward units, with a polyhedron round each of its signals."""
    rng = np.random.default_rng(seed)
    n, m = rng.integers(2, 5), rng.integers(1, 3)
    A = rng.normal(size=(n, n))
    A *= rng.uniform(0.7, 1.15) / np.abs(np.linalg.eigvals(A)).max()
    x_unit, u_unit = 10.0 ** rng.integers(-3, 4, n), 10.0 ** rng.integers(-3, 6, m)
    B, C, D = rng.normal(size=(n, m)), rng.normal(size=(m, n)), rng.normal(size=(m, m)) * (seed % 2)
    sys = ct.ss(x_unit[:, None] * A / x_unit, x_unit[:, None] * B / u_unit, C / x_unit, D / u_unit, 1.0)
    w = 0.003 * x_unit * rng.uniform(size=n)
    diamond = np.vstack([np.eye(n), -np.eye(n), np.ones((1, n))]) / w
    sets = {
        "input_set": Box(-u_unit * rng.uniform(0.5, 1, m), u_unit),
        "rate_set": Box(-0.7 * u_unit, 0.7 * u_unit) if seed % 3 == 0 else None,
        "state_set": Polyhedron(rng.normal(size=(2 * n, n)) / x_unit, rng.uniform(1, 2, 2 * n)),
        "output_set": Box(-1.5, 1),
    }
    weights = {"Q": rng.uniform(0.5, 5, m), "R": rng.uniform(0.1, 2) / u_unit**2}
    problem = AnytimeMPC(sys, **weights, horizon=rng.integers(1, 8), reference="output", **sets)
    vertices = corners(rng, 400, w)
    references = np.repeat(rng.normal(size=(5, m)) * rng.choice([0.5, 3, 1000], (5, 1)), 8, axis=0)
    if seed % 4 == 1:
        return problem, Polyhedron(diamond, 1), vertices[(vertices / w).sum(axis=1) <= 1], references
    return problem, Box(-w, w), vertices, references


def check_random_case(seed):
    calm, disturbances, w, r = random_case(seed)
    make, budget = list(SAFE_SOLVERS.values())[seed % len(SAFE_SOLVERS)]
    given = calm._arguments
    result = run(make(calm.replace(disturbance_set=disturbances)), 0.0, 40, w, r, **budget)
    x, u = result["plant.x"], result["mpc"].reshape(41, -1)
    signals = {
        "state_set": x,
        "output_set": x @ given["sys"].C.T + u @ given["sys"].D.T,
        "rate_set": np.diff(u, axis=0, prepend=0),
    }
    for name, values in signals.items():
        size = np.abs(u).max() if name == "rate_set" else 1
        assert not given[name] or max(map(given[name].violation, values)) <= 1e-9 * size
    assert max(map(given["input_set"].violation, u)) == 0 and result["mpc.guaranteed"].all()


@pytest.mark.parametrize("seed", range(16))
def test_the_guarantee_holds_on_random_plants_sets_and_references(seed):
    check_random_case(seed)


def check_cost_never_rises(seed):
    problem, _, _, r = random_case(seed)
    make, budget = list(SAFE_SOLVERS.values())[seed % len(SAFE_SOLVERS)]
    result = run(make(problem), 0.0, 40, r=r, **budget)
    u = result["mpc"].reshape(41, -1)
    previous = np.vstack([0 * u[:1], u[:-1]])[:, : u.shape[1] * problem._recalls]
    parameters = np.hstack([result["plant.x"], np.vstack([r, r[-1]]), previous])
    costs = np.array(list(map(problem._cost, result["mpc.plan"], parameters)))[:40].reshape(5, 8)
    assert (np.diff(costs) <= 1e-10 * costs[:, :-1] + 1e-13).all()


@pytest.mark.parametrize("seed", range(8))
def test_with_no_disturbance_the_cost_never_rises_between_jumps_of_the_reference(seed):
    check_cost_never_rises(seed)


def test_the_cost_is_the_lq_cost_of_the_plan_followed_for_ever():
    # A budget of 0 follows the first plan, and then the LQ feedback about the plan's steady state.
    result = run(solvers.SafeFlow(CALM), [6, 0], 150, t_f=0)
    x, u = result["plant.x"] - result["plant.x"][-1], result["mpc"]
    costs = list(map(CALM._cost, result["mpc.plan"], result["plant.x"]))
    assert costs[0] - costs[-1] == pytest.approx((x**2 @ WALL["Q"]).sum() + 0.1 * u @ u)


@pytest.mark.parametrize("name", [name for name in SAFE_SOLVERS if name != "flow at 0"])
def test_any_positive_budget_settles_at_the_admissible_steady_state_nearest_the_reference(name):
    make, budget = SAFE_SOLVERS[name]
    ticks = 350 if "0.03" in name or name == "guarded flow" else 120
    result = run(make(CALM.replace(reference="state", horizon=5)), [0.5, 0], ticks, r=[[-0.5, 0]], **budget)
    np.testing.assert_allclose(result["plant.x"][-1], [LOWER[0], 0], atol=1e-3)


def test_a_second_input_takes_over_from_one_that_saturates():
    sys = ct.ss(0.5, [[1.0, 0.2]], 1, 0, 1.0)
    mpc = AnytimeMPC(sys, Q=1, R=1, horizon=3, reference="output", input_set=Box(-1, [0.25, 5]))
    assert run(solvers.Exact(mpc), 0.0, 30, r=[[2.0]])["plant.x"][-1] == pytest.approx(2, abs=1e-4)


@pytest.mark.parametrize("inputs", [Box([0.3, -1], [0.3, 1]), problems.Simplex(2)])
def test_equalities_on_the_inputs_are_kept(inputs):
    sys = ct.ss(0.5, [[1.0, -0.5]], 1, 0, 1.0)
    mpc = AnytimeMPC(sys, Q=1, R=1, horizon=3, reference="output", input_set=inputs)
    result = run(solvers.SafeFlow(mpc), 0.0, 30, r=[[1.0]], t_f=1)
    assert max(map(inputs.violation, result["mpc"])) < 1e-14
    assert result["plant.x"][-1] == pytest.approx(1, abs=1e-6)


def test_the_plant_may_start_at_rest_on_a_constraint_that_the_input_cannot_move_at_once():
    chain = ct.ss([[1, 0.2], [0, 1]], [[0], [0.2]], [[1, 0]], 0, 1.0)
    mpc = AnytimeMPC(
        chain, Q=1, R=1, horizon=5, reference="output", input_set=Box(-1, 1), output_set=Box(0, 3)
    )
    result = run(solvers.Exact(mpc), [0, 0], 80, r=[[2.0]])
    assert result["plant.x[0]"].min() >= 0 and result["plant.x[0]"][-1] == pytest.approx(2, abs=1e-4)


@pytest.mark.parametrize(
    ("changes", "start"),
    [
        ({"state_set": Box(LOWER, [1e20, 1.2])}, 6),
        ({"state_set": Box([-1e-14, -1.2], [1e9, 1.2])}, 6),
        ({"state_set": Box([1e6, -1.2], UPPER)}, 1e6 + 6),
        ({"state_set": Box([0, -inf]), "input_set": None}, 6),
        ({"Q": [1e-14, 1e-16], "R": 1e-15}, 6),
        ({"R": 0}, 6),
    ],
)
def test_awkward_limits_and_weights(changes, start):
    mpc = ROBUST.replace(**changes)
    result = run(solvers.ActiveSet(mpc), [start, 0], 70, [-W], steps=10)
    assert max(map(mpc._arguments["state_set"].violation, result["plant.x"])) <= 1e-9
    assert result["mpc.guaranteed"].all() and result["plant.x[0]"][-1] == pytest.approx(start - 6, abs=0.06)


def test_an_unstable_aircraft_with_a_slow_mode_pitches_up_within_its_angle_of_attack():
    # The AFTI-16 of Kapasouris, Athans and Stein (1988). The outputs are the angles of attack and of pitch.
    A = [
        [-0.0151, -60.5651, 0, -32.174],
        [-1e-4, -1.3411, 0.9929, 0],
        [1.8e-4, 43.2541, -0.86939, 0],
        [0, 0, 1, 0],
    ]
    B = [[-2.516, -13.136], [-0.1689, -0.2514], [-17.251, -1.5766], [0, 0]]
    held, w = ct.ss(A, B, np.eye(4)[[1, 3]], 0).sample(0.05), np.array([0.01, 1e-4, 1e-3, 1e-3])
    limits = {
        "input_set": Box(-25, 25),
        "output_set": Box([-0.5, -100], [0.5, 100]),
        "disturbance_set": Box(-w, w),
    }
    mpc = AnytimeMPC(
        ct.ss(held.A, held.B, held.C, 0, 1), Q=100, R=0.01, horizon=10, reference="output", **limits
    )
    result = run(
        solvers.ActiveSet(mpc), 0.0, 60, corners(np.random.default_rng(1), 60, w), [[0, 10]], steps=5
    )
    assert 0.45 < np.abs(result["plant.x[1]"]).max() <= 0.5 + 1e-9 and result["mpc.guaranteed"].all()
    assert result["plant.x[3]"][-1] == pytest.approx(10, abs=0.1)


def test_with_no_constraints_it_is_nearly_the_lq_regulator():
    gain = ct.dlqr(CART, np.diag(WALL["Q"]), 0.1)[0]
    result = run(solvers.Exact(AnytimeMPC(CART, Q=WALL["Q"], R=0.1, horizon=4)), [1, 0], 1)
    assert result["mpc"][0] == pytest.approx(-gain[0, 0], rel=0.011)


@pytest.mark.parametrize("kick", [1.01 * W, [0, -0.1]])
def test_a_larger_disturbance_is_reported_on_its_tick_and_recovered_from(kick):
    w = np.zeros((40, 2))
    w[8] = kick
    result = run(solvers.SafeFlow(ROBUST), [6, 0], 40, w, t_f=0.03)
    assert np.flatnonzero(result["mpc.guaranteed"] == 0).tolist() == [9]
    assert excess(result["plant.x"][10:], LOWER, UPPER) <= 1e-9 and result["mpc.violation"].max() < 1e-9


@pytest.mark.parametrize("policy", ["hold", "follow"])
def test_with_no_plan_the_input_bounds_hold_until_there_is_one_again(policy):
    w = np.zeros((30, 2))
    w[1], w[2] = [0, -2], [0, 2]
    result = run(solvers.SafeFlow(ROBUST), [6, 0], 30, w, t_f=0.1, on_infeasible=policy)
    assert solvers.STATUSES[int(result["mpc.status"][2])] == "infeasible" and np.abs(result["mpc"]).max() <= 1
    assert np.flatnonzero(result["mpc.guaranteed"] == 0).tolist() == [2, 3]
    assert policy == "follow" or result["mpc"][2] == result["mpc"][1]


def test_a_late_command_is_not_guaranteed():
    result = run(solvers.SafeFlow(CALM), [0, 0], 3, t_f=0.1, speed=1.0)
    assert not result["mpc.guaranteed"].any()


def test_a_solver_that_leaves_the_set_is_not_guaranteed():
    result = run(solvers.ADMM(CALM), [6, 0], 20, steps=2, on_infeasible="follow")
    broken = result["mpc.violation"] > 1e-6
    assert broken.any() and not result["mpc.guaranteed"][broken].any() and np.abs(result["mpc"]).max() <= 1


def test_only_anytime_mpc_has_the_port():
    assert "guaranteed" not in blocks.RecedingHorizon(solvers.Exact(MPC(CART, **WALL)), period=1)._outputs


def test_a_start_with_no_plan_names_the_cure():
    with pytest.raises(sf.SimulationError, match=r"t = 0.*no plan.*Lengthen the horizon"):
        run(solvers.SafeFlow(CALM), [0.1, -1.2], 3, t_f=0)


def test_the_error_says_how_much_of_a_disturbance_fits():
    # z+ = u + w has the gain K = 0, so the state needs the whole of w as room.
    with pytest.raises(sf.InfeasibleError, match=r"too large for state_set.*at most 0.25 times"):
        AnytimeMPC(
            ct.ss(0, 1, 1, 0, 1), Q=1, R=1, horizon=2, state_set=Box(-1, 1), disturbance_set=Box(-4, 4)
        )


def test_supports_of_a_flat_polyhedron_match_linear_programs():
    from safeflow.problems._horizon.invariant_set import supports

    rng = np.random.default_rng(0)
    G, H, directions = rng.normal(size=(12, 3)), rng.normal(size=(1, 3)), rng.normal(size=(4, 2, 3))
    found = supports(Polyhedron(G, 1e-8, H, 0)._region(3), directions, "w")
    expected = [-linprog(-a, G, np.ones(12), H, [0], (None, None)).fun for a in directions.reshape(-1, 3)]
    np.testing.assert_allclose(found.ravel(), 1e-8 * np.array(expected), rtol=1e-9)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"disturbance_set": Box(-1, 1)}, "too large for .*Shrink disturbance_set"),
        ({"disturbance_set": Box(lower=0)}, "unbounded"),
        ({"disturbance_set": Polyhedron([[1, 1]], [1])}, "unbounded"),
        ({"disturbance_set": Box([0] * 3, 1)}, "disturbance_set has 3 elements"),
        ({"sys": ct.ss(np.diag([1.1, 1]), [[0], [1]], [1, 0], 0, 1)}, "cannot be stabilised"),
        ({"sys": ct.ss(np.diag([1, 0.5]), [[0], [1]], [1, 0], 0, 1)}, "cannot be stabilised"),
        ({"Q": [0, 1]}, "Q does not weigh"),
        ({"R": 1e12}, "terminal set does not end.*lower R"),
        ({"input_set": Box(0.1, 1)}, "no steady state.*input_set"),
        ({"input_set": Box(0, 0)}, "pins every input"),
        ({"state_set": Box([-1, 0], [1, 0])}, "no steady state.*state_set"),
        ({"state_set": problems.Ball()}, "state_set is curved"),
        ({"state_set": Polyhedron([[1, 0]], [0], E_g=[[1]])}, "Give a fixed set"),
        ({"horizon": 10**6}, "horizon=1000000"),
        ({"reference": "input"}, "state, output"),
    ],
)
def test_bad_problems_are_refused_with_the_cure(changes, message):
    with pytest.raises(sf.SafeflowError, match=message):
        AnytimeMPC(**{"sys": CART, **WALL, **changes})


def test_another_period_is_refused_under_any_warm_start():
    with pytest.raises(sf.ArgumentError, match=r"Make them agree\.$"):
        blocks.RecedingHorizon(solvers.Exact(CALM), period=0.5, warm_start="cold")
