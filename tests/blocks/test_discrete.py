import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import safeflow as sf
from safeflow import blocks


def test_zoh_holds_from_its_offset(run):
    r = run(blocks.ZOH(1, 0.5, initial=-1), 2, {"u": blocks.Clock()}, dt=0.25)
    assert_array_equal(r["b"], [-1, -1] + [0.5] * 4 + [1.5] * 3)


def test_zoh_left_limit_misses_a_jump_at_the_tick(run):
    assert_array_equal(run(blocks.ZOH(1, left_limit=True), 2, {"u": blocks.Step(1)}, dt=1)["b"], [0, 0, 1])


@pytest.mark.parametrize("samples", [0, 1, 3, 120])
def test_delay_of_whole_samples(run, samples):
    block = blocks.UnitDelay(0.1, samples=samples, initial=[7, 8])
    r = run(block, 15, {"u": blocks.Sine([1, 2])}, t_start=1, dt=0.1)
    assert_array_equal(r["b"], np.vstack([np.tile([7, 8], (samples, 1)), r["u"]])[: r.t.size])


def test_unit_delay_closes_a_loop():
    d = sf.Diagram()
    d.chain(
        d.add("one", blocks.Constant(1)),
        d.add("sum", blocks.Sum("++")),
        d.add("z", blocks.UnitDelay(1)),
        "sum.u2",
    )
    assert_array_equal(d.simulate(2, dt=0.5, engine="python")["z"], [0, 0, 1, 1, 2])


def test_a_huge_delay_is_refused(run):
    with pytest.raises(sf.WiringError, match="b: .* Use a ZOH and then a Delay"):
        run(blocks.UnitDelay(1, samples=10**12), 1, {"u": blocks.Clock()})


def test_first_order_hold_extrapolates(run):
    r = run(blocks.FirstOrderHold(0.5, initial=np.sin(-0.5)), 5, {"u": blocks.Sine()}, dt=0.125)
    tick = r.t // 0.5 * 0.5
    assert_allclose(
        r["b"], np.sin(tick) + (r.t - tick) * (np.sin(tick) - np.sin(tick - 0.5)) / 0.5, atol=1e-13
    )


def test_first_order_hold_interpolates_one_period_late(run):
    block = blocks.FirstOrderHold(0.5, interpolate=True, initial=[1, 1])
    r = run(block, 5, {"u": blocks.Sine([1, 2])}, t_start=0.25, dt=0.125)
    ticks = np.arange(0.5, 5.5, 0.5)
    assert_allclose(r["b"][:, 1], np.interp(r.t, [0.5, *ticks + 0.5], [1, *2 * np.sin(ticks)]), atol=1e-13)


def test_difference_equation(run):
    fibonacci = blocks.DifferenceEquation(lambda t, x, u: [x[1], x[0] + x[1]], [0, 1], 1, inputs=0)
    assert_array_equal(run(fibonacci, 6, dt=1)["b"][:, 0], [0, 1, 1, 2, 3, 5, 8])


def test_difference_equation_with_its_own_output(run):
    total = blocks.DifferenceEquation(lambda t, x, u: x + u, 0, 1, output=lambda t, x, u: [x[0] + u[0], t])
    assert_array_equal(run(total, 3, {"u": blocks.Clock()}, dt=1.5)["b"], [[0, 0], [1, 1], [6, 3]])


@pytest.mark.parametrize(("edge", "last"), [("rising", 2 * np.pi), ("falling", np.pi), ("either", 2 * np.pi)])
def test_triggered_sample_is_taken_at_the_crossing(run, edge, last):
    sources = {"u": blocks.Ramp([1, 2]), "trigger": blocks.Sine()}
    r = run(blocks.TriggeredSample(edge, initial=-1), 7, sources, t_start=1, dt=1)
    assert_allclose(r["b"][[0, -1]], [[-1, -1], [last, 2 * last]], atol=1e-12)


def test_triggered_sample_sees_the_new_value_at_a_shared_jump(run):
    r = run(blocks.TriggeredSample(), 2, {"u": blocks.Step(1, 5), "trigger": blocks.Step(1)}, dt=1)
    assert_array_equal(r["b"], [0, 5, 5])


@pytest.mark.parametrize("through_comparator", [False, True])
def test_send_on_delta(fed, through_comparator):
    d = fed(blocks.TriggeredSample(), u=blocks.Clock())
    test = blocks.Comparator(threshold=0.3) if through_comparator else blocks.Function(lambda e: e - 0.3)
    d.chain("u", d.add("error", blocks.Sum("+-")), d.add("test", test), "b.trigger")
    d.connect("b", "error.u2")
    assert_allclose(
        d.simulate(2, dt=0.25, engine="python")["b"], np.arange(9) * 0.25 // 0.29999 * 0.3, atol=1e-12
    )
