import operator

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import safeflow as sf
from safeflow import blocks


def times(result):
    return [event.t for event in result.events]


def test_thermostat_switches_at_the_times_of_the_formula():
    d = sf.Diagram()
    relay = blocks.Relay(0.4, 0.6, off=1.0, on=0.0)
    d.chain(d.add("b", relay), d.add("room", ct.tf([1], [1, 1])), "b")
    r = d.simulate(4, engine="python")
    assert_allclose(times(r), np.log(2.5) + np.log(1.5) * np.arange(8), atol=1e-12)
    assert set(r["b"]) == {0.0, 1.0}


@pytest.mark.parametrize("initially_on", [False, True])
def test_relay_switches_on_reaching_a_threshold_and_remembers_between(run, initially_on):
    u = blocks.Table(np.arange(6), [0, 1, 0, -1, 0, 2], interpolation="hold")
    r = run(blocks.Relay(-1, 1, initially_on=initially_on), 5, {"u": u}, dt=1)
    assert_array_equal(r["b"], [initially_on, 1, 1, 0, 0, 1])


def test_relay_with_no_hysteresis_keeps_its_state_on_the_threshold(run):
    u = blocks.Table(np.arange(5), [0, 1, 0, -1, 0])
    assert_array_equal(run(blocks.Relay(), 5, {"u": u}, t_eval=[0, 1, 3, 5])["b"], [0, 1, 0, 0])


def test_relay_elements_are_independent(run):
    r = run(blocks.Relay([-0.5, 0], [0.5, 0.9], on=[2, 3]), 4, {"u": blocks.Sine([1, 1])})
    assert_allclose(times(r), [np.pi / 6, np.arcsin(0.9), np.pi, 7 * np.pi / 6], atol=1e-12)
    assert_array_equal(r["b"].max(axis=0), [2, 3])


def test_a_relay_with_too_little_hysteresis_to_resolve_is_reported():
    d = sf.Diagram()
    d.chain(d.add("b", blocks.Relay(0, 1e-14, off=1, on=-1)), d.add("x", blocks.Integrator(1.0)), "b")
    with pytest.raises(sf.ZenoError, match="b chatters at t = 1"):
        d.simulate(3, engine="python")


def test_sign_is_zero_only_where_its_input_stays_at_zero(run):
    r = run(blocks.Sign(), 4, {"u": blocks.Source(lambda t: (0.6 - t, max(1 - t, 0) - max(t - 2, 0)))})
    assert_allclose(times(r), [0.6, 1, 2], atol=1e-12)
    assert set(r["b"][:, 0]) == {1, -1}
    assert_array_equal(np.interp([0.5, 1.5, 3], r.t, r["b"][:, 1]), [1, 0, -1])


@pytest.mark.parametrize(
    ("word", "test"), [(">", operator.gt), (">=", operator.ge), ("<", operator.lt), ("<=", operator.le)]
)
def test_comparator_is_right_on_ties_too(run, word, test):
    u = blocks.Table([0, 1, 2, 3, 4, 5], [0, 1, 1, 2, 1, 1])
    grid = np.arange(0.25, 5, 0.5)
    r = run(blocks.Comparator(word), 5, {"u1": u, "u2": blocks.Constant(1)}, t_eval=grid)
    assert_array_equal(r["b"], test(r["u1"], 1))
    assert_array_equal(run(blocks.Comparator(word, threshold=1), 5, {"u": u}, t_eval=grid)["b"], r["b"])


def test_comparator_misses_no_brief_excursion(fed):
    d = fed(blocks.Comparator(threshold=[0.999999, 0.0]), u=blocks.Sine([1, 1]))
    d.chain("b", d.add("time", blocks.Integrator()))
    r = d.simulate(20 * np.pi, engine="python")
    assert_allclose(r["time"][-1], [20 * np.arccos(0.999999), 10 * np.pi], atol=1e-10)


def test_switch_rectifies_a_sine_under_an_integrator(fed):
    d = fed(blocks.Switch(), u1=blocks.Sine([1, 2]), u2=blocks.Sine([-1, -2]), control=blocks.Sine())
    d.chain("b", d.add("area", blocks.Integrator()))
    r = d.simulate(3.5 * np.pi, t_start=np.pi / 2, engine="python")
    assert_allclose(r["area"][-1], [6, 12], rtol=1e-7)


