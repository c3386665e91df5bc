"""Nonlinear MPC: the three examples, beside the CasADi and IPOPT loop that a user would write by hand.

Both controllers run in the example's own diagram. Only their ticks are timed, and not the plant or the
filter.
"""

import runpy
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from timing import ROUNDS, verdict

import safeflow as sf
from safeflow import blocks, solvers

SUBSTEPS = 4
BUDGETS = (1, 2, 3, 4, 6, 8, 12, 16, 24)
"""Values of t_f. With steps of length 1, each is the most steps that a tick takes."""


class Ipopt:
    """Multiple shooting in SX, with the last solution and its multipliers, shifted, as the warm start."""

    def __init__(self, example: dict[str, Any], f: Callable[..., Any], limits: dict[str, Any]) -> None:
        import casadi

        n, m, N = len(example["Q"]), np.size(limits["input"][0]), example["HORIZON"]
        x, u, h = casadi.SX.sym("x", n), casadi.SX.sym("u", m), example["PERIOD"] / SUBSTEPS
        after = x
        for _ in range(SUBSTEPS):
            k1 = casadi.vertcat(*f(after, u))
            k2 = casadi.vertcat(*f(after + h / 2 * k1, u))
            k3 = casadi.vertcat(*f(after + h / 2 * k2, u))
            k4 = casadi.vertcat(*f(after + h * k3, u))
            after = after + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        step = casadi.Function("step", [x, u], [after], {"cse": True})

        # Each column is a stage: its input, and the state that follows.
        stages, start = casadi.SX.sym("w", m + n, N), casadi.SX.sym("start", n)
        centre = np.append(limits.get("steady", np.zeros(m)), example.get("TARGET", np.zeros(n)))
        weights = np.append(example["R"], example["Q"])
        cost, rows, outside = 0, [], limits.get("outside", lambda x: [])
        for k in range(N):
            state = stages[m:, k]
            cost += casadi.dot(casadi.DM(weights), (stages[:, k] - casadi.DM(centre)) ** 2)
            rows += [step(stages[m:, k - 1] if k else start, stages[:m, k]) - state, *outside(state)]
        quiet = {"print_level": 0, "sb": "yes"}
        pushes = ("bound_push", "slack_bound_push", "mult_bound_push")
        warm = {"warm_start_init_point": "yes", "mu_init": 1e-6, **{f"warm_start_{p}": 1e-6 for p in pushes}}
        program = {"x": casadi.vec(stages), "p": start, "f": cost, "g": casadi.vertcat(*rows)}
        self._cold, self._warm = (
            casadi.nlpsol("mpc", "ipopt", program, {"print_time": False, "ipopt": options})
            for options in (quiet, quiet | warm)
        )
        lower, upper = (np.append(*pair) for pair in zip(limits["input"], limits["state"], strict=True))
        below = np.append(np.zeros(n), np.full(len(outside(x)), -np.inf))
        sides = {"lbx": np.tile(lower, N), "ubx": np.tile(upper, N), "lbg": np.tile(below, N), "ubg": 0}
        self._sides = {name: casadi.DM(side) for name, side in sides.items()}
        self._steady, self._horizon, self.inputs = centre[:m], N, m
        self.reset()

    def reset(self) -> None:
        self.seconds: list[float] = []
        self._start: dict[str, Any] = {}
        self._last: tuple[bytes, Any] = b"", None

    def __call__(self, state: np.ndarray) -> np.ndarray:
        # The engine may ask several times for the same held state.
        if state.tobytes() == self._last[0]:
            return self._last[1]
        began = time.perf_counter()
        if self._start:
            found = self._warm(p=state, **self._start, **self._sides)
        else:
            found = self._cold(
                p=state, x0=np.tile(np.append(self._steady, state), self._horizon), **self._sides
            )
        stages = {name: found[name].full().reshape(self._horizon, -1) for name in ("x", "lam_x", "lam_g")}
        self._start = {f"{name}0": np.append(rows[1:], rows[-1]) for name, rows in stages.items()}
        self._last = state.tobytes(), stages["x"][0, : self.inputs]
        self.seconds.append(time.perf_counter() - began)
        return self._last[1]


def load(name: str) -> dict[str, Any]:
    return runpy.run_path(str(Path(__file__).parents[1] / "examples" / f"{name}.py"))


def cart_pole() -> tuple[dict[str, Any], Ipopt]:
    from casadi import cos, sin

    e = load("cart_pole")

    def f(x: Any, u: Any) -> list[Any]:
        s, c = sin(x[1]), cos(x[1])
        a = (u + e["BOB"] * s * (e["LENGTH"] * x[3] ** 2 - e["G"] * c)) / (e["CART"] + e["BOB"] * s**2)
        return [x[2], x[3], a, (e["G"] * s - a * c) / e["LENGTH"]]

    reach = np.array([e["TRACK"], np.inf, np.inf, np.inf])
    return e, Ipopt(e, f, {"input": (-e["FORCE"], e["FORCE"]), "state": (-reach, reach)})


