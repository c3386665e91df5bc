import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from safeflow import blocks
from wiring import wired

s = ct.tf("s")


@pytest.mark.parametrize(
    ("kp", "ki", "kd"), [(2, 0, 0), (2, 3, 0), (2, 0, 0.5), (2, 3, 0.5), (0, 3, 0), (-2, -3, -1)]
)
def test_step_response_is_exact(run, kp, ki, kd):
    r = run(blocks.PID(kp, ki, kd), 1, {"u": blocks.Step()}, dt=0.01, rtol=0.1)
    kick = 10 * kp * np.exp(-10 * kp / kd * r.t) if kd else 0
    assert_allclose(r["b"], kp + ki * r.t + kick, atol=1e-12)


def test_weights_act_on_the_reference_only(run):
    block = blocks.PID(2, 3, 0.5, filter_time=0.1, weights=(0.6, 0.2), x0=4)
    r = run(block, 1, {"reference": blocks.Constant(5), "measurement": blocks.Constant(2)}, dt=0.05)
    assert_allclose(r["b"], 2 * (3 - 2) + 4 + 3 * 3 * r.t + 5 * (1 - 2) * np.exp(-10 * r.t), atol=1e-12)


@pytest.mark.parametrize("period", [None, 0.1])
def test_a_steady_filter_gives_no_kick(run, period):
    block = blocks.PID([2, 1], kd=[0, 1], filter_x0="steady", period=period, x0=[1, 0])
    assert_allclose(run(block, 1, {"u": blocks.Constant([3, 3])}, dt=0.5)["b"], [[7, 3]] * 3, atol=1e-12)


@pytest.mark.parametrize(
    ("method", "theirs"), [("backward", "backward_diff"), ("tustin",) * 2, ("forward", "euler")]
)
def test_discrete_form_is_python_controls(run, method, theirs):
    block = blocks.PID(2, 3, 0.5, filter_time=0.2, period=0.1, method=method)
    r = run(block, 3, {"u": blocks.Sine(phase=1)}, dt=0.1)
    law = ct.c2d(ct.ss(2 + 3 / s + 0.5 * s / (0.2 * s + 1)), 0.1, theirs)
    assert_allclose(r["b"], ct.forced_response(law, r.t, r["u"]).outputs, atol=1e-11)


def test_no_filter_gives_a_plain_difference(run):
    r = run(blocks.PID(0, 0, 1, filter_time=0, period=0.5), 2, {"u": blocks.Ramp(3)}, dt=0.5)
    assert_allclose(r["b"], [0, 3, 3, 3, 3], atol=1e-14)


@pytest.mark.parametrize(
    ("kd", "given", "tracking"),
    [(0, None, 2 / 3), (0.5, None, np.sqrt(1 / 6)), (0, 0.05, 0.05), (0, np.inf, np.inf)],
)
def test_anti_windup_is_back_calculation(run, kd, given, tracking):
    def law(t, x):
        e = 2 * np.sin(t)
        v = 2 * e + x[0] + kd * (e - x[1]) / 0.1
        return np.clip(v, -1, 2), [3 * e + (np.clip(v, -1, 2) - v) / tracking, (e - x[1]) / 0.1]

    block = blocks.PID(2, 3, kd, filter_time=0.1, lower=-1, upper=2, tracking_time=given)
    r = run(block, 10, {"u": blocks.Sine(2)}, dt=0.05)
    x = solve_ivp(lambda t, x: law(t, x)[1], (0, 10), [0, 0], t_eval=r.t, rtol=1e-10, atol=1e-10).y
    assert_allclose(r["b"], law(r.t, x)[0], atol=2e-5)
    assert (r["b"].min(), r["b"].max()) == (-1, 2)


def test_discrete_anti_windup_and_independent_elements(run):
    block = blocks.PID([2, 1], [3, 0], upper=[1, 0.5], tracking_time=0.01, period=0.1)
    r = run(block, 6, {"u": blocks.Sine([1, 1])}, dt=0.1)
    integral, expected = 0.0, []
    for e in np.sin(r.t):
        expected.append(min(2 * e + integral + 0.3 * e, 1))
        integral = expected[-1] - 2 * e
    assert_allclose(r["b"], np.column_stack([expected, np.minimum(np.sin(r.t), 0.5)]), atol=1e-12)


@pytest.mark.parametrize("period", [None, 1e-3])
def test_a_measured_rate_gives_the_textbook_second_order_response(period):
    mass = ct.ss([[0, 1], [0, 0]], [[0], [1]], np.eye(2), 0)
    pid = blocks.PID(4.0, kd=2.0, measured_rate=True, period=period)
    d = wired(
        "ref err pid mass",
        "mass.y[0] err.u2",
        "mass.y[1] pid.rate",
        ref=blocks.Step(),
        err=blocks.Sum("+-"),
        pid=pid,
        mass=mass,
    )
    peak = d.simulate(2.0, t_eval=[np.pi / np.sqrt(3)], engine="python")["mass.y[0]"][0]
    assert peak == pytest.approx(1 + np.exp(-np.pi / np.sqrt(3)), abs=period or 1e-12)


def test_the_default_filter_shows_in_the_repr_and_the_drawing():
    pid = blocks.PID(2, kd=3, period=0.01)
    assert repr(pid) == "PID(kp=2, kd=3, period=0.01, filter_time=0.15)"
    assert "D filter: τ = 0.15" in wired(pid=pid).to_dot()
    assert "filter" not in repr(blocks.PID(2, 1)) + repr(blocks.PID(2, kd=3, measured_rate=True))


@pytest.mark.parametrize("period", [None, 0.125])
def test_clamping_stops_the_integral_at_a_limit_until_the_error_turns(run, period):
    pid = blocks.PID(
        0,
        1,
        lower=[-np.inf, -0.5],
        upper=[0.5, np.inf],
        anti_windup="clamping",
        period=period,
        method="forward",
    )
    r = run(pid, 2.5, {"u": blocks.Step(2, [-1, 1], [1, -1])}, t_eval=[0.25, 1.5, 2.5])
    # A sampled integral passes the limit by one step before it stops.
    expected = np.array([0.25, 0.5 + (period or 0), period or 0])
    assert_allclose(r["b.integral"], np.outer(expected, [1, -1]), atol=1e-12)


def test_clamping_has_no_tracking_time():
    with pytest.raises(ValueError, match="PID.*Leave it out"):
        blocks.PID(1, 1, upper=1, anti_windup="clamping", tracking_time=1)
