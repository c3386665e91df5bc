"""SafeFlow, SQP and Exact on nonlinear MPC, alone and in closed loop."""

import math

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import safeflow as sf
from safeflow import blocks, problems, solvers
from safeflow.problems import Box, Constraints, NonlinearMPC


def rk4(f, period):
    def step(t, x, u):
        h = period / 4
        for _ in range(4):
            a = f(x, u)
            b = f(x + h / 2 * a, u)
            c = f(x + h / 2 * b, u)
            x = x + h / 6 * (a + 2 * b + 2 * c + f(x + h * c, u))
        return x

    return step


def system(f, states, inputs):
    return ct.nlsys(lambda t, x, u, params: f(x, u), states=states, inputs=inputs)


def loop(plant, solver, period, **options):
    d = sf.Diagram()
    d.add("plant", plant)
    d.add("mpc", blocks.RecedingHorizon(solver, period=period, **options))
    d.chain("plant", "mpc", "plant")
    return d


def van_der_pol(x, u):
    return np.array([(1 - x[1] ** 2) * x[0] - x[1] + u[0], x[0]])


@pytest.fixture(scope="module")
def oscillator():
    limits = {"input_set": Box(-1, 1), "state_set": Box([-0.25, -np.inf])}
    return NonlinearMPC(system(van_der_pol, 2, 1), period=0.5, horizon=20, Q=1, R=1, **limits)


def van_der_pol_cost(solver, **budget):
    plant = blocks.DifferenceEquation(rk4(van_der_pol, 0.5), [0, 1], 0.5)
    run = loop(plant, solver, 0.5, **budget).simulate(5.5, dt=0.5, engine="python")
    return (run["plant"] ** 2).sum() + (run["mpc"] ** 2).sum()


VAN_DER_POL = 7.95907
"""By IPOPT and multiple shooting, outside this package."""


def test_van_der_pol_under_the_exact_solver(oscillator, capfd):
    assert van_der_pol_cost(solvers.Exact(oscillator)) == pytest.approx(VAN_DER_POL, abs=1e-5)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("metric", [None, "gauss-newton"])
def test_van_der_pol_under_the_safe_flow_tends_to_the_exact_cost(oscillator, metric):
    flow = solvers.SafeFlow(oscillator, metric=metric)
    errors = [abs(van_der_pol_cost(flow, t_f=t_f) - VAN_DER_POL) for t_f in (0.01, 0.1, 1, 10, math.inf)]
    assert errors[0] > errors[1] > errors[2] > 1e-5 > max(errors[3:])


def test_van_der_pol_under_sqp_tends_to_the_exact_cost(oscillator):
    errors = [abs(van_der_pol_cost(solvers.SQP(oscillator), steps=k) - VAN_DER_POL) for k in (0, 3, None)]
    assert errors[0] > 0.1 and max(errors[1:]) < 1e-5


def test_one_step_of_sqp_is_the_gauss_newton_step():
    """z+ = z + sin(u) over two stages, whose residuals and their Jacobian are written out."""
    mpc = NonlinearMPC(
        ct.nlsys(lambda t, x, u, p: x + np.sin(u), states=1, inputs=1, dt=1), horizon=2, Q=1, R=1
    )
    u = np.array([-0.3, 0.2])
    residuals, J = np.append(1 + np.cumsum(np.sin(u)), u), np.vstack([np.tri(2) * np.cos(u), np.eye(2)])
    found = solvers.SQP(mpc).solve(u, p=[1.0], steps=1)
    assert found.status == "steps"
    assert_allclose(found.x, u - np.linalg.lstsq(J, residuals)[0], atol=1e-12)


def unicycle(x, u):
    return np.array([u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]])


def intrusion(x):
    return 0.36 - (x[0] + 1.5) ** 2 - (x[1] - 0.2) ** 2


@pytest.fixture(scope="module")
def vehicle():
    sets = {"input_set": Box([0, -1.5], [1, 1.5]), "state_set": Constraints(intrusion)}
    return NonlinearMPC(system(unicycle, 3, 2), period=0.25, horizon=8, Q=[1, 1, 0.01], R=0.1, **sets)


FLOWS = {
    "plain": {},
    "gauss-newton": {"metric": "gauss-newton"},
    "fixed steps": {"metric": "gauss-newton", "step_size": 1.0},
}


