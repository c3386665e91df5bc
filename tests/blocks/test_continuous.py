import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import safeflow as sf
from safeflow import blocks


def test_integrator_starts_from_x0_at_the_start_time(run):
    r = run(blocks.Integrator([1, 2]), 5, {"u": blocks.Constant([2, -1])}, t_start=3, dt=1)
    assert_allclose(r["b"], [[1, 2], [3, 1], [5, 0]], atol=1e-14)


@pytest.mark.parametrize("method", ["auto", "radau", "bdf"])
def test_limited_integrator_leaves_its_limit_as_the_input_turns(run, method):
    block = blocks.Integrator(lower=[-0.25, -np.inf], upper=[0.5, np.inf])
    r = run(block, 3 * np.pi, {"u": blocks.Sine([1, 1])}, method=method)
    c = np.cos(r.t)
    pieces = [np.minimum(1 - c, 0.5), np.maximum(-0.5 - c, -0.25), np.minimum(0.75 - c, 0.5)]
    assert_allclose(r["b"][:, 0], np.choose(np.minimum(r.t // np.pi, 2).astype(int), pieces), atol=5e-6)
    assert_allclose(r["b"][:, 1], 1 - c, atol=5e-6)
    assert (r["b"][:, 0].min(), r["b"][:, 0].max()) == (-0.25, 0.5)


@pytest.mark.parametrize("options", [{"rtol": 0.1}, {"method": "euler", "step": 0.3}])
def test_limits_hold_exactly_at_any_accuracy(run, options):
    r = run(blocks.Integrator(0.2, lower=0.1, upper=0.3), 20, {"u": blocks.Sine(5, 2)}, **options)
    assert (r["b"].min(), r["b"].max()) == (0.1, 0.3)


@pytest.mark.parametrize("bound", [0.0, 0.7])
@pytest.mark.parametrize("power", [1, 3, 7])
def test_a_slow_departure_from_a_limit_is_no_chattering(run, bound, power):
    u = blocks.Source(lambda t: (1 - t) ** power, breakpoints=[])
    r = run(blocks.Integrator(bound, upper=bound), 2, {"u": u}, dt=0.1)
    assert_allclose(r["b"], bound - np.maximum(r.t - 1, 0) ** (power + 1) / (power + 1), atol=1e-7)


def test_limited_integrator_in_a_sampled_loop():
    d = sf.Diagram()
    d.chain(d.add("x", blocks.Integrator(1, lower=-1, upper=1)), d.add("k", ct.tf(-3, 1, 1.0)), "x")
    r = d.simulate(4, dt=0.5, engine="python")
    assert_allclose(r["x"], [1, -0.5, -1, 0.5] * 2 + [1], atol=1e-13)


@pytest.mark.parametrize(
    ("edge", "expected"),
    [("rising", [5, 6, 7, 8, 0, 1]), ("falling", [5, 6, 0, 1, 2, 3]), ("either", [5, 6, 0, 1, 0, 1])],
)
def test_reset_on_the_edges_of_a_pulse(run, edge, expected):
    sources = {"u": blocks.Constant(1), "reset": blocks.Pulse(4)}
    assert_allclose(
        run(blocks.Integrator(5, reset=edge, reset_to=0), 5, sources, dt=1)["b"], expected, atol=1e-13
    )


def test_a_reset_beyond_a_limit_does_not_wind_up(run):
    block = blocks.Integrator(upper=1, reset="rising", reset_to=9)
    r = run(block, 2, {"u": blocks.Constant(-1), "reset": blocks.Step(1)}, dt=0.5)
    assert_allclose(r["b"], [0, -0.5, 1, 0.5, 0], atol=1e-13)


def test_a_ball_of_two_integrators_bounces():
    d = sf.Diagram()
    d.add("v", blocks.Integrator(reset="falling", reset_to="input"))
    d.chain(d.add("g", blocks.Constant(-2)), "v", d.add("h", blocks.Integrator(1)), "v.reset")
    d.chain("v", d.add("bounce", blocks.Gain(-0.5)), "v.value")
    r = d.simulate(2.8, engine="python")
    assert_allclose([event.t for event in r.events], [1, 2, 2.5, 2.75], atol=1e-12)
    with pytest.raises(sf.ZenoError, match="v shows Zeno"):
        d.simulate(4, engine="python")


def test_ode_sees_time_state_and_input(run):
    r = run(
        blocks.ODE(lambda t, x, u: [u[0] * t, -u[1] * x[1]], [0, 1], 2), 2, {"u": blocks.Constant([2, 3])}
    )
    assert_allclose(r["b"], np.column_stack([r.t**2, np.exp(-3 * r.t)]), atol=1e-6)


@pytest.mark.parametrize("time", [0.0, 0.75])
def test_delay_shifts_its_input(run, time):
    r = run(blocks.Delay(time, initial=[5, 6]), 4, {"u": blocks.Sine([1, 2])}, t_start=1, dt=0.1)
    expected = np.where(r.t[:, None] < 1 + time, [5, 6], np.outer(np.sin(r.t - time), [1, 2]))
    assert_allclose(r["b"], expected, atol=1e-7)


def test_derivative_of_a_ramp(run):
    r = run(blocks.Derivative([0.1, 0.5], x0="steady"), 2, {"u": blocks.Ramp([2, 2], initial=7)})
    assert_allclose(r["b"], 2 * (1 - np.exp(-r.t[:, None] / [0.1, 0.5])), atol=2e-5)


def test_derivative_kicks_at_a_step(run):
    r = run(blocks.Derivative(0.25), 1, {"u": blocks.Step()}, dt=0.25)
    assert_allclose(r["b"], 4 * np.exp(-4 * r.t), rtol=1e-12)
    assert_array_equal(run(blocks.Derivative(0.25, x0=1), 1, {"u": blocks.Step()}, dt=1)["b"].round(12), 0)
