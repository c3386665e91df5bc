"""Offset-free MPC of a nonlinear tank, with a measured draw and a leak that nobody measures.

The linear model is wrong away from its operating point, and knows nothing of the leak. A constant disturbance
in the model, which a Kalman filter estimates, makes up for both.
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import safeflow as sf
from safeflow import blocks, problems, solvers

AREA, OUTLET, PERIOD = 2.0, 0.02, 10.0  # m², m^2.5/s and s


def level_rate(t, h, flows, params):
    pump, draw = flows
    leak = 0.006 * (t > 1500)
    return (pump - draw - leak - OUTLET * np.sqrt(h)) / AREA


tank = ct.nlsys(level_rate, states=1, inputs=["pump", "draw"], outputs=1)
h0, flows0 = 1.0, [OUTLET + 0.005, 0.005]
linear = ct.linearize(tank, h0, flows0).sample(PERIOD)
# The second state is an unknown inflow, which stays as it is.
A = [[linear.A[0, 0], linear.B[0, 0]], [0, 1]]
augmented = ct.ss(A, np.vstack([linear.B, [0, 0]]), [[1, 0]], 0, PERIOD)


def tank_loop(model, rest, noise):
    point = rest, flows0
    mpc = problems.MPC(
        model,
        Q=1,
        R=2000,
        Qf="riccati",
        horizon=10,
        reference="output",
        measured_inputs=[1],
        operating_point=point,
        input_set=problems.Box(0, 0.05),
    )
    loop = sf.Diagram("tank")
    loop.add("target", blocks.Step(time=100.0, initial=1.0, final=2.0))
    loop.add("draw", blocks.Step(time=900.0, initial=0.005, final=0.012))
    loop.add("tank", blocks.Plant(tank, x0=h0))
    loop.add("filter", blocks.KalmanFilter(model, Q=noise, R=1e-4, operating_point=point))
    loop.add("mpc", blocks.RecedingHorizon(solvers.Exact(mpc), period=PERIOD))
    loop.chain("filter", "mpc", loop.add("flows", blocks.Mux()), "tank", "filter.measurement")
    loop.connect("target", "mpc.r")
    loop.connect("draw", "mpc.d")
    loop.connect("draw", "flows.u2")
    loop.connect("flows", "filter.u")
    return loop


figure, (level, pump) = plt.subplots(2, 1, figsize=(8, 6), sharex=True, layout="constrained")
for name, loop in {
    "plain model": tank_loop(linear, [h0], 1e-4),
    "with a disturbance state": tank_loop(augmented, [h0, 0], [1e-4, 1e-6]),
}.items():
    run = loop.simulate(2500.0, dt=PERIOD)
    print(f"{name}: the level ends {run['tank.y'][-1] - 2:+.6f} m from its target")
    level.plot(run.t, run["tank.y"], label=name)
    pump.step(run.t, run["mpc"], where="post")
level.plot(run.t, run["target"], "k--", label="target")
level.set(ylabel="level (m)", title="The draw rises at 900 s, and the tank leaks from 1500 s")
pump.set(xlabel="time (s)", ylabel="pump (m³/s)")
level.legend()
figure.savefig("offset_free.png", dpi=110)