def test_switch_takes_a_control_for_each_element(run):
    sources = {"u1": blocks.Constant([1, 2]), "u2": blocks.Constant([3, 4])}
    r = run(blocks.Switch(1, operator=">="), 1, sources | {"control": blocks.Step(1, [0, 1], [1, 0])}, dt=1)
    assert_array_equal(r["b"], [[1, 4], [3, 2]])
    with pytest.raises(sf.WiringError, match="b: control has width 3"):
        run(blocks.Switch(), 1, sources | {"control": blocks.Constant([1, 2, 3])})


@pytest.mark.parametrize(
    ("rounding", "formula"), [("nearest", np.round), ("down", np.floor), ("up", np.ceil)]
)
def test_quantizer_follows_a_sine(run, rounding, formula):
    r = run(
        blocks.Quantizer([0.3, 0.11], rounding=rounding), 7, {"u": blocks.Sine([1, 1], phase=0.01)}, dt=0.01
    )
    assert_array_equal(r["b"], formula(r["u"] / [0.3, 0.11]) * [0.3, 0.11])


def test_quantizer_locates_each_level(fed):
    d = fed(blocks.Quantizer(0.01), u=blocks.Clock())
    d.chain("b", d.add("area", blocks.Integrator()))
    r = d.simulate(1, t_start=-0.5, engine="python")
    assert_allclose(times(r), np.arange(-49.5, 100) / 100, atol=1e-14)
    assert_allclose(r["area"][-1], 0.375, atol=1e-13)


@pytest.mark.parametrize(
    ("rounding", "levels"),
    [("nearest", [3, -3, 3, -3, 0]), ("down", [3, -3, 2, -3, 0]), ("up", [3, -3, 3, -2, 0])],
)
def test_quantizer_on_levels_and_halves(run, rounding, levels):
    u = blocks.Constant([0.3, -0.3, 0.25, -0.25, 0])
    assert_allclose(
        run(blocks.Quantizer(0.1, rounding=rounding), 1, {"u": u})["b"][0], 0.1 * np.array(levels)
    )


def test_a_quantised_loop_comes_to_rest_in_the_dead_band():
    d = sf.Diagram()
    d.chain(
        d.add("x", blocks.Integrator(3.0)), d.add("b", blocks.Quantizer(1)), d.add("k", blocks.Gain(-1)), "x"
    )
    r = d.simulate(10, engine="python")
    assert_allclose(times(r), np.cumsum([0.5 / 3, 1 / 2, 1]), atol=1e-13)
    assert_allclose(r["x"][-1], 0.5, atol=1e-13)


def test_stop_ends_the_run_at_the_located_time(run):
    r = run(blocks.Stop(below=[-0.5, -2]), 10, {"u": blocks.Sine([1, 1])}, dt=1)
    assert (r.status, r.events[-1].block) == ("stopped", "b")
    assert_allclose(r.t[-1], 7 * np.pi / 6, atol=1e-13)


@pytest.mark.parametrize("time", [0.0, 2.0])
def test_stop_takes_a_truth_value_by_default(run, time):
    assert run(blocks.Stop(), 10, {"u": blocks.Step(time)}).t[-1] == time


def test_assert_catches_a_violation_between_recorded_times(run):
    with pytest.raises(sf.SimulationError, match="b failed .* upper bound, 0.9999: too high") as caught:
        run(blocks.Assert(upper=0.9999, message="too high"), 3, {"u": blocks.Sine()}, dt=1)
    assert_allclose([caught.value.t, caught.value.result.t[-1]], np.arcsin(0.9999), atol=1e-12)


def test_assert_lets_a_signal_rest_on_its_bounds(fed):
    d = fed(blocks.Saturation(-0.5, 0.5), u=blocks.Sine())
    d.chain("b", d.add("check", blocks.Assert(-0.5, 0.5)))
    assert d.simulate(10, engine="python").status == "finished"