@pytest.mark.parametrize("flow", FLOWS)
@pytest.mark.parametrize("t_f", [0, 0.02, 0.3, 5])
def test_a_unicycle_never_enters_the_obstacle(vehicle, flow, t_f):
    # The first guess is full speed ahead, so that even with no budget the vehicle drives at the obstacle.
    plant = blocks.DifferenceEquation(rk4(unicycle, 0.25), [-4.5, 0, 0], 0.25, inputs=2)
    d = loop(plant, solvers.SafeFlow(vehicle, **FLOWS[flow]), 0.25, t_f=t_f, x0=[1, 0] * 8)
    run = d.simulate(7.0, dt=0.25, engine="python")
    assert -0.1 < intrusion(run["plant"].T).max() <= 1e-9
    assert run["mpc.violation"].max() <= 1e-9
    assert (run["mpc"] >= [0, -1.5]).all() and (run["mpc"] <= [1, 1.5]).all()
    assert t_f < 5 or np.hypot(*run["plant"][-1, :2]) < 0.2


def cost_and_intrusion(plan, x):
    cost, worst = 0.0, -np.inf
    for u in plan.reshape(-1, 2):
        x = rk4(unicycle, 0.25)(0, x, u)
        cost, worst = cost + x**2 @ [1, 1, 0.01] + 0.1 * u @ u, max(worst, intrusion(x))
    return cost, worst


@pytest.mark.parametrize("flow", FLOWS)
def test_from_a_feasible_plan_each_is_feasible_and_no_dearer(vehicle, flow):
    random, solver = np.random.default_rng(1), solvers.SafeFlow(vehicle, **FLOWS[flow])
    for _ in range(4):
        state = random.uniform([-2.9, -0.4, -1], [-2.2, 0.8, 1])
        plans = solver.trajectory(np.zeros(16), [0, *np.geomspace(0.01, 30, 8)], p=state).x
        costs, intrusions = np.transpose([cost_and_intrusion(plan, state) for plan in plans])
        assert len(plans) == 9 and (np.diff(costs) <= 1e-12).all() and costs[-1] < 0.9 * costs[0]
        assert intrusions.max() <= 1e-9
        assert (plans >= [0, -1.5] * 8).all() and (plans <= [1, 1.5] * 8).all()


@pytest.mark.parametrize("flow", FLOWS)
def test_from_an_infeasible_plan_the_flow_heads_for_feasibility(vehicle, flow):
    run = solvers.SafeFlow(vehicle, **FLOWS[flow]).trajectory([1, 0] * 8, [0, 0.5, 2, 40], p=[-2.8, 0, 0])
    assert run.violation[0] > 0.3 and (np.diff(run.violation[:3]) < 0).all() and run.violation[-1] <= 1e-9


@pytest.mark.parametrize("solver", [solvers.Exact, solvers.SQP, solvers.SafeFlow, solvers.ProjectedGradient])
def test_a_failed_search_never_claims_that_there_is_no_plan(vehicle, solver):
    options = {"step_size": 0.1} if solver is solvers.ProjectedGradient else {}
    with pytest.raises(sf.SolverError, match="o plan was found") as caught:
        solver(vehicle, **options).solve(p=[-1.5, 0.1, 0])
    assert not isinstance(caught.value, sf.InfeasibleError) and "infeasible" not in str(caught.value).lower()


def test_a_controller_that_finds_no_plan_says_so_or_holds(vehicle):
    d = sf.Diagram()
    d.add("state", blocks.Step(0.4, final=[-1.5, 0.1, 0], initial=[-3, 0, 0]))
    d.chain("state", d.add("mpc", blocks.RecedingHorizon(solvers.SQP(vehicle), period=0.25)))
    with pytest.raises(sf.SimulationError, match="no plan was found"):
        d.simulate(0.5)
    run = d.replace({"mpc.on_infeasible": "hold"}).simulate(0.5, dt=0.25)
    assert [solvers.STATUSES[int(status)] for status in run["mpc.status"]] == ["converged"] * 2 + ["no_plan"]
    assert_allclose(run["mpc"][2], run["mpc"][1], rtol=0)


