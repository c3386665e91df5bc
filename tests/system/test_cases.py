"""Faults that users of other simulators have reported, each with its right answer."""

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import safeflow as sf
from safeflow import blocks
from wiring import wired, wrapped


@pytest.mark.parametrize(
    "source",
    [
        blocks.Pulse(period=100, duty=1e-4, start=5, amplitude=100),
        blocks.Source(lambda t: 100.0 if 5 <= t < 5.01 else 0.0, breakpoints=[5, 5.01]),
    ],
)
def test_a_short_pulse_is_not_stepped_over(source, engine):
    result = wired("u x", u=source, x=blocks.Integrator()).simulate(10, engine=engine)
    assert result["x"][-1] == pytest.approx(1, abs=1e-11)


def test_a_short_pulse_is_found_even_when_undeclared(engine):
    source = blocks.Source(lambda t: 100.0 if 5 <= t < 5.01 else 0.0)
    result = wired("u x", u=source, x=blocks.Integrator()).simulate(10, engine=engine)
    assert result["x"][-1] == pytest.approx(1, abs=1e-4)


def first_state(t, x, u):
    return x[0]


def test_several_crossings_in_one_step_are_all_found(engine):
    cubic = blocks.ODE(lambda t, x, u: 3 * t**2 + 12 * t - 4, -120.0, 0, events=[sf.Event(first_state)])
    result = wired(y=cubic).simulate(4, t_start=-8, max_step=np.inf, engine=engine)
    assert_allclose([event.t for event in result.events], [-6, -2, 2], atol=1e-9)


def test_a_stop_off_the_grid_is_the_last_row(engine):
    ground = sf.Event(first_state, stop=True)
    body = blocks.ODE(lambda t, x, u: (x[1], -10 + 0.01 * x[1] ** 2), [1000, 0], 0, events=[ground])
    result = wired(body=body).simulate(100, dt=1.0, engine=engine)
    assert result.status == "stopped"
    assert_array_equal(result.t[:-1], np.arange(34))
    assert result.t[-1] == pytest.approx(np.arccosh(np.exp(10)) / np.sqrt(0.1), abs=1e-5)
    assert result.t[-1] == pytest.approx(33.81470, abs=1e-5)
    assert result["body"][-1, 0] == pytest.approx(0, abs=1e-9)


def unit_rate(t, x, u):
    return 1.0


def past_one(t, x, u):
    return x[0] - 1


@pytest.mark.parametrize("options", [{}, {"method": "euler", "step": 0.25}, {"method": "rk4", "step": 0.25}])
def test_an_event_on_a_step_boundary_fires_once(options, engine):
    ramp = blocks.ODE(unit_rate, 0.0, 0, events=[sf.Event(past_one)])
    result = wired("x hold", x=ramp, hold=blocks.ZOH(0.25)).simulate(2, dt=0.25, engine=engine, **options)
    assert [event.t for event in result.events] == [pytest.approx(1, abs=1e-14)]


@pytest.mark.parametrize("stop", [False, True])
def test_two_guards_that_cross_together_both_fire(stop, engine):
    ramp = blocks.ODE(unit_rate, 0.0, 0, events=[sf.Event(past_one, stop=stop)])
    result = wired(a=ramp, b=ramp).simulate(2, engine=engine)
    assert [event.block for event in result.events] == ["a", "b"]
    assert result.events[0].t == result.events[1].t


def falling(t, x, u):
    return x[1], -9.82


def test_a_zeno_ball_is_reported_and_stays_above_the_floor(engine):
    bounce = sf.Event(first_state, direction=-1, reset=lambda t, x, u: (x[0], -0.9 * x[1]))
    with pytest.raises(sf.ZenoError, match="ball shows Zeno") as caught:
        wired(ball=blocks.ODE(falling, [10, 0], 0, events=[bounce])).simulate(40, engine=engine)
    first = np.sqrt(20 / 9.82)
    assert caught.value.result.events[0].t == pytest.approx(first, abs=1e-9)
    assert caught.value.t == pytest.approx(19 * first, abs=1e-5)
    assert caught.value.result["ball"][:, 0].min() > -1e-12


