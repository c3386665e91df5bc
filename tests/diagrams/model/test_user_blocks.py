import math
import pickle

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import safeflow as sf
from safeflow import blocks
from wiring import wired


class TransportDelay(sf.Block):
    def __init__(self, tau):
        super().__init__(x0=0.0)
        self.tau = tau

    def derivative(self, t, x, u):
        return (u - x) / self.tau

    def output(self, t, x, u):
        return 2 * x


class Accumulator(sf.Block):
    def __init__(self):
        super().__init__(
            inputs={"a": 1, "b": 1},
            outputs={"now": 1, "before": 1},
            x0=0.0,
            period=1.0,
            feedthrough={"now": ["a"]},
        )

    def output(self, t, x, u):
        return x[0] + u[0], x[0]

    def update(self, t, x, u):
        return x + u[0] + u[1]


def test_a_continuous_block_closes_a_loop_without_declaring_anything(engine):
    d = wired("r err lag err.u2", r=blocks.Constant(1), err=blocks.Sum("+-"), lag=TransportDelay(3.0))
    result = d.simulate(3, engine=engine)
    assert_allclose(result["lag"], 2 / 3 * (1 - np.exp(-result.t)), atol=1e-7)


def test_a_clocked_block_has_feedthrough_per_port(engine):
    result = wired("one acc.a", "acc.now acc.b", one=blocks.Constant(1), acc=Accumulator()).simulate(
        3, dt=1, engine=engine
    )
    assert_array_equal(result["acc.before"], [0, 2, 6, 14])
    assert_array_equal(result["acc.now"], [1, 3, 7, 15])


def test_a_users_block_can_be_replaced_like_any_other():
    d = wired("r lag", r=blocks.Constant(1), lag=TransportDelay(1.0)).replace({"lag.tau": 0.5})
    assert d.simulate(1)["lag"][-1] == pytest.approx(2 - 2 * np.exp(-2), rel=1e-6)


@pytest.mark.parametrize(
    "shaped", [list, tuple, lambda v: np.array(v)[:, None], lambda v: [v[0], np.array([v[1]])]]
)
def test_a_function_may_return_any_sequence_of_numbers(shaped):
    result = wired(x=blocks.ODE(lambda t, x, u: shaped([x[1], -x[0]]), [0, 1], 0)).simulate(1)
    assert result["x"][-1, 0] == pytest.approx(np.sin(1), rel=1e-6)


def test_a_function_that_changes_its_arguments_harms_nothing(engine):
    def careless(t, x, u):
        u[0] = min(u[0], 1.0)
        x *= -1
        return x + u

    result = wired("u x", u=blocks.Constant(5), x=blocks.ODE(careless, 0.0)).simulate(1, engine=engine)
    assert (result["u"][-1], result["x"][-1]) == (5, pytest.approx(1 - np.exp(-1), rel=1e-6))


def test_an_exception_comes_back_with_the_path_and_the_time(engine):
    def fragile(u):
        if u[0] > 1:
            raise ValueError("too hot")
        return u[0]

    inner = wired(valve=blocks.Function(fragile))
    inner.export_input("u", "valve")
    with pytest.raises(
        sf.SimulationError, match=r"plant\.valve failed at t = 2.*ValueError: too hot"
    ) as caught:
        wired("u plant", u=blocks.Step(2, 3), plant=inner).simulate(4, dt=1, engine=engine)
    assert isinstance(caught.value.__cause__, ValueError)
    assert_array_equal(caught.value.result.t, [0, 1])
    again = pickle.loads(pickle.dumps(caught.value))
    assert (again.block, again.t, str(again)) == ("plant.valve", 2, str(caught.value))


@pytest.mark.parametrize(
    ("f", "message"),
    [(lambda t, x, u: 1.0, "returned 1 values. Return 2"), (lambda t, x, u: (x[0], x[2]), "IndexError")],
)
def test_a_wrong_size_or_index_is_never_silent(f, message, engine):
    with pytest.raises(sf.SimulationError, match=f"x failed at t = 0, in its derivative.*{message}"):
        wired(x=blocks.ODE(f, [1, 2], 0)).simulate(1, engine=engine)


@pytest.mark.parametrize("value", [None, 1j, "1"])
def test_a_result_that_is_not_real_is_an_error(value):
    with pytest.raises(sf.SimulationError, match="real numbers"):
        wired(x=blocks.ODE(lambda t, x, u: value, 1.0, 0)).simulate(1)


@pytest.mark.parametrize("dt", [None, 0.25])
def test_nan_is_traced_to_the_block_that_made_it(dt, engine):
    d = wired(
        "u gain root twice add",
        "u add.u2",
        u=blocks.Sine(1, 1, 2),
        gain=blocks.Gain(1),
        root=blocks.Function(np.sqrt),
        twice=blocks.Gain(2),
        add=blocks.Sum("++"),
    )
    with pytest.raises(sf.SimulationError, match="output y of root is nan") as caught:
        d.simulate(3, dt=dt, engine=engine)
    assert caught.value.t == pytest.approx(np.pi - 2, abs=0.25)
    assert np.isfinite(caught.value.result["add"]).all()


def test_a_trial_step_may_leave_the_domain(engine):
    result = wired(x=blocks.ODE(lambda t, x, u: -np.sqrt(x), 1.0, 0)).simulate(
        1.999, max_step=np.inf, engine=engine
    )
    assert result["x"][-1] == pytest.approx(0.0005**2, abs=1e-7)


@pytest.mark.parametrize("plant", [ct.tf(1, [1, -50]), ct.tf(1, [1, -1e20], 1.0)])
def test_an_unstable_linear_plant_ends_in_an_error_and_not_in_infinity(plant, engine):
    d = wired("u calm", "u wild", u=blocks.Constant(1), calm=ct.tf(1, [1, 1], plant.dt), wild=plant)
    with pytest.raises(sf.SimulationError, match="wild.*instability") as caught:
        d.simulate(100, dt=1, engine=engine)
    assert np.isfinite(caught.value.result["wild"]).all()


def test_a_function_that_always_fails_its_trial_says_how_to_skip_it():
    with pytest.raises(sf.WiringError, match=r"f: fn\(u\).*math domain error\n.*width="):
        wired("u f", u=blocks.Constant(9), f=blocks.Function(lambda u: math.sqrt(u[0] - 5))).simulate(1)


def test_mistakes_in_a_blocks_definition_are_explained():
    class Unclocked(sf.Block):
        def update(self, t, x, u):
            return x

    class Forgetful(sf.Block):
        def __init__(self):
            pass

    with pytest.raises(sf.SafeflowError, match=r"b: Unclocked has update\(\) but no clock"):
        wired(b=Unclocked(inputs=0, x0=0)).simulate(1)
    with pytest.raises(sf.SafeflowError, match=r"super\(\).__init__"):
        wired(b=Forgetful())
    with pytest.raises(sf.SafeflowError, match="direction"):
        sf.Event(np.sin, direction=2)


def test_a_function_with_other_arguments_is_refused_at_once():
    with pytest.raises(
        sf.ArgumentError, match=r"ODE: f must be a function of \(t, x, u\); this one takes \(t, x\)"
    ):
        blocks.ODE(lambda t, x: -x, 1.0)


def test_a_misspelt_derivative_is_not_taken_for_a_constant_state():
    class Tank(sf.Block):
        def derivatives(self, t, x, u):
            return -x

    with pytest.raises(sf.SafeflowError, match="spelling"):
        wired(tank=Tank(inputs=0, x0=1.0)).simulate(1)
