import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from safeflow import blocks


@pytest.mark.parametrize(
    ("block", "formula"),
    [
        (blocks.Constant([1, 2]), lambda t: np.outer(t**0, [1, 2])),
        (blocks.Clock(), lambda t: t),
        (blocks.Step(0.5, [2, 3], -1), lambda t: np.where(t[:, None] >= 0.5, [2, 3], -1)),
        (blocks.Ramp(2, 0.5, 1), lambda t: 1 + 2 * np.maximum(t - 0.5, 0)),
        (blocks.Ramp([1, -1], -2, duration=3), lambda t: np.outer(np.minimum(t + 2, 3), [1, -1])),
        (blocks.Sine(2, [3, 4], 1), lambda t: 2 * np.sin(np.outer(t, [3, 4]) + 1)),
        (blocks.Pulse(1, 0.25, 0.5, 3), lambda t: 3 * ((t >= 0.5) & ((t - 0.5) % 1 < 0.25))),
        (blocks.Pulse(1, 1.0), lambda t: t >= 0),
        (blocks.Pulse(1, 0.0), lambda t: 0 * t),
        (blocks.Source(lambda t: [t, t * t]), lambda t: np.column_stack([t, t * t])),
        (blocks.Table([0, 1, 3], [1, 5, -1]), lambda t: np.interp(t, [0, 1, 3], [1, 5, -1])),
        (
            blocks.Table([0, 1], [[1, 2], [3, 4]], interpolation="hold"),
            lambda t: [1, 2] + 2 * (t[:, None] >= 1),
        ),
        (blocks.Table([2], [7]), lambda t: 7 + 0 * t),
    ],
    ids=lambda value: "" if callable(value) else repr(value),
)
def test_output_is_the_formula(run, block, formula):
    r = run(block, 4, t_start=-1, dt=0.125)
    assert_allclose(r["b"], formula(r.t), atol=1e-14)


@pytest.mark.parametrize("sweep", ["linear", "logarithmic"])
def test_chirp_is_scipys_and_then_keeps_its_frequency(run, sweep):
    r = run(blocks.Chirp(2 * np.pi, 10 * np.pi, 4, amplitude=2, start=1, sweep=sweep), 6, dt=0.01)
    assert_array_equal(r["b"][:101], 0)
    assert_allclose(r["b"][100:501], 2 * signal.chirp(r.t[100:501] - 1, 1, 4, 5, sweep, phi=-90), atol=1e-11)
    assert_allclose(r["b"][500:-20], r["b"][520:], atol=1e-11)


def test_a_repeated_time_is_a_jump_with_both_sides_recorded(run):
    r = run(blocks.Table([0, 0.3, 0.3, 0.3, 1], [0, 1, 9, -1, 0]), 1)
    assert_array_equal(r["b"][r.t == 0.3], [1, -1])


@pytest.mark.parametrize(
    "spike",
    [
        blocks.Table([5, 5.001, 5.002], [0, 1000, 0]),
        blocks.Table([0, 5, 5.001], [0, 1000, 0], interpolation="hold"),
        blocks.Pulse(100, 1e-5, 5, 1000),
        blocks.Source(lambda t: 1000.0 * (5 <= t < 5.001), breakpoints=[5, 5.001]),
    ],
    ids=lambda value: "" if callable(value) else repr(value),
)
def test_no_spike_is_stepped_over(run, spike):
    assert_allclose(run(blocks.Integrator(), 100, {"u": spike}, dt=50)["b"], [0, 1, 1], atol=1e-9)