def test_chattering_of_a_users_function_is_reported(engine):
    rates = lambda t, x, u: (-2.0 if x[0] > x[1] else 2.0, -3.0 if x[1] > x[0] else 1.5)  # noqa: E731
    with pytest.raises(sf.ZenoError, match="pair chatters") as caught:
        wired(pair=blocks.ODE(rates, [1.5, 1], 0)).simulate(1, engine=engine)
    assert caught.value.block == "pair"
    assert caught.value.t == pytest.approx(1 / 7, abs=1e-3)


def test_a_switch_that_chatters_slides(engine):
    d = wired(
        "state[0] above rates total state",
        "state[1] above.u2",
        "base total.u2",
        state=blocks.Integrator([1.5, 1]),
        above=blocks.Comparator(),
        rates=blocks.Gain([[-4], [4.5]]),
        base=blocks.Constant([2, -3]),
        total=blocks.Sum("++"),
    )
    result = d.simulate(1, engine=engine)
    assert result.events == [(pytest.approx(1 / 7, abs=1e-9), "above", "sliding begins")]
    # Both states move at -6/17 when the comparator is on for 10/17 of the time.
    assert_allclose([*result["state"][-1], result["above"][-1]], [17 / 14 - 36 / 119] * 2 + [10 / 17])


def test_a_nan_derivative_names_block_and_time(engine):
    with pytest.raises(sf.SimulationError, match="derivative of bad is nan at t = 0") as caught:
        wired(bad=blocks.ODE(lambda t, x, u: np.nan, 1.0, 0)).simulate(1, engine=engine)
    assert_array_equal(caught.value.result["bad"], [1.0])


def test_a_blow_up_names_block_and_time_and_keeps_the_result(engine):
    with pytest.raises(sf.SimulationError, match="bad blows up") as caught:
        wired(bad=blocks.ODE(lambda t, x, u: x**2, 1.0, 0)).simulate(2, dt=0.1, engine=engine)
    result = caught.value.result
    assert caught.value.t == pytest.approx(1, abs=1e-5)
    assert_allclose(result["bad"][:10], 1 / (1 - result.t[:10]), rtol=1e-5)


def test_no_tick_is_lost(engine):
    result = wired("t hold", t=blocks.Clock(), hold=blocks.ZOH(0.005)).simulate(0.1, engine=engine)
    assert_array_equal(np.unique(result["hold"]), np.arange(21) / 200)


def test_a_clock_ticks_at_the_start(engine):
    d = wired("one ramp hold", one=blocks.Constant(1), ramp=blocks.Integrator(1), hold=blocks.ZOH(1))
    assert_allclose(d.simulate(1, dt=0.5, engine=engine)["hold"], [1, 1, 2], rtol=1e-14)


def test_clocks_share_every_third_tick_for_a_million_ticks():
    # If the slow clock ever ticked apart from the fast one, it would sample a stale time.
    d = wired(
        "t fast late gap.u1",
        "t slow gap.u2",
        "gap size total",
        t=blocks.Clock(),
        fast=blocks.ZOH(0.1),
        late=blocks.ZOH(0.3),
        slow=blocks.ZOH(0.3),
        gap=blocks.Sum("+-"),
        size=blocks.Saturation(-np.inf, 0),
        total=ct.ss(1, 1, 1, 1, 0.3),
    )
    result = d.simulate(100_000.2, t_eval=[100_000.2], engine="compiled")
    assert result["total"][0] == 0
    assert result["fast"][0] == result["slow"][0] == 100_000.2


