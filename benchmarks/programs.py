"""`Exact` beside PIQP, on quadratic programs of Maros and Mészáros (1999)."""

import json
from collections.abc import Callable
from pathlib import Path

import numpy as np
import piqp
from scipy import io, sparse
from timing import ROUNDS, timed, verdict

from safeflow import problems, solvers

FOLDER = Path(__file__).parents[2] / "shared" / "published" / "qp"


def rivals(name: str) -> tuple[Callable[[], float], Callable[[], float]]:
    """Two jobs that each give the least cost. Each sets its solver up afresh; the problem is stated once."""
    data = io.loadmat(FOLDER / f"{name}.mat")
    P, A = (sparse.csr_array(data[key]).astype(float) for key in "PA")
    q, r, low, high = (data[key].astype(float).ravel() for key in "qrlu")
    equal = low == high
    above, below = np.flatnonzero(~equal & (high < 1e19)), np.flatnonzero(~equal & (low > -1e19))
    G, c_g = sparse.vstack([A[above], -A[below]]), np.concatenate([high[above], -low[below]])
    H, c_h = A[np.flatnonzero(equal)], high[equal]
    problem = problems.QP(P, q, problems.Polyhedron(G, c_g, H, c_h))
    columns = [sparse.csc_matrix(matrix) for matrix in (P, H, G)]

    def cost(x: np.ndarray) -> float:
        return x @ P @ x / 2 + q @ x + r[0]

    def by_piqp() -> float:
        solver = piqp.SparseSolver()
        solver.setup(columns[0], q, columns[1], c_h, columns[2], None, c_g)
        solver.solve()
        return cost(solver.result.x)

    return lambda: cost(solvers.Exact(problem).solve().x), by_piqp


def maros_meszaros() -> None:
    """Published QPs. Target: the cost to 1e-6, within 5 times PIQP's time plus 50 ms."""
    if not FOLDER.is_dir():
        print("  not run: the published data sets are not in ../shared/published")
        return
    print(f"  {'':12}{'Exact':>11}{'PIQP':>11}{'error':>10}")
    for name, optimum in json.loads((FOLDER / "optimal_costs.json").read_text()).items():
        jobs = rivals(name)
        # A machine's speed drifts, so the rivals take turns.
        rounds = [[timed(job, 0.0, 1) for job in jobs] for _ in range(ROUNDS)]
        ours, theirs = (min(timing.warm for timing in timings) for timings in zip(*rounds, strict=True))
        error = abs(rounds[0][0].value / optimum - 1)
        met = verdict(error <= 1e-6 and ours <= 5 * theirs + 0.05)
        print(f"  {name:12}{1e3 * ours:8.1f} ms{1e3 * theirs:8.1f} ms{error:10.1e}  {met}", flush=True)
