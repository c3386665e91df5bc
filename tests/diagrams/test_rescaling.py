"""A change of the units of the states, the signals and time changes nothing but the units of the result."""

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import safeflow as sf
from safeflow import blocks
from wiring import wired

# Each is the middle of a loop, for signals in units of `size` and a time in units of `tau`.
MIDDLES = {
    "gain": lambda size, tau: blocks.Gain(2.0),
    "sampler": lambda size, tau: blocks.ZOH(0.25 * tau),
    "saturation": lambda size, tau: blocks.Saturation(-0.4 * size, 0.5 * size),
    "function": lambda size, tau: blocks.Function(lambda u: size * np.tanh(3 * u / size)),
    "delay": lambda size, tau: blocks.Delay(0.3 * tau),
    "variable delay": lambda size, tau: blocks.Delay(lambda t: tau * (0.3 + 0.1 * np.sin(t / tau))),
    "hysteresis": lambda size, tau: blocks.Relay(-0.1 * size, 0.1 * size, off=-size, on=2 * size),
    "sliding": lambda size, tau: blocks.Relay(off=-3 * size, on=3 * size),
    "clamping": lambda size, tau: blocks.PID(2, 6 / tau, lower=-size, upper=size, anti_windup="clamping"),
    "friction": lambda size, tau: blocks.Friction(tau**2, coulomb=0.2 * size, static=0.3 * size),
    "stop": lambda size, tau: blocks.HardStop(tau**2, upper=0.1 * size, restitution=0.5),
}


def response(middle, seed, rescaled):
    """The output of a random loop, in the original units."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(3, 3)) / 2 - 2 * np.eye(3)
    B = rng.uniform(0.5, 1.5, (3, 1))
    size, tau, *units = 10 ** (rng.uniform(-8, 8, 5) * rescaled)
    T = np.diag(units)
    plant = ct.ss(T @ A @ np.linalg.inv(T) / tau, T @ B / size / tau, size * B.T @ np.linalg.inv(T) / 2, 0)
    reference = blocks.Step(2 * tau, 0.2 * size, 0.7 * size) if seed % 2 else blocks.Sine(0.7 * size, 1 / tau)
    d = wired(
        "ref err middle plant err.u2",
        ref=reference,
        err=blocks.Sum("+-"),
        middle=MIDDLES[middle](size, tau),
        plant=plant,
    )
    return d.simulate(4 * tau, t_eval=np.arange(1, 40) / 10 * tau, engine="python")["plant"] / size


@pytest.mark.parametrize("middle", MIDDLES)
@pytest.mark.parametrize("parity", [0, 1])
def test_units_up_to_1e8_times_larger_or_smaller_give_the_same_answer(middle, parity):
    seed = 2 * list(MIDDLES).index(middle) + parity
    assert_allclose(response(middle, seed, True), response(middle, seed, False), atol=2e-5)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", ["ODE", "nonlinear plant"])
def test_each_state_of_a_users_model_may_have_its_own_unit(kind, seed):
    """A fast oscillator in tiny units, at rest until t = 1, lies beside a slow lag in large ones."""
    rng = np.random.default_rng(seed)
    units, w = 10 ** rng.uniform([0, -8, -8], [8, -6, -6]), rng.uniform(10, 30)

    def f(t, x, u, params=None):
        slow, position, speed = x / units
        return units * np.array([-0.1 * slow, w * speed, w * (u[0] - position)])

    x0 = units * [1, 0, 0]
    if kind == "ODE":
        plant = blocks.ODE(f, x0)
    else:
        plant = blocks.Plant(ct.nlsys(f, None, states=3, inputs=1, outputs=3), x0=x0)
    t = np.linspace(1, 4, 31)
    result = wired("ref plant", ref=blocks.Step(1.0), plant=plant).simulate(4, t_eval=t, engine="python")
    expected = np.column_stack([np.exp(-0.1 * t), 1 - np.cos(w * (t - 1)), np.sin(w * (t - 1))])
    assert_allclose(result["plant"] / units, expected, atol=2e-5)


def test_tiny_integrators_are_resolved_beside_a_large_state():
    d = sf.Diagram()
    d.add("large", blocks.ODE(lambda t, x, u: -0.01 * x, 1e6, 0))
    spring = d.add("spring", blocks.Function(lambda u: -100 * u))
    d.chain(spring, d.add("v", blocks.Integrator()), d.add("x", blocks.Integrator(1e-9)), spring)
    result = d.simulate(5, dt=0.1)
    np.testing.assert_allclose(result["x"] / 1e-9, np.cos(10 * result.t), atol=2e-5)
