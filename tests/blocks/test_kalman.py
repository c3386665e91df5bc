import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import safeflow as sf
from safeflow import blocks

A, B = np.array([[0.9, 0.2], [-0.1, 1.0]]), np.array([[0.0], [0.5]])
C, D = np.array([[1.0, 0.0], [1.0, 2.0]]), np.array([[0.0], [0.3]])
Q, R = np.array([[0.2, 0.05], [0.05, 0.1]]), np.array([[1.0, 0.4], [0.4, 2.0]])


@pytest.mark.parametrize("steady", [False, True])
def test_filter_is_the_textbook_recursion(run, steady):
    P = ct.dlqe(A, np.eye(2), C, Q, R)[1] if steady else np.diag([5.0, 3.0])
    block = blocks.KalmanFilter(ct.ss(A, B, C, D, 0.5), Q, R, x0=[1, -1], P0=None if steady else [5, 3])
    r = run(block, 10, {"u": blocks.Sine(), "measurement": blocks.Noise(0.5, [1, 2])}, dt=0.5)
    x = np.array([1.0, -1.0])
    for u, y, estimate, variance in zip(r["u"], r["measurement"], r["b"], r["b.variance"], strict=True):
        gain = P @ C.T @ np.linalg.inv(C @ P @ C.T + R)
        x, P = x + gain @ (y - C @ x - D[:, 0] * u), P - gain @ C @ P
        assert_allclose([estimate, variance], [x, P.diagonal()], atol=1e-12)
        x, P = A @ x + B[:, 0] * u, A @ P @ A.T + Q


def test_with_no_input_and_a_vague_prior_it_averages(run):
    constant = ct.ss(np.eye(2), np.zeros((2, 0)), np.eye(2), np.zeros((2, 0)), 1)
    r = run(blocks.KalmanFilter(constant, 0, 4, P0=1e20), 9, {"measurement": blocks.Ramp([1, 0])}, dt=1)
    assert_allclose([r["b.y[0]"], r["b.variance[0]"]], [r.t / 2, 4 / (r.t + 1)], atol=1e-12)


@pytest.mark.parametrize("P0", [None, 1.0])
def test_estimate_of_a_continuous_plant_drives_its_controller(P0):
    model = ct.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0)
    d = sf.Diagram()
    d.add("filter", blocks.KalmanFilter(model, 0.1, 0.01, period=0.1, P0=P0))
    d.add("plant", blocks.Plant(model, [1, 0]))
    d.chain("filter", d.add("law", blocks.Gain([[-1, -2]])), "plant", "filter.measurement")
    d.connect("law", "filter.u")
    r = d.simulate(30, dt=10, engine="python")
    assert_allclose([r["filter"][-1], r["plant.x"][-1]], 0, atol=1e-8)


@pytest.mark.parametrize("P0", [None, 2.0])
def test_about_an_operating_point_the_estimate_is_that_of_the_deviations(P0):
    sys = ct.ss([[0.9, 0.1], [0, 1]], [[0.5], [0]], [[2, 0]], 0.3, 1.0)

    def estimates(u, y, **point):
        d = sf.Diagram()
        d.add("filter", blocks.KalmanFilter(sys, Q=0.1, R=0.2, P0=P0, **point))
        d.connect(d.add("u", blocks.Source(lambda t: u + np.sin(t))), "filter.u")
        d.connect(d.add("y", blocks.Source(lambda t: y + np.cos(t))), "filter.measurement")
        return d.simulate(5, dt=1, engine="python")["filter"]

    own = estimates(40.0, -7.0, operating_point=([300, 0], 40, -7))
    np.testing.assert_allclose(own - np.array([300, 0]), estimates(0.0, 0.0), atol=1e-10)
