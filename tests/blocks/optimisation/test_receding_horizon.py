import control as ct
import numpy as np
import pytest

import safeflow as sf
from safeflow import blocks, solvers
from safeflow.blocks import RecedingHorizon
from safeflow.problems import MPC, VI, Affine, Box

CART = ct.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0)
BOUNDED = MPC(CART, period=0.5, Q=1, R=0.1, horizon=6, input_set=Box(-1, 1))
LIMITED = BOUNDED.replace(state_set=Box([-np.inf, -1], [np.inf, 1]))
# The flow is x' = p - x, so a solve from x gives p + (x - p) exp(-t_f).
TRACKER = solvers.SafeFlow(VI(Affine(1, 0, E=-1), Box(-100, 100)))
EULER = solvers.ProjectedGradient(TRACKER.problem, step_size=0.5)


def closed(controller, x0=(3.0, 0.0), plant=CART):
    d = sf.Diagram()
    d.chain(d.add("plant", blocks.Plant(plant, x0=x0)).x, d.add("c", controller), "plant")
    return d


def driven(controller, source):
    d = sf.Diagram()
    d.chain(d.add("source", source), d.add("c", controller))
    return d


def scripted(controller, values):
    return driven(controller, blocks.Source(lambda t: values[min(int(t / 0.5), len(values) - 1)]))


def statuses(result):
    return [solvers.STATUSES[int(code)] for code in result["c.status"]]


@pytest.mark.parametrize(
    "solver",
    [
        solvers.SafeFlow, solvers.ProjectedFlow, solvers.RecursiveFlow, solvers.ProjectedGradient,
        solvers.Extragradient, solvers.ADMM,
    ],
)  # fmt: skip
def test_any_solver_given_enough_work_closes_the_exact_loop(solver):
    mpc = LIMITED.replace(R=1, horizon=3)
    exact = closed(RecedingHorizon(solvers.Exact(mpc), period=0.5)).simulate(2, dt=0.5)
    result = closed(RecedingHorizon(solver(mpc), period=0.5, residual=1e-5)).simulate(2, dt=0.5)
    assert exact["plant.x[1]"].min() == pytest.approx(-1)
    np.testing.assert_allclose(result["plant.x"], exact["plant.x"], atol=1e-4)
    assert set(statuses(result)) == {"residual"} and result["c.residual"].max() <= 1e-5


def test_each_tick_reports_on_its_solve(engine):
    controller = RecedingHorizon(TRACKER, period=1, t_f=0.5, warm_start="hold")
    result = driven(controller, blocks.Constant(1.0)).simulate(3, dt=1, engine=engine)
    error = np.exp(-0.5 * np.arange(1, 5))
    np.testing.assert_allclose([result["c.y"], result["c.plan"]], [1 - error] * 2, atol=1e-6)
    np.testing.assert_allclose(result["c.residual"], error, atol=1e-6)
    assert statuses(result) == ["t_f"] * 4 and result["c.evaluations"].min() >= 6


def test_iterations_truncate_an_iterative_method():
    result = driven(RecedingHorizon(EULER, period=1, steps=2), blocks.Constant(1.0)).simulate(2, dt=1)
    np.testing.assert_allclose(result["c"], 1 - 0.25 ** np.arange(1, 4))
    assert statuses(result) == ["steps"] * 3


@pytest.mark.parametrize("warm_start", ["cold", "hold", "shift"])
def test_a_budget_of_zero_applies_the_admissible_input_nearest_zero(warm_start):
    mpc = MPC(CART, period=0.5, Q=1, R=0.1, horizon=6, control_horizon=3, input_set=Box(5, 60))
    controller = RecedingHorizon(solvers.SafeFlow(mpc), period=0.5, t_f=0, warm_start=warm_start)
    assert (closed(controller).simulate(2)["c"] == 5).all()


def test_t_f_can_come_from_a_port(engine):
    d = driven(RecedingHorizon(TRACKER, period=1, t_f="port", warm_start="cold"), blocks.Constant(1.0))
    d.connect(d.add("budget", blocks.Step(time=1, initial=0.1, final=2.0)), "c.t_f")
    np.testing.assert_allclose(d.simulate(1, dt=1, engine=engine)["c"], 1 - np.exp([-0.1, -2]), atol=1e-6)
    with pytest.raises(sf.SimulationError, match=r"c failed at t = 1.*negative"):
        d.replace({"budget.final": -1.0}).simulate(2, engine=engine)


