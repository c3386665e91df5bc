"""Offset-free tracking, measured inputs, sets that vary, move blocking, and badly scaled problems."""

from decimal import Decimal, localcontext

import control as ct
import numpy as np
import pytest
from scipy.optimize import lsq_linear, minimize

import safeflow as sf
from safeflow import blocks, problems, solvers, studies
from safeflow.problems import MPC, Box, Polyhedron

SUM = ct.ss(1, 1, 1, 0, 1)
A1, B1 = np.exp(-0.1), 2 * (1 - np.exp(-0.1))  # y' = -0.5 y + u, sampled at 0.2
WITH_LOAD = ct.ss(A1, [[B1, B1]], 1, 0, 1)


def solve(problem, *p):
    return solvers.Exact(problem).solve(p=np.hstack(p)).x


def loop(mpc, plant, x0, solver=solvers.Exact, **signals):
    d = sf.Diagram()
    d.add("mpc", blocks.RecedingHorizon(solver(mpc), period=1))
    d.chain(d.add("plant", blocks.Plant(plant, x0=x0)).x, "mpc", "plant")
    for port, value in signals.items():
        d.connect(
            d.add(port, value if isinstance(value, sf.Block) else blocks.Constant(value)), f"mpc.{port}"
        )
    return d


def run(*arguments, ticks=60, **signals):
    return loop(*arguments, **signals).simulate(ticks, dt=1, engine="python")


@pytest.mark.parametrize("Qf", [None, "riccati"])
def test_a_disturbance_state_and_a_kalman_filter_leave_no_offset(Qf):
    model = ct.ss([[A1, B1], [0, 1]], [[B1], [0]], [[1, 0]], 0, 0.2)
    mpc = MPC(model, Q=1, R=0.5, Qf=Qf, horizon=15, reference="output", input_set=Box(-3, 3))
    d = sf.Diagram()
    d.add("sum", blocks.Sum("++"))
    d.add("plant", ct.ss(-0.5, 1, 1, 0))
    d.add("filter", blocks.KalmanFilter(model, Q=[1e-3, 1e-2], R=1e-3))
    d.add("mpc", blocks.RecedingHorizon(solvers.Exact(mpc), period=0.2))
    d.chain("filter", "mpc", "sum", "plant", "filter.measurement")
    d.connect("mpc", "filter.u")
    d.connect(d.add("load", blocks.Constant(0.4)), "sum.u2")
    d.connect(d.add("target", blocks.Constant(1.0)), "mpc.r")
    assert d.simulate(30.0, dt=1.0, engine="python")["plant.y"][-1] == pytest.approx(1, abs=1e-6)


ROTATION = [[np.cos(0.3), np.sin(0.3)], [-np.sin(0.3), np.cos(0.3)]]


@pytest.mark.parametrize(
    "generator", [np.eye(2), [[1, 0.01], [0, 1]], ROTATION], ids=["step", "ramp", "sine"]
)
@pytest.mark.parametrize(
    "coordinates", [np.eye(3), np.diag([1e-4, 1e5, 1e-3]), [[1, 2, 0], [0, 1, 3], [1, 0, 1]]]
)
def test_disturbances_on_the_input_and_the_output_are_rejected_in_any_coordinates(generator, coordinates):
    A = np.block([[np.array([[A1, B1, 0]])], [np.zeros((2, 1)), np.array(generator)]])
    T, back = np.array(coordinates), np.linalg.inv(coordinates)
    model = ct.ss(T @ A @ back, T @ [[B1], [0], [0]], [[1, 0, 1]] @ back, 0, 1)
    mpc = MPC(model, Q=1, R=0.5, Qf="riccati", horizon=5, reference="output")
    np.testing.assert_allclose(run(mpc, model, T @ [0, 0.4, -0.2], r=1.0)["plant.y"][-5:], 1, atol=1e-6)


@pytest.mark.parametrize(("reference", "signals", "level"), [("state", {"r": [1, 0]}, 1), (None, {}, 0)])
def test_a_reference_for_the_state_need_not_know_the_disturbance(reference, signals, level):
    model = ct.ss([[A1, B1], [0, 1]], [[B1], [0]], [[1, 0]], 0, 1)
    mpc = MPC(model, Q=[1, 0], R=0.5, horizon=10, reference=reference)
    assert run(mpc, model, [0, 0.4], **signals)["plant.y"][-1] == pytest.approx(level, abs=1e-6)