def test_integration_error_at_a_limit_does_not_end_the_run():
    """The car brakes as hard as it can and stops at the wall. The true drag is 1e-7 less than the model's."""

    def car(drag):
        return lambda x, u: np.array([x[1], u[0] - drag * x[1] ** 2])

    sets = {"input_set": Box(-1, 1), "state_set": Box(upper=[-1, np.inf])}
    mpc = NonlinearMPC(system(car(0.1), 2, 1), period=0.25, horizon=12, Q=[1, 0], R=1e-3, **sets)
    plant = blocks.DifferenceEquation(rk4(car(0.1 - 1e-7), 0.25), [-4, 1], 0.25)
    run = loop(plant, solvers.SQP(mpc), 0.25).simulate(5.0, dt=0.25, engine="python")
    assert 1e-9 < run["mpc.violation"].max() < 1e-6 and run["plant.y[0]"].max() == pytest.approx(-1, abs=1e-6)


def test_one_step_a_tick_holds_an_unstable_plant_that_is_disturbed():
    """In open loop a push grows 3,000 times over the horizon, so the shifted plan alone would fall over."""

    def pendulum(x, u):
        return np.array([x[1], 16 * np.sin(x[0]) + u[0]])

    pushes, step = np.random.default_rng(0).normal(0, 0.1, 61), rk4(pendulum, 0.1)
    plant = blocks.DifferenceEquation(
        lambda t, x, u: step(t, x, u) + np.eye(2)[1] * pushes[round(10 * t)], [0, 0], 0.1
    )
    mpc = NonlinearMPC(system(pendulum, 2, 1), period=0.1, horizon=20, Q=1, R=0.1, input_set=Box(-8, 8))
    d = loop(plant, solvers.Exact(mpc), 0.1)
    one_step = d.replace({"mpc.solver": solvers.SQP(mpc), "mpc.steps": 1})
    exact, ours = (each.simulate(3.0, dt=0.1, engine="python")["plant"] for each in (d, one_step))
    assert_allclose(ours, exact, atol=0.02 * np.abs(exact).max())


def test_the_anytime_study_and_a_sweep_take_a_nonlinear_mpc(oscillator):
    plant = blocks.DifferenceEquation(rk4(van_der_pol, 0.5), [0, 1], 0.5)
    d = loop(plant, solvers.SQP(oscillator), 0.5)
    study = sf.studies.anytime_study(
        d, [solvers.SQP, solvers.SafeFlow], t_end=6.0, steps=[3], t_f=[10], workers=1
    )
    assert [trial.cost for trial in study.trials] == pytest.approx([VAN_DER_POL] * 2, abs=1e-5)
    assert max(trial.state_violation for trial in study.trials) <= 1e-9
    cases = sf.studies.sweep(
        d,
        {"mpc.solver.problem.R": [1, 100]},
        t_end=0.0,
        workers=1,
        measure=lambda run: {"first": run["mpc.plan[5]"][0]},
    )
    expected = [solvers.Exact(oscillator.replace(R=R)).solve(p=[0, 1]).x[5] for R in (1, 100)]
    assert_allclose(cases["first"], expected, atol=1e-6)


def swing_up(solver):
    def step(angle, speed, torque):
        middle = angle + 0.05 * speed, speed + 0.05 * (-20 * math.sin(angle) - 3 * speed + 18 * torque)
        return angle + 0.1 * middle[1], speed + 0.1 * (
            -20 * math.sin(middle[0]) - 3 * middle[1] + 18 * torque
        )

    def cost(torques, z):
        (angle, speed), total = z, 0.0
        calls.append(1)
        for torque in torques:
            angle, speed = step(angle, speed, torque)
            total += (angle - math.pi) ** 2 + 0.01 * speed**2 + 0.1 * torque**2
        return total

    calls, problem = [], problems.Minimization(cost, Box(-1.5, 1.5), size=12)
    arm = blocks.DifferenceEquation(lambda t, x, u: np.array(step(x[0], x[1], u[0])), [0, 0], 0.1)
    return loop(arm, solver(problem), 0.1, first_input=1).simulate(2.0, dt=0.1)["plant"][-1, 0], len(calls)


@pytest.mark.parametrize("solver", [solvers.SafeFlow, solvers.Exact])
def test_a_minimization_that_cannot_be_traced_does_not_crawl(solver):
    """IPOPT on the same cost, with the same warm starts, ends at the angle 3.14185."""
    angle, calls = swing_up(solver)
    assert angle == pytest.approx(3.14185, abs=1e-5) and calls < 40_000


