"""The receding-horizon LQ game of Allibhoy and Cortés, as ``safeflow demo`` runs it."""

import json
import math
import time
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..blocks import Plant, RecedingHorizon
from ..diagrams import Diagram, Result
from ..problems import Box, LQGame
from ..runtime.errors import FileError
from ..runtime.files import replacing
from ..solvers import SafeFlow
from ._two_player import two_player_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BUDGETS = (0.01, 0.1, 0.5, 2.0, math.inf)
_STEPS = 50
_PALETTES = ("Greens", "GnBu", "OrRd")


def game_loop() -> Diagram:
    """Five states and two players with two inputs each. The paper gives no A or weights; these are ours."""
    import control

    data = json.loads(resources.files(__package__).joinpath("lq_game.json").read_text(encoding="utf-8"))
    A, B = data["A"], np.eye(5, 2)
    game = LQGame(A, [B, B], Q=1.0, R=[1.0, 11.0], horizon=10, input_sets=[Box(0, np.inf)] * 2)
    loop = Diagram("lq_game")
    loop.add("plant", Plant(control.ss(A, np.hstack([B, B]), np.eye(5), 0, 1.0), x0=np.ones(5)))
    loop.add("game", RecedingHorizon(SafeFlow(game, alpha=1.0), period=1.0, warm_start="cold"))
    loop.chain("plant.x", "game", "plant")
    return loop


def game_figure(runs: dict[float, Result]) -> "Figure":
    """The paper's two panels: the norm of the state, and the first input of each player."""
    from matplotlib import colormaps
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 4.4), layout="constrained")
    norms, first = figure.subplots(1, 2)
    second = first.twinx()
    for shade, (t_f, run) in zip(np.linspace(0.3, 0.9, len(runs)), runs.items(), strict=True):
        style, label = ("--", "∞") if t_f == math.inf else ("-", f"{t_f:g}")
        colours = {name: "black" if t_f == math.inf else colormaps[name](shade) for name in _PALETTES}
        norm = np.linalg.norm(run["plant.x"], axis=1)
        norms.semilogy(run.t, norm, style, color=colours["Greens"], label=f"$t_f$ = {label}")
        first.plot(run.t, run["game.y[0]"], style, color=colours["GnBu"])
        second.plot(run.t, run["game.y[2]"], style, color=colours["OrRd"])
    norms.set(title="(a) The state", xlabel="step $s$", ylabel="$‖z(s)‖$")
    norms.legend()
    first.set(title="(b) Each player's first input; darker is a longer $t_f$", xlabel="step $s$")
    # Player 1 has the upper half and player 2 the lower, so that their curves do not cross.
    top = first.get_ylim()[1]
    first.set(ylim=(-top, top), yticks=[tick for tick in first.get_yticks() if 0 <= tick <= top])
    top = second.get_ylim()[1]
    second.set(
        ylim=(-0.05 * top, 2.2 * top), yticks=[tick for tick in second.get_yticks() if 0 <= tick <= top]
    )
    first.set_ylabel("$w_1(s)$", color=colormaps["GnBu"](0.9), y=0.75)
    second.set_ylabel("$w_2(s)$", color=colormaps["OrRd"](0.9), y=0.25)
    return figure


def run_demo(folder: Path) -> None:
    """Run the game at each budget, print a table, and save the paper's two figures in `folder`."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileError(f"cannot make the folder {folder}: {error.strerror}. Give another.") from None
    print(f"A zero-sum game with inputs w >= 0. At each of {_STEPS} steps the safe flow is stopped at t_f.\n")
    loop, runs = game_loop(), {}
    loop.simulate(0.0)  # so that the times below leave out the imports
    print(f"{'t_f':>6} {'final |z|':>12} {'worst violation':>17} {'time':>10}")
    for t_f in _BUDGETS:
        began = time.perf_counter()
        runs[t_f] = run = loop.replace({"game.t_f": t_f}).simulate(_STEPS, dt=1.0)
        milliseconds = 1e3 * (time.perf_counter() - began)
        worst = max(0.0, -run["game.plan"].min())
        print(f"{t_f:6g} {np.linalg.norm(run['plant.x'][-1]):12.3e} {worst:17g} {milliseconds:7.1f} ms")
    print(flush=True)
    for name, figure in (("lq_game.png", game_figure(runs)), ("two_player.png", two_player_figure())):
        with replacing(folder / name) as stream:
            figure.savefig(stream, format="png", dpi=130)
        print(f"Saved {folder / name}")