@pytest.mark.parametrize(
    ("speed", "arrivals"), [(4.0, [0.25, 1.25, 2.25, 3.25]), (1.0, [1, 2, 3, 4]), (1 / 1.5, [1.5, 3.5])]
)
def test_the_answer_arrives_t_f_over_speed_after_the_sample(engine, speed, arrivals):
    controller = RecedingHorizon(TRACKER, period=1, t_f=1, speed=speed, warm_start="cold", initial=-7)
    d = driven(controller, blocks.Sine(phase=1.0))
    d.chain("c", d.add("sum", blocks.Integrator()))
    result = d.simulate(4, dt=0.125, engine=engine)
    answers = np.r_[-7, np.sin(np.array(arrivals) - 1 / speed + 1) * (1 - np.exp(-1))]
    np.testing.assert_allclose(result["c"], answers[np.searchsorted(arrivals, result.t, "right")], atol=1e-6)
    assert result["sum"][-1] == pytest.approx(answers @ np.diff([0, *arrivals, 4]), abs=1e-6)


def test_a_solve_that_takes_exactly_a_period_never_misses_a_tick():
    controller = RecedingHorizon(TRACKER, period=0.1, t_f=0.3, speed=3, warm_start="cold")
    result = driven(controller, blocks.Sine()).simulate(100, dt=0.1, engine="python")
    np.testing.assert_allclose(result["c"][1:], np.sin(result.t[:-1]) * (1 - np.exp(-0.3)), atol=1e-6)


def test_the_speed_of_an_iterative_method_is_in_iterations():
    result = driven(RecedingHorizon(EULER, period=1, steps=2, speed=8), blocks.Constant(1.0)).simulate(0.5)
    assert result.t[np.argmax(result["c"] == 0.75)] == 0.25


@pytest.mark.parametrize("shift", [None, lambda plan: np.r_[plan[1:], plan[-1]]])
def test_the_plan_moves_on_a_stage_for_each_missed_tick(shift):
    still = solvers.SafeFlow(VI(Affine(1e-12 * np.eye(6), 0, E=np.zeros((6, 1))), Box(0, 9)))
    options = {"first_input": 1, "shift": shift, "x0": np.arange(6), "t_f": 1.5, "speed": 1}
    result = driven(RecedingHorizon(still, period=1, **options), blocks.Constant(0)).simulate(6, dt=1)
    np.testing.assert_allclose(result["c.plan[0]"], [0, 0, 2, 2, 4, 4, 5], atol=1e-9)
    assert not result["c.evaluations"][1::2].any()


@pytest.mark.parametrize("options", [{"speed": 1.0}, {"offset": 0.25}])
def test_the_output_before_the_first_answer_is_within_the_bounds(options):
    flow = solvers.SafeFlow(BOUNDED.replace(input_set=Box(5, 60)))
    result = closed(RecedingHorizon(flow, period=0.5, t_f=0.2, **options)).simulate(1)
    assert result["c"][0] == 5 and result["c"].min() >= 5


KICKED = [[3, 0], [3, 5], [3, 5], [3, 0]]


def test_an_infeasible_state_raises_by_default_and_keeps_the_run_so_far():
    with pytest.raises(sf.SimulationError, match=r"c failed at t = 0.5.*on_infeasible") as caught:
        scripted(RecedingHorizon(solvers.Exact(LIMITED), period=0.5), KICKED).simulate(2)
    assert isinstance(caught.value.__cause__, sf.InfeasibleError)
    assert caught.value.result["c"][0] == pytest.approx(-1)


@pytest.mark.parametrize("solver", [solvers.Exact, solvers.SafeFlow, solvers.ProjectedFlow, solvers.ADMM])
@pytest.mark.parametrize(("policy", "stages"), [("hold", [0, 0, 0]), ("follow", [0, 1, 2])])
def test_an_infeasible_state_holds_or_follows_and_then_recovers(solver, policy, stages):
    controller = RecedingHorizon(solver(LIMITED), period=0.5, on_infeasible=policy)
    result = scripted(controller, KICKED).simulate(1.5, dt=0.5)
    plan = solvers.Exact(LIMITED).solve(p=KICKED[0]).x
    np.testing.assert_allclose(result["c"], plan[[*stages, 0]], atol=1e-6)
    assert statuses(result) == ["converged", "infeasible", "infeasible", "converged"]
    assert result["c.violation"][1] > 3