def test_the_grid_does_not_drift_with_events(engine):
    ramp = blocks.ODE(unit_rate, 0.013, 0, events=[sf.Event(past_one)])
    result = wired(x=ramp).simulate(1.5, dt=0.02, engine=engine)
    assert len(result.events) == 1
    assert_array_equal(result.t, np.arange(76) / 50)
    grid = np.arange(4) * 0.1
    assert_array_equal(wired(x=ramp).simulate(0.3, t_eval=grid, engine=engine).t, grid)


@pytest.mark.parametrize("engine", ["auto", "python", "compiled"])
def test_a_second_run_is_the_same(engine):
    d = wired("step plant", step=blocks.Step(1), plant=ct.tf(1, [1, 1]))
    first, second = d.simulate(3, engine=engine), d.simulate(3, engine=engine)
    assert_array_equal(first.t, second.t)
    assert_array_equal(first["plant"], second["plant"])
    assert_allclose(first["plant"], 1 - np.exp(-np.maximum(first.t - 1, 0)), atol=1e-13)


def test_a_diagram_needs_no_continuous_state(engine):
    d = wired("one x", one=blocks.Constant(1), x=ct.ss(0.5, 1, 1, 0, 1))
    assert_array_equal(d.simulate(3, dt=1, engine=engine)["x"], [0, 1, 1.5, 1.75])


def test_a_subsystem_makes_no_false_algebraic_loop(engine):
    inner = wired(i=blocks.Integrator())
    inner.export_input("u", "i")
    inner.export_output("same", "u")
    inner.export_output("integral", "i")
    d = wired("one err sub", "sub.integral err.u2", one=blocks.Constant(1), err=blocks.Sum("+-"), sub=inner)
    result = d.simulate(1, engine=engine)
    assert result["sub.integral"][-1] == pytest.approx(1 - np.exp(-1), abs=1e-13)
    assert result["sub.same"][-1] == pytest.approx(np.exp(-1), abs=1e-13)


def test_a_solvable_loop_is_solved(engine):
    d = wired("r err y err.u2", r=blocks.Constant(1), err=blocks.Sum("+-"), y=blocks.Gain(2))
    assert_allclose(d.simulate(1, engine=engine)["y"], 2 / 3, rtol=1e-15)


def test_subsystems_add_no_delay(engine):
    double = wrapped(blocks.Gain(2))
    d = wired("one a b c", c=double, b=wrapped(double), a=double, one=blocks.Constant(1))
    assert d.simulate(1, engine=engine)["c"][0] == 8


def test_noise_does_not_depend_on_the_solver(engine):
    d = wired("noise lag", noise=blocks.Noise(period=0.1, seed=3), lag=ct.tf(1, [1, 1]))
    coarse = d.simulate(2, dt=0.1, method="rk45", rtol=1e-2, engine=engine)["noise"]
    fine = d.simulate(2, dt=0.025, method="radau", rtol=1e-9, engine=engine)["noise"]
    assert_array_equal(coarse, fine[::4])
    assert np.unique(coarse).size == 21


def test_an_unwired_input_is_an_error():
    with pytest.raises(sf.WiringError, match=r"err\.u2 is not wired"):
        wired("r err", r=blocks.Step(), err=blocks.Sum("+-")).simulate(1)


def test_feedthrough_is_accepted(engine):
    result = wired("u plant", u=blocks.Step(), plant=ct.ss(-1, 1, 1, 2)).simulate(3, engine=engine)
    assert_allclose(result["plant"], 3 - np.exp(-result.t), rtol=1e-13)


def test_a_state_is_not_mistaken_for_an_output():
    lag = ct.tf([3], [2, 1])
    with pytest.raises(sf.ArgumentError, match="y0="):
        blocks.Plant(lag, x0=1.0)
    d = wired(
        "u given",
        "u rest",
        u=blocks.Constant(2),
        given=blocks.Plant(lag, y0=1.0),
        rest=blocks.Plant(lag, "steady"),
    )
    result = d.simulate(1)
    assert_allclose(result["given"], 6 - 5 * np.exp(-result.t / 2), rtol=1e-12)
    assert_allclose(result["rest"], 6, rtol=1e-12)
