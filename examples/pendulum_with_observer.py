"""An inverted pendulum is balanced from its angle alone: an observer estimates its rate."""

import control as ct
import numpy as np

import safeflow as sf
from safeflow import blocks


def swing(t, x, u, params):
    angle, rate = x  # from upright; the input is a torque, for a mass of 1 kg
    return [rate, 9.81 / params["l"] * np.sin(angle) + u[0] / params["l"] ** 2]


names = {"inputs": "torque", "outputs": "angle", "states": ["angle", "rate"]}
pendulum = ct.nlsys(swing, lambda t, x, u, params: x[0], params={"l": 0.5}, **names)
model = ct.linearize(pendulum, [0, 0], 0, copy_names=True)
K = ct.place(model.A, model.B, [-4 + 3j, -4 - 3j])
L = ct.place(model.A.T, model.C.T, [-15, -18]).T

d = sf.Diagram("Pendulum with an observer")
d.add("feedback", blocks.Gain(-K))
d.add("motor", blocks.Saturation(-4.0, 4.0))
d.add("pendulum", blocks.Plant(pendulum, x0=[0.4, 0.0]))
d.add("observer", blocks.Observer(model, L))  # it starts from zero, knowing nothing
d.chain("feedback", "motor", "pendulum", "observer.measurement", "feedback")
d.connect("motor", "observer.u")

d.draw("pendulum_with_observer_diagram.png")
axes = {
    "angle (rad)": ["pendulum.angle", "observer.angle"],
    "rate (rad/s)": ["pendulum.rate", "observer.rate"],
    "torque (N m)": "motor",
}
d.simulate(2.0).scope(axes, limits=True).savefig("pendulum_with_observer.png", dpi=130)
