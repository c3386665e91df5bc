"""What holds for every block of the library."""

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import safeflow as sf
from safeflow import blocks

MODEL = ct.ss([[0.9, 0.1], [0, 0.8]], np.eye(2), np.eye(2), 0, 0.25)

FAMILIES = {
    "sources": [
        blocks.Clock(),
        blocks.Ramp([1, 2], 0.5, duration=2),
        blocks.Chirp(1, 5, 3, sweep="logarithmic"),
        blocks.Table([0, 1, 1, 3], [[0, 1], [1, 2], [5, 5], [0, 0]]),
        blocks.Table([0, 1], [2, 3], interpolation="hold"),
        blocks.Noise(0.25, [1, 2], seed=3),
        blocks.Noise(0.25, distribution="uniform"),
    ],
    "static": [
        blocks.Product(),
        blocks.Mux(),
        blocks.Demux(),
        blocks.Selector([1, 1, 0]),
        blocks.Min(),
        blocks.Max(1),
        blocks.Lookup([-1, 0, 0.5], [1, 0, 2]),
        blocks.Lookup2D([-1, 0, 0.5], [0, 1], [[1, 0], [2, 3], [0, 5]]),
        blocks.DeadZone(-0.2, 0.3),
        blocks.Saturation(-0.2, 0.3),
    ],
    "switching": [
        blocks.Relay(-0.3, 0.4),
        blocks.Comparator(),
        blocks.Comparator("<=", threshold=0.1),
        blocks.Switch(),
        blocks.Logic("xor", 3),
        blocks.Sign(),
        blocks.PWM(0.25, on=2),
        blocks.Quantizer(0.7),
        blocks.Assert(-9, 9),
        blocks.Stop(above=9),
    ],
    "followers": [blocks.RateLimiter(1.0, 2.0), blocks.Backlash(0.5, initial=0.1)],
    "contact": [blocks.Friction(coulomb=0.3, static=0.5, upper=0.4, restitution=0.5)],
    "continuous": [
        blocks.Integrator(lower=-0.2, upper=0.3, reset="rising", reset_to="input"),
        blocks.Derivative(0.1, x0="steady"),
        blocks.Observer(ct.ss(-np.eye(2), np.eye(2), np.eye(2), 0), np.eye(2)),
        blocks.PID(2, 1, 0.5, lower=-1, upper=1, weights=(0.5, 0)),
    ],
    "discrete": [
        blocks.PID(2, 1, 0.5, upper=1, period=0.25),
        blocks.UnitDelay(0.25, samples=3),
        blocks.FirstOrderHold(0.25),
        blocks.TriggeredSample(),
        blocks.LossyChannel(0.25, 0.4),
        blocks.KalmanFilter(MODEL, 0.1, 1),
        blocks.KalmanFilter(MODEL, 0.1, 1, P0=2),
    ],
}


def driven(family):
    d = sf.Diagram()
    for number, block in enumerate(family):
        name = d.add(f"b{number}", block)
        for k, (port, width) in enumerate(block._inputs.items()):
            wave = blocks.Sine(1.0 if width == 1 else [1.0, 1.5], 1.7 + k, 0.3)
            d.connect(d.add(f"{name}_{port}", wave), f"{name}.{port}")
    return d


def assert_same(first, second):
    assert [event[1:] for event in first.events] == [event[1:] for event in second.events]
    for port in first:
        assert_allclose(first[port], second[port], atol=1e-8, err_msg=port)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_engines_agree(family):
    d = driven(FAMILIES[family])
    assert_same(*(d.simulate(4, t_start=0.1, dt=0.05, engine=engine) for engine in ("python", "compiled")))


