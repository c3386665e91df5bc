"""Adaptive cruise control: a safety filter keeps a time gap that the speed controller knows nothing about."""

import numpy as np

import safeflow as sf
from safeflow import blocks, problems

HEADWAY, SET_SPEED, LEADER_SPEED = 1.8, 28.0, 18.0  # s, m/s, m/s
ACTUATION = np.array([1.0, 0.0])  # the state is our speed and the gap; the input is an acceleration


def drift(x):
    speed = x[0]
    return np.array([-0.1 - 2e-4 * speed**2, LEADER_SPEED - speed])


safe = problems.Polyhedron([[HEADWAY, -1]], [0])  # gap >= HEADWAY * speed
car = blocks.ODE(lambda t, x, u: drift(x) + ACTUATION * u[0], x0=[20.0, 120.0])
cruise = blocks.Function(lambda x: np.clip(0.8 * (SET_SPEED - x[0]), -4, 2))

loop = sf.Diagram("cruise_control")
loop.add("car", car)
loop.add("cruise", cruise)
loop.connect("car", loop.add("time_gap", blocks.Function(lambda x: x[1] / x[0])))
unfiltered = loop.copy()
unfiltered.chain("car", "cruise", "car")
loop.add("filter", blocks.SafetyFilter(drift, ACTUATION, safe, alpha=0.5, input_set=problems.Box(-4, 2)))
loop.connect("car", "filter.x")
loop.chain("car", "cruise", "filter", "car")

runs = {f"filter, alpha = {a:g}": loop.replace({"filter.alpha": a}).simulate(25.0) for a in (0.2, 2.0)}
runs["no filter"] = unfiltered.simulate(13.0)

for name, run in runs.items():
    print(f"{name}: least time gap {run['time_gap'].min():.2f} s")

axes = {"speed (m/s)": "car.y[0]", "time gap (s)": "time_gap"}
figure = sf.compare(runs, axes, limits={"time_gap": HEADWAY}, title=f"Behind a car at {LEADER_SPEED:g} m/s")
figure.savefig("cruise_control.png", dpi=130)
