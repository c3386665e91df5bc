"""Filippov's sliding motion. Expected values come from the equivalent control, worked out by hand."""

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import safeflow as sf
from safeflow import blocks
from wiring import wired

RELAY = blocks.Relay(off=-1, on=1)


def times(result, name):
    return [event.t for event in result.events if event.name == name]


def tracking(reference, switch=RELAY, plant=None, *chains, **more):
    """The loop y' = switch(reference - y), unless another plant is given."""
    parts = {"ref": reference, "err": blocks.Sum("+-"), "switch": switch, "y": plant or blocks.Integrator()}
    return wired("ref err switch y err.u2", *chains, **parts, **more)


@pytest.mark.parametrize("switch", [RELAY, blocks.Sign()], ids=repr)
@pytest.mark.parametrize("method", ["auto", "rk45", "radau", "bdf"])
def test_a_relay_holds_a_lag_at_its_target_with_the_equivalent_value(switch, method):
    result = tracking(blocks.Constant(0.6), switch, ct.tf(1, [1, 1])).simulate(3, dt=0.1, method=method)
    (entry,) = result.events
    assert entry == (pytest.approx(np.log(2.5), abs=1e-5), "switch", "sliding begins")
    assert_allclose(result["y"], np.minimum(1 - np.exp(-result.t), 0.6), atol=1e-5)
    assert_allclose(result["switch"], np.where(result.t < entry.t, 1, 0.6), atol=1e-12)


@pytest.mark.parametrize("method", ["radau", "bdf"])
def test_implicit_methods_follow_a_moving_surface_in_few_steps(method):
    result = tracking(blocks.Sine(0.5), RELAY, ct.tf(1, [1, 1])).simulate(1, method=method, max_step=0.2)
    assert_allclose(result["y"], result["ref"], atol=1e-6)
    assert result.t.size < 1000


def test_the_record_shows_one_jump_at_the_entry_and_no_chatter():
    result = tracking(blocks.Constant(0.6)).simulate(3)
    assert_allclose(result["switch"][result.t == result.events[0].t], [1, 0])
    assert result["switch"].min() == 0
    assert_allclose(tracking(blocks.Constant(0.6)).simulate(1, dt=0.2)["switch"], [1, 1, 1, 0, 0, 0])


def test_a_slide_ends_when_the_reference_outruns_the_relay(engine):
    # r' = 1.25 sin t reaches 1 at asin(0.8). Then y' = 1 until y catches up.
    result = tracking(blocks.Sine(1.25, phase=-np.pi / 2), plant=blocks.Integrator(-1.25)).simulate(
        2, dt=0.05, engine=engine
    )
    leave, t = np.arcsin(0.8), result.t
    assert result.engine == engine
    assert [event.name for event in result.events] == ["sliding begins", "sliding ends"]
    assert result.events[1].t == pytest.approx(leave, abs=1e-7)
    assert_allclose(result["y"], np.where(t < leave, -1.25 * np.cos(t), t - leave - 0.75), atol=1e-7)
    assert_allclose(result["switch"][1:], np.minimum(1.25 * np.sin(np.minimum(t[1:], 1)), 1), atol=1e-7)


@pytest.mark.parametrize(
    "reference",
    [blocks.Step(1, 0.2, 0.6), blocks.Source(lambda t: 0.6 if t < 1 else 0.2)],
    ids=["declared", "hidden"],
)
def test_a_jump_of_the_reference_ends_the_slide(reference):
    result = tracking(reference).simulate(2, dt=0.1, max_step=0.05)
    assert_allclose(times(result, "sliding begins"), [0.6, 1.4], atol=1e-6)
    assert_allclose(times(result, "sliding ends"), [1], atol=1e-6)
    assert_allclose(result["y"], np.interp(result.t, [0, 0.6, 1, 1.4], [0, 0.6, 0.6, 0.2]), atol=1e-6)


def test_a_corner_of_the_reference_changes_the_equivalent_value_at_once():
    result = tracking(blocks.Ramp(0.5, 1, 0.2, duration=1)).simulate(3, dt=0.25)
    assert_allclose(result["switch"][1:], 0.5 * ((result.t >= 1) & (result.t < 2))[1:], atol=1e-8)
    assert len(result.events) == 1


def test_the_motion_is_filippovs_where_the_plant_is_not_linear_in_the_switch():
    # The relay is at +1 for 3/4 of the time, so the mean of exp(u) is not exp(1/2).
    d = tracking(
        blocks.Ramp(0.5), RELAY, None, "switch exp z", exp=blocks.Function(np.exp), z=blocks.Integrator()
    )
    assert d.simulate(2)["z"][-1] == pytest.approx(2 * (0.75 * np.e + 0.25 / np.e), rel=1e-8)


