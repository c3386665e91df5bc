import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import safeflow as sf
from safeflow import blocks

s = ct.tf("s")


def sampled_loop(plant, period):
    d = sf.Diagram()
    d.chain(d.add("err", blocks.Sum("+-")), d.add("adc", blocks.ZOH(period)), d.add("plant", plant), "err.u2")
    d.export_input("ref", "err.u1")
    return sf.open_loop(d, "adc")


@pytest.mark.parametrize("speed", [1e-8, 1.0, 1e8])
def test_a_triple_lag_in_any_units(speed):
    lag, units = ct.ss(2 / (s + 1) ** 3), np.diag([1e-8, 1, 1e8])
    inverse = np.linalg.inv(units)
    found = sf.margins(ct.ss(speed * units @ lag.A @ inverse, speed * units @ lag.B, lag.C @ inverse, 0))
    crossover = np.sqrt(2 ** (2 / 3) - 1)
    phase = np.pi - 3 * np.arctan(crossover)
    assert_allclose([found.gain, found.phase, found.delay * speed], [4, np.degrees(phase), phase / crossover])
    frequencies = [found.gain_frequency, found.phase_frequency, found.delay_frequency]
    assert_allclose(frequencies, speed * np.array([np.sqrt(3), crossover, crossover]))
    assert found.stable


@pytest.mark.parametrize("period", [0.1, 1e-3, 1e-7])
def test_gain_margin_at_the_nyquist_frequency(period):
    """The pole of 5 (1 - a) / (z - a) leaves the circle at z = -1."""
    found = sf.margins(sampled_loop(5 / (s + 1), period))
    assert_allclose([found.gain, found.gain_frequency], [1 / (5 * np.tanh(period / 2)), np.pi / period])


@pytest.mark.parametrize("period", [1e-4, 1e-6, 1e-8])
def test_a_short_period_acts_as_a_delay_of_half_of_it(period):
    plant = 2 * (s + 0.5) / (s**2 * (s + 3) * (0.1 * s + 1) ** 2)
    gain, phase, _, crossover = ct.margin(plant)
    found = sf.margins(sampled_loop(plant, period))
    assert_allclose(found.phase, phase - np.degrees(crossover * period / 2), rtol=1e-6)
    assert_allclose(found.gain, gain, rtol=10 * period + 1e-7)


@pytest.mark.parametrize("samples", [3, 120])
def test_an_integrator_behind_a_long_delay(samples):
    """k / (z^n (z - 1)) has the gain k / (2 sin(w/2)) and the phase -90° - (n + 1/2) w."""
    found = sf.margins(ct.tf([0.005], [1, -1, *[0] * samples], True))
    turn, crossover = np.pi / (2 * samples + 1), 2 * np.arcsin(0.0025)
    assert_allclose([found.gain, found.gain_frequency], [2 * np.sin(turn / 2) / 0.005, turn])
    assert_allclose(found.delay, np.pi / 2 / crossover - samples - 0.5)


@pytest.mark.parametrize(
    ("loop", "gain", "phase", "delay", "stable"),
    [
        (1e9 / s, np.inf, 90, np.pi / 2e9, True),
        (0.5 / (s + 1), np.inf, np.inf, np.inf, True),
        (1 / (s + 1), np.inf, np.inf, np.inf, True),
        (2 / (s - 1), 0.5, 60, np.pi / 27**0.5, True),
        (-0.5 / (s + 1), 2, np.inf, np.inf, True),
        (-0.5 * s / (s * (s + 1)), 2, np.inf, np.inf, False),
        (1 / s**2, 1, 0, 0, False),
        (27 / (s + 1) ** 3, 8 / 27, 180 - 3 * np.degrees(np.arctan(8**0.5)), 0, False),
        (2 * (s + 2) / (s + 1), np.inf, np.inf, 0, True),
        (-0.25 * s / (s + 1), 4, np.inf, np.inf, True),
        (ct.tf(-0.5, 1), 2, np.inf, np.inf, True),
        (s / (s**2 + 1), np.inf, 90, np.pi / (1 + 5**0.5), True),
        (ct.tf(2, [1e-17, 1, 1]), np.inf, 120, 2 * np.pi / 27**0.5, True),
    ],
)
def test_loops_with_margins_in_closed_form(loop, gain, phase, delay, stable):
    found = sf.margins(loop)
    assert_allclose([found.gain, abs(found.phase), found.delay], [gain, abs(phase), delay], 1e-6, 1e-15)
    assert found.stable == stable and np.isnan(found.gain_frequency) == (gain == np.inf)


@pytest.mark.parametrize(("damping", "peak"), [(1e-6, 3.0), (0.3, 1.0001)])
def test_a_resonance_that_barely_crosses_is_found(damping, peak):
    k = peak * 2 * damping * np.sqrt(1 - damping**2)
    omega = np.sqrt(1 - 2 * damping**2 + np.sqrt(k**2 - 4 * damping**2 * (1 - damping**2)))
    found = sf.margins(k / (s**2 + 2 * damping * s + 1))
    assert_allclose(found.phase, np.degrees(np.arctan2(2 * damping * omega, omega**2 - 1)), rtol=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_the_gain_margin_is_the_nearest_gain_that_changes_the_count_of_unstable_poles(seed):
    rng = np.random.default_rng(seed)
    loop = ct.ss(rng.normal(size=(5, 5)) - 2 * np.eye(5), rng.normal(size=(5, 1)), rng.normal(size=(1, 5)), 0)
    loop = ct.c2d(loop, 0.3) if seed % 2 else loop

    def unstable(gain):
        poles = np.linalg.eigvals(loop.A - gain * loop.B @ loop.C)
        return np.count_nonzero(np.abs(poles) > 1 if loop.dt else poles.real > 0)

    found = sf.margins(loop)
    reach = min(abs(np.log(found.gain)), 10)
    assert {unstable(np.exp(share * reach)) for share in np.linspace(-0.999, 0.999, 99)} == {unstable(1)}
    assert found.gain == np.inf or unstable(found.gain * (1 - 1e-8)) != unstable(found.gain * (1 + 1e-8))
    assert found.stable == (unstable(1) == 0)


@pytest.mark.parametrize(
    ("loop", "message"),
    [
        (sf.Diagram(), "sf.open_loop"),
        (ct.ss(-np.eye(2), np.eye(2), np.eye(2), 0), "2 inputs"),
        (s + 1, "margins: loop"),
        (ct.ss(np.nan, 1, 1, 0), "margins: loop"),
        (ct.tf([1e-25], np.poly(np.full(5, np.exp(-1e-5))), 1e-5), "state space"),
    ],
)
def test_a_loop_without_margins_names_the_cure(loop, message):
    with pytest.raises(sf.ArgumentError, match=message):
        sf.margins(loop)


@pytest.mark.parametrize("gap", [0.05, 0.01, 0.001])
def test_a_phase_crossing_just_below_the_nyquist_frequency(gap):
    # Im L = -sin(w) (a + 2 b cos(w)) vanishes at pi - gap, where L = -b.
    b = 0.1
    found = sf.margins(ct.tf([2 * b * np.cos(gap), b], [1, 0, 0], 1))
    assert (found.gain, found.gain_frequency) == pytest.approx((1 / b, np.pi - gap), rel=1e-8)


def test_unpacking_names_the_attributes():
    with pytest.raises(TypeError, match=r"m\.gain"):
        tuple(sf.margins(ct.tf(4, [1, 2, 0])))
