import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest

import safeflow as sf
from safeflow import blocks, problems, solvers, studies

# With one stage, F = 2u + az. From a cold start the flow gives u = -(az/2)(1 - exp(-2 t_f)).
A, Z0, TICKS = 1.1, 3.0, 20
PLANT = ct.ss(A, 1, 1, 0, 1.0)
MPC = problems.MPC(PLANT, Q=1, R=1, horizon=1)


def loop_of(problem=MPC, plant=PLANT, **options):
    d = sf.Diagram()
    controller = blocks.RecedingHorizon(solvers.SafeFlow(problem), period=1.0, warm_start="cold", **options)
    d.chain(d.add("plant", blocks.Plant(plant, x0=Z0)), d.add("mpc", controller), "plant")
    return d


def by_formula(t_f):
    gain = A / 2 * (1 - np.exp(-2 * t_f))
    z = Z0 * (A - gain) ** np.arange(TICKS + 1)
    return (1 + gain**2) * (z[:-1] ** 2).sum(), (A / 2 - gain) * z.mean()


def test_cost_and_distance_match_their_formulas():
    study = studies.anytime_study(loop_of(), t_f=[1.0, 0.2], t_end=TICKS)
    exact = by_formula(np.inf)[0]
    assert study.exact.cost == pytest.approx(exact) and [t.budget for t in study.trials] == [0.2, 1.0]
    for trial in study.trials:
        cost, distance = by_formula(trial.budget)
        measured = trial.cost, trial.excess, trial.distance
        np.testing.assert_allclose(measured, [cost, cost / exact - 1, distance], rtol=1e-4)
        assert trial.seconds > 0 and trial.evaluations >= 6


def test_flows_and_iterations_share_a_table_and_a_figure():
    loop = loop_of(MPC.replace(input_set=problems.Box(-1, 1), horizon=3))
    rivals = {"$safe": solvers.SafeFlow, "osqp": solvers.ADMM}
    study = studies.anytime_study(loop, rivals, t_f=[0, 1], steps=[1, 7], t_end=5)
    table = study.to_pandas()
    assert table.solver.tolist() == ["$safe", "$safe", "osqp", "osqp", "exact"]
    assert table.evaluations.tolist()[2:4] == [1, 7] and table.input_violation.tolist()[:2] == [0, 0]
    assert table.input_violation[2] == pytest.approx(np.abs(study.trials[2].result["mpc"]).max() - 1)
    assert len(str(study).splitlines()) == 6
    for work in ("evaluations", "seconds", "budget"):
        figure = study.plot(work=work)
        figure.canvas.draw()
        np.testing.assert_array_equal(
            figure.axes[0].lines[1].get_xydata().T, [table[work][2:4], table.excess[2:4]]
        )
        plt.close(figure)


def test_the_cost_counts_the_reference_and_the_rate():
    mpc = MPC.replace(reference="state", R_rate=2.0, Q=3.0, state_set=problems.Box(upper=2.5))
    loop = loop_of(mpc)
    loop.connect(loop.add("r", blocks.Constant(2.0)), "mpc.r")
    exact = studies.anytime_study(loop, t_f=1, t_end=6, dt=1).exact
    z, u = exact.result["plant"][:-1], exact.result["mpc"][:-1]
    terms = 3 * (z - 2) ** 2 + (u - 2 * (1 - A)) ** 2 + 2 * np.diff(u, prepend=0) ** 2
    assert exact.cost == pytest.approx(terms.sum()) and exact.state_violation == Z0 - 2.5


def test_a_loop_that_fails_under_a_budget_is_recorded():
    loop = loop_of()
    loop.chain("plant", loop.add("fragile", blocks.Function(lambda z: np.sqrt(4 - z))))
    study = studies.anytime_study(loop, t_f=[0, 1], t_end=TICKS)
    assert "fragile" in study.trials[0].error and np.isnan(study.trials[0].cost) and "fragile" in str(study)
    assert study.trials[1].error is None


def test_a_users_problem_takes_a_cost_and_may_be_in_a_subsystem():
    outer = sf.Diagram()
    outer.add("inner", loop_of(problems.VI(problems.Affine(2, 0, E=A))))
    with pytest.raises(sf.ArgumentError, match="Give cost="):
        studies.anytime_study(outer, t_f=1, t_end=1)
    study = studies.anytime_study(outer, t_f=1, t_end=1, cost=lambda result: result["inner.plant"][-1])
    assert study.exact.cost == pytest.approx(Z0 * A / 2)


def test_the_search_finds_the_budget_that_just_stabilises():
    found = studies.smallest_t_f(loop_of(), lambda t: t.result["plant"][-1] < Z0, t_end=3, tolerance=1e-4)
    assert 1 <= found.t_f / (-np.log(1 - 2 * (A - 1) / A) / 2) <= 1 + 1e-4
    assert found.monotone and found.reliable_t_f == found.t_f and "meets" in str(found)


