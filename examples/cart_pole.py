"""Swing a pole up with nonlinear MPC, by IPOPT and by solves that are cut short."""

import control as ct
import numpy as np

import safeflow as sf
from safeflow import blocks, problems, solvers

CART, BOB, LENGTH, G = 1.0, 0.1, 0.8, 9.81  # kg, kg, m and m/s²
PERIOD, T_END, FORCE, TRACK = 0.05, 3.0, 25.0, 2.0


def rates(t, x, u, params):
    """The state is the cart's position, the pole's angle from upright, and their speeds."""
    sin, cos = np.sin(x[1]), np.cos(x[1])
    acceleration = (u[0] + BOB * sin * (LENGTH * x[3] ** 2 - G * cos)) / (CART + BOB * sin**2)
    return [x[2], x[3], acceleration, (G * sin - acceleration * cos) / LENGTH]


cart_pole = ct.nlsys(rates, states=["position", "angle", "speed", "spin"], inputs=["force"])
Q, R, HORIZON = [10, 10, 0.1, 0.1], 0.01, 20
mpc = problems.NonlinearMPC(
    cart_pole,
    period=PERIOD,
    horizon=HORIZON,
    Q=Q,
    R=R,
    input_set=problems.Box(-FORCE, FORCE),
    state_set=problems.Polyhedron([[1, 0, 0, 0], [-1, 0, 0, 0]], [TRACK, TRACK]),
)
loop = sf.Diagram("cart_pole")
loop.add("plant", blocks.Plant(cart_pole, x0=[0, np.pi, 0, 0]))
loop.add("mpc", blocks.RecedingHorizon(solvers.Exact(mpc), period=PERIOD))
loop.chain("plant.x", "mpc", "plant")

if __name__ == "__main__":
    flow = solvers.SafeFlow(mpc, metric="gauss-newton", step_size=1.0)
    controllers = {
        "IPOPT": {},
        "one step of SQP": {"mpc.solver": solvers.SQP(mpc), "mpc.steps": 1},
        "safe flow, t_f = 2": {"mpc.solver": flow, "mpc.t_f": 2.0},
    }
    runs = {name: loop.replace(changes).simulate(T_END, dt=PERIOD) for name, changes in controllers.items()}
    for name, run in runs.items():
        cost = (run["plant.x"] ** 2 @ Q + R * run["mpc"] ** 2).sum()
        print(f"{name}: cost {cost:.1f}, at most {abs(run['plant.position']).max():.4f} m from the centre")
    axes = {"angle (rad)": "plant.angle", "position (m)": "plant.position", "force (N)": "mpc"}
    sf.compare(runs, axes, limits={"plant.position": (-TRACK, TRACK)}).savefig("cart_pole.png", dpi=110)
