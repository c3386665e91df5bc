"""Four textbook MPC loops whose state constraints bind, beside DAQP in a hand-written loop.

The models are discrete, x+ = Ax + Bu, and the cost is the sum of x'Qx + u'Ru. Our time is that of a whole
warm `simulate`. The yardstick's leaves out its setting up.
"""

import time
from functools import partial
from statistics import geometric_mean
from typing import Any, NamedTuple

import control as ct
import daqp
import numpy as np
import scipy.linalg
from timing import ROUNDS, timed, verdict

import safeflow as sf
from safeflow import blocks, problems, solvers

inf = np.inf


class Model(NamedTuple):
    A: np.ndarray
    B: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    horizon: int
    inputs: tuple  # (lower, upper)
    states: tuple
    x0: np.ndarray
    ticks: int = 60


def model(
    A: Any, B: Any, period: float | None, Q: Any, R: Any, horizon: int, inputs: tuple, states: tuple, x0: Any
) -> Model:
    """A and B are continuous if there is a period."""
    A, B = np.array(A, float), np.array(B, float)
    n, m = B.shape
    if period:
        both = scipy.linalg.expm(np.block([[A, B], [np.zeros((m, n + m))]]) * period)
        A, B = both[:n, :n], both[:n, n:]
    ones, moves = np.ones(n), np.ones(m)
    return Model(
        A,
        B,
        np.diag(Q * ones),
        np.diag(R * moves),
        horizon,
        tuple(v * moves for v in inputs),
        tuple(v * ones for v in states),
        x0 * ones,
    )


def cart() -> Model:
    """A cart with a speed limit stops at a wall."""
    return model(
        [[0, 1], [0, 0]], [[0], [1]], 0.2, [1, 0.01], 0.1, 15, (-1, 1), ([-0.05, -1.2], [inf, 1.2]), [6, 0]
    )


def copter() -> Model:
    """The quadcopter of OSQP's documentation, far enough from its target to reach its tilt limits."""
    A = np.diag([1.0] * 9 + [0.9846] * 3) + np.diag([0.1] * 3 + [0.0992] * 3, 6)
    for angle, position, sign in [(0, 3, 1), (1, 4, -1)]:
        A[position::6, angle::6] = sign * np.array([[0.0488, 0.0016], [0.9734, 0.0488]])
    mixing = np.array(
        [[0, -1, 0, 1], [-1, 0, 1, 0], [-1, 1, -1, 1], [0, -1, 0, 1], [1, 0, -1, 0], [1, 1, 1, 1]]
    )
    gains = [0.0726, 0.0726, 0.0152, 0.0006, 0.0006, 0.0106, 1.4512, 1.4512, 0.3049, 0.0236, 0.0236, 0.2107]
    tilt = np.array([np.pi / 6] * 2 + [inf] * 10)
    return model(
        A,
        np.diag(gains) @ np.vstack([mixing, mixing]),
        None,
        [0, 0, 10, 10, 10, 10, 0, 0, 0, 5, 5, 5],
        0.1,
        10,
        (9.6 - 10.5916, 13 - 10.5916),
        (-tilt, tilt),
        [0, 0, 1, 4, -3, 1] + [0] * 6,
    )


def masses() -> Model:
    """Six masses on springs with three actuators, after Wang and Boyd (2010)."""
    springs = np.eye(6, k=1) + np.eye(6, k=-1) - 2 * np.eye(6)
    pull = np.eye(6)[:, [0, 2, 3]] - np.eye(6)[:, [1, 4, 5]]
    most = np.array([4] * 6 + [1.3] * 6)
    return model(
        np.block([[0 * springs, np.eye(6)], [springs, 0 * springs]]),
        np.vstack([0 * pull, pull]),
        0.5,
        1,
        1,
        30,
        (-0.5, 0.5),
        (-most, most),
        [1.5, 3, 3.5, 3.5, 3, 1.5] + [0] * 6,
    )


def aircraft() -> Model:
    """The AFTI-16 of Kapasouris, Athans and Stein (1988): unstable, and badly conditioned. States 1 and 3 are
    the angles of attack and of pitch."""
    A = [
        [-0.0151, -60.5651, 0, -32.174],
        [-0.0001, -1.3411, 0.9929, 0],
        [0.00018, 43.2541, -0.86939, 0],
        [0, 0, 1, 0],
    ]
    B = [[-2.516, -13.136], [-0.1689, -0.2514], [-17.251, -1.5766], [0, 0]]
    most = np.array([inf, 0.5, inf, 100])
    return model(A, B, 0.05, [1e-4, 1e2, 1e-3, 1e2], 1e-2, 10, (-25, 25), (-most, most), [0, 0, 0, 10])


def by_hand(m: Model) -> tuple[float, np.ndarray]:
    """The seconds of a tick under the exact controller, and the states. Setting up is not timed."""
    (n, k), N = m.B.shape, m.horizon
    powers = [np.linalg.matrix_power(m.A, i) for i in range(N + 1)]
    free = np.vstack(powers[1:])
    forced = np.block([[powers[i - j] @ m.B if j <= i else 0 * m.B for j in range(N)] for i in range(N)])
    weighted = forced.T @ np.kron(np.eye(N), m.Q)
    H, E = weighted @ forced + np.kron(np.eye(N), m.R), weighted @ free
    keep = np.tile(np.isfinite(m.states).any(axis=0), N)
    lower, upper = (
        np.r_[np.tile(u, N), np.tile(x, N)[keep]].clip(-1e30, 1e30)
        for u, x in zip(m.inputs, m.states, strict=True)
    )
    shift = np.vstack([np.zeros((N * k, n)), free[keep]])
    qp, x, states = daqp.Model(), m.x0, []
    qp.setup(
        H, E @ x, forced[keep].copy(), upper - shift @ x, lower - shift @ x, np.zeros(upper.size, np.intc)
    )
    start = time.perf_counter()
    for _ in range(m.ticks):
        moved = shift @ x
        qp.update(f=E @ x, bupper=upper - moved, blower=lower - moved)
        plan, _, flag, _ = qp.solve()
        assert flag > 0
        states.append(x)
        x = m.A @ x + m.B @ plan[:k]
    return (time.perf_counter() - start) / m.ticks, np.array(states)


