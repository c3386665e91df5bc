import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import safeflow as sf
from safeflow import blocks
from wiring import wired


def ramp():
    return {"one": blocks.Constant(1), "ramp": blocks.Integrator()}


@pytest.mark.parametrize("seed", range(12))
def test_a_zoh_loop_equals_the_discretised_closed_loop(seed, engine):
    rng = np.random.default_rng(seed)
    states, width = rng.integers(1, 6), rng.integers(1, 3)
    period = rng.choice([0.1, 1 / 3, 0.025, np.pi / 10])
    a, b, c, d = (
        rng.normal(size=s) for s in ((states, states), (states, width), (width, states), (width, width))
    )
    plant = ct.ss(a - 2 * np.eye(states), b, c, d * (seed % 2))
    controller = ct.ss(*(0.3 * rng.normal(size=(4, width, width))), period)
    parts = {
        "ref": blocks.Sine(np.ones(width), rng.uniform(1, 3, width), 1.0),
        "err": blocks.Sum("+-"),
        "adc": blocks.ZOH(period),
        "control": controller,
        "plant": plant,
    }
    results = []
    for _ in range(2):
        shuffled = {name: parts[name] for name in rng.permutation(list(parts))}
        diagram = wired("ref err adc control plant err.u2", **shuffled)
        results.append(diagram.simulate(40 * period, dt=period, engine=engine))
    loop = ct.feedback(ct.c2d(plant, period) * controller, np.eye(width))
    expected = ct.forced_response(loop, U=results[0]["ref"].T).outputs.T
    assert_allclose(results[0]["plant"], expected, rtol=1e-9, atol=1e-11)
    assert_array_equal(results[0]["plant"], results[1]["plant"])


def test_a_zoh_loop_stays_exact_beside_a_nonlinear_block(engine):
    plant = ct.ss(ct.tf(25, [1, 1, 25]))
    d = wired(
        "ref err adc plant err.u2",
        "plant clip cost",
        ref=blocks.Step(),
        err=blocks.Sum("+-"),
        adc=blocks.ZOH(0.1),
        plant=plant,
        clip=blocks.Saturation(-100, 100),
        cost=blocks.Integrator(),
    )
    expected = ct.step_response(ct.feedback(ct.c2d(plant, 0.1)), np.arange(21) / 10).outputs
    assert_allclose(d.simulate(2, dt=0.1, rtol=1e-2, engine=engine)["plant"], expected, atol=1e-12)


