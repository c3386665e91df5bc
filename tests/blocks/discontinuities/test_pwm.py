import control as ct
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

import safeflow as sf
from safeflow import blocks
from wiring import wired


def test_each_pulse_has_the_area_of_its_limited_duty_cycle():
    duties = [[0.3, 1.0], [0.0, 0.25], [1.7, 1.0], [-1.0, 1e-9]]
    d = wired(
        "duty pwm area",
        duty=blocks.Table([0, 0.1, 0.2, 0.3], duties, interpolation="hold"),
        pwm=blocks.PWM(0.1, off=-1, on=[1, 3]),
        area=blocks.Integrator(),
    )
    means = np.diff(d.simulate(0.4, dt=0.1)["area"], axis=0) / 0.1
    assert_allclose(means, np.clip(duties, 0, 1) * [2, 4] - 1, atol=1e-13)


def test_the_ripple_of_a_lag_is_that_of_the_formula():
    d = wired("duty pwm lag", duty=blocks.Constant(0.25), pwm=blocks.PWM(1.0), lag=ct.tf(1, [1, 1]))
    peak = (1 - np.exp(-0.25)) / (1 - np.exp(-1))
    assert_allclose(d.simulate(41, t_eval=[40.25, 41])["lag"], [peak, peak * np.exp(-0.75)], rtol=1e-13)


def test_the_output_is_off_before_the_first_tick(run):
    result = run(blocks.PWM(1, offset=0.5, off=2, on=3), 1, {"u": blocks.Constant(0.5)}, dt=0.25)
    assert_array_equal(result["b"], [2, 2, 3, 3, 2])


def test_the_linear_model_is_the_average_over_a_period():
    d = wired("pwm lag", pwm=blocks.PWM(0.1, off=-2, on=10), lag=ct.tf(1, [1, 1]))
    d.export_input("duty", "pwm")
    d.export_output("y", "lag")
    assert_allclose(sf.linearize(d, "duty", "y")(0.5), ct.c2d(ct.tf(12, [1, 1]), 0.1)(0.5))
