"""Four nonlinear tanks under sampled MPC, where computing takes time: a longer solve can be worse.

The process and its minimum-phase setting are from Johansson, "The quadruple-tank process" (2000).
"""

import control as ct
import numpy as np

import safeflow as sf
from safeflow import blocks, problems, solvers

AREAS, OUTLETS, G = np.array([28, 32, 28, 32]), np.array([0.071, 0.057, 0.071, 0.057]), 981  # cm and s
PUMPS = np.array([[0.7, 0], [0, 0.6], [0, 0.4], [0.3, 0]]) * [3.33, 3.35]  # flow into each tank per volt
DRAINS = np.eye(4) - np.eye(4, k=2)  # the upper tanks drain into the lower ones


def level_rates(t, h, v, params):
    outflow = OUTLETS * np.sqrt(2 * G * np.maximum(h, 0))
    return (PUMPS @ v - DRAINS @ outflow) / AREAS


tanks = ct.nlsys(level_rates, lambda t, h, v, params: h[:2], states=4, inputs=2, outputs=2)
v0 = np.array([3.0, 3.0])
h0 = (np.linalg.solve(DRAINS, PUMPS @ v0) / OUTLETS) ** 2 / (2 * G)

# The controller's model is linearised at that equilibrium. The pumps take 0 to 6 V.
mpc = problems.MPC(
    ct.linearize(tanks, h0, v0),
    period=5.0,
    Q=1,
    R=0.05,
    Qf="riccati",
    horizon=10,
    reference="output",
    operating_point=(h0, v0),
    input_set=problems.Box(0, 6),
)
loop = sf.Diagram("quadruple_tank")
loop.add("tanks", blocks.Plant(tanks, x0=h0))
loop.add("target", blocks.Step(time=20.0, initial=h0[:2], final=h0[:2] + np.array([3.0, -2.0])))
loop.add("mpc", blocks.RecedingHorizon(solvers.SafeFlow(mpc), period=5.0, t_f=1.0, speed=0.5))
loop.connect("target", "mpc.r")
loop.chain("tanks.x", "mpc", "tanks")

runs = {}
for t_f in [0.05, 1.0, 9.0]:
    label = f"t_f = {t_f:g}, so {t_f / 0.5:g} s late"
    runs[label] = run = loop.replace({"mpc.t_f": t_f}).simulate(200.0)
    error = np.trapezoid(((run["tanks.y"] - run["target"]) ** 2).sum(axis=1), run.t)
    print(f"{label}: squared error {error:.0f} cm^2 s, at most {run['mpc'].max():.2f} V")

axes = {"level of tank 1 (cm)": ["target.y[0]", "tanks.y[0]"], "pump 1 (V)": "mpc.y[0]"}
sf.compare(runs, axes, limits={"mpc.y[0]": (0, 6)}).savefig("quadruple_tank.png", dpi=130)
