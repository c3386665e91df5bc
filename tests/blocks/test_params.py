"""The parameters of nonlinear systems, by name."""

import control as ct
import pytest
from numpy.testing import assert_allclose

import safeflow as sf
from safeflow import blocks
from wiring import wired


def push(t, x, u, params):
    return params.get("gain", 1.0) * u / params["m"]


CAR = ct.nlsys(push, inputs="force", outputs="speed", states=1, params={"m": 2.0}, name="car")
CARS = {
    "nlsys": CAR,
    "interconnected": ct.interconnect([CAR], inputs="force", outputs="speed"),
    "ODE": blocks.ODE(push, 0.0, params={"m": 2.0, "gain": 1.0}),
}


@pytest.fixture(params=CARS)
def d(request):
    return wired("force car", force=blocks.Constant(1.0), car=CARS[request.param])


def test_parameters_are_replaced_one_after_another_and_the_original_keeps_its_own(d):
    changed = d.replace({"car.params.m": 4.0}).replace({"car.params.gain": 3.0})
    assert_allclose([each.simulate(1.0)["car"][-1] for each in (changed, d)], [0.75, 0.5])


def test_parameters_are_swept(d):
    assert_allclose(sf.studies.sweep(d, {"car.params.m": [1, 5]}, t_end=1.0)["final car.y"], [1, 0.2])


def test_a_parameter_is_set_during_a_run(d):
    run = sf.Simulation(d)
    run.advance(1.0)
    run.set_parameter("car.params.m", 0.5)
    run.advance(2.0)
    assert_allclose(run["car"], 2.5)


def test_a_misspelt_parameter_is_refused(d):
    with pytest.raises(sf.ArgumentError, match="Did you mean 'gain'"):
        d.replace({"car.params.gian": 1.0})


def test_params_need_a_function_that_takes_them():
    with pytest.raises(sf.ArgumentError, match="no params="):
        blocks.ODE(push, 0.0)
    with pytest.raises(sf.ArgumentError, match="nonlinear"):
        wired(g=ct.tf(1, [1, 1])).replace({"g.params.m": 1})
