"""Examples of the Modelica Standard Library 4.0.0, against the reference results that Dymola gave.

The tolerances are a few times the error of those files.
"""

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import safeflow as sf
from safeflow import blocks


@pytest.fixture
def compare(published):
    def check(name, diagram, signals, tolerances):
        rows = np.loadtxt(published / "modelica" / f"{name}.csv.gz", delimiter=",", skiprows=1)
        # An event's time appears twice, and the later row is the value at that instant.
        rows = rows[np.diff(rows[:, 0], append=np.inf) > 0]
        result = diagram.simulate(rows[-1, 0], t_eval=rows[:, 0], engine="python")
        for signal, expected, tolerance in zip(signals, rows.T[1:], tolerances, strict=True):
            assert_allclose(result[signal], expected, rtol=0, atol=tolerance, err_msg=signal)

    return check


def test_pid_controller(compare):
    d = sf.Diagram()
    times = [0, 0.5, 1.5, 0.5 + np.pi / 2, 1.5 + np.pi / 2]
    d.add("acceleration", blocks.Table(times, [0, 1, 0, -1, 0], interpolation="hold"))
    d.add("pi", blocks.PID(100, 1000, lower=-12, upper=12, tracking_time=0.01, weights=(1, 0), x0=-10))
    # The states are the motor's angle and speed, and the spring's twist and its rate.
    a = [[0, 1, 0, 0], [0, 0, 1e4, 100], [0, 0, 0, 1], [0, 0, -1.5e4, -150]]
    d.add(
        "drive", blocks.Plant(ct.ss(a, [[0, 0], [1, 0], [0, 0], [-1, 0.5]], np.eye(4), 0), [0, 0, 0.001, 0])
    )
    d.chain(
        "acceleration",
        d.add("speed", blocks.Integrator()),
        "pi.reference",
        d.add("torques", blocks.Mux()),
        "drive",
    )
    d.connect(d.add("load", blocks.Constant(10)), "torques.u2")
    d.connect("drive.y[1]", "pi.measurement")
    d.chain("pi.integral", d.add("I", blocks.Gain(0.01)))
    signals = ["I", "drive.y[0]", "drive.y[1]", "speed", "drive.y[2]", "drive.y[3]"]
    compare("PID_Controller", d, signals, [1.2e-5] * 6)


def simple_drive(controller):
    d = sf.Diagram()
    d.add("reference", blocks.Ramp(0.5, duration=2))
    d.chain(
        "reference",
        d.add("error", blocks.Sum("+-")),
        d.add("pi", controller),
        d.add("inertia", blocks.Gain(0.1)),
    )
    d.chain("inertia", d.add("w", blocks.Integrator()), d.add("phi", blocks.Integrator()))
    d.connect("w", "error.u2")
    d.chain("pi.integral", d.add("x", blocks.Gain(1 / 110)))
    return d


def test_simple_drive_continuous(compare):
    d = simple_drive(blocks.PID(110, 1100))
    compare("SimpleDrive_Continuous", d, ["phi", "w", "x", "pi"], [6e-6, 6e-6, 6e-6, 9e-4])


def test_simple_drive_clocked(compare):
    d = simple_drive(blocks.PID(110, 1100, period=0.1))
    compare("SimpleDrive_ClockedWithDiscreteController", d, ["phi", "w", "x", "pi"], [2e-10] * 4)


C0, T0, W = 0.848, 308.5, 2 * np.pi / 300
E = 34.2894 * T0
NOMINAL = np.array([0.2674, 1.815, 0.4682, 1.5476, 1.05e14])


def reactor(t, x, u):
    (c, T), (a1, a21, a22, b, k0) = x, 1.1 * NOMINAL
    g = c * k0 / C0 * np.exp(-E / T)
    return np.array([a1 * (C0 - c) - C0 * g, a21 * (T0 - T) + a22 * T0 * g + b * (u[0] - T0)]) / 60


def inverse(x):
    """The temperature of the reactor, and of its coolant, that make the concentration follow the filter."""
    a1, a21, a22, b, k0 = NOMINAL
    d1, d2 = W * (x[1] - x[2]), W**2 * (x[0] - 2 * x[1] + x[2])
    g, dg = (a1 * (C0 - x[2]) - 60 * d1) / C0, -(a1 * d1 + 60 * d2) / C0
    T = E / np.log(k0 * x[2] / (C0 * g))
    dT = T**2 / E * (dg / g - d1 / x[2])
    return [T, T0 + (60 * dT - a21 * (T0 - T) - a22 * T0 * g) / b]


def test_mixing_unit(compare):
    d = sf.Diagram()
    lags = ct.ss(W * (np.eye(3, k=-1) - np.eye(3)), W * np.eye(3, 1), np.eye(3), 0)
    d.add("filter", blocks.Plant(lags, [0.49752185714156172, 0.49357332629577438, 0.49184]))
    d.add("reactor", blocks.ODE(reactor, [0.49184, 311.585]))
    d.add("wanted", blocks.Demux())
    d.chain(
        d.add("target", blocks.Constant(0.23744)),
        "filter",
        d.add("inverse", blocks.Function(inverse)),
        "wanted",
    )
    d.chain("wanted.y1", d.add("error", blocks.Sum("+-")), d.add("gain", blocks.Gain(20)))
    d.chain("gain", d.add("coolant", blocks.Sum("++")), "reactor")
    d.connect("reactor.y[1]", "error.u2")
    d.connect("wanted.y2", "coolant.u2")
    signals = [f"filter.x[{i}]" for i in (0, 1, 2, 2)] + ["wanted.y1", "reactor.y[0]", "reactor.y[1]"]
    compare("MixingUnitWithContinuousControl", d, signals, [2e-5] * 4 + [1.5e-3, 2e-5, 1.5e-3])
