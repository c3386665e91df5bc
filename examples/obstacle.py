"""A unicycle passes an obstacle. At any budget of the safe flow, it is outside the obstacle at every tick.

The reason is that it can stop at once: a feasible plan that is shifted, with a stop at its end, is feasible.
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import safeflow as sf
from safeflow import blocks, problems, solvers

PERIOD, T_END = 0.2, 10.0
CENTRE, RADIUS = np.array([-2.0, 0.3]), 0.6


def rates(t, x, u, params):
    """The state is the position and the heading. The inputs are the speed and the rate of turn."""
    return [u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]]


def intrusion(x):
    return RADIUS**2 - np.sum((x[:2] - CENTRE) ** 2)


unicycle = ct.nlsys(rates, states=["east", "north", "heading"], inputs=["speed", "turn"])
Q, R, HORIZON, LOWER, UPPER = [1, 1, 0.1], [0.5, 0.5], 15, [-0.3, -1.5], [1.0, 1.5]
mpc = problems.NonlinearMPC(
    unicycle,
    period=PERIOD,
    horizon=HORIZON,
    Q=Q,
    R=R,
    input_set=problems.Box(LOWER, UPPER),
    state_set=problems.Constraints(intrusion),
)
loop = sf.Diagram("obstacle")
loop.add("plant", blocks.Plant(unicycle, x0=[-4, 0, 0]))
loop.add("mpc", blocks.RecedingHorizon(solvers.Exact(mpc), period=PERIOD))
loop.chain("plant.x", "mpc", "plant")

if __name__ == "__main__":
    flow = solvers.SafeFlow(mpc, metric="gauss-newton", step_size=1.0)
    controllers = {f"safe flow, t_f = {t_f:g}": {"mpc.solver": flow, "mpc.t_f": t_f} for t_f in (0.1, 0.3, 2)}
    figure, ax = plt.subplots(figsize=(8, 4), layout="constrained")
    ax.add_patch(plt.Circle(CENTRE, RADIUS, color="0.8"))
    for name, changes in {**controllers, "IPOPT": {}}.items():
        path = loop.replace(changes).simulate(T_END, dt=PERIOD, rtol=1e-9)["plant.x"]
        clearance = np.linalg.norm(path[:, :2] - CENTRE, axis=1).min() - RADIUS
        print(f"{name}: clearance {clearance:.6f} m, ends {np.hypot(*path[-1, :2]):.2f} m from the goal")
        ax.plot(path[:, 0], path[:, 1], *([".-"] if changes else ["k--"]), label=name)
    ax.plot(0, 0, "k*", markersize=12, label="goal")
    ax.set(xlabel="east (m)", ylabel="north (m)", aspect="equal", title="The position at each tick")
    ax.legend()
    figure.savefig("obstacle.png", dpi=110)
