"""The safe flow, against SciPy's integrator with a QP solver in its right-hand side."""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import control as ct
import daqp
import numpy as np
import osqp
from scipy import sparse
from scipy.integrate import solve_ivp
from timing import compare

import safeflow as sf
from safeflow import blocks, problems, solvers

Projection = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def load(name: str) -> dict[str, Any]:
    data = json.loads((Path(__file__).parents[1] / "tests" / "reference" / f"{name}.json").read_text())
    return {
        key: np.array(v) if isinstance(v, list) and key not in ("runs", "safe") else v
        for key, v in data.items()
    }


def by_osqp(rows: np.ndarray, equalities: int) -> Projection:
    """The nearest point to -force with lower <= rows @ point <= upper, from one warm model."""
    count, size = rows.shape
    model = osqp.OSQP()
    identity, bound = sparse.identity(size, format="csc"), np.ones(count)
    model.setup(
        identity,
        np.zeros(size),
        sparse.csc_matrix(rows),
        -bound,
        bound,
        eps_abs=1e-9,
        eps_rel=1e-9,
        verbose=False,
    )

    def project(force: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        model.update(q=force, l=lower, u=upper)
        return model.solve(raise_error=False).x

    return project


def by_daqp(rows: np.ndarray, equalities: int) -> Projection:
    count, size = rows.shape
    model, sense = daqp.Model(), np.array([0] * (count - equalities) + [5] * equalities, np.intc)
    model.setup(
        np.eye(size),
        np.zeros(size),
        np.ascontiguousarray(rows),
        np.zeros(count),
        np.zeros(count) - (sense == 0),
        sense,
    )
    model.settings = {"primal_tol": 1e-9}

    def project(force: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        model.update(f=force, bupper=upper, blower=np.maximum(lower, -1e30))
        return model.solve()[0]

    return project


def by_clipping(rows: np.ndarray, equalities: int) -> Projection:
    return lambda force, lower, upper: np.maximum(-force, lower)


def make_game(data: dict[str, Any]) -> problems.LQGame:
    inputs, costs, positive = [data["B1"], data["B2"]], [data["R1"], data["R2"]], problems.Box(0, np.inf)
    return problems.LQGame(
        data["A"],
        inputs,
        Q=data["Q"],
        R=costs,
        Qf=data["Qf"],
        horizon=data["horizon"],
        input_sets=[positive] * 2,
    )


def game_as_diagram(data: dict[str, Any], budgets: list[float], engine: str) -> np.ndarray:
    flow = solvers.SafeFlow(make_game(data), alpha=data["alpha"])
    plant = blocks.Plant(ct.ss(data["A"], np.hstack([data["B1"], data["B2"]]), np.eye(5), 0, 1.0), data["z0"])
    states = []
    for t_f in budgets:
        d = sf.Diagram()
        d.add("plant", plant)
        d.add("game", blocks.RecedingHorizon(flow, period=1.0, t_f=t_f, warm_start="cold"))
        d.chain("plant.x", "game", "plant")
        states.append(d.simulate(50.0, dt=1.0, engine=engine)["plant.x"])
    return np.array(states)


def game_by_scipy(
    data: dict[str, Any], budgets: list[float], F: Any, backend: Callable[..., Projection]
) -> np.ndarray:
    size, alpha = len(F.M), data["alpha"]
    project, unbounded = backend(np.eye(size), 0), np.full(size, np.inf)

    def field(t: float, x: np.ndarray, offset: np.ndarray) -> np.ndarray:
        return project(F.M @ x + offset, -alpha * x, unbounded)

    states = np.tile(data["z0"], (len(budgets), 51, 1))
    for z, t_f in zip(states, budgets, strict=True):
        for s in range(50):
            plan = solve_ivp(field, (0, t_f), np.zeros(size), args=(F.E @ z[s],), rtol=1e-6, atol=1e-9).y[
                :, -1
            ]
            z[s + 1] = data["A"] @ z[s] + data["B1"] @ plan[:2] + data["B2"] @ plan[size // 2 :][:2]
    return states


def lq_game() -> None:
    """the paper's game as a diagram; cold starts; 50 steps at each of four values of t_f"""
    data = load("lq_game")
    runs = [run for run in data["runs"] if run["warm_start"] == "cold" and run["t_f"] != "inf"]
    budgets, F = [run["t_f"] for run in runs], make_game(data).F
    rivals = {
        f"safeflow {engine}": partial(game_as_diagram, data, budgets, engine)
        for engine in ("auto", "compiled")
    }
    backends = {"SciPy + OSQP": by_osqp, "SciPy + DAQP": by_daqp, "SciPy + clip": by_clipping}
    rivals |= {name: partial(game_by_scipy, data, budgets, F, backend) for name, backend in backends.items()}
    compare(rivals, np.array([run["z"] for run in runs]), 1e-5, [("safeflow auto", 100, "SciPy + OSQP")])


def polyhedral() -> None:
    """the safe flow with 40 unknowns and 84 rows, to t = 10, at 1,001 times"""
    data, times = load("polyhedral"), np.linspace(0, 10, 1001)
    M, q, G, c_g, H, c_h, alpha = (data[key] for key in ("M", "q", "G", "c_g", "H", "c_h", "alpha"))
    paths: dict[str, np.ndarray] = {}

    def ours() -> np.ndarray:
        problem = problems.VI(problems.Affine(M, q), problems.Polyhedron(G, c_g, H, c_h))
        return solvers.SafeFlow(problem, alpha=alpha).trajectory(np.zeros(len(q)), times).x

    def by_scipy(backend: Callable[..., Projection]) -> np.ndarray:
        rows, sides = np.vstack([G, H]), np.concatenate([c_g, c_h])
        project, one_sided = backend(rows, len(H)), np.arange(len(rows)) < len(G)

        def field(t: float, x: np.ndarray) -> np.ndarray:
            room = alpha * (sides - rows @ x)
            return project(M @ x + q, np.where(one_sided, -np.inf, room), room)

        return solve_ivp(field, (0, 10), np.zeros(len(q)), t_eval=times, rtol=1e-6, atol=1e-9).y.T

    def checked(name: str, job: Callable[[], np.ndarray]) -> np.ndarray:
        paths[name] = job()
        return paths[name][np.round(100 * data["t"]).astype(int)]

    jobs = {
        "safeflow": ours,
        "SciPy + OSQP": partial(by_scipy, by_osqp),
        "SciPy + DAQP": partial(by_scipy, by_daqp),
    }
    rivals = {name: partial(checked, name, job) for name, job in jobs.items()}
    compare(rivals, data["safe"][0]["x"], 1e-5, [("safeflow", 5, "SciPy + DAQP")])
    print("  worst violation:", ", ".join(f"{name} {(x @ G.T - c_g).max():.1e}" for name, x in paths.items()))