@pytest.mark.parametrize("reference", ["output", "state"])
@pytest.mark.parametrize(
    "inputs",
    [
        Box([-3, 0.4], [3, 0.4]),
        Polyhedron(H=[[0, 2]], c_h=[0.8]),
        Polyhedron([[0, 1], [0, -2]], [0.4, -0.8]),
        Polyhedron(H=[[1, -1]], c_h=[0.3]),
    ],
)
def test_an_input_pinned_by_its_set_leaves_no_offset(reference, inputs):
    mpc = MPC(WITH_LOAD, Q=1, R=0.5, horizon=10, reference=reference, input_set=inputs)
    assert run(mpc, WITH_LOAD, 0.0, r=1.0)["plant.y"][-1] == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("reference", ["output", "state"])
def test_a_measured_input_is_fed_forward(reference):
    sys = ct.ss(A1, [[2 * B1, B1]], 1, 0, 1)
    mpc = MPC(sys, Q=1, R=0.5, horizon=10, reference=reference, measured_inputs=[0], input_set=Box(-3, 3))
    d = sf.Diagram()
    d.add("mpc", blocks.RecedingHorizon(solvers.Exact(mpc), period=1))
    d.add("load", blocks.Step(time=3, final=0.4))
    d.chain("load", d.add("both", blocks.Mux()), d.add("plant", blocks.Plant(sys, x0=1.0)), "mpc", "both.u2")
    d.connect("load", "mpc.d")
    d.connect(d.add("r", blocks.Constant(1.0)), "mpc.r")
    result = d.simulate(6, dt=1, engine="python")
    np.testing.assert_allclose(result["plant.y"], 1, atol=1e-12)
    np.testing.assert_allclose(result["mpc"], 0.5 - 2 * result["load"], atol=1e-12)


def test_a_measured_input_that_feeds_through_counts_in_the_output_and_its_limit():
    sys = ct.ss(0, [[1, 0]], 1, [[0, 2]], 1)  # y = z + 2d, where z is the last input
    mpc = MPC(sys, Q=1, R=1, horizon=3, reference="output", measured_inputs=1)
    np.testing.assert_allclose(solve(mpc, 0, 5, 1), 3)
    np.testing.assert_allclose(solve(mpc.replace(output_set=Box(upper=4)), 0, 5, 1), 2)


@pytest.mark.parametrize("reference", [None, "state", "output"])
def test_about_an_operating_point_the_plan_is_that_of_the_deviations(reference):
    sys = ct.ss([[0.9, 0.1], [0, 0.8]], [[0, 0.1], [0.5, 0]], [[2, 0]], [[0.1, 0.2]], 1)
    x, u, d, y = np.array([300.0, 7.0]), 40.0, -5.0, 12.0

    def limits(x, u, y):
        return {
            "input_set": Box(u - 1, u + 1),
            "state_set": Box(x - [9, 0.6], x + 9),
            "output_set": Box(y - 9),
        }

    shared = {"Q": 1, "R": 0.1, "R_rate": 0.2, "Qf": "riccati", "horizon": 6, "measured_inputs": [1]}
    about = MPC(sys, reference=reference, **shared, **limits(np.zeros(2), 0, 0))
    own = MPC(sys, reference=reference, **shared, **limits(x, u, y), operating_point=(x, [u, d], y))
    r, origin = {None: ([], []), "state": ([-1, -1], x), "output": ([-2], [y])}[reference]
    expected = solve(about, [2, 0.5], r, 0.3, 0.1) + u
    np.testing.assert_allclose(
        solve(own, np.add(x, [2, 0.5]), np.add(r, origin), d + 0.3, u + 0.1), expected, atol=1e-8
    )


def test_a_cold_start_is_at_the_operating_point():
    mpc = MPC(ct.ss(0.5, 1, 1, 0, 1), Q=1, R=1, horizon=3, operating_point={"x": 10, "u": 7})
    assert blocks.RecedingHorizon(solvers.Exact(mpc), period=1)._initial == 7


FUNNEL = [1.0, 0.8, 0.5, 0.2]


@pytest.mark.parametrize("limits", [Box(-1, FUNNEL), [Box(-1, most) for most in FUNNEL]])
def test_far_from_its_target_the_plan_sits_on_each_stages_bound(limits):
    mpc = MPC(SUM, Q=1, R=0.1, horizon=4, input_set=limits)
    np.testing.assert_allclose(solve(mpc, -50), FUNNEL)
    np.testing.assert_allclose(solve(mpc.replace(control_horizon=[2, 2]), -50), [0.8, 0.2])