@pytest.mark.parametrize("policy", ["hold", "follow"])
def test_a_fallback_keeps_the_input_bounds_even_after_an_unsafe_solver(policy):
    controller = RecedingHorizon(solvers.ADMM(LIMITED), period=0.5, steps=1, on_infeasible=policy)
    u = scripted(controller, [[30, 0], [3, 5]]).simulate(4, dt=0.5)["c"]
    assert u[0] < -1 and np.abs(u[1:]).max() <= 1


def test_with_no_plan_yet_the_fallback_is_the_initial_input():
    controller = RecedingHorizon(solvers.SafeFlow(LIMITED), period=0.5, on_infeasible="follow", initial=-0.5)
    result = closed(controller, x0=[0, 1.9]).simulate(1, dt=0.5)
    assert result["c"].tolist() == pytest.approx([-0.5, -0.5, -1])
    assert statuses(result)[1:] == ["infeasible", "converged"]


def test_input_bounds_hold_while_a_warm_start_breaks_the_state_constraints():
    controller = RecedingHorizon(solvers.SafeFlow(LIMITED), period=0.5, t_f=0.3, rtol=1e-2)
    result = scripted(controller, [[30, 0], [30, -1.4]]).simulate(2, dt=0.5)
    assert result["c.violation"][1] > 0.1 and np.abs(result["c.plan"]).max() <= 1


def test_soft_constraints_bring_a_truncated_flow_back_from_an_infeasible_state():
    flow = solvers.SafeFlow(LIMITED.replace(soft=100.0, horizon=3))
    result = closed(RecedingHorizon(flow, period=0.5, t_f=2.0), x0=[0, 3]).simulate(10, dt=0.5)
    assert np.abs(result["c"]).max() <= 1 and np.abs(result["plant.x[1]"][5:]).max() < 1.05


def test_a_diverging_solver_gives_no_command():
    wild = solvers.ProjectedGradient(VI(Affine(1, 0, E=-1)), step_size=5.0)
    d = driven(RecedingHorizon(wild, period=1, steps=1000, initial=0.25), blocks.Constant(1.0))
    with pytest.raises(sf.SimulationError, match="without bound"):
        d.simulate(1)
    result = d.replace({"c.on_infeasible": "hold"}).simulate(1, dt=1)
    assert result["c"].tolist() == [0.25] * 2 and statuses(result) == ["diverged"] * 2


@pytest.mark.parametrize("t_f", [0.05, np.inf])
def test_rate_limits_hold_from_tick_to_tick(t_f):
    flow = solvers.SafeFlow(BOUNDED.replace(rate_set=Box(-0.2, 0.2)), alpha=20)
    u = closed(RecedingHorizon(flow, period=0.5, t_f=t_f, initial=0.7)).simulate(5, dt=0.5)["c"]
    assert 0.1 < np.abs(np.diff(u, prepend=0.7)).max() <= 0.2 + 1e-12


def test_a_reference_is_tracked_without_offset(engine):
    plant = ct.tf([2], [1, 3, 1])
    mpc = MPC(plant, period=0.5, Q=1, R=1, R_rate=1, horizon=5, reference="output", input_set=Box(0, 2))
    d = closed(RecedingHorizon(solvers.SafeFlow(mpc), period=0.5, t_f=1.0), None, plant)
    d.connect(d.add("r", blocks.Step(final=3.0)), "c.r")
    assert d.simulate(40, dt=1, engine=engine)["plant.y"][-1] == pytest.approx(3, abs=1e-5)


def test_multipliers_are_shifted_with_the_plan():
    flow = solvers.RecursiveFlow(LIMITED)
    first = flow.solve(p=[9, 0], t_f=1.0)
    later = [1, 2, 3, 4, 5, 5]
    u0 = np.r_[first.u[:6][later], first.u[6:12][later], first.u[12:].reshape(6, 2)[later].ravel()]
    second = flow.solve(first.x[later], u0=u0, p=[8, -0.5], t_f=1.0)
    result = scripted(RecedingHorizon(flow, period=0.5, t_f=1.0), [[9, 0], [8, -0.5]]).simulate(0.5, dt=0.5)
    np.testing.assert_allclose(result["c.plan"], [first.x, second.x], atol=1e-6)


