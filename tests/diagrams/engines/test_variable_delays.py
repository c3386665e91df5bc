import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import safeflow as sf
from safeflow import blocks
from wiring import wired


def swaying(t):
    return 0.5 + 0.2 * np.sin(t)


def test_the_output_is_the_input_at_the_earlier_time(engine):
    d = wired("wave pipe", wave=blocks.Sine([1, 2], 3, 1), pipe=blocks.Delay(swaying, initial=7))
    result = d.simulate(5, dt=0.05, engine=engine)
    then = (result.t - swaying(result.t))[:, None]
    assert_allclose(result["pipe"], np.where(then < 0, 7, [1, 2] * np.sin(3 * then + 1)), atol=1e-6)


def test_a_jump_comes_out_at_its_exact_time_and_goes_back_in_when_the_delay_grows():
    # t - delay passes 1 at t = 1.5, goes back at t = 2.25, and passes it again at t = 4.5.
    d = wired(
        "step pipe area",
        "lag pipe.delay",
        step=blocks.Step(1),
        lag=blocks.Ramp(3, 2, 0.5, duration=1),
        pipe=blocks.VariableDelay(4),
        area=blocks.Integrator(),
    )
    result = d.simulate(6)
    assert_allclose(result.t[1:][np.diff(result["pipe"]) != 0], [1.5, 2.25, 4.5], rtol=1e-13)
    assert result["area"][-1] == pytest.approx(2.25, rel=1e-12)


def test_the_pantograph_equation_starts_with_no_delay_at_all():
    d = wired("x late x", x=blocks.Integrator(1), late=blocks.Delay(lambda t: t / 2, initial=1))
    expected = sum(2**k / 2 ** (k * (k - 1) / 2) / math.factorial(k) for k in range(20))
    assert d.simulate(2)["x"][-1] == pytest.approx(expected, rel=1e-6)


def test_a_delay_that_depends_on_the_state_keeps_a_bounded_past_and_survives_a_copy():
    d = wired(
        "wave pipe",
        "one lag pipe.delay",
        wave=blocks.Sine(),
        one=blocks.Constant(0.01),
        lag=blocks.Integrator(0.3),
        pipe=blocks.VariableDelay(0.6),
    )
    run = sf.Simulation(d, dt=0.5)
    run.advance(15)
    twin = run.copy()
    twin.advance(25)
    assert_allclose(twin.result["pipe"][1:], np.sin(0.99 * twin.result.t[1:] - 0.3), atol=1e-6)
    with pytest.raises(sf.SimulationError, match="pipe failed at t = 30.*Raise max_delay"):
        twin.advance(40)


def test_a_negative_delay_is_refused():
    with pytest.raises(sf.SimulationError, match="pipe failed at t = 1.*negative"):
        wired("wave pipe", wave=blocks.Sine(), pipe=blocks.Delay(lambda t: 1 - t)).simulate(2)


def test_it_has_no_linear_model():
    d = wired("wave pipe", wave=blocks.Sine(), pipe=blocks.Delay(swaying))
    with pytest.raises(sf.ArgumentError, match="pipe is a delay that varies"):
        sf.operating_point(d)