def test_a_curved_surface_is_followed_without_drift():
    def spiral(t, x, u):
        return np.array([-x[1], x[0]]) + (0.3 + u[0]) * x

    radius = blocks.Function(lambda x: 1 - np.hypot(x[0], x[1]), width=1)
    d = wired("x gap switch x", x=blocks.ODE(spiral, [0.5, 0]), gap=radius, switch=blocks.Sign())
    result = d.simulate(20, t_eval=np.arange(1, 21))
    assert_allclose(result["x"], np.column_stack([np.cos(result.t), np.sin(result.t)]), atol=1e-5)
    assert_allclose(result["switch"], -0.3, atol=1e-6)
    assert len(result.events) == 1


def test_dry_friction_from_a_sign_block_sticks():
    d = wired(
        "mass[0] force.u1",
        "mass[1] sign drag force.u2",
        "force mass",
        mass=blocks.Plant(ct.ss([[0, 1], [0, 0]], [[0], [1]], np.eye(2), 0), [1, 0]),
        sign=blocks.Sign(),
        drag=blocks.Gain(0.15),
        force=blocks.Sum("--"),
    )
    result = d.simulate(20)
    assert_allclose(times(result, "sliding begins"), [3 * np.pi], rtol=1e-9)
    assert_allclose([*result["mass"][-1], result["drag"][-1]], [-0.1, 0, 0.1], atol=1e-9)


def test_a_quantizer_rests_between_two_levels():
    d = wired(
        "ref err y q err.u2",
        ref=blocks.Constant(0.6),
        err=blocks.Sum("+-"),
        y=blocks.Integrator(),
        q=blocks.Quantizer(0.25),
    )
    result = d.simulate(5)
    assert_allclose([result["y"][-1], result["q"][-1]], [0.625, 0.6], rtol=1e-12)


def test_a_switch_behind_a_comparator_slides_with_it():
    d = wired(
        "y low pick.control",
        "heat pick y",
        "cool pick.u2",
        y=blocks.Integrator(),
        low=blocks.Comparator("<", threshold=1),
        pick=blocks.Switch(0.5),
        heat=blocks.Constant(3),
        cool=blocks.Constant(-1),
    )
    result = d.simulate(2)
    assert_allclose([result[name][-1] for name in ("y", "low", "pick")], [1, 0.25, 0], atol=1e-12)


def test_two_blocks_on_one_surface_slide_as_one():
    d = tracking(blocks.Ramp(0.5), RELAY, None, "err twice below", twice=blocks.Gain(-2), below=blocks.Sign())
    result = d.simulate(2)
    assert_allclose([result["switch"][-1], result["below"][-1]], [0.5, -0.5], atol=1e-9)


def test_the_elements_of_a_vector_slide_and_leave_apart():
    result = tracking(blocks.Step(2, [0.5, 0.5, 0.1], [0.5, 0.5, 1.0])).simulate(3, dt=0.1)
    assert_allclose(result["y"][:, 0], np.minimum(result.t, 0.5), atol=1e-9)
    assert_allclose(result["y"][:, 2], np.interp(result.t, [0, 1, 2, 2.9], [0, 1, 1, 0.1]), atol=1e-9)


def test_surfaces_that_interact_are_refused():
    coupled = ct.ss(np.zeros((2, 2)), [[1, 0.3], [0.3, 1]], np.eye(2), 0)
    d = tracking(blocks.Constant([0.5, 1.0]), RELAY, coupled)
    with pytest.raises(sf.ZenoError, match="switch chatters .* surfaces that interact"):
        d.simulate(3)
    assert_allclose(d.simulate(1.5, method="euler", step=0.01)["y"][-1], [0.5, 1], atol=0.03)


def test_a_switch_on_a_function_of_a_sliding_signal_is_refused():
    d = tracking(blocks.Sine(0.5), RELAY, None, "err bend other", bend=blocks.Function(np.sinh), other=RELAY)
    with pytest.raises(sf.ZenoError, match="other chatters .* the slide of switch"):
        d.simulate(3)


def test_a_sliding_mode_of_second_order_is_refused_promptly():
    d = tracking(blocks.Constant(0.1), RELAY, ct.tf(1, [1, 1, 0]))
    with pytest.raises(sf.ZenoError, match="switch chatters .* ever faster"):
        d.simulate(100, dt=1)


def test_a_burst_of_events_in_a_fast_transient_is_not_chatter():
    d = wired("step lag q", step=blocks.Step(), lag=ct.tf(1, [1e-8, 1]), q=blocks.Quantizer(0.01))
    assert len(d.simulate(1, dt=1).events) == 100


def test_slides_that_are_broken_off_too_often_end_the_run():
    d = tracking(blocks.Pulse(1e-6, amplitude=1e-7))
    with pytest.raises(sf.ZenoError, match="switch chatters .* ends its slides too often"):
        d.simulate(1, dt=0.1, engine="python")


def test_samplers_and_delays_see_the_equivalent_value():
    d = tracking(
        blocks.Ramp(0.5, duration=1, initial=0),
        RELAY,
        None,
        "switch late area",
        "switch hold square",
        late=blocks.Delay(0.5),
        area=blocks.Integrator(),
        hold=blocks.ZOH(0.25, 0.125),
        square=blocks.Function(np.square),
    )
    result = d.simulate(2, t_eval=[0.9, 1.25, 2])
    assert_allclose(result["square"], [0.25, 0, 0], atol=1e-8)
    assert_allclose(result["area"], [0.2, 0.375, 0.5], atol=1e-7)