@pytest.mark.parametrize(
    "rules",
    [
        {"first_input": 1},
        {"first_input": [0], "shift": [1, 2, 3, 4, 5, -1]},
        {"first_input": lambda x: x[0], "shift": lambda x: np.r_[x[1:], x[-1]]},
    ],
)
def test_a_users_own_problem_runs_as_the_built_in_one_does(rules):
    own = VI(lambda x, z: BOUNDED.F.M @ x + BOUNDED.F.E @ z, Box(-1, 1), size=6)
    ours, theirs = (
        closed(RecedingHorizon(solvers.SafeFlow(problem), period=0.5, t_f=0.2, **given)).simulate(3, dt=0.5)
        for problem, given in ((BOUNDED, {}), (own, rules))
    )
    np.testing.assert_allclose(theirs["c"], ours["c"], atol=1e-5)


def test_pausing_copying_and_rerunning_change_nothing():
    d = closed(RecedingHorizon(solvers.SafeFlow(BOUNDED), period=0.5, t_f=0.2, speed=1))
    whole, run = d.simulate(3, dt=0.1, engine="python"), sf.Simulation(d, dt=0.1, engine="python")
    run.advance(1.0)
    run.set_parameter("c.t_f", 0.2)  # the tick at 1.0 is evaluated again
    run.advance(1.1)
    for branch in (run.copy(), run):
        branch.advance(3.0)
        np.testing.assert_allclose(branch.result["c"], whole["c"], atol=1e-12)


def test_a_stiff_flow_gets_implicit_steps():
    flow = solvers.SafeFlow(VI(Affine(np.diag([1, 1e8]), [-1, -1e8]), Box()))
    d = sf.Diagram()
    d.add("c", RecedingHorizon(flow, period=1, t_f=1))
    np.testing.assert_allclose(d.simulate(0)["c"][-1], [1 - np.exp(-1), 1], atol=1e-5)


def test_a_controller_that_cannot_compile_says_why():
    with pytest.raises(sf.CompileError, match=r"c cannot be compiled: only the flows.*qp"):
        closed(RecedingHorizon(solvers.Exact(BOUNDED, qp="daqp"), period=0.5)).simulate(1, engine="compiled")


OWN = solvers.SafeFlow(VI(Affine(np.eye(4), 0, E=np.ones((4, 1))), Box(0, 1)))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"solver": BOUNDED}, "must be a solver"),
        ({"t_f": -1}, "t_f is -1; give a number >= 0"),
        ({"t_f": np.nan}, "t_f holds nan"),
        ({"t_f": "prot"}, "Did you mean 'port'"),
        ({"period": 0}, "period is 0"),
        ({"period": 0.1}, "period is 0.1, but each stage"),
        ({"warm_start": "warm"}, "cold, hold, shift"),
        ({"on_infeasible": "ignore"}, "raise, hold, follow"),
        ({"solver": solvers.ADMM(BOUNDED), "t_f": 1}, "steps="),
        ({"speed": 2}, "never arrives"),
        ({"speed": 0, "t_f": 1}, "speed is 0"),
        ({"initial": 2}, "outside the input set"),
        ({"first_input": 1}, "knows its first input"),
        ({"solver": OWN, "first_input": [0, 2]}, "Give shift"),
        ({"solver": OWN, "first_input": [4]}, "from 0 to 3"),
        ({"solver": OWN, "first_input": lambda x: x[9]}, "IndexError"),
        ({"solver": OWN, "shift": lambda x: x[1:]}, "gives 3 numbers; the plan has 4"),
        ({"solver": solvers.SafeFlow(VI(lambda x, p: x - p))}, "no fixed size"),
    ],
)
def test_bad_arguments_are_refused_with_the_cure(changes, message):
    with pytest.raises(sf.ArgumentError, match=message):
        RecedingHorizon(**{"solver": solvers.SafeFlow(BOUNDED), "period": 0.5} | changes)


@pytest.mark.parametrize(("unit", "metric", "count"), [(1, False, 1), (1, True, 0), (1000, False, 0)])
def test_a_budget_too_short_for_the_units_is_warned_of_once(unit, metric, count, recwarn):
    room = ct.ss(-7e-4, 2e-6 * unit, 1, 0)
    mpc = sf.problems.MPC(room, period=600, horizon=4, Q=1, R=1e-7 * unit**2)
    flow = solvers.SafeFlow(mpc, metric=mpc.F.M if metric else None)
    d = sf.Diagram()
    d.add("mpc", blocks.RecedingHorizon(flow, period=600, t_f=3))
    d.chain(d.add("z", blocks.Constant(1.0)), "mpc")
    d.simulate(1200, dt=600, engine="python")
    assert sum("barely moves" in str(w.message) for w in recwarn) == count