@pytest.mark.parametrize("kind", ["state_set", "output_set"])
def test_states_and_outputs_have_a_set_for_each_stage(kind):
    mpc = MPC(SUM, Q=1, R=1e-3, horizon=3, **{kind: [Box(upper=-40), Box(upper=-35), Box(upper=-10)]})
    np.testing.assert_allclose(solve(mpc, -50), [10, 5, 25])


def test_a_set_of_all_stages_may_couple_them():
    budget = Polyhedron(np.ones((1, 4)), [2.5]) & Box(0, 1)
    np.testing.assert_allclose(
        solve(MPC(SUM, Q=1, R=0.1, horizon=4, input_set=budget), -50), [1, 1, 0.5, 0], atol=1e-9
    )


CEILING = Polyhedron([[1]], [0], E_g=[[1]])


@pytest.mark.parametrize(
    "limit", [CEILING, problems.Constraints(lambda z, p: z - p) & Polyhedron([[0]], [np.inf], E_g=[[0]])]
)
def test_a_state_limit_moves_with_the_parameter(limit):
    assert solve(MPC(SUM, Q=1, R=0.1, horizon=4, state_set=limit), -50, -40)[0] == pytest.approx(10)


def test_the_port_p_moves_an_input_bound_in_closed_loop():
    mpc = MPC(SUM, Q=1, R=0.1, R_rate=0.1, horizon=4, reference="state", input_set=CEILING)
    d = loop(mpc, SUM, -50.0, r=0.0, p=blocks.Step(time=2, initial=3, final=-1))
    np.testing.assert_allclose(d.simulate(3, dt=1, engine="python")["mpc"], [3, 3, -1, -1])
    trial = studies.anytime_study(d, solvers.SafeFlow, t_f=0.01, t_end=3, dt=1).trials[0]
    assert trial.input_violation == pytest.approx((trial.result["mpc"] - trial.result["p"]).max())


def test_a_fallback_keeps_an_input_bound_that_has_moved():
    mpc = MPC(SUM, Q=1, R=0.1, horizon=2, input_set=CEILING, state_set=Box(lower=[-48, -44]))
    d = loop(mpc, SUM, -50.0, p=blocks.Step(time=1, initial=3, final=1)).replace(
        {"mpc.on_infeasible": "hold"}
    )
    result = d.simulate(1, dt=1, engine="python")
    assert result["mpc"].tolist() == [3, 1] and solvers.STATUSES[int(result["mpc.status"][1])] == "infeasible"


@pytest.mark.parametrize("blocks_given", [[2, 3], (2, 1), np.array([2, 3])])
def test_moves_are_held_for_their_blocks(blocks_given):
    held = np.repeat(np.eye(2), [2, 3], axis=0)
    rows = np.vstack([np.tril(np.ones((5, 5))) @ held, 0.1**0.5 * held])
    best = np.linalg.lstsq(rows, np.append(-np.ones(5), np.zeros(5)), rcond=None)[0]
    np.testing.assert_allclose(solve(MPC(SUM, Q=1, R=0.1, horizon=5, control_horizon=blocks_given), 1), best)


def test_blocked_moves_obey_the_rate_set_and_weight():
    mpc = MPC(SUM, Q=1, R=0.1, R_rate=2, horizon=6, control_horizon=[1, 2, 3], rate_set=Box(-0.5, 0.5))

    def cost(moves):
        u = np.repeat(moves, [1, 2, 3])
        return ((3 + u.cumsum()) ** 2).sum() + 0.1 * u @ u + 2 * (np.diff(u, prepend=0.2) ** 2).sum()

    rates = {"type": "ineq", "fun": lambda moves: 0.25 - np.diff(moves, prepend=0.2) ** 2}
    np.testing.assert_allclose(
        solve(mpc, 3, 0.2), minimize(cost, np.zeros(3), constraints=rates, tol=1e-13).x, atol=1e-6
    )


POLE = ct.ss(
    [[0, 0, 1, 0], [0, 0, 0, 1], [0, 3.066, 0, 0], [0, 36.79, 0, 0]],
    [[0], [0], [1.25], [3.571]],
    np.eye(4),
    0,
)
POLE, POLE_WEIGHT = ct.c2d(POLE, 0.05), np.diag([10.0, 10, 1, 1])


