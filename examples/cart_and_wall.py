"""A cart parks by a wall in gusts. With the same short solve, MPC hits the wall and AnytimeMPC does not."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import safeflow as sf
from safeflow import blocks, problems, solvers

PERIOD, WALL, TOP_SPEED, GUST = 0.2, -0.05, 1.2, 0.05
cart = ct.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0)
task = {
    "period": PERIOD,
    "Q": [1, 0.01],
    "R": 0.1,
    "horizon": 15,
    "input_set": problems.Box(-1, 1),
    "state_set": problems.Box([WALL, -TOP_SPEED], [np.inf, TOP_SPEED]),
}
# A force of at most GUST moves the position and the speed by at most this much in one period.
most = GUST * np.array([PERIOD**2 / 2, PERIOD])
controllers = {
    "MPC": problems.MPC(cart, **task),
    "AnytimeMPC": problems.AnytimeMPC(cart, **task, disturbance_set=problems.Box(-most, most)),
}

figure, (position, close_up, speed) = plt.subplots(3, 1, figsize=(8, 7), sharex=True, layout="constrained")
for name, problem in controllers.items():
    flow = solvers.SafeFlow(problem)
    loop = sf.Diagram("cart")
    loop.add("cart", blocks.Plant(cart, x0=[6, 0]))
    loop.add("mpc", blocks.RecedingHorizon(flow, period=PERIOD, t_f=0.03, on_infeasible="follow"))
    loop.add("gusts", blocks.Sine(GUST, omega=0.9))
    loop.chain("cart.x", "mpc", loop.add("force", blocks.Sum("++")), "cart")
    loop.connect("gusts", "force.u2")
    run = loop.simulate(30.0, dt=PERIOD)
    print(f"{name}: nearest to the wall {run['cart.y'].min() - WALL:+.3f} m")
    position.plot(run.t, run["cart.y"], label=name)
    close_up.plot(run.t, run["cart.y"])
    speed.plot(run.t, run["cart.x[1]"])
print("The guarantee held at every tick:", run["mpc.guaranteed"].all())

close_up.axhspan(-1, WALL, color="red", alpha=0.1)
speed.axhspan(-2, -TOP_SPEED, color="red", alpha=0.1)
position.set(ylabel="position (m)", title="Red is out of bounds")
close_up.set(ylabel="near the wall (m)", ylim=(-0.4, 0.4))
speed.set(xlabel="time (s)", ylabel="speed (m/s)", ylim=(-1.4, 0.6))
position.legend()
figure.savefig("cart_and_wall.png", dpi=110)