def test_the_search_says_when_a_longer_solve_comes_too_late():
    loop = loop_of(t_f=1.0, speed=1.0)
    found = studies.smallest_t_f(loop, lambda t: np.abs(t.result["plant"][-10:]).max() < 1, t_end=60, dt=1)
    assert found.t_f < 1 and not found.monotone and found.reliable_t_f is None
    assert "not monotone" in found.message


def test_the_search_refines_both_ends_of_a_gap():
    found = studies.smallest_t_f(loop_of(), lambda t: 0.01 < t.budget < 0.1 or t.budget > 2, t_end=1)
    assert (found.t_f, found.reliable_t_f) == pytest.approx((0.01, 2), rel=0.01) and not found.monotone


@pytest.mark.parametrize(("met", "t_f", "words"), [(False, None, "No t_f"), (True, 1e-3, "lower bound")])
def test_the_search_says_when_the_answer_is_outside_its_bounds(met, t_f, words):
    found = studies.smallest_t_f(loop_of(), lambda trial: met, t_end=1, points=3)
    assert found.t_f == t_f and words in found.message


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"loop": sf.Diagram()}, "no RecedingHorizon"),
        ({"block": "plant"}, "Choose from: mpc"),
        ({"t_f": []}, "needs budgets"),
        ({"t_f": [-1]}, "t_f is -1"),
        ({"steps": [5]}, "no solver takes steps"),
        ({"solvers": [solvers.ADMM], "t_f": [], "steps": [0.5]}, "whole number"),
        ({"solvers": [solvers.SafeFlow] * 2}, "names each"),
        ({"solvers": [solvers.Exact]}, "always run"),
        ({"solvers": solvers.SafeFlow(MPC.replace(R_rate=1))}, "cannot be compared"),
        ({"worker": 2}, "Did you mean 'workers'"),
        ({"cost": lambda result: result["plant"]}, "one number"),
    ],
)
def test_bad_studies_are_refused_with_the_cure(changes, message):
    with pytest.raises(sf.ArgumentError, match=message):
        studies.anytime_study(**{"loop": loop_of(), "t_f": [1], "t_end": 2} | changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"bounds": (0, 1)}, "0 < low"), ({"requirement": lambda t: t.cost}, "True or False")],
)
def test_bad_searches_are_refused_with_the_cure(changes, message):
    with pytest.raises(sf.ArgumentError, match=message):
        studies.smallest_t_f(**{"loop": loop_of(), "requirement": lambda t: True, "t_end": 2} | changes)


def test_an_interrupted_search_keeps_its_trials():
    def cost(result):
        if len(costed) == 3:
            raise KeyboardInterrupt
        costed.append(result)
        return 1.0

    costed = []
    with pytest.raises(sf.Interrupted) as caught:
        studies.smallest_t_f(loop_of(), lambda trial: True, t_end=2, bounds=(1, 8), points=4, cost=cost)
    assert [trial.budget for trial in caught.value.result.trials] == pytest.approx([1, 2])


def test_the_figure_shows_a_broken_state_constraint():
    loop = loop_of(MPC.replace(state_set=problems.Box(-0.1, 0.1)))
    figure = studies.anytime_study(loop, t_f=[0.1, 1], t_end=2).plot()
    assert "states" in figure.axes[2].get_title()
    assert figure.axes[2].lines[0].get_ydata() == pytest.approx([Z0 - 0.1] * 2)
    plt.close(figure)


def test_behind_a_saturation_the_cost_is_of_the_input_that_the_plant_gets():
    mpc = MPC.replace(input_set=problems.Box(-1, 1))
    loop = sf.Diagram()
    loop.add("mpc", blocks.RecedingHorizon(solvers.ADMM(mpc), period=1.0))
    loop.add("limit", blocks.Saturation(-1, 1))
    loop.chain(loop.add("plant", blocks.Plant(PLANT, x0=Z0)), "mpc", "limit", "plant")
    trial = studies.anytime_study(loop, steps=1, t_end=5, dt=1).trials[0]
    z, u = trial.result["plant"][:-1], trial.result["limit"][:-1]
    assert trial.input_violation > 0.1 and trial.cost == pytest.approx(z @ z + u @ u)


def test_anytime_mpc_is_a_rival_of_plain_mpc_and_seconds_are_set_against_the_exact_solve():
    limits = {"input_set": problems.Box(-1, 1), "state_set": problems.Box(-1, 3)}
    anytime = problems.AnytimeMPC(PLANT, Q=1, R=1, horizon=5, **limits)
    rivals = [solvers.ActiveSet(anytime), solvers.Safeguarded(solvers.ADMM(anytime))]
    study = studies.anytime_study(loop_of(MPC.replace(Qf="riccati", **limits)), rivals, steps=20, t_end=10)
    assert [trial.solver for trial in study.trials] == ["ActiveSet", "Safeguarded(ADMM)"]
    assert all(trial.state_violation == 0 and abs(trial.excess) < 0.01 for trial in study.trials)
    figure = study.plot(work="seconds")
    assert figure.axes[0].lines[-1].get_xdata()[0] == study.exact.seconds
    plt.close(figure)
