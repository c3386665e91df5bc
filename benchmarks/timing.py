"""Timing rivals on one job, and holding the ratios against targets."""

import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from safeflow.runtime import jit

ROUNDS = 4


class Timing(NamedTuple):
    first: float
    warm: float
    value: Any


def timed(job: Callable[[], Any], patience: float = 2.0, repeats: int = 2) -> Timing:
    """The first call, and the best of at least `repeats` more: as many as fit in `patience` seconds."""
    times: list[float] = []
    while len(times) <= repeats or (sum(times) < patience and len(times) < 30):
        started = time.perf_counter()
        value = job()
        times.append(time.perf_counter() - started)
    return Timing(times[0], min(times[1:], default=np.inf), value)


def verdict(met: bool) -> str:
    return "met" if met else "MISSED"


def compare(
    rivals: Mapping[str, Callable[[], Any]],
    expected: Any,
    accuracy: float,
    targets: list[tuple[str, float, str]],
) -> None:
    """Print a row for each rival, then each target: (ours, how many times faster, than which peer)."""
    print(f"  {'':22}{'first':>10}{'warm':>11}{'ratio':>11}{'error':>10}")
    warm: dict[str, float] = {}
    errors: dict[str, float] = {}
    timings: dict[str, Timing] = {}
    for name, job in rivals.items():
        try:
            # The warm times are those of a process that has done enough work to have compiled.
            with jit.policy("always"):
                timings[name] = timed(job, 0.0, 0)
        except ModuleNotFoundError as missing:
            print(f"  {name:22}not run: {missing.name} is not installed")
    # A machine's speed drifts, so the rivals take turns.
    for _ in range(ROUNDS):
        for name, timing in timings.items():
            timings[name] = timing._replace(warm=min(timing.warm, *timed(rivals[name], 0.3, 0)[:2]))
    for name, timing in timings.items():
        warm[name], errors[name] = timing.warm, np.abs(timing.value - expected).max()
        ratio = timing.warm / next(iter(warm.values()))
        print(
            f"  {name:22}{timing.first:8.3f} s{timing.warm:9.4f} s{ratio:11.1f}{errors[name]:10.1e}",
            flush=True,
        )
    for ours, factor, peer in targets:
        if peer in warm:
            ratio = warm[peer] / warm[ours]
            met = ratio >= factor and errors[ours] <= accuracy
            print(f"  {ours}: {ratio:.1f} times {peer}; target {factor:g}, to {accuracy:g}: {verdict(met)}")
