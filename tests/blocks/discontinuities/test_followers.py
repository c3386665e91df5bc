import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import safeflow as sf
from safeflow import blocks


def waves(t):
    return np.sin(t) + 0.6 * np.sin(3.3 * t + 1) + 0.2 * np.cos(9 * t)


def on_a_fine_grid(step, u, y0):
    """The block's definition as a recursion, which is its limit as the grid is refined."""
    y = [y0]
    for value in u[1:].tolist():
        y.append(step(y[-1], value))
    return np.array(y)


@pytest.mark.parametrize("t_start", [0.0, -3.0, 1e4])
def test_rate_limiter_turns_jumps_into_ramps(run, t_start):
    steps = blocks.Table(t_start + np.array([0, 1, 4, 4.5]), [0, 2, -5, 3], interpolation="hold")
    r = run(blocks.RateLimiter(1.0, 4.0), t_start + 9, {"u": steps}, t_start=t_start, dt=0.05)
    assert_allclose(r["b"], np.interp(r.t - t_start, [1, 3, 4, 4.5, 7.5], [0, 2, 2, 0, 3]), atol=1e-9)


def test_rate_limiter_passes_a_slow_input_unchanged(run):
    r = run(blocks.RateLimiter(1.5), 10, {"u": blocks.Sine(phase=1.0)})
    assert (r["b"] == r["u"]).all()
    assert not r.events


def test_rate_limiter_leaves_and_rejoins_a_cosine_where_the_formula_says(run):
    leaves = np.arcsin(0.9)

    def line(t):
        return np.cos(leaves) - 0.9 * (t - leaves)

    rejoins = brentq(lambda t: line(t) - np.cos(t), 2, 4)
    r = run(blocks.RateLimiter(0.9), 4, {"u": blocks.Sine(phase=np.pi / 2)}, dt=0.01)
    assert_allclose(r["b"], np.where((r.t > leaves) & (r.t < rejoins), line(r.t), np.cos(r.t)), atol=1e-10)


@pytest.mark.parametrize(("rising", "falling"), [(0.3, 0.3), (1.0, 2.5), (3.0, 0.7), (4.0, 4.0)])
def test_rate_limiter_is_the_limit_of_its_recursion(run, rising, falling):
    h = 5e-5
    u = waves(np.arange(200_001) * h)
    expected = on_a_fine_grid(lambda y, v: min(max(v, y - falling * h), y + rising * h), u, 0.0)
    source = blocks.Source(waves, breakpoints=[])
    r = run(blocks.RateLimiter(rising, falling, initial=0.0), 10, {"u": source}, dt=0.01)
    assert_allclose(r["b"], expected[::200], atol=(rising + falling) * h * 2)
    assert np.diff(r["b"]).max() <= rising * 0.01 + 1e-12
    assert np.diff(r["b"]).min() >= -falling * 0.01 - 1e-12


@pytest.mark.parametrize("integrated", [False, True])
def test_an_input_that_moves_exactly_at_the_limit_is_followed_without_chattering(integrated):
    d = sf.Diagram()
    d.add("b", blocks.RateLimiter(0.7))
    if integrated:
        d.chain(d.add("slope", blocks.Constant(0.7)), d.add("u", blocks.Integrator()), "b")
    else:
        d.chain(d.add("u", blocks.Ramp(0.7)), "b")
    d.chain("b", d.add("again", blocks.RateLimiter(0.7)))
    r = d.simulate(100, dt=1, engine="python")
    assert_allclose(r["again"], 0.7 * r.t, atol=1e-10)
    assert len(r.events) < 10


@pytest.mark.parametrize("rtol", [1e-2, 1e-6])
def test_rate_limiter_in_a_continuous_loop(rtol):
    d = sf.Diagram()
    parts = {"r": blocks.Constant(1), "e": blocks.Sum("+-"), "b": blocks.RateLimiter(2.0, initial=0.0)}
    d.chain(*(d.add(*part) for part in parts.items()), d.add("x", blocks.Integrator()))
    d.connect("x", "e.u2")
    r = d.simulate(30, dt=0.01, rtol=rtol, engine="python")
    caught = np.sqrt(2) - 1
    assert_allclose(r["x"], np.where(r.t < caught, r.t**2, 1 - 2 * caught * np.exp(caught - r.t)), atol=rtol)
    assert np.abs(np.diff(r["b"])).max() <= 0.02 + 1e-13


