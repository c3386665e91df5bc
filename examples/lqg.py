"""LQG control of a mass: a Kalman filter estimates the state from a noisy position, and LQR feeds it back."""

import control as ct
import numpy as np

import safeflow as sf
from safeflow import blocks

T, GUST, NOISE = 0.05, 0.5, 0.1  # the period, and the standard deviations of the force and of the sensor
mass = ct.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0, outputs="position", states=["position", "speed"])
model = ct.c2d(mass, T)
K = ct.dlqr(model, np.diag([10.0, 1.0]), 1.0)[0]

d = sf.Diagram("LQG")
d.add("lqr", blocks.Gain(-K))
d.add("gust", blocks.Noise(T, GUST, seed=1))
d.add("force", blocks.Sum("++"))
d.add("mass", blocks.Plant(mass, x0=[1.0, 0.0]))
d.add("noise", blocks.Noise(T, NOISE, seed=2))
d.add("sensor", blocks.Sum("++"))
d.add("kalman", blocks.KalmanFilter(model, Q=GUST**2 * model.B @ model.B.T, R=NOISE**2, P0=[1.0, 0.01]))
d.chain("lqr", "force", "mass", "sensor", "kalman.measurement", "lqr", "kalman.u")
d.connect("gust", "force.u2")
d.connect("noise", "sensor.u2")

result = d.simulate(8.0, dt=T)
error = (result["kalman.position"] - result["mass.position"])[result.t > 2].std()
expected = np.sqrt(result["kalman.variance[0]"][-1])
print(f"the sensor errs by {NOISE}, and the estimate by {error:.3f}; the filter expects {expected:.3f}")

d.draw("lqg_diagram.png")
position, speed = ["sensor", "mass.position", "kalman.position"], ["mass.speed", "kalman.speed"]
result.scope({"position (m)": position, "speed (m/s)": speed, "force (N)": "lqr"}).savefig("lqg.png", dpi=130)