@pytest.mark.parametrize("horizon", [50, 120])
def test_an_unstable_plant_over_a_long_horizon_gets_the_lq_regulators_inputs(horizon):
    mpc = MPC(POLE, Q=POLE_WEIGHT, R=0.1, horizon=horizon, Qf="riccati", input_set=Box(-6, 6))
    K, z = ct.dlqr(POLE, POLE_WEIGHT, 0.1)[0], np.array([0.05, 0.02, 0, 0])
    inputs = [-(K @ np.linalg.matrix_power(POLE.A - POLE.B @ K, k) @ z)[0] for k in range(horizon)]
    np.testing.assert_allclose(solve(mpc, z)[:horizon], inputs, atol=1e-9)


def test_a_longer_horizon_changes_nothing_once_the_bounds_have_stopped_binding():
    short = MPC(POLE, Q=[10, 0, 0, 0], R=0.1, horizon=25, Qf="riccati", input_set=Box(-3, 3))
    expected = solve(short, [0, 0.15, 0, 0])
    assert expected[0] == -3 and np.abs(expected[15:]).max() < 3
    np.testing.assert_allclose(solve(short.replace(horizon=70), [0, 0.15, 0, 0])[:25], expected, atol=1e-6)


def by_bounded_least_squares(A, B, Q, R, N, z):
    m, powers = B.shape[1], [np.linalg.matrix_power(A, k) for k in range(N + 1)]
    forced = np.block([[powers[i - j] @ B if j <= i else 0 * B for j in range(N)] for i in range(N)])
    roots = np.sqrt(np.tile(Q, N))
    rows = np.vstack([roots[:, None] * forced, R**0.5 * np.eye(m * N)])
    right = np.append(-roots * (np.vstack(powers[1:]) @ z), np.zeros(m * N))
    return lsq_linear(rows, right, (-1, 1), method="bvls", tol=1e-30, max_iter=1000).x


A2, B2 = np.array([[0.95, 0.04], [0.02, 0.97]]), np.array([[0.3, 0.05], [0, 0.2]])


@pytest.mark.parametrize("watts", [1.0, 1e6, 1e8])
def test_inputs_in_watts_beside_inputs_in_fractions(watts):
    unit, best = np.array([watts, 1.0]), by_bounded_least_squares(A2, B2, [1, 1], 0.1, 15, [-3, -1])
    mpc = MPC(
        ct.ss(A2, B2 / unit, np.eye(2), 0, 1), Q=1, R=0.1 / unit**2, horizon=15, input_set=Box(-unit, unit)
    )
    np.testing.assert_allclose(solve(mpc, [-3, -1]) / np.tile(unit, 15), best, atol=1e-9)
    tracking = mpc.replace(reference="output", Qf="riccati")
    np.testing.assert_allclose(
        run(tracking, mpc._arguments["sys"], 0.0, r=[1, 2])["plant"][-1], [1, 2], atol=1e-6
    )


def in_sixty_digits(A, B, Q, R, z, plan):
    """The minimiser with the bounds that `plan` is on, after checking that it meets the KKT conditions."""
    exact, m = np.vectorize(lambda value: Decimal(float(value))), B.shape[1]
    with localcontext(prec=60):
        basis = exact(np.eye(plan.size + 1))
        state, cost = exact(z)[:, None] * basis[-1], exact(R) * basis
        for k in range(0, plan.size, m):
            state = exact(A) @ state + exact(B) @ basis[k : k + m]
            cost = cost + state.T @ (exact(Q)[:, None] * state)
        held = np.abs(plan) == 1
        rows = np.where(held[:, None], basis[:-1] - exact(plan)[:, None] * basis[-1], cost[:-1])
        for i in range(plan.size):
            pivot = rows[i] / rows[i, i]
            rows = rows - rows[:, i, None] * pivot
            rows[i] = pivot
        best = -rows[:, -1]
        assert (np.abs(best) <= 1).all() and ((cost[:-1] @ [*best, 1] * best)[held] <= 0).all()
    return best.astype(float)


