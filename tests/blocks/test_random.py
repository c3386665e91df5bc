import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

from safeflow import blocks
from safeflow.blocks._random import threefry


@pytest.mark.parametrize(
    ("key", "counter", "words"),
    [
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((0xFFFFFFFF,) * 2, (0xFFFFFFFF,) * 2, (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_generator_gives_the_known_answers_of_random123(key, counter, words):
    assert threefry(*key, *counter) == words


@pytest.mark.parametrize(
    ("distribution", "law"), [("normal", stats.norm(3, 2)), ("uniform", stats.uniform(3 - 12**0.5, 48**0.5))]
)
def test_noise_has_its_distribution_and_no_correlation(run, distribution, law):
    y = run(blocks.Noise(0.1, [2, 2], 3, seed=5, distribution=distribution), 400, dt=0.1)["b"]
    assert stats.kstest(y.ravel(), law.cdf).pvalue > 0.01
    correlations = np.corrcoef([y[1:, 0], y[:-1, 0], y[1:, 1]]) - np.eye(3)
    assert np.abs(correlations).max() < 4 / np.sqrt(len(y))


def test_noise_depends_on_the_seed_and_the_time_alone(run, fed):
    noise = blocks.Noise(0.1, seed=1)
    samples = run(noise, 3, dt=0.1)["b"]
    assert np.unique(samples).size == 31
    assert_array_equal(run(noise, 3, dt=0.025)["b"], samples.repeat(4)[:121])
    assert_array_equal(run(noise, 3, t_start=1.07, dt=0.1)["b"], samples[10:30])
    busy = fed(blocks.ODE(lambda t, x, u: u - x**3, 0), u=noise)
    busy.add("other", blocks.Pulse(0.037))
    assert_array_equal(busy.simulate(3, dt=0.1, rtol=1e-2, engine="python")["u"], samples)
    assert not np.isin(run(noise.replace(seed=2), 3, dt=0.1)["b"], samples).any()


@pytest.mark.parametrize("on_loss", ["hold", "zero"])
@pytest.mark.parametrize("loss", [0.0, 0.3, 1.0])
def test_lossy_channel(run, loss, on_loss):
    r = run(blocks.LossyChannel(1, loss, on_loss=on_loss, initial=-1), 999, {"u": blocks.Ramp([1, 1])}, dt=1)
    received = r["b.received"] == 1
    assert stats.binomtest(int(received.sum()), 1000, 1 - loss).pvalue > 0.01
    held = np.maximum.accumulate(np.where(received, r.t, -1))
    assert_array_equal(r["b"][:, 1], held if on_loss == "hold" else r.t * received)
