"""Online feedback optimisation: a flow steers a plant to its constrained optimum under a disturbance.

Two heaters warm two rooms. Minimise |y - target|²/2 + 0.05 |u|² with 0 <= u <= 1. The gradient uses the
measured temperatures y, so the flow needs only the plant's steady gain. Too fast a flow outruns the plant.
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import safeflow as sf
from safeflow import blocks, problems, solvers, studies

GAIN, TARGET, EFFORT = np.array([[2.0, 0.6], [0.6, 1.5]]), np.array([1.2, 1.0]), 0.1 * np.eye(2)
DRAUGHT, LIMITS = np.array([-0.2, -1.1]), problems.Box(0, 1)
lag = ct.ss(ct.tf([1], [1, 3, 3, 1]))
rooms = ct.append(lag, lag) * GAIN

measured = problems.VI(problems.Affine(EFFORT, -GAIN.T @ TARGET, E=GAIN.T), LIMITS)
loop = sf.Diagram("feedback_optimization")
loop.add("flow", blocks.Flow(solvers.SafeFlow(measured, alpha=5.0), x0=[0, 0]))
loop.add("rooms", rooms)
loop.add("draught", blocks.Step(time=60.0, final=DRAUGHT))
loop.add("y", blocks.Sum("++"))
loop.connect("draught", "y.u2")
loop.chain("flow", "rooms", "y.u1", "flow")

# The optimum, for someone who knows the disturbance d.
informed = problems.QP(GAIN.T @ GAIN + EFFORT, -GAIN.T @ TARGET, LIMITS, E=GAIN.T)
before, after = (solvers.Exact(informed).solve(p=d).x for d in (np.zeros(2), DRAUGHT))


def distance(result):
    optimum = np.where(result.t[:, None] < 60.0, before, after)
    return {"distance": np.linalg.norm(result["flow.y"] - optimum, axis=1).mean()}


runs = studies.sweep(loop, {"flow.speed": 0.005 * 2.0 ** np.arange(9)}, t_end=120.0, dt=0.2, measure=distance)
print(runs.to_pandas()[["flow.speed", "distance"]].to_string(index=False))

left, right = plt.figure(figsize=(12, 4.5), layout="constrained").subfigures(1, 2, width_ratios=[3, 2])
shown = {f"speed {run.parameters['flow.speed']:g}": run.result for run in runs[1::3]}
sf.compare(shown, {"heater 1": "flow.y[0]", "heater 2": "flow.y[1]"}, limits={"flow": (0, 1)}, figure=left)
for ax, first, second in zip(left.axes, before, after, strict=True):
    ax.step([0, 60, 120], [first, second, second], "k:", where="post")
left.suptitle("The optimum is dotted")
runs.plot("distance", figure=right).axes[0].set(xscale="log", ylabel="mean distance from the optimal input")
plt.savefig("feedback_optimization.png", dpi=110)
