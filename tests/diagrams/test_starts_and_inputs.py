"""Runs that start from an operating point, and inputs that vary with time."""

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import safeflow as sf
from safeflow import blocks
from wiring import wired, wrapped

LAG = ct.tf(1, [1, 1])


def loop(inner):
    d = wired(
        "err pid inner tank err.u2",
        err=blocks.Sum("+-"),
        pid=blocks.PID(1, 0.5, 0.1, filter_x0="steady", upper=9),
        inner=inner,
        tank=blocks.ODE(lambda t, x, u: u - np.sqrt(x), x0=1.0),
    )
    d.export_input("r", "err.u1")
    return d


@pytest.mark.parametrize(
    "inner",
    [
        blocks.Plant(LAG, "steady"),
        blocks.ZOH(0.5, offset=0.3),
        blocks.ZOH(0.5, left_limit=True),
        blocks.UnitDelay(0.5, samples=2),
        blocks.FirstOrderHold(0.5),
        blocks.Delay(0.7),
        blocks.RateLimiter(0.1, initial=0.0),
        blocks.LossyChannel(0.5, 0.9),
        wrapped(ct.c2d(LAG, 0.5)),
    ],
    ids=repr,
)
def test_a_run_from_an_operating_point_stays_there(inner):
    d = loop(inner)
    result = d.simulate(3.0, at=sf.operating_point(d, outputs={"tank": 4.0}), engine="python")
    for signal, value in {"r": 4, "tank": 4, "pid": 2, "inner": 2}.items():
        assert_allclose(result[signal], value, rtol=1e-8, err_msg=signal)


def test_inputs_override_those_of_the_point_and_parameters_may_change():
    d = wrapped(LAG)
    run = sf.Simulation(d, at=sf.operating_point(d, inputs={"u": 2.0}), inputs={"u": lambda t: 3.0})
    run.set_parameter("inner.den", [1, 1.0])
    run.advance(0.5)
    twin = run.copy()
    twin.advance(1.0)
    assert_allclose(twin["y"], 3 - np.exp(-1), rtol=1e-6)


def test_a_point_of_another_diagram_is_refused():
    point = sf.operating_point(wrapped(LAG), inputs={"u": 2.0})
    with pytest.raises(sf.SafeflowError, match="inner: at= .* another diagram"):
        wrapped(LAG * LAG).simulate(1.0, at=point)
    with pytest.raises(sf.ArgumentError, match="operating_point"):
        wrapped(LAG).simulate(1.0, at={"inner": 1.0})


def test_times_and_values_give_the_forced_response_of_python_control():
    system = ct.ss(-np.eye(2), [[1, 2], [0, 1]], np.eye(2), 0)
    times = np.linspace(0, 2, 11)
    values = np.random.default_rng(1).normal(size=(2, 11))
    for given in (values, values.T):
        result = wrapped(system).simulate(2.0, t_eval=times, inputs={"u": (times, given)}, rtol=1e-10)
        assert_allclose(result["y"].T, ct.forced_response(system, times, values).outputs, atol=1e-9)


@pytest.mark.parametrize("source", [np.cos, blocks.Sine(phase=np.pi / 2)])
def test_an_input_may_be_a_function_or_a_source(source):
    result = wrapped(blocks.Integrator()).simulate(2.0, dt=0.5, inputs={"u": source})
    assert_allclose([result["u"], result["y"]], [np.cos(result.t), np.sin(result.t)], atol=1e-6)
    assert set(result.ports) == {"u", "y", "inner.y"}


@pytest.mark.parametrize("pair", [(1.0, 2.0), ([1.0], [2.0])])
def test_two_numbers_are_still_a_constant_vector(pair):
    assert wrapped(blocks.Gain(1)).simulate(1.0, inputs={"u": pair})["y"][-1].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (([0, 1, 2], [1, 2]), "input u.*3 numbers"),
        (lambda: 1, r"input u.*of \(t\)"),
        (blocks.Gain(1), "not a source"),
        (lambda t: [1, 2], "width 2"),
        (lambda t: 1 / (t < 0.5), r"inputs\['u'\]"),
    ],
)
def test_a_bad_input_is_named(value, message):
    with pytest.raises(sf.SafeflowError, match=message):
        wrapped(LAG).simulate(1.0, inputs={"u": value})


def test_an_input_that_is_a_function_cannot_be_set():
    with pytest.raises(sf.ArgumentError, match="function of time"):
        sf.Simulation(wrapped(LAG), inputs={"u": np.cos}).set_input("u", 1.0)
