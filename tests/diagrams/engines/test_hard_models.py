"""Models that are very stiff, or not smooth: each gets the right answer or a prompt and true error."""

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import safeflow as sf
from safeflow import blocks
from wiring import wired


def simulate(f, x0, t_end, **options):
    """The final state of x' = f(t, x), which may take only so many evaluations."""
    calls = iter(range(60_000))
    ode = blocks.ODE(lambda t, x, u: (next(calls), f(t, x))[1], x0, 0)
    return wired(x=ode).simulate(t_end, t_eval=[t_end], engine="python", **options)["x"][-1]


@pytest.mark.parametrize("method", ["auto", "radau", "bdf"])
def test_super_twisting_does_not_run_away_behind_a_stale_jacobian(method):
    def law(t, x):
        return -3 * np.sqrt(abs(x[0])) * np.sign(x[0]) + x[1] + 0.2 * np.sin(t), -4 * np.sign(x[0])

    with pytest.raises(sf.ZenoError, match='chatter(.|\n)*method="rk4"') as caught:
        simulate(law, [1, 0], 5, method=method)
    assert caught.value.t == pytest.approx(0.85, abs=0.01)


@pytest.mark.parametrize("method", ["radau", "bdf"])
def test_a_state_moves_again_when_its_stiffness_vanishes(method):
    end = simulate(lambda t, x: np.cos(t) - (1e18 * x if t < 1 else 0), 0.0, 3, method=method)
    assert end == pytest.approx(np.sin(3) - np.sin(1), abs=1e-4)


@pytest.mark.parametrize("slope", [1e7, 1e9, 1e11])
def test_friction_smoothed_by_a_steep_tanh_comes_to_rest(slope):
    end = simulate(lambda t, x: (x[1], -x[0] - 0.15 * np.tanh(slope * x[1])), [1, 0], 20)
    assert end[0] == pytest.approx(-0.1, abs=1e-5)


def test_steps_that_stay_collapsed_end_the_run():
    with pytest.raises(sf.ZenoError, match="x holds the run back"):
        simulate(lambda t, x: (x[1], -x[0] - 0.15 * np.tanh(1e9 * x[1])), [1, 0], 20, method="rk45")


def test_a_dead_band_of_speed_is_not_chatter():
    def karnopp(t, x):
        pull = 1500 * (0.02 * t - x[0])
        return x[1], (pull - (8 * np.sign(x[1]) if abs(x[1]) >= 1e-3 else np.clip(pull, -12, 12))) / 4

    # From semi-implicit Euler with a step of 2e-8.
    assert simulate(karnopp, [0, 0], 3)[0] == pytest.approx(0.05748, abs=1e-5)


def test_fixed_steps_run_through_a_jump_in_a_users_function():
    assert abs(simulate(lambda t, x: -np.sign(x), 0.5, 1, method="rk4", step=1e-3)) < 1e-3


def test_a_transient_may_be_briefer_than_the_floats_at_its_time():
    assert simulate(lambda t, x: 1e48 / x, 1e6, 2, t_start=1) == pytest.approx(np.sqrt(2e48), rel=1e-6)


@pytest.mark.parametrize("tiny", [1e-10, 1e-13, 1e-17, 1e-30])
def test_the_exact_advance_keeps_a_slow_pole_beside_a_very_fast_one(tiny):
    result = wired("u y", u=blocks.Step(), y=ct.tf(1, [tiny, 1, 1])).simulate(5, dt=0.1)
    assert_allclose(result["y"], 1 - np.exp(-result.t), atol=tiny + 1e-14, rtol=0)


def tied_capacitors(count, conductance):
    """A chain, tied so tightly that it charges as one capacitor through a unit resistor."""
    ties = np.diff(np.eye(count), axis=0)
    A = -conductance * ties.T @ ties - np.diag(np.eye(count)[0])
    return wired("u y", u=blocks.Step(), y=ct.ss(A, np.eye(count, 1), np.eye(1, count, count - 1), 0))


@pytest.mark.parametrize("conductance", [1e12, 1e15])
def test_the_exact_advance_keeps_a_slow_mode_that_is_a_difference_of_large_entries(conductance):
    result = tied_capacitors(3, conductance).simulate(5, dt=0.1)
    assert_allclose(result["y"], 1 - np.exp(-result.t / 3), atol=1e-11, rtol=0)


def test_an_exponential_that_cannot_be_made_accurate_is_refused():
    with pytest.raises(sf.SimulationError, match="y have time scales too far apart"):
        tied_capacitors(50, 1e14).simulate(5, dt=0.1)


@pytest.mark.parametrize("direction", [-1, 0])
@pytest.mark.parametrize("restitution", [0, 1e-12, 1e-7, 1e-4])
def test_a_ball_with_next_to_no_rebound_does_not_pass_through_the_floor(restitution, direction):
    floor = sf.Event(
        lambda t, x, u: x[0], direction=direction, reset=lambda t, x, u: [x[0], -restitution * x[1]]
    )
    with pytest.raises(sf.ZenoError, match="ball (passes through|shows Zeno)") as caught:
        wired(ball=blocks.ODE(lambda t, x, u: [x[1], -2], [1, 0], 0, events=[floor])).simulate(3)
    assert caught.value.t == pytest.approx(1, abs=1e-3)
    assert caught.value.result["ball"][:, 0].min() > -1e-12


def test_a_reset_that_only_slows_a_state_lets_it_through():
    water = sf.Event(lambda t, x, u: x[0], direction=-1, reset=lambda t, x, u: [x[0], x[1] / 100])
    result = wired(ball=blocks.ODE(lambda t, x, u: [x[1], -2], [1, 0], 0, events=[water])).simulate(2)
    assert result["ball"][-1, 0] == pytest.approx(-1.02)


@pytest.mark.filterwarnings("error")
def test_a_warm_up_before_time_zero_warns_of_the_blocks_that_do_not_tick():
    d = wired("ref pi", ref=blocks.Constant(1), pi=blocks.PID(2, 1, period=0.1))
    with pytest.warns(sf.SafeflowWarning, match="no clock ticks before time 0.*: pi") as caught:
        d.simulate(0, t_start=-100, dt=1)
    assert caught[0].filename == __file__
    d.simulate(1, t_start=-0.05)