def test_a_users_difference_equation_compiles():
    d = driven([blocks.DifferenceEquation(lambda t, x, u: 0.5 * x + u, 0, 0.25)])
    assert_same(*(d.simulate(4, dt=0.05, engine=engine) for engine in ("python", "compiled")))


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("Table", {"times": [0, 2, 1], "values": [1, 2, 3]}, "Sort the rows"),
        ("Table", {"times": [0, 1], "values": [1, 2, 3]}, "one for each time"),
        ("Table", {"times": [], "values": []}, "empty"),
        ("Pulse", {"period": 1, "duty": 50}, "from 0 to 1"),
        ("Ramp", {"duration": 0}, "duration"),
        ("Chirp", {"omega_start": 0, "omega_end": 1, "duration": 1, "sweep": "logarithmic"}, "omega_start"),
        ("Noise", {"period": 1, "std": [1, -1]}, "std is -1"),
        ("Noise", {"period": 1, "seed": None}, "seed"),
        ("LossyChannel", {"period": 1, "loss": 20}, "from 0 to 1"),
        ("Gain", {"k": [1, np.nan]}, "holds nan"),
        ("Sum", {"signs": "+*"}, "for each input"),
        ("Product", {"signs": 2}, "for each input"),
        ("Mux", {"inputs": 10**9}, "Use vector signals"),
        ("Demux", {"outputs": [1, 0]}, ">= 1"),
        ("Selector", {"indices": [0.5]}, "whole number"),
        ("Selector", {"indices": []}, "empty"),
        ("Lookup", {"points": [0, 0], "values": [1, 2]}, "Sort the table"),
        ("Min", {"inputs": 0}, ">= 1"),
        ("Saturation", {"lower": 1, "upper": 0}, "Swap"),
        ("DeadZone", {"lower": [0, 0], "upper": [1, 1, 1]}, "2 elements"),
        ("Relay", {"lower": 1, "upper": 0}, "Swap"),
        ("Comparator", {"operator": "=="}, "Choose from"),
        ("Logic", {"operator": "not", "inputs": 2}, "nor"),
        ("PID", {"kd": 1, "filter_time": 1, "measured_rate": True}, "no filter"),
        ("Quantizer", {"step": 0}, "> 0"),
        ("RateLimiter", {"rising": 1, "falling": -1}, "falling is -1"),
        ("Backlash", {"width": -1}, ">= 0"),
        ("Integrator", {"lower": 1}, "Give an x0 within"),
        ("Integrator", {"x0": np.inf}, "finite"),
        ("Integrator", {"reset": True}, "rising"),
        ("Integrator", {"reset_to": 1}, "without a reset"),
        ("Derivative", {"time_constant": 0}, "> 0"),
        ("PID", {"kp": np.inf}, "finite"),
        ("PID", {"kp": 0, "kd": 1}, "Give filter_time="),
        ("PID", {"kp": 0, "ki": 1, "upper": 1}, "Give tracking_time="),
        ("PID", {"kd": 1, "filter_time": 0}, "filter_time above 0"),
        ("PID", {"kd": 0.1, "period": 0.1, "method": "forward"}, "above 0.05"),
        ("UnitDelay", {"period": 1, "samples": 1.5}, "whole number"),
        ("ZOH", {"period": 0}, "> 0"),
        ("DifferenceEquation", {"f": 1, "x0": 0, "period": 1}, "must be a function"),
        ("KalmanFilter", {"sys": ct.tf(1, [1, 1]), "Q": 1, "R": 1}, "ct.ss"),
        ("KalmanFilter", {"sys": ct.ss(-1, 1, 1, 0), "Q": 1, "R": 1}, "period="),
        ("KalmanFilter", {"sys": MODEL, "Q": [[1, 2], [2, 1]], "R": 1}, "semidefinite"),
        ("KalmanFilter", {"sys": MODEL, "Q": 1, "R": 0}, "positive definite"),
        ("KalmanFilter", {"sys": ct.ss(2, 1, 0, 0, 1), "Q": 1, "R": 1}, "give P0="),
        ("Stop", {"above": 0, "below": 1}, "Swap"),
        ("Assert", {}, "never fail"),
    ],
)
def test_a_bad_argument_names_the_block_and_the_cure(name, arguments, message):
    with pytest.raises(sf.ArgumentError, match=message) as caught:
        getattr(blocks, name)(**arguments)
    assert name in str(caught.value)
