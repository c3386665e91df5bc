import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import safeflow as sf
from safeflow import blocks
from wiring import wired


def times(result, name):
    return np.array([event.t for event in result.events if event.name == name])


@pytest.mark.parametrize("method", ["auto", "radau"])
def test_a_mass_on_a_spring_loses_a_fixed_amount_each_swing_and_then_sticks(method):
    d = wired("mass spring mass", mass=blocks.Friction(coulomb=0.15, x0=1), spring=blocks.Gain(-1))
    result = d.simulate(20, method=method)
    turns = times(result, "halt")
    assert_allclose(turns, np.pi * np.arange(1, 4), atol=1e-6)
    assert_allclose(np.interp(turns, result.t, result["mass"]), [-0.7, 0.4, -0.1], atol=1e-6)
    stuck = result.t > turns[-1]
    assert np.ptp(result["mass"][stuck]) == 0 and not result["mass.velocity"][stuck].any()
    assert_array_equal(result["mass.friction"][stuck], result["spring"][stuck])


def test_a_dragged_mass_sticks_and_slips_with_the_period_of_the_formula():
    mass, stiffness, speed, coulomb, static = 4, 1500, 0.02, 8, 12
    d = wired(
        "drag stretch spring mass stretch.u2",
        drag=blocks.Ramp(speed),
        stretch=blocks.Sum("+-"),
        spring=blocks.Gain(stiffness),
        mass=blocks.Friction(mass, coulomb=coulomb, static=static),
    )
    result = d.simulate(3)
    omega, extra = np.sqrt(stiffness / mass), (static - coulomb) / stiffness
    slipping = 2 * (np.pi - np.arctan(extra * omega / speed)) / omega
    starts = static / stiffness / speed + (slipping + 2 * extra / speed) * np.arange(6)
    assert_allclose(times(result, "breakaway"), starts, atol=1e-5)
    assert_allclose(times(result, "halt"), starts + slipping, atol=1e-5)


def test_viscous_friction_sets_the_final_speed_of_each_element(run):
    masses = blocks.Friction([1, 2, 1], coulomb=1, viscous=4)
    result = run(masses, 1, {"u": blocks.Constant([3, -5, 1])})
    assert_allclose(result["b.velocity"][-1], [0.5 * (1 - np.exp(-4)), np.exp(-2) - 1, 0], rtol=1e-6)


@pytest.mark.parametrize("power", [1, 3, 6])
@pytest.mark.parametrize("block", [blocks.Friction(coulomb=1), blocks.HardStop(lower=0)], ids=repr)
def test_a_gentle_breakaway_does_not_chatter(run, block, power):
    held = isinstance(block, blocks.Friction)
    result = run(block, 2, {"u": blocks.Source(lambda t: held + np.sign(t - 1) * abs(t - 1) ** power)})
    assert result["b"][-1] == pytest.approx(1 / (power + 1) / (power + 2), rel=1e-5)


@pytest.mark.parametrize(("restitution", "floor"), [(0, 0), (1e-9, 0), (0.5, 0), (0.9, 0), (0.5, 1e6)])
def test_a_ball_comes_to_rest_at_its_zeno_time(run, restitution, floor):
    ball = blocks.HardStop(3, lower=floor, restitution=restitution, x0=floor + 1)
    result = run(ball, 30, {"u": blocks.Constant(-6)})
    last = times(result, "impact")[-1]
    assert last == pytest.approx((1 + restitution) / (1 - restitution), rel=1e-3 if floor else 1e-5)
    assert result["b"].min() == floor
    assert (result["b"][result.t > last] == floor).all() and not result["b.velocity"][result.t > last].any()


def test_a_mass_leaves_a_stop_when_the_force_turns(run):
    result = run(blocks.HardStop(upper=0), 5, {"u": blocks.Sine()})
    assert_allclose(times(result, "breakaway"), [np.pi], rtol=1e-12)
    assert result["b"][-1] == pytest.approx(np.pi - 5 - np.sin(5), rel=1e-6)


def test_an_elastic_mass_rattles_between_two_stops(run):
    result = run(blocks.HardStop(lower=-1, upper=0, restitution=1, v0=2), 1.7, {"u": blocks.Constant(0)})
    assert_allclose(times(result, "impact"), [0, 0.5, 1, 1.5], atol=1e-12)


def test_friction_stops_a_mass_after_its_rebound(run):
    mass = blocks.Friction(coulomb=1, v0=2, upper=1, restitution=0.5)
    assert run(mass, 5, {"u": blocks.Constant(0)})["b"][-1] == pytest.approx(0.75, rel=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"mass": 0}, "mass is 0"),
        ({"coulomb": -1}, "coulomb is -1"),
        ({"coulomb": 2, "static": 1}, "static is below"),
        ({"restitution": 1.5}, "from 0 to 1"),
        ({"lower": 1}, "Give an x0 between"),
        ({"lower": 0, "upper": 0}, "Part the stops"),
        ({"v0": np.inf}, "finite"),
    ],
)
def test_a_bad_argument_is_named(arguments, message):
    with pytest.raises(sf.ArgumentError, match=f"Friction.*{message}"):
        blocks.Friction(**arguments)
