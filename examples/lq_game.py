"""The paper's receding-horizon game: the safe flow, stopped early, still never gives a negative input."""

import control as ct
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
loop.connect("plant.x", loop.add("norm", blocks.Function(np.linalg.norm)))

runs = {}
for t_f in [0.01, 0.1, 0.5, 2.0, np.inf]:
    runs[f"t_f = {t_f:g}"] = run = loop.replace({"game.t_f": t_f}).simulate(50.0, dt=1.0)
    print(f"t_f = {t_f:4}: final |z| = {run['norm'][-1]:.3e}, least input = {run['game.y'].min():g}")

figure = sf.compare(runs, {"‖z‖": "norm", "input 1 of player 1": "game.y[0]"}, limits={"game": 0})
figure.axes[0].set_yscale("log")
figure.savefig("lq_game.png", dpi=130)
