"""A quadcopter makes a half turn under MPC with a short solve. Which solver asks for impossible thrust?

The model, limits and weights are those of the MPC example in OSQP's documentation.
"""

import control as ct
import numpy as np

import safeflow as sf
from safeflow import blocks, problems, solvers, studies

# The state is roll, pitch, yaw, x, y and height, and then their rates. Inputs are thrusts beyond hovering.
A = np.diag([1.0] * 9 + [0.9846] * 3) + np.diag([0.1] * 3 + [0.0992] * 3, 6)
for angle, position, sign in [(0, 3, 1), (1, 4, -1)]:
    A[position::6, angle::6] = sign * np.array([[0.0488, 0.0016], [0.9734, 0.0488]])
mixing = np.array([[0, -1, 0, 1], [-1, 0, 1, 0], [-1, 1, -1, 1], [0, -1, 0, 1], [1, 0, -1, 0], [1, 1, 1, 1]])
gains = [0.0726, 0.0726, 0.0152, 0.0006, 0.0006, 0.0106, 1.4512, 1.4512, 0.3049, 0.0236, 0.0236, 0.2107]
copter = ct.ss(A, np.diag(gains) @ np.vstack([mixing, mixing]), np.eye(12), 0, 0.1)

least, most = 9.6 - 10.5916, 13 - 10.5916
upper = np.array([np.pi / 6] * 2 + [np.inf] * 10)
lower = np.where(np.arange(12) == 5, -1.0, -upper)
mpc = problems.MPC(
    copter,
    Q=[0, 0, 10, 10, 10, 10, 0, 0, 0, 5, 5, 5],
    R=0.1,
    horizon=10,
    reference="state",
    input_set=problems.Box(least, most),
    state_set=problems.Box(lower, upper),
)

loop = sf.Diagram("quadcopter")
loop.add("target", blocks.Constant(np.pi * np.eye(12)[2]))
loop.add("copter", copter)
loop.add("mpc", blocks.RecedingHorizon(solvers.SafeFlow(mpc), period=0.1, on_infeasible="follow"))
loop.connect("target", "mpc.r")
loop.chain("copter.x", "mpc", "copter")

if __name__ == "__main__":
    rivals = {
        "safe flow": solvers.SafeFlow(mpc, alpha=5.0),
        "recursive flow": solvers.RecursiveFlow(mpc, alpha=5.0),
        "truncated OSQP": solvers.ADMM(mpc),
    }
    study = studies.anytime_study(loop, rivals, t_f=[0.03, 0.3, 3], steps=[2, 10, 100], t_end=1.5, dt=0.1)
    print(study)
    study.plot().savefig("quadcopter_study.png", dpi=110)

    runs = {f"{trial.solver}, budget {trial.budget:g}": trial.result for trial in study.trials[1::3]}
    axes = {"yaw (rad)": "copter.x[2]", "thrust of rotor 1": "mpc.y[0]"}
    figure = sf.compare(runs | {"exact": study.exact.result}, axes, limits={"mpc": (least, most)})
    figure.savefig("quadcopter.png", dpi=130)