def loop(m: Model, solver: Any, kind: Any = problems.MPC, target: Any = None, **budget: Any) -> sf.Diagram:
    """The diagram of `m` under `solver`, for a problem of this `kind`."""
    plant, d = ct.ss(m.A, m.B, np.eye(len(m.A)), 0, 1.0), sf.Diagram()
    sets = {"input_set": problems.Box(*m.inputs), "state_set": problems.Box(*m.states)}
    reference = None if target is None else "state"
    problem = kind(plant, Q=m.Q, R=m.R, horizon=m.horizon, reference=reference, **sets)
    d.add("plant", blocks.Plant(plant, x0=m.x0))
    d.add("mpc", blocks.RecedingHorizon(solver(problem), period=1.0, on_infeasible="follow", **budget))
    d.chain("plant.x", "mpc", "plant")
    if reference:
        d.connect(d.add("target", blocks.Constant(target)), "mpc.r")
    return d


def anytime_loop(m: Model, solver: Any, **budget: Any) -> sf.Diagram:
    if np.abs(np.linalg.eigvals(m.A)).max() < 1.01:
        return loop(m, solver, problems.AnytimeMPC, **budget)
    # The unstable aircraft has no plan from its pitch of 10, so it is flown from rest to that pitch.
    return loop(m._replace(x0=0 * m.x0), solver, problems.AnytimeMPC, m.x0, **budget)


def tick_seconds(m: Model, d: sf.Diagram) -> tuple[float, float, np.ndarray]:
    """Our tick, the yardstick's, and our states. A machine's speed drifts, so the two take turns."""
    run = partial(d.simulate, m.ticks - 1, dt=1.0, engine="compiled")
    rounds = [(timed(run, 0.05, 1), min(by_hand(m)[0] for _ in range(5))) for _ in range(ROUNDS)]
    ours, theirs = zip(*rounds, strict=True)
    return min(timing.warm for timing in ours) / m.ticks, min(theirs), ours[0].value["plant.x"]


# Each row: the diagram, the solver, its budget, and the most for the geometric mean and for any one loop.
RUNS = {
    "Exact": (loop, solvers.Exact, {}, 2, inf),
    "SafeFlow, 0.3": (loop, solvers.SafeFlow, {"t_f": 0.3}, 20, 120),
    "SafeFlow, 3": (loop, solvers.SafeFlow, {"t_f": 3.0}, 20, 120),
    "RecursiveFlow, 0.3": (loop, solvers.RecursiveFlow, {"t_f": 0.3}, 40, inf),
    "ProjectedFlow, 0.3": (loop, solvers.ProjectedFlow, {"t_f": 0.3}, 40, inf),
    "AnytimeMPC, ActiveSet": (anytime_loop, solvers.ActiveSet, {"steps": 3}, 3, inf),
}


def mpc() -> None:
    """a tick of four MPC loops in the compiled engine, as a multiple of a hand-written DAQP loop"""
    models = {make.__name__: make() for make in (cart, copter, masses, aircraft)}
    print(f"  {'':22}" + "".join(f"{name:>10}" for name in (*models, "mean")))
    for name, (build, solver, budget, most_mean, most) in RUNS.items():
        found = [tick_seconds(m, build(m, solver, **budget)) for m in models.values()]
        ratios = [ours / theirs for ours, theirs, _ in found]
        mean = geometric_mean(ratios)
        met, note = mean <= most_mean and max(ratios) <= most, ""
        if solver is solvers.Exact:
            print(f"  {'yardstick, µs':22}" + "".join(f"{1e6 * theirs:10.1f}" for _, theirs, _ in found))
            error = max(
                np.abs(x - by_hand(m)[1]).max() for m, (*_, x) in zip(models.values(), found, strict=True)
            )
            met, note = met and error <= 1e-5, f"; error {error:.1e}"
        listed = "".join(f"{ratio:10.1f}" for ratio in (*ratios, mean))
        print(f"  {name:22}{listed}   at most {most_mean}: {verdict(met)}{note}", flush=True)


def horizon() -> None:
    """the cart's tick under the safe flow, at horizons of 20 and 200"""
    for t_f in 0.03, 0.3, 3.0:
        short, long = (cart()._replace(horizon=stages) for stages in (20, 200))
        diagrams = (loop(m, solvers.SafeFlow, t_f=t_f) for m in (short, long))
        runs = (partial(d.simulate, short.ticks - 1, dt=1.0, engine="compiled") for d in diagrams)
        first, second = (1e6 * timed(run, 1.0).warm / short.ticks for run in runs)
        factor = f"growth {second / first:.0f}; at most 100: {verdict(second <= 100 * first)}"
        print(f"  t_f = {t_f:<16g}{first:8.0f} µs{second:8.0f} µs   {factor}", flush=True)