def test_rate_limiter_behind_a_hold_on_vectors(fed):
    d = sf.Diagram()
    d.chain(
        d.add("u", blocks.Ramp([1, -1])), d.add("hold", blocks.ZOH(1)), d.add("b", blocks.RateLimiter([2, 4]))
    )
    r = d.simulate(3, dt=0.125, engine="python")
    for column, (sign, rate) in enumerate([(1, 2), (-1, 4)]):
        assert_allclose(
            r["b"][:, column], sign * sum(np.clip(rate * (r.t - k), 0, 1) for k in (1, 2)), atol=1e-12
        )


def test_backlash_remembers_the_peaks_of_a_sine_to_rounding(run):
    r = run(blocks.Backlash(0.4), 8 * np.pi, {"u": blocks.Sine()}, t_eval=np.linspace(0, 8 * np.pi, 801))
    u, falling = np.sin(r.t), np.cos(r.t) < 0
    expected = np.where(falling, np.minimum(0.8, u + 0.2), np.maximum(np.where(r.t < 2, 0, -0.8), u - 0.2))
    assert_allclose(r["b"], expected, atol=1e-10)
    assert_allclose([e.t for e in r.events if e.name == "turn"], np.pi * (np.arange(8) + 0.5), atol=1e-5)


@pytest.mark.parametrize("width", [0.0, 0.1, 1.0, 10.0])
def test_backlash_is_the_limit_of_its_recursion(run, width):
    u = waves(np.arange(100_001) * 1e-4)
    expected = on_a_fine_grid(lambda y, v: min(max(y, v - width / 2), v + width / 2), u, u[0])
    r = run(blocks.Backlash(width), 10, {"u": blocks.Source(waves, breakpoints=[])}, dt=0.01)
    assert_allclose(r["b"], expected[::100], atol=1e-6)
    assert (r["u"] - width / 2 <= r["b"]).all() and (r["b"] <= r["u"] + width / 2).all()


def test_backlash_remembers_both_sides_of_a_jump(run):
    u = blocks.Table([0, 1, 1, 2, 2, 3], [0, 1, 0.7, 0.7, 3, 2.8])
    r = run(
        blocks.Backlash([0.4, 0.8], initial=-9), 3, {"u": u.replace(values=np.outer(u._values, [1, 1]))}, dt=1
    )
    assert_allclose(r["b"], [[-0.2, -0.4], [0.8, 0.6], [2.8, 2.6], [2.8, 2.6]], atol=1e-14)


@pytest.mark.parametrize("method", ["auto", "radau", "rk4"])
def test_backlash_in_a_loop_that_comes_to_rest(method):
    d = sf.Diagram()
    parts = {"r": blocks.Step(), "e": blocks.Sum("+-"), "g": ct.tf([4], [1, 3, 0]), "b": blocks.Backlash(0.2)}
    d.chain(*(d.add(*part) for part in parts.items()), "e.u2")
    r = d.simulate(40, dt=0.02, engine="python", method=method, step=0.02 if method == "rk4" else None)
    x = v = y = 0.0
    expected = []
    for _ in range(40_001):
        expected.append(y)
        half_x, half_v = x + 5e-4 * v, v + 5e-4 * (4 * (1 - y) - 3 * v)
        half_y = min(max(y, half_x - 0.1), half_x + 0.1)
        x, v = x + 1e-3 * half_v, v + 1e-3 * (4 * (1 - half_y) - 3 * half_v)
        y = min(max(y, x - 0.1), x + 0.1)
    assert_allclose(r["b"], expected[::20], atol=1e-4)


@pytest.mark.parametrize("block", [blocks.Backlash(0.5), blocks.RateLimiter(1.5)])
def test_a_run_in_pieces_and_its_copy_keep_the_memory(fed, block):
    d = fed(block, u=blocks.Source(waves, breakpoints=[]))
    held = sf.Simulation(d, dt=0.1, engine="python")
    for t in (0.0, 0.77, 3.0, 6.0):
        held.advance(t)
        held = held.copy()
    assert_allclose(held.result["b"], d.simulate(6, dt=0.1, engine="python")["b"], atol=1e-7)


@pytest.mark.parametrize(("level", "rtol"), [(1e9, 1e-6), (0.0, 1e-12)])
@pytest.mark.parametrize("block", [blocks.Backlash(1e-3), blocks.RateLimiter(0.005)], ids=repr)
def test_rounding_in_the_input_does_not_stall_the_search_for_peaks(run, block, level, rtol):
    u = blocks.Source(lambda t: level + ((100 + 0.01 * np.sin(t)) - 100), breakpoints=[])
    r = run(block, 7, {"u": u}, dt=0.1, rtol=rtol, atol=rtol * 1e-3)
    assert_allclose(r["b"], r["u"], rtol=0, atol=0.01)