def test_van_der_pol_rolled_out_by_hand_is_not_called_infeasible(oscillator):
    def states(inputs):
        path = [np.array([0.0, 1.0])]
        for u in inputs:
            path.append(rk4(van_der_pol, 0.5)(0, path[-1], [u]))
        return np.array(path[1:])

    C = Box(-1, 1) & Constraints(lambda u: -0.25 - states(u)[:, 0])
    problem = problems.Minimization(lambda u: np.sum(states(u) ** 2) + u @ u, C, size=20)
    assert_allclose(solvers.Exact(problem).solve().x, solvers.Exact(oscillator).solve(p=[0, 1]).x, atol=1e-5)


def test_sqp_solves_a_qp_and_refuses_a_problem_with_no_cost():
    C = Box(0, 0.7) & problems.Polyhedron(H=[[1, 1]], c_h=[1])
    assert_allclose(solvers.SQP(problems.QP([[4, 1], [1, 2]], [1, 1], C)).solve().x, [0.3, 0.7], atol=1e-9)
    with pytest.raises(sf.ArgumentError, match="no cost"):
        solvers.SQP(problems.VI(problems.Affine([[1, -1], [1, 1]])))


def test_ctrl_c_returns_the_last_feasible_plan():
    calls = []

    def update(t, x, u, params):
        calls.append(1)
        if len(calls) == stop:
            raise KeyboardInterrupt
        return [x[0] + math.sin(u[0])]

    stop = None
    mpc = NonlinearMPC(ct.nlsys(update, states=1, inputs=1, dt=1), horizon=3, Q=1, R=1, state_set=Box(0.5))
    stop = len(calls) + 100
    with pytest.raises(sf.Interrupted) as caught:
        solvers.SafeFlow(mpc).solve(p=[2.0])
    found = caught.value.result
    assert found.status == "interrupted" and found.x[0] < 0 and found.violation <= 1e-9


def test_a_corner_in_the_cost_ends_the_solve_and_is_reported():
    mpc = NonlinearMPC(
        ct.ss(1, 1, 1, 0, 1), horizon=3, Q=1, stage_cost=lambda z, u: abs(u[0] - 0.1), input_set=Box(-1, 1)
    )
    found = solvers.SafeFlow(mpc).solve(p=[2.0])
    assert found.status == "not_converging" and found.x[0] < -0.5


def test_many_fixed_steps_are_not_taken_for_a_stall():
    """The cost is (1 + u)², so forward Euler gives u = (1 - h)^k - 1."""
    mpc = NonlinearMPC(ct.ss(1, 1, 1, 0, 1), horizon=1, Q=1)
    found = solvers.SafeFlow(mpc, step_size=1e-3).solve([0.0], p=[1.0], t_f=1.2)
    assert (found.status, found.steps) == ("t_f", 1200)
    assert found.x == pytest.approx([0.999**1200 - 1], abs=1e-9)


def test_the_flow_of_a_nonlinear_mpc_can_run_in_the_plants_time(vehicle):
    d, state = sf.Diagram(), [-1.0, -1.0, 0.3]
    flow = blocks.Flow(solvers.SafeFlow(vehicle), np.zeros(16))
    d.chain(d.add("state", blocks.Constant(state)), d.add("flow", flow))
    expected = solvers.SafeFlow(vehicle).solve(np.zeros(16), p=state, t_f=0.3, rtol=1e-10, atol=0).x
    assert_allclose(d.simulate(0.3, dt=0.3)["flow"][-1], expected, atol=2e-3)


def test_the_gauss_newton_metric_of_a_qp_is_its_hessian():
    qp = problems.QP([[1e4, 1], [1, 2]], [1, -1])
    found = solvers.SafeFlow(qp, metric="gauss-newton").solve([0, 0], t_f=1.0)
    assert_allclose(found.x, (1 - np.exp(-1)) * np.linalg.solve([[1e4, 1], [1, 2]], [-1, 1]), atol=1e-6)
    with pytest.raises(sf.ArgumentError, match="needs a NonlinearMPC"):
        solvers.SafeFlow(problems.VI(lambda x: x), metric="gauss-newton")