def test_a_fast_clock_sees_what_a_slow_one_has_just_produced(engine):
    d = wired("one ramp slow fast", fast=blocks.ZOH(1 / 3), slow=blocks.ZOH(1), **ramp())
    assert_allclose(d.simulate(30, dt=1 / 3, engine=engine)["fast"], np.arange(91) // 3, atol=1e-12)


def test_clocks_count_from_zero_and_not_from_the_start(engine):
    d = wired("one ramp hold", hold=blocks.ZOH(1, offset=0.25, initial=-1), **ramp())
    result = d.simulate(3.5, t_start=1.5, dt=0.5, engine=engine)
    assert_allclose(result["hold"], [-1, -1, 0.75, 0.75, 1.75], atol=1e-14)


def test_the_left_limit_is_the_value_before_the_tick(engine):
    d = wired(
        "step left",
        "step right",
        step=blocks.Step(1),
        left=blocks.ZOH(1, left_limit=True),
        right=blocks.ZOH(1),
    )
    result = d.simulate(2, dt=1, engine=engine)
    assert_array_equal(result["left"], [0, 0, 1])
    assert_array_equal(result["right"], [0, 1, 1])


def test_the_left_limit_breaks_a_loop(engine):
    d = wired(
        "one add hold add.u2",
        one=blocks.Constant(1),
        add=blocks.Sum("++"),
        hold=blocks.ZOH(1, left_limit=True),
    )
    assert_array_equal(d.simulate(3, dt=1, engine=engine)["hold"], [1, 2, 3, 4])


@pytest.mark.parametrize("time", [0.1 + 0.2, np.nextafter(0.3, 0)])
def test_a_breakpoint_within_rounding_of_a_tick_is_that_tick(time, engine):
    result = wired("step hold", step=blocks.Step(time), hold=blocks.ZOH(0.1)).simulate(
        0.4, dt=0.1, engine=engine
    )
    assert_array_equal(result["hold"], [0, 0, 0, 1, 1])


@pytest.mark.parametrize(
    "grid", [np.arange(301) * 0.1, np.linspace(0, 30, 301), np.cumsum(np.full(301, 0.1)) - 0.1]
)
def test_a_grid_point_within_rounding_of_a_tick_is_that_tick(grid, engine):
    result = wired("one ramp hold", hold=blocks.ZOH(0.1), **ramp()).simulate(30, t_eval=grid, engine=engine)
    assert_array_equal(result.t, grid)
    assert_allclose(result["hold"], grid, atol=1e-11)


def test_a_grid_point_just_before_a_tick_is_not_that_tick(engine):
    d = wired("one ramp hold", hold=blocks.ZOH(1), **ramp())
    assert_allclose(d.simulate(2, t_eval=[1 - 1e-12, 1, 1], engine=engine)["hold"], [0, 1, 1])


def test_without_a_grid_both_sides_of_each_jump_are_recorded(engine):
    result = wired(pulse=blocks.Pulse(1, 0.25)).simulate(1.5, engine=engine)
    assert_array_equal(result.t, [0, 0.25, 0.25, 1, 1, 1.25, 1.25, 1.5])
    assert_array_equal(result["pulse"], [1, 1, 0, 0, 1, 1, 0, 0])


@pytest.mark.parametrize("method", ["auto", "rk45"])
def test_without_a_grid_straight_lines_between_the_points_follow_the_signal(method, engine):
    d = wired(
        "zero spring",
        zero=blocks.Constant(0),
        spring=blocks.Plant(ct.ss([[0, 50], [-50, 0]], [[0], [1]], [1, 0], 0), [1, 0]),
    )
    result = d.simulate(10, method=method, engine=engine)
    t = np.linspace(0, 10, 20_001)
    assert_allclose(np.interp(t, result.t, result["spring"]), np.cos(50 * t), atol=0.01)


def test_exact_advance_does_not_drift_over_many_ticks():
    rotation = blocks.Plant(ct.ss([[0, 1], [-1, 0]], [[0], [1]], [1, 0], 0), [1, 0])
    d = wired("zero hold plant", zero=blocks.Constant(0), hold=blocks.ZOH(0.01), plant=rotation)
    result = d.simulate(11_000, t_start=1000, dt=100, engine="compiled")
    assert_allclose(result["plant"], np.cos(result.t - 1000), atol=1e-9)


def test_exact_advance_is_immune_to_stiffness(engine):
    d = wired(
        "step hold plant",
        step=blocks.Step(),
        hold=blocks.ZOH(0.5),
        plant=ct.ss([[-1e9, 0], [1, -1]], [[1e9], [0]], [0, 1], 0),
    )
    result = d.simulate(3, dt=0.25, engine=engine)
    assert_allclose(result["plant"], 1 - np.exp(-result.t), atol=1e-7)


def test_an_unstable_mode_at_rest_stays_at_rest(engine):
    result = wired("zero plant", zero=blocks.Constant(0), plant=ct.tf(1, [1, -10])).simulate(
        1e3, dt=500, engine=engine
    )
    assert_array_equal(result["plant"], 0)


def test_a_run_of_no_length_records_the_start(engine):
    result = wired("step hold", step=blocks.Step(), hold=blocks.ZOH(1)).simulate(0, engine=engine)
    assert (result.t.tolist(), result["hold"].tolist()) == ([0], [1])


def test_the_last_time_is_the_end_that_was_asked_for():
    assert wired("one ramp hold", hold=blocks.ZOH(0.1), **ramp()).simulate(0.1 + 0.2).t[-1] == 0.1 + 0.2


def test_a_run_far_from_time_zero_keeps_its_accuracy(engine):
    d = wired("one plant", one=blocks.Constant(1), plant=ct.tf(1, [1, 1]))
    result = d.simulate(1e9 + 5, t_start=1e9, dt=1, method="rk45", engine=engine)
    assert_allclose(result["plant"], 1 - np.exp(-np.arange(6)), atol=1e-6)


@pytest.mark.parametrize(
    ("parts", "options", "message"),
    [
        ({"x": blocks.ZOH(1e-12)}, {"dt": 1}, "period of x is 1e-12.*max_ticks"),
        ({"x": blocks.Delay(1e-12)}, {}, "delay of x.*max_ticks"),
        ({"x": blocks.Gain(1), "fast": blocks.Pulse(1e-12)}, {}, "jumps of fast.*max_ticks"),
        ({"x": blocks.Integrator()}, {"method": "euler", "step": 1e-12}, "step is 1e-12.*max_ticks"),
        ({"x": blocks.Gain(1)}, {"dt": 1e-12}, "max_values"),
        ({"x": blocks.ZOH(1)}, {"max_ticks": 10}, "max_ticks"),
        ({"x": blocks.ZOH(1)}, {"max_values": 10}, "max_values"),
    ],
)
def test_a_run_past_a_limit_is_refused_with_the_setting_that_lifts_it(parts, options, message):
    with pytest.raises(sf.LimitError, match=message):
        wired("one x", one=blocks.Constant(1), **parts).simulate(100, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"t_end": -1}, "t_end is -1"),
        ({"t_end": np.nan}, "t_end holds nan"),
        ({"t_end": np.inf}, "t_end holds inf"),
        ({"dt": 0}, "dt is 0"),
        ({"dt": 0.1, "t_eval": [0]}, "only one"),
        ({"t_eval": [0.5, 0.2]}, "Sort it"),
        ({"t_eval": [0, 2]}, "past t_end"),
        ({"t_eval": [-1, 0]}, "before t_start"),
        ({"rtol": 0}, "rtol"),
        ({"method": "rk5"}, "Did you mean 'rk45'"),
        ({"method": "euler"}, "needs step="),
        ({"step": 0.1}, "max_step"),
        ({"engine": "fast"}, "Choose from"),
        ({"tol": 1}, "no argument 'tol'"),
        ({"record": ["stepp"]}, "Did you mean 'step'"),
        ({"max_ticks": None}, "max_ticks"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(sf.SafeflowError, match=message):
        wired(step=blocks.Step()).simulate(**{"t_end": 1, **options})


def test_exact_advance_copes_with_a_badly_scaled_realisation():
    _, poles, gain = signal.butter(8, 1000, analog=True, output="zpk")
    result = wired("u lowpass", u=blocks.Step(), lowpass=ct.zpk([], poles, gain)).simulate(0.05, dt=1e-3)
    residues = [gain / (pole * np.prod(pole - np.delete(poles, i))) for i, pole in enumerate(poles)]
    assert_allclose(result["lowpass"], 1 + (np.exp(np.outer(result.t, poles)) @ residues).real, atol=1e-12)


def test_before_its_first_tick_a_plant_gives_the_output_of_its_state(engine):
    system = ct.nlsys(lambda t, x, u, p: x, lambda t, x, u, p: 2 * x, inputs=0, outputs=1, states=1, dt=1)
    assert wired(plant=blocks.Plant(system, 3)).simulate(0.7, t_start=0.5, engine=engine)["plant"][0] == 6


def test_a_pulse_that_floats_cannot_resolve_is_refused():
    with pytest.raises(sf.ArgumentError, match="spike has jumps 1e-06 apart"):
        wired(spike=blocks.Pulse(1e-3, duty=0.001)).simulate(1.7e9 + 1, t_start=1.7e9)
