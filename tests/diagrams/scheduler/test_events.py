import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import safeflow as sf
from safeflow import blocks
from wiring import wired


class Detector(sf.Block):
    """Counts the crossings of its input."""

    def __init__(self, direction=0, level=0.0, stop=False):
        super().__init__(
            x0=0.0, events=[sf.Event(self.crossing, direction=direction, reset=self.count, stop=stop)]
        )
        self.level = level

    def crossing(self, t, x, u):
        return u[0] - self.level

    def count(self, t, x, u):
        return x + 1


class Ball(sf.Block):
    def __init__(self, restitution, direction=-1):
        super().__init__(
            inputs=0,
            outputs=2,
            x0=[1, 0],
            events=sf.Event(self.height, direction=direction, reset=self.bounce),
        )
        self.restitution = float(restitution)

    def derivative(self, t, x, u):
        return x[1], -2.0

    def height(self, t, x, u):
        return x[0]

    def bounce(self, t, x, u):
        return x[0], -self.restitution * x[1]


def times(result):
    return [event.t for event in result.events]


@pytest.mark.parametrize(("direction", "multiples"), [(0, [1, 2, 3]), (1, [2]), (-1, [1, 3])])
def test_direction_filters_crossings_and_zero_at_the_start_does_not_fire(direction, multiples, engine):
    result = wired("u seen", u=blocks.Sine(), seen=Detector(direction)).simulate(10, engine=engine)
    assert_allclose(times(result), np.pi * np.array(multiples), rtol=1e-13)
    assert result["seen"][-1] == len(multiples)
    assert result.events[0][1:] == ("seen", "crossing")


def test_a_fast_guard_is_resolved_though_no_state_limits_the_step(engine):
    fast = blocks.Source(lambda t: np.sin(300 * t), breakpoints=[])
    result = wired("u seen", u=fast, seen=Detector(1, 0.9)).simulate(10, engine=engine)
    assert_allclose(times(result), (np.arcsin(0.9) + 2 * np.pi * np.arange(478)) / 300, rtol=1e-12)


@pytest.mark.parametrize("margin", [1e-3, 1e-6, 1e-9])
def test_a_guard_that_barely_crosses_fires_twice(margin, engine):
    result = wired("u seen", u=blocks.Sine(), seen=Detector(0, 1 - margin)).simulate(3, engine=engine)
    assert_allclose(times(result), np.pi / 2 + np.arccos(1 - margin) * np.array([-1, 1]), atol=1e-10)


def test_a_guard_that_barely_misses_does_not_fire(engine):
    assert not wired("u seen", u=blocks.Sine(), seen=Detector(0, 1 + 1e-9)).simulate(3, engine=engine).events


def test_a_fast_transient_after_a_jump_is_not_missed(engine):
    d = wired("u blip seen", u=blocks.Step(50), blip=ct.tf([1e4, 0], [1, 3e4, 2e8]), seen=Detector(0, 0.1875))
    assert_allclose(times(d.simulate(100, engine=engine)), 50 - np.log([0.75, 0.25]) / 1e4, rtol=1e-13)


def test_a_jump_across_zero_fires_at_the_jump(engine):
    result = wired("u seen", u=blocks.Pulse(1, start=0.5), seen=Detector(1)).simulate(
        3, dt=0.5, engine=engine
    )
    assert times(result) == [0.5, 1.5, 2.5]
    assert_array_equal(result["seen"], [0, 1, 1, 2, 2, 3, 3])


def test_samples_that_land_on_zero_count_as_one_crossing(engine):
    d = wired("one x seen", one=blocks.Constant(1), x=blocks.Plant(ct.ss(1, 1, 1, 0, 1), -2), seen=Detector())
    assert times(d.simulate(5, engine=engine)) == [2]


def test_one_event_can_cause_another_at_the_same_instant(engine):
    d = wired(
        "u first second hold",
        u=blocks.Step(1, 1, -1),
        first=Detector(),
        second=Detector(0, 0.5),
        hold=blocks.ZOH(1),
    )
    result = d.simulate(1, dt=1, engine=engine)
    assert [event[:2] for event in result.events] == [(1, "first"), (1, "second")]
    assert_array_equal(result["hold"], [0, 1])


def test_simultaneous_resets_all_read_the_values_from_before(engine):
    def swapper(x0):
        swap = sf.Event(lambda t, x, u: t - 1, reset=lambda t, x, u: u)
        return blocks.ODE(lambda t, x, u: 0.0, x0, events=[swap])

    result = wired("a b a", a=swapper(1.0), b=swapper(2.0)).simulate(2, engine=engine)
    assert (result["a"][-1], result["b"][-1]) == (2, 1)


def test_a_guard_that_its_own_reset_moves_back_does_not_fire_again(engine):
    wrap = sf.Event(lambda t, x, u: x[0] - 1, reset=lambda t, x, u: 0.0)
    result = wired(saw=blocks.ODE(lambda t, x, u: 1.0, 0.0, 0, events=[wrap])).simulate(3.5, engine=engine)
    assert_allclose(times(result), [1, 2, 3], rtol=1e-13)
    assert_allclose(result["saw"][result.t == result.events[0].t], [1, 0], atol=1e-13)