def test_a_delayed_reference_is_tracked():
    d = wired(
        "wave ref err switch y err.u2",
        wave=blocks.Sine(0.5),
        ref=blocks.Delay(1.0),
        err=blocks.Sum("+-"),
        switch=RELAY,
        y=blocks.Integrator(0.1),
    )
    result = d.simulate(4, t_eval=np.linspace(1, 4, 13))
    assert_allclose(result["y"], 0.5 * np.sin(result.t - 1), atol=1e-6)
    assert_allclose(result["switch"], 0.5 * np.cos(result.t - 1), atol=1e-5)


def test_a_held_simulation_is_copied_and_changed_while_it_slides():
    d = wired("err switch y err.u2", err=blocks.Sum("+-"), switch=RELAY, y=ct.tf(1, [1, 1]))
    d.export_input("r", "err.u1")
    run = sf.Simulation(d, inputs={"r": 0.6})
    run.advance(2)
    twin, weak = run.copy(), run.copy()
    run.set_input("r", 0.7)
    weak.set_parameter("switch.on", 0.5)
    assert (run["switch"], twin["switch"]) == (1, pytest.approx(0.6))
    for each in (run, twin, weak):
        each.advance(3)
    assert_allclose([run["y"], twin["y"], weak["y"]], [0.7, 0.6, 0.5 + 0.1 / np.e])
    assert [event.name for event in twin.result.events] == ["sliding begins"]
    assert times(weak.result, "sliding ends") == [2]


@pytest.mark.parametrize("method", ["euler", "rk4"])
@pytest.mark.parametrize("switch", [RELAY, blocks.Sign(), blocks.Relay(0, 1e-14, off=-1)], ids=repr)
def test_fixed_steps_run_through_chatter(method, switch):
    result = tracking(blocks.Ramp(0.5, initial=0.1), switch).simulate(1, method=method, step=0.01)
    late = result.t > 0.2
    assert_allclose(result["y"][late], result["ref"][late], atol=0.016)
    assert 20 < len(result.events) < 100


def test_fixed_steps_run_through_the_chatter_of_a_state_machine():
    machine = blocks.StateMachine({"up": 1, "down": -1}, [("up", "down", "e < 0"), ("down", "up", "e > 0")])
    result = tracking(blocks.Constant(0.255), machine).simulate(1, method="euler", step=0.01)
    assert_allclose(result["y"][result.t > 0.3], 0.255, atol=0.011)


def clamped_loop(*chains, **controller):
    parts = {"ref": blocks.Step(12, 0.2, 0.9), "err": blocks.Sum("+-"), "plant": ct.tf(1, [2, 1])}
    return wired("ref err", "plant err.u2", *chains, **parts, **controller)


def hand_made(*chains, **test):
    """A PI controller whose integrator's input is multiplied by the output of the block ``free``."""
    return clamped_loop(
        "err kp v limit plant",
        "err gate ki integral v.u2",
        "free gate.u2",
        *chains,
        kp=blocks.Gain(2),
        v=blocks.Sum("++"),
        limit=blocks.Saturation(-1, 1),
        gate=blocks.Product(),
        ki=blocks.Gain(3),
        integral=blocks.Integrator(),
        **test,
    )


CLAMPED = {
    "magnitude": hand_made(
        "v size free", size=blocks.Function(np.abs), free=blocks.Comparator("<", threshold=1)
    ),
    "upper limit": hand_made("v free", free=blocks.Comparator("<", threshold=1)),
    "unclipped": hand_made("v free", "limit free.u2", free=blocks.Comparator("<=")),
}


@pytest.mark.parametrize("diagram", CLAMPED.values(), ids=CLAMPED)
def test_clamping_from_a_comparator_and_a_product_is_that_of_the_pid_block(diagram):
    pid = clamped_loop("err pid plant", pid=blocks.PID(2, 3, lower=-1, upper=1, anti_windup="clamping"))
    result, expected = (d.simulate(24, dt=0.1) for d in (diagram, pid))
    assert_allclose(result["plant"], expected["plant"], atol=1e-6)
    assert_allclose(result["integral"], expected["pid.integral"], atol=1e-6)
    assert result["plant"][-1] == pytest.approx(0.2, abs=1e-3)
    # At the limit y = 1 - exp(-t / 2). The slide begins at 2 e = 1, and ends when 3 e = 2 y'.
    assert_allclose(times(result, "sliding begins"), [-2 * np.log(0.6)], atol=1e-6)
    assert_allclose(times(result, "sliding ends"), [-2 * np.log(0.15)], atol=1e-5)


def test_clamping_is_the_limit_of_short_fixed_steps():
    d = CLAMPED["upper limit"]
    sliding = d.simulate(5, dt=0.1)["plant"]
    for step in (0.02, 0.005):
        assert_allclose(d.simulate(5, dt=0.1, method="rk4", step=step)["plant"], sliding, atol=step / 10)
