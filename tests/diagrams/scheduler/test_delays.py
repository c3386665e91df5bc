import math

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import safeflow as sf
from safeflow import blocks
from wiring import wired


def by_the_method_of_steps(t):
    """x' = -x(t - 1), with x = 1 up to t = 0."""
    return sum((-1) ** k * np.maximum(t - k + 1, 0) ** k / math.factorial(k) for k in range(12))


@pytest.mark.parametrize(
    "options", [{}, {"method": "radau"}, {"method": "rk4", "step": 0.05}, {"max_step": np.inf}]
)
def test_a_delay_equation_matches_its_piecewise_polynomial(options, engine):
    d = wired(
        "x late minus x", x=blocks.Integrator(1), late=blocks.Delay(1, initial=1), minus=blocks.Gain(-1)
    )
    result = d.simulate(5, dt=0.01, engine=engine, **options)
    assert_allclose(result["x"], by_the_method_of_steps(result.t), atol=1e-6, rtol=0)


def test_a_fast_signal_is_delayed_accurately_though_no_state_limits_the_step(engine):
    d = wired("u late", u=blocks.Source(lambda t: np.cos(200 * t)), late=blocks.Delay(0.7))
    result = d.simulate(5, dt=0.01, engine=engine)
    assert_allclose(result["late"], np.cos(200 * (result.t - 0.7)) * (result.t >= 0.7), atol=1e-6)


def test_a_short_pulse_comes_out_whole_and_on_time(engine):
    d = wired("u late x", u=blocks.Pulse(100, 1e-5, 1, 1000), late=blocks.Delay(np.pi), x=blocks.Integrator())
    result = d.simulate(10, engine=engine)
    assert_allclose(result.t[1:][np.diff(result["late"]) != 0], [1 + np.pi, 1.001 + np.pi], rtol=1e-15)
    assert result["x"][-1] == pytest.approx(1, abs=1e-11)


def test_a_delay_of_whole_periods_meets_the_ticks_exactly(engine):
    plant = ct.ss(ct.tf(1, [1, 1]))
    d = wired(
        "r err adc late plant err.u2",
        r=blocks.Step(),
        err=blocks.Sum("+-"),
        adc=blocks.ZOH(0.1),
        late=blocks.Delay(0.3),
        plant=plant,
    )
    result = d.simulate(20, dt=0.1, engine=engine)
    loop = ct.feedback(ct.c2d(plant, 0.1) * ct.tf(1, [1, 0, 0, 0], 0.1))
    assert_allclose(result["plant"], ct.step_response(loop, result.t).outputs, atol=1e-12)
    assert_array_equal(result["late"][3:], result["adc"][:-3])


def test_jumps_go_round_a_loop_with_no_dynamics_for_ever(engine):
    d = wired("one add late add.u2", one=blocks.Constant(1), add=blocks.Sum("++"), late=blocks.Delay(0.1))
    assert_array_equal(d.simulate(100, dt=0.1, engine=engine)["add"], np.arange(1, 1002))


def test_delays_of_different_lengths_and_widths_share_a_diagram(engine):
    d = wired(
        "u short long",
        "u[1] other",
        u=blocks.Sine(1, [1, 2], 1),
        short=blocks.Delay(0.05),
        long=blocks.Delay(2, initial=[7, 8]),
        other=blocks.Delay(0.33),
    )
    result = d.simulate(4, t_start=-1, dt=0.01, engine=engine)
    t = result.t[:, None]
    expected = np.where(t < 1, [7, 8], np.where(t < 1.05, 0, np.sin([1, 2] * (t - 2.05) + 1)))
    assert_allclose(result["long"], expected, atol=1e-6)
    assert_allclose(result["other"][33:], np.sin(2 * (result.t[33:] - 0.33) + 1), atol=1e-6)


def test_a_delay_of_zero_passes_its_input(engine):
    result = wired("u late", u=blocks.Sine(), late=blocks.Delay(0)).simulate(1, engine=engine)
    assert_array_equal(result["late"], result["u"])


def test_the_past_that_is_kept_is_bounded_by_the_delay():
    d = wired("u hold late", u=blocks.Sine(), hold=blocks.ZOH(0.01), late=blocks.Delay(0.505))
    run = sf.Simulation(d, dt=100, engine="compiled")
    run.advance(1000)
    assert run["late"] == pytest.approx(np.sin(999.49), abs=1e-12)
    assert len(run._driver.arrays.history.windows) <= 256
