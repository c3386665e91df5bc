import copy
import math
import sys

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import safeflow as sf
from safeflow import blocks

Q, R = np.array([[0.02, 0.005], [0.005, 0.01]]), np.array([[1.0, 0.4], [0.4, 2.0]])
SOURCES = {"u": blocks.Sine(), "measurement": blocks.Noise(0.5, [1, 2])}


def model(sin):
    return ct.nlsys(
        lambda t, x, u, params: [0.9 * x[0] + params["gain"] * x[1], 0.8 * x[1] - sin(x[0]) * u[0]],
        lambda t, x, u, params: [x[0] * x[1], x[1] + u[0] * x[0]],
        states=["level", "rate"],
        inputs=1,
        outputs=2,
        dt=0.5,
        params={"gain": 0.2},
    )


@pytest.mark.parametrize("way", ["traced", "not traceable", "no casadi"])
def test_filter_is_the_textbook_recursion(run, way, monkeypatch):
    if way == "no casadi":
        monkeypatch.setitem(sys.modules, "casadi", None)
    system = model(math.sin if way == "not traceable" else np.sin)
    block = blocks.ExtendedKalmanFilter(system, Q, R, x0=[1, -1], P0=[5, 3])
    assert (block.derivatives["sys"] == "exact") == (way == "traced")
    r = run(block, 10, SOURCES, dt=0.5)
    x, P = np.array([1.0, -1.0]), np.diag([5.0, 3.0])
    for u, y, estimate, variance in zip(r["u"], r["measurement"], r["b"], r["b.variance"], strict=True):
        C = np.array([[x[1], x[0]], [u, 1]])
        gain = P @ C.T @ np.linalg.inv(C @ P @ C.T + R)
        x, P = x + gain @ (y - system.output(0, x, [u])), P - gain @ C @ P
        assert_allclose([estimate, variance], [x, P.diagonal()], atol=1e-12 if way == "traced" else 1e-8)
        A = np.array([[0.9, 0.2], [-np.cos(x[0]) * u, 0.8]])
        x, P = system.dynamics(0, x, [u]), A @ P @ A.T + Q
    assert_allclose(r["b.rate"], r["b.y[1]"])


@pytest.mark.parametrize("P0", [None, 2.0])
def test_on_a_linear_system_it_is_the_kalman_filter(run, P0):
    system = ct.ss([[0, 1], [-2, -0.3]], [[0], [1]], [[1, 0], [1, 2]], [[0], [0.3]])
    extended = copy.deepcopy(blocks.ExtendedKalmanFilter(system, Q, R, P0=P0, period=0.5))
    ours, linear = (
        run(block, 10, SOURCES, dt=0.5)
        for block in (extended, blocks.KalmanFilter(system, Q, R, P0=P0, period=0.5))
    )
    assert_allclose([ours["b"], ours["b.variance"]], [linear["b"], linear["b.variance"]], atol=1e-10)


def test_the_estimate_holds_up_a_pendulum_of_which_only_the_height_is_measured():
    pendulum = ct.nlsys(
        lambda t, x, u, params: [x[1], np.sin(x[0]) + u[0]],
        lambda t, x, u, params: np.sin(x[0]),
        states=2,
        inputs=1,
        outputs=1,
    )
    d = sf.Diagram()
    d.add("filter", blocks.ExtendedKalmanFilter(pendulum, 1e-4, 1e-4, P0=1, period=0.1))
    d.add("plant", blocks.Plant(pendulum, [0.8, 0.3]))
    d.chain("filter", d.add("law", blocks.Gain([[-3, -3]])), "plant", "filter.measurement")
    d.connect("law", "filter.u")
    r = d.simulate(25, dt=5, engine="python")
    assert_allclose([r["filter"][-1], r["plant.x"][-1]], 0, atol=1e-6)


def test_an_estimate_outside_the_models_domain_is_an_error(run):
    tank = ct.nlsys(lambda t, x, u, params: -np.sqrt(x), states=1, inputs=0)
    block = blocks.ExtendedKalmanFilter(tank, 1, 1e-6, x0=1, P0=1, period=0.1)
    with pytest.raises(sf.SimulationError, match="not finite at the estimate"):
        run(block, 1, {"measurement": blocks.Constant(-1.0)})


@pytest.mark.parametrize(
    ("system", "options", "message"),
    [
        (ct.ss(-1, 1, 1, 0), {}, "period="),
        (ct.ss(1, 1, 1, 0, True), {}, "period="),
        (ct.ss(2, 1, 0, 0, 1), {}, "Give P0="),
        (ct.ss(1, 1, 1, 0, 1), {"P0": -1}, "semidefinite"),
        ("plant", {}, "python-control"),
    ],
)
def test_a_bad_argument_names_the_cure(system, options, message):
    with pytest.raises(sf.ArgumentError, match=f"ExtendedKalmanFilter.*{message}"):
        blocks.ExtendedKalmanFilter(system, 1, 1, **options)