@pytest.mark.parametrize(
    ("Q", "R"), [([1e12, 1], 1e-3), ([1e8, 1e-4], 1e-6), ([1e14, 0], 1), ([1e10] * 2, 0.1)]
)
@pytest.mark.parametrize("B", [B2, np.array([[0.3, 0.2, 0.1], [0, 0.1, 0.3]])])
@pytest.mark.parametrize("z", [[-3, -1], [0.1, 0.05]])
@pytest.mark.filterwarnings("ignore:MPC. R is below")
def test_weights_that_span_many_decades(Q, R, B, z):
    plan = solve(MPC(ct.ss(A2, B, np.eye(2), 0, 1), Q=Q, R=R, horizon=12, input_set=Box(-1, 1)), z)
    np.testing.assert_allclose(plan, in_sixty_digits(A2, B, Q, R, z, plan), atol=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_the_square_root_method_agrees_with_daqp_where_both_apply(seed):
    rng = np.random.default_rng(seed)
    sys = ct.ss(0.5 * rng.normal(size=(3, 3)), rng.normal(size=(3, 2)), np.eye(3), 0, 1)
    inputs = Box(-1, 1) & Polyhedron([[1, 1]] * 2, 0.5, *([[[1, -2]], 0] if seed % 2 else []))
    mpc = MPC(
        sys,
        Q=1,
        R=0.1,
        R_rate=1,
        horizon=6,
        input_set=inputs,
        rate_set=Box(-0.5, 0.5),
        state_set=Box(-1, 1),
        soft=9,
    )
    p, rooted = np.append(3 * rng.normal(size=3), [0, 0]), mpc.replace()
    factor = np.linalg.cholesky(mpc.F.M).T
    rooted.F._root = np.hstack([factor, np.linalg.solve(factor.T, np.column_stack([mpc.F.E, mpc.F.q]))])
    ours, daqp = solvers.Exact(rooted, qp="osqp").solve(p=p), solvers.Exact(mpc).solve(p=p)
    np.testing.assert_allclose(ours.x, daqp.x, atol=1e-9)
    assert ours.residual < 1e-9


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"measured_inputs": [2]}, "positions of inputs, from 0 to 1"),
        ({"measured_inputs": [0.5]}, "positions of inputs"),
        ({"measured_inputs": [1, -1]}, "each once"),
        ({"measured_inputs": [False, True]}, "positions of inputs"),
        ({"measured_inputs": [0, 1]}, "nothing to plan"),
        ({"operating_point": 3}, r"must be \(x, u\)"),
        ({"operating_point": ([1, 2], [0, 0])}, "state has 2 elements; give 1"),
        ({"operating_point": (1, [0]), "measured_inputs": [1]}, "measured ones included"),
        ({"control_horizon": [3, 2]}, "5 stages in all"),
        ({"control_horizon": []}, "at least 1"),
        ({"control_horizon": [2, 0]}, r"control_horizon\[1\] is 0"),
        ({"state_set": [Box()] * 3}, "lists 3 sets; give one for each of 4"),
        ({"state_set": [Box(), 1, Box(), Box()]}, r"state_set\[1\] must be a set"),
        ({"input_set": Box([0] * 3)}, "a set of 2, or of 8"),
        ({"input_set": [Box(0, 1)] * 3 + [Box(2, 3)], "control_horizon": 2}, "held to stage 3 is empty"),
        ({"state_set": CEILING, "output_set": Polyhedron([[1]], [0], E_g=[[1, 1]])}, "differ in length"),
        ({"state_set": problems.Constraints(lambda z, p: z - p)}, "unknown length"),
    ],
)
def test_bad_arguments_are_refused_with_the_cure(changes, message):
    with pytest.raises(sf.SafeflowError, match=message):
        MPC(**{"sys": WITH_LOAD, "Q": 1, "R": 1, "horizon": 4} | changes)


def test_a_control_horizon_of_one_entry_is_a_number_of_moves():
    with pytest.warns(sf.SafeflowWarning, match="3 free moves"):
        assert solve(MPC(SUM, Q=1, R=0.1, horizon=5, control_horizon=[3]), 1).size == 3


def test_weights_too_far_apart_to_share_out_the_inputs_draw_a_warning():
    three_inputs = ct.ss(A2, [[0.3, 0.2, 0.1], [0, 0.1, 0.3]], np.eye(2), 0, 1)
    with pytest.warns(sf.SafeflowWarning, match="Raise R"):
        MPC(three_inputs, Q=1e16, R=1, horizon=12, input_set=Box(-1, 1))
