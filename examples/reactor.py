"""An exothermic stirred-tank reactor is held at its unstable steady state, from a noisy thermometer alone.

The controller is a slow one, and each command waits for its solve. If a step of SQP takes 0.6 s, two steps
control the reactor, while solving to the end comes so late that it overheats. At 0.3 s a step, solving to
the end is better.
"""

import control as ct
import numpy as np

import safeflow as sf
from safeflow import blocks, problems, solvers

PERIOD, T_END = 0.1, 4.0  # minutes


def rates(t, x, u, params):
    """The state is the concentration (mol/L) and the temperature (K). The input is the coolant's (K)."""
    reaction = 7.2e10 * np.exp(-8750 / x[1]) * x[0]
    return [1 - x[0] - reaction, 350 - x[1] + 209.2 * reaction + 2.092 * (u[0] - x[1])]


def thermometer(t, x, u, params):
    return x[1]


reactor = ct.nlsys(rates, thermometer, states=["concentration", "temperature"], inputs=1, outputs=1)
TARGET, START = [0.5, 350.0], [0.877, 324.5]  # two of its steady states, both for a coolant at 300 K
Q, R, HORIZON, COOLANT, HOTTEST, TRIP = [100, 0.1], 0.01, 15, (280.0, 330.0), 360.0, 370.0
mpc = problems.NonlinearMPC(
    reactor,
    period=PERIOD,
    horizon=HORIZON,
    Q=Q,
    R=R,
    reference="state",
    input_set=problems.Box(*COOLANT),
    state_set=problems.Box(upper=[np.inf, HOTTEST]),
)
estimator = blocks.ExtendedKalmanFilter(
    reactor, Q=[1e-6, 1e-2], R=0.04, x0=[0.8, 325], P0=[0.01, 1], period=PERIOD
)
loop = sf.Diagram("reactor")
loop.add("plant", blocks.Plant(reactor, x0=START))
loop.add("noise", blocks.Noise(PERIOD, std=0.2, seed=1))
loop.add("sensor", blocks.Sum("++"))
loop.add("filter", estimator)
loop.add("target", blocks.Constant(TARGET))
loop.add("mpc", blocks.RecedingHorizon(solvers.Exact(mpc), period=PERIOD, x0=300.0, initial=300.0))
loop.chain("filter", "mpc", "plant", "sensor", "filter.measurement")
loop.connect("noise", "sensor.u2")
loop.connect("mpc", "filter.u")
loop.connect("target", "mpc.r")

if __name__ == "__main__":
    loop.add("trip", blocks.Stop(above=TRIP))
    loop.connect("plant.temperature", "trip")
    runs = {"exact, in no time": loop.simulate(T_END, dt=0.005)}
    late = {"mpc.solver": solvers.SQP(mpc), "mpc.residual": 1e-6, "mpc.on_infeasible": "hold"}
    for seconds in (0.6, 0.3):
        for name, steps in {"two steps": 2, "to the end": None}.items():
            changes = {**late, "mpc.steps": steps, "mpc.speed": 60 / seconds}
            runs[f"{name}, {seconds} s a step"] = loop.replace(changes).simulate(T_END, dt=0.005)
    for name, run in runs.items():
        cost = np.trapezoid((run["plant.x"] - TARGET) ** 2 @ Q + R * (run["mpc"] - 300) ** 2, run.t)
        print(f"{name}:", f"trips at {run.t[-1]:.2f} min" if run.status == "stopped" else f"cost {cost:.1f}")
    axes = {"temperature (K)": "plant.temperature", "concentration (mol/L)": "plant.concentration"}
    shown = dict(list(runs.items())[:3])
    figure = sf.compare(shown, {**axes, "coolant (K)": "mpc"}, limits={"plant.temperature": HOTTEST})
    figure.axes[-1].set_xlabel("time (min)")
    figure.savefig("reactor.png", dpi=110)
