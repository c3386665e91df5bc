"""Cruise control with a gearbox: the car shifts up to its set speed, and a hill forces it down a gear.

The car's model and numbers are from Åström and Murray, "Feedback Systems", in the section on cruise control.
"""

import numpy as np

import safeflow as sf
from safeflow import blocks


def car(t, v, u, params):
    throttle, ratio, slope = u  # the ratio is the engine's rad/s for each m/s of the car
    torque = 190 * (1 - 0.4 * (ratio * v / 420 - 1) ** 2)
    return (ratio * throttle * torque - 0.5 * v**2) / params["m"] - 9.8 * (0.01 + np.sin(slope))


shifts = [
    ("2nd", "3rd", "v > 15"),
    ("3rd", "4th", "v > 21 and throttle < 0.6"),
    ("4th", "3rd", "throttle > 0.95"),
]
d = sf.Diagram("Cruise control with gears")
d.add("set", blocks.Constant(25.0))
d.add("err", blocks.Sum("+-"))
d.add("pi", blocks.PID(kp=0.5, ki=0.1, lower=0.0, upper=1.0))
d.add("gear", blocks.StateMachine({"2nd": 25, "3rd": 16, "4th": 12}, shifts))
d.add("hill", blocks.Table([40, 42, 70, 72], np.radians([0, 6.5, 6.5, 0])))
d.add("mux", blocks.Mux(3))
d.add("car", blocks.ODE(car, x0=10.0, inputs=3, params={"m": 1600.0}))
d.chain("set", "err", "pi", "mux", "car", "err.u2")
d.chain("car", "gear.v", "mux.u2")
d.connect("pi", "gear.throttle")
d.connect("hill", "mux.u3")

d.draw("cruise_with_gears_diagram.png")
axes = {"speed (m/s)": ["set", "car"], "throttle": "pi", "gear": "gear.state", "slope (rad)": "hill"}
d.simulate(100.0).scope(axes, events="gear", limits=True).savefig("cruise_with_gears.png", dpi=130)