def obstacle() -> tuple[dict[str, Any], Ipopt]:
    from casadi import DM, cos, sin, sumsqr

    e, free = load("obstacle"), np.full(3, np.inf)
    limits = {
        "input": (e["LOWER"], e["UPPER"]),
        "state": (-free, free),
        "outside": lambda x: [e["RADIUS"] ** 2 - sumsqr(x[:2] - DM(e["CENTRE"]))],
    }
    return e, Ipopt(e, lambda x, u: [u[0] * cos(x[2]), u[0] * sin(x[2]), u[1]], limits)


def reactor() -> tuple[dict[str, Any], Ipopt]:
    from casadi import exp

    e = load("reactor")

    def f(x: Any, u: Any) -> list[Any]:
        reaction = 7.2e10 * exp(-8750 / x[1]) * x[0]
        return [1 - x[0] - reaction, 350 - x[1] + 209.2 * reaction + 2.092 * (u - x[1])]

    state = (np.full(2, -np.inf), [np.inf, e["HOTTEST"]])
    return e, Ipopt(e, f, {"input": e["COOLANT"], "state": state, "steady": [300.0]})


def race(example: dict[str, Any], peer: Ipopt) -> None:
    loop, mpc, period, t_end = (example[name] for name in ("loop", "mpc", "PERIOD", "T_END"))
    n, target = len(example["Q"]), example.get("TARGET", 0.0)

    def cost(run: sf.Result) -> float:
        inputs = run["mpc"].reshape(len(run.t), -1) - peer._steady
        return ((run["plant.x"] - target) ** 2 * example["Q"]).sum() + (inputs**2 * example["R"]).sum()

    by_hand = sf.Diagram("by_hand")
    by_hand.add("sample", blocks.ZOH(period))
    by_hand.add("solve", blocks.Function(peer, width=peer.inputs))
    by_hand.add("hold", blocks.ZOH(period))
    by_hand.chain("sample", "solve", "hold")
    by_hand.export_input("u", "sample")
    by_hand.export_output("y", "hold")
    if "TARGET" in example:
        by_hand.export_input("r", by_hand.add("unused", blocks.Gain(np.ones((1, n)))))

    def theirs() -> tuple[float, float]:
        peer.reset()
        run = loop.replace({"mpc": by_hand}).simulate(t_end, dt=period, engine="python")
        return cost(run), float(np.mean(peer.seconds))

    def ours(solver: solvers.Solver, **budget: Any) -> list[Any]:
        study = sf.studies.anytime_study(
            loop, [solver], t_end=t_end, dt=period, cost=cost, workers=1, **budget
        )
        return list(study.trials)

    flow = solvers.SafeFlow(mpc, metric="gauss-newton", step_size=1.0)
    best, seconds = theirs()
    near = (t_f for t_f in BUDGETS if ours(flow, t_f=[t_f])[0].cost <= 1.01 * best)
    t_f = next(near, BUDGETS[-1])
    rows = {"CasADi and IPOPT": (best, seconds)}
    # A machine's speed drifts, so the rivals take turns.
    for _ in range(ROUNDS):
        trials = {
            "one step of SQP": ours(solvers.SQP(mpc), steps=[1]),
            f"safe flow, t_f = {t_f}": ours(flow, t_f=[t_f]),
        }
        found = {"CasADi and IPOPT": theirs(), **{name: (t.cost, t.seconds) for name, (t,) in trials.items()}}
        rows = {name: (c, min(s, rows.get(name, (c, s))[1])) for name, (c, s) in found.items()}
    print(f"  {loop.name:22}{'mean tick':>12}{'cost':>11}{'excess':>10}")
    for name, (total, tick) in rows.items():
        print(f"  {name:22}{1e3 * tick:9.3f} ms{total:11.2f}{total / best - 1:10.1%}")
    (_, hand), (_, one_step), (total, safe) = rows.values()
    print(f"  one step of SQP: {hand / one_step:.1f} times IPOPT; target 5: {verdict(hand >= 5 * one_step)}")
    met = hand >= safe and total <= 1.01 * best
    print(
        f"  safe flow: {hand / safe:.1f} times IPOPT; target 1, within 1% of its cost: {verdict(met)}",
        flush=True,
    )


def nonlinear() -> None:
    """Nonlinear MPC of the three examples, against a hand-written CasADi and IPOPT loop with warm starts."""
    for build in (cart_pole, obstacle, reactor):
        try:
            race(*build())
        except ModuleNotFoundError as missing:
            print(f"  {build.__name__:22}not run: {missing.name} is not installed")
