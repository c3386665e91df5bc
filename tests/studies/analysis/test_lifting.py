"""Discrete models of loops with delays and several clocks."""

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import safeflow as sf
from safeflow import blocks
from safeflow.blocks import ZOH, Delay

LAG, VALVE, Z = ct.tf([2], [1, 1]), ct.tf([3], [1, 3]), np.exp(0.2j)


def loop(*forward):
    """Unit feedback round these blocks, which are b0, b1 and so on."""
    d = sf.Diagram()
    d.chain(d.add("e", blocks.Sum("+-")), *(d.add(f"b{i}", b) for i, b in enumerate(forward)), "e.u2")
    d.export_input("r", "e.u1")
    return d


@pytest.mark.parametrize("period", [0.1, np.pi / 30])
@pytest.mark.parametrize("place", [1, 2, 3], ids=["after the hold", "within the plant", "at the sensor"])
def test_a_delay_of_whole_periods_is_a_power_of_z(place, period):
    forward = [ZOH(period), VALVE, LAG]
    forward.insert(place, Delay(3 * period))
    found = sf.open_loop(loop(*forward), "b0")
    assert_allclose(found(Z), ct.c2d(VALVE * LAG, period)(Z) / Z**3, rtol=1e-11)
    assert found.dt == period and (place == 2 or found.nstates == 2 + 3)


@pytest.mark.parametrize(("place", "cut"), [(1, "b0"), (1, "b1"), (2, "b0"), (2, "b1"), (2, "b2")])
def test_a_fraction_of_a_period_gives_the_modified_z_transform(place, cut):
    forward = [ZOH(0.1), LAG]
    forward.insert(place, Delay(0.23))
    a, b = np.exp(-0.1), np.exp(-0.07)
    assert_allclose(sf.open_loop(loop(*forward), cut)(Z), 2 * ((1 - b) * Z + b - a) / (Z - a) / Z**3)


def test_a_slow_pole_survives_beside_a_very_fast_one():
    found = sf.open_loop(loop(ZOH(0.1), ct.tf([2], [1e-17, 1, 1])), "b0")
    assert_allclose(found(Z), ct.c2d(LAG, 0.1)(Z), rtol=1e-9)


def cascade(*inner):
    d = loop(ZOH(0.1), blocks.Sum("+-"), *inner)
    d.connect(f"b{len(inner) + 1}", "b1.u2")
    return d


def test_the_loop_gain_of_a_cascade_whose_inner_loop_ticks_five_times_as_fast():
    """The inner loop is x+ = p x + 4 (1 - a) r, with a = exp(-0.1) and p = a - 4 (1 - a), five times."""
    d, p = cascade(blocks.PID(4, period=0.02), ct.tf([1], [0.2, 1])), (5 * np.exp(-0.1) - 4) ** 5
    assert_allclose(sf.open_loop(d, "b0")(Z), 0.8 * (1 - p) / (Z - p))
    with pytest.raises(sf.WiringError, match="slowest clock"):
        sf.open_loop(d, "b2")


@pytest.mark.parametrize(
    "d",
    [
        cascade(blocks.PID(1, 2, period=0.025), Delay(0.04), LAG),
        cascade(ZOH(0.05, 0.01), VALVE, Delay(0.13), LAG, Delay(0.02), VALVE, Delay(0.05)),
        cascade(ZOH(0.02, left_limit=True), blocks.UnitDelay(0.05), LAG + 0.1),
        loop(ZOH(0.1), ZOH(0.1, 0.03), LAG, Delay(0.1), Delay(0.15)),
        loop(ZOH(0.1, left_limit=True), LAG + 0.3, Delay(0.2)),
        loop(ZOH(0.1), blocks.FirstOrderHold(0.05), Delay(0.07), LAG),
    ],
)
def test_the_model_predicts_the_simulation(d):
    last = f"b{len(d.blocks) - 2}"
    model = sf.linearize(d, "r", ["b0", last])
    run = sf.Simulation(d, inputs={"r": 0.0}, dt=0.1, engine="python", rtol=1e-10, atol=1e-12)
    run.advance(0.1)
    run.set_input("r", 1.0)
    run.advance(1.2)
    r = run.result
    assert_allclose(ct.forced_response(model, r.t, r["r"]).outputs, [r["b0"], r[last]], atol=1e-8)


@pytest.mark.parametrize(
    ("d", "cut", "message"),
    [
        (cascade(Delay(0.1), LAG), "b0", "b2 is a true delay in a loop with no clocked block.*pade="),
        (loop(ZOH(1e-3), Delay(10), LAG), "b0", "b1 would need over 2000 states"),
        (loop(ZOH(0.1), VALVE, Delay(0.1), LAG), "b1", "varies between ticks"),
    ],
)
def test_what_has_no_exact_model_is_refused(d, cut, message):
    with pytest.raises(sf.WiringError, match=message):
        sf.open_loop(d, cut)