@pytest.mark.parametrize("direction", [-1, 0])
@pytest.mark.parametrize("restitution", [0.8, 0.5, 0.1, 0.01])
def test_a_ball_never_falls_through_the_floor(restitution, direction, engine):
    with pytest.raises(sf.ZenoError) as caught:
        wired(ball=Ball(restitution, direction)).simulate(20, engine=engine)
    assert caught.value.t == pytest.approx((1 + restitution) / (1 - restitution), abs=1e-6)
    assert caught.value.result["ball"][:, 0].min() > -1e-13


@pytest.mark.parametrize("options", [{"method": "radau"}, {"method": "bdf"}, {"method": "rk4", "step": 0.3}])
def test_every_method_locates_events(options, engine):
    result = wired(ball=Ball(0.5)).simulate(2.6, engine=engine, **options)
    assert_allclose(times(result), [1, 2, 2.5], atol=1e-5)


def test_resets_that_trigger_each_other_for_ever_are_reported(engine):
    def flipper(sign):
        flip = sf.Event(lambda t, x, u: u[0] + u[1], reset=lambda t, x, u: -x)
        return blocks.ODE(lambda t, x, u: 0.0, sign, 2, events=[flip])

    d = wired(
        "kick a.u[0]",
        "b a.u[1]",
        "a b.u[0]",
        "zero b.u[1]",
        kick=blocks.Step(1, 0, 5),
        zero=blocks.Constant(0),
        a=flipper(1.0),
        b=flipper(-1.0),
    )
    with pytest.raises(sf.ZenoError, match="chatters at t = 1"):
        d.simulate(2, engine=engine)


def test_saturation_locates_its_corners(engine):
    d = wired("u clip x", u=blocks.Sine(2), clip=blocks.Saturation(-1, 1), x=blocks.Integrator())
    result = d.simulate(np.pi, engine=engine)
    assert_allclose(times(result), [np.pi / 6, 5 * np.pi / 6], rtol=1e-13)
    assert result["x"][-1] == pytest.approx(4 - 2 * np.sqrt(3) + 2 * np.pi / 3, abs=1e-9)
    assert result["clip"].max() == 1


def test_a_signal_that_settles_on_its_threshold_does_not_hang(engine):
    d = wired(
        "one lag clip x",
        one=blocks.Constant(1),
        lag=ct.tf(1, [1, 1]),
        clip=blocks.Saturation(0, 1),
        x=blocks.Integrator(),
    )
    assert d.simulate(500, engine=engine)["x"][-1] == pytest.approx(499, rel=1e-6)


def test_a_simulation_can_go_on_after_a_stop(engine):
    run = sf.Simulation(wired("u seen", u=blocks.Sine(), seen=Detector(stop=True)), dt=1, engine=engine)
    run.advance(10)
    assert (run.t, run.result.status) == (pytest.approx(np.pi), "stopped")
    run.advance(5)
    assert_array_equal(run.result["seen"], [0, 0, 0, 0, 1, 1])


@pytest.mark.parametrize("floor", [100.0, 1e6])
def test_a_ball_does_not_sink_into_the_rounding_of_a_high_floor(floor):
    bounce = sf.Event(lambda t, x, u: x[0] - floor, direction=-1, reset=lambda t, x, u: (x[0], -0.5 * x[1]))
    with pytest.raises(sf.ZenoError) as caught:
        wired(ball=blocks.ODE(lambda t, x, u: (x[1], -2), [floor + 1, 0], 0, events=[bounce])).simulate(20)
    assert caught.value.t == pytest.approx(3, abs=1e-3)


def test_a_guard_that_returns_a_truth_value_is_refused(engine):
    ramp = blocks.ODE(lambda t, x, u: 1.0, 0.0, 0, events=[sf.Event(lambda t, x, u: x[0] > 1)])
    with pytest.raises(sf.SimulationError, match="crosses zero"):
        wired(x=ramp).simulate(2, engine=engine)


@pytest.mark.parametrize("restitution", [0.9, 0.5, 0.1, 0.01])
def test_a_ball_of_library_blocks_ends_with_a_report_at_its_zeno_time(engine, restitution):
    d = sf.Diagram()
    d.add("v", blocks.Integrator(reset="falling", reset_to="input"))
    d.chain(d.add("g", blocks.Constant(-2)), "v", d.add("h", blocks.Integrator(2.0)))
    d.chain("h", d.add("above", blocks.Comparator(threshold=1)), "v.reset")
    d.chain("v", d.add("rebound", blocks.Gain(-restitution)), "v.value")
    with pytest.raises(sf.ZenoError) as caught:
        d.simulate(40, engine=engine)
    assert caught.value.t == pytest.approx((1 + restitution) / (1 - restitution), abs=1e-4)
