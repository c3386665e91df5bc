"""The paper's receding-horizon game: the safe flow, stopped early, still never gives a negative input."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import safeflow as sf
from safeflow import blocks, problems, solvers

A = np.random.default_rng(0).standard_normal((5, 5))
A /= np.abs(np.linalg.eigvals(A)).max()  # marginally stable
B = np.eye(5, 2)
game = problems.LQGame(A, [B, B], Q=1, R=[1, 11], horizon=10, input_sets=[problems.Box(0, np.inf)] * 2)

loop = sf.Diagram("lq_game")
loop.add("plant", blocks.Plant(ct.ss(A, np.hstack([B, B]), np.eye(5), 0, 1.0), x0=np.ones(5)))
loop.add("game", blocks.RecedingHorizon(solvers.SafeFlow(game, alpha=1.0), period=1.0, warm_start="cold"))
loop.chain("plant.x", "game", "plant")

figure, (states, inputs) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
for t_f in [0.01, 0.1, 0.5, 2.0, np.inf]:
    run = loop.replace({"game.t_f": t_f}).simulate(50.0, dt=1.0)
    norm = np.linalg.norm(run["plant.x"], axis=1)
    print(f"t_f = {t_f:4}: final |z| = {norm[-1]:.3e}, least input = {run['game.y'].min():g}")
    states.semilogy(run.t, norm, label=f"$t_f$ = {t_f:g}")
    inputs.plot(run.t, run["game.y[0]"])
states.set(xlabel="step", ylabel="‖z‖")
inputs.set(xlabel="step", ylabel="first input of player 1")
states.legend()
figure.savefig("lq_game.png", dpi=110)
