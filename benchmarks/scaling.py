"""How time and memory grow with the size of a diagram, a problem, and a run."""

import tracemalloc
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import control as ct
import numpy as np
from scipy.sparse import diags_array
from timing import timed, verdict

import safeflow as sf
from safeflow import blocks, problems, solvers


def peak_megabytes(job: Callable[[], Any]) -> float:
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def growth(name: str, unit: str, figures: dict[int, float], most: float) -> None:
    ratios = [later / earlier for earlier, later in pairwise(figures.values())]
    listed = "".join(f"{figure:10.3f} {unit:2}" for figure in figures.values())
    factors = ", ".join(f"{ratio:.1f}" for ratio in ratios)
    print(
        f"  {name:22}{listed}   growth {factors}; at most {most}: {verdict(max(ratios) <= most)}",
        flush=True,
    )


def build_chain(stages: int) -> sf.Diagram:
    d, lag = sf.Diagram(), ct.tf(1, [1, 1])
    previous = d.add("ref", blocks.Sine(2.0))
    for i in range(stages):
        err = d.add(f"err{i}", blocks.Sum("+-"))
        gain, limit = d.add(f"gain{i}", blocks.Gain(2.0)), d.add(f"limit{i}", blocks.Saturation(-1, 1))
        d.chain(previous, err, gain, limit, previous := d.add(f"lag{i}", lag), err.u2)
    return d


def chain() -> None:
    """30, 300 and 3,000 stages of sum, gain, saturation and lag, for 10 s"""
    diagrams = {stages: build_chain(stages) for stages in (30, 300, 3000)}
    growth("build", "s", {n: timed(partial(build_chain, n)).warm for n in diagrams}, 15)
    for engine in ("python", "compiled"):
        runs = {n: partial(d.simulate, 10.0, dt=0.1, engine=engine) for n, d in diagrams.items()}
        growth(f"run, {engine}", "s", {n: timed(run).warm for n, run in runs.items()}, 15)
    growth("memory", "MB", {n: peak_megabytes(run) for n, run in runs.items()}, 15)


def solve_sparse(size: int, banded: bool) -> None:
    M = diags_array([-1.0, 4.0, -0.5], offsets=[-1, 0, 1], shape=(size, size), format="csr")
    C = problems.Box(-1, 1)
    if banded:
        C = C & problems.Polyhedron(
            diags_array([1.0, 1.0], offsets=[0, 1], shape=(size - 1, size)), np.ones(size - 1)
        )
    problem = problems.VI(problems.Affine(M, 4 * np.sin(np.arange(size))), C)
    solvers.SafeFlow(problem).solve(np.zeros(size), t_f=2.0)


def sparse() -> None:
    """the safe flow of a tridiagonal operator to t_f = 2, with 1,000 and 10,000 unknowns"""
    for name, banded in (("box", False), ("banded rows", True)):
        jobs = {size: partial(solve_sparse, size, banded) for size in (1000, 10_000)}
        growth(name, "s", {size: timed(job).warm for size, job in jobs.items()}, 20)
        growth(f"{name}, memory", "MB", {size: peak_megabytes(job) for size, job in jobs.items()}, 20)


def long_run() -> None:
    """a sampled loop that records 1,001 points, for 1 and 10 million ticks"""
    d = sf.Diagram()
    d.add("err", blocks.Sum("+-"))
    d.chain(
        d.add("ref", blocks.Sine()),
        "err",
        d.add("hold", blocks.ZOH(1e-4)),
        d.add("lag", ct.tf(1, [1, 1])),
        "err.u2",
    )
    runs = {end: partial(d.simulate, end, dt=end / 1000, engine="compiled") for end in (100, 1000)}
    growth("run", "s", {end: timed(run).warm for end, run in runs.items()}, 15)
    growth("memory", "MB", {end: peak_megabytes(run) for end, run in runs.items()}, 1.1)
