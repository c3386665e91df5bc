import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import safeflow as sf
from safeflow import blocks
from wiring import wired


def robertson(t, x, u=None):
    slow, fast = 0.04 * x[0] - 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
    return np.array([-slow, slow - fast, fast])


def van_der_pol(t, x, u=None):
    return np.array([x[1], 1000 * (1 - x[0] ** 2) * x[1] - x[0]])


@pytest.mark.parametrize(
    ("f", "x0", "times"),
    [(robertson, [1, 0, 0], np.logspace(-3, 7, 11)), (van_der_pol, [2, 0], np.arange(0, 3001, 250))],
)
def test_stiff_classics_agree_with_radau_at_default_settings(f, x0, times, engine):
    result = wired(x=blocks.ODE(f, x0, 0)).simulate(times[-1], t_eval=times, engine=engine)
    expected = solve_ivp(f, (0, times[-1]), x0, "Radau", times, rtol=1e-7, atol=1e-12).y.T
    assert_allclose(result["x"], expected, rtol=1e-5, atol=1e-9)


def test_a_stiff_plant_under_a_clock_needs_few_evaluations():
    calls = []

    def fast_lag(t, x, u):
        calls.append(t)
        return 1e7 * (u - x - x**3)

    d = wired("u hold x", u=blocks.Step(0.5, 10, 2), hold=blocks.ZOH(0.1), x=blocks.ODE(fast_lag, 0.0))
    assert_allclose(d.simulate(1, t_eval=[0.45, 1])["x"], [1, 2], rtol=1e-6)
    assert len(calls) < 20_000  # an explicit method needs a hundred million


def test_a_large_stiff_chain_uses_its_sparsity():
    size, parts, wires = 60, {"s0": blocks.Sine()}, []
    for i in range(1, size + 1):
        parts[f"s{i}"] = blocks.ODE(lambda t, x, u: 1e5 * (u - x), 0.0)
        wires.append(f"s{i - 1} s{i}")
    result = wired(*wires, **parts).simulate(1, t_eval=[1.0], rtol=1e-4, atol=1e-6, engine="python")
    assert result[f"s{size}"][0] == pytest.approx(np.sin(1 - size * 1e-5), abs=1e-5)


def test_a_steep_but_smooth_function_is_stiff_and_not_chattering():
    d = wired(x=blocks.ODE(lambda t, x, u: 0.5 - np.tanh(1e6 * x), 1.0, 0))
    assert d.simulate(10)["x"][-1] == pytest.approx(np.arctanh(0.5) / 1e6, rel=1e-3)


@pytest.mark.parametrize("method", ["auto", "rk45", "radau", "bdf"])
def test_sliding_is_reported_under_every_adaptive_method(method):
    with pytest.raises(sf.ZenoError, match="x chatters") as caught:
        wired(x=blocks.ODE(lambda t, x, u: -np.sign(x), 1.0, 0)).simulate(2, method=method)
    assert caught.value.t == pytest.approx(1, abs=1e-4)


def test_a_run_that_crawls_ends_with_a_report():
    twisting = blocks.ODE(lambda t, x, u: (x[1], -2 * np.sign(x[0]) - np.sign(x[1])), [1, 0], 0)
    with pytest.raises(sf.ZenoError, match="x holds the run back.*max_ticks") as caught:
        wired(x=twisting).simulate(20, dt=1, engine="python")
    # Each half turn is sqrt(3) times shorter than the last.
    assert caught.value.t == pytest.approx(4 * np.sqrt(2) / (3 - np.sqrt(3)), abs=1e-3)


@pytest.mark.parametrize("method", ["auto", "bdf"])
def test_a_fast_lag_is_accurate_between_its_long_steps(method):
    lag, omega = 1e-7, 20.0
    d = wired("u plant", u=blocks.Sine(omega=omega), plant=ct.tf(1, [lag, 1]))
    result = d.simulate(10, t_eval=np.linspace(0.1, 1, 500), method=method)
    assert_allclose(result["plant"], (np.exp(1j * omega * result.t) / (1 + 1j * omega * lag)).imag, atol=1e-5)


@pytest.mark.parametrize("method", ["auto", "radau"])
@pytest.mark.parametrize("unit", [1e-6, 1e-12])
def test_a_model_in_tiny_units_is_as_accurate_as_any(engine, method, unit):
    d = wired("u plant", u=blocks.Sine(unit), plant=ct.tf(100, [1, 0, 100]))
    result = d.simulate(10, dt=0.1, method=method, engine=engine)
    assert_allclose(
        result["plant"] / unit, (100 * np.sin(result.t) - 10 * np.sin(10 * result.t)) / 99, atol=2e-5
    )


@pytest.mark.parametrize("method", ["auto", "radau"])
@pytest.mark.parametrize(
    ("f", "end"),
    [(lambda t, x, u: 1e3 * (t > 5), 5e3), (lambda t, x, u: (1e6 + np.sin(t)) - 1e6 - np.sin(t), 0)],
    ids=["hidden jump", "only rounding"],
)
def test_a_start_from_rest_survives_what_no_tiny_tolerance_can_follow(method, f, end):
    result = wired(x=blocks.ODE(f, 0.0, 0)).simulate(10, method=method)
    assert result["x"][-1] == pytest.approx(end, rel=1e-6, abs=1e-8)
