"""Sampled-data loops as a user would write them, against other simulators."""

from collections.abc import Callable
from functools import partial

import control as ct
import numpy as np
import peers
from models import END, Drive, Pendulum, swing
from timing import compare

import safeflow as sf
from safeflow import blocks


def drive_diagram(engine: str) -> np.ndarray:
    d = sf.Diagram()
    d.add("ref", blocks.Sine())
    d.add("err", blocks.Sum("+-"))
    d.add("pi", ct.ss(1, Drive.ki * Drive.period, 1, Drive.kp, Drive.period))
    d.add("limit", blocks.Saturation(-Drive.limit, Drive.limit))
    d.add("plant", ct.ss(Drive.A, Drive.B, Drive.C, 0))
    d.chain("ref", "err", "pi", "limit", "plant", "err.u2")
    return d.simulate(END, dt=Drive.period, engine=engine)["plant.x"][-1]


def pendulum_diagram(engine: str) -> np.ndarray:
    d = sf.Diagram()
    d.add("ref", blocks.Sine(amplitude=Pendulum.gains[0]))
    d.add("err", blocks.Sum("+-"))
    d.add("limit", blocks.Saturation(-Pendulum.limit, Pendulum.limit))
    d.add("hold", blocks.ZOH(Pendulum.period))
    d.add("plant", blocks.ODE(swing, Pendulum.start))
    d.add("gains", blocks.Gain([Pendulum.gains]))
    d.chain("ref", "err", "limit", "hold", "plant", "gains", "err.u2")
    return d.simulate(END, dt=Pendulum.period, engine=engine)["plant"][-1]


def engines(job: Callable[[str], np.ndarray]) -> dict[str, Callable[[], np.ndarray]]:
    return {f"safeflow {engine}": partial(job, engine) for engine in ("compiled", "python", "auto")}


def drive() -> None:
    """a linear plant under a saturated discrete PI; 10,000 ticks"""
    rivals = engines(drive_diagram) | {
        "Drake": peers.drive_in_drake,
        "PathSim": peers.drive_in_pathsim,
        "SciPy per tick": peers.drive_in_scipy,
        "NumPy by hand": peers.drive_by_hand,
    }
    compare(
        rivals,
        peers.drive_by_hand(),
        1e-6,
        [("safeflow python", 2, "Drake"), ("safeflow compiled", 20, "Drake")],
    )


def pendulum() -> None:
    """a user's nonlinear plant under saturated state feedback; 5,000 ticks"""
    rivals = engines(pendulum_diagram) | {
        "Drake": peers.pendulum_in_drake,
        "PathSim": peers.pendulum_in_pathsim,
        "SciPy per tick": peers.pendulum_in_scipy,
    }
    targets = [("safeflow python", 4.0, "PathSim"), ("safeflow compiled", 20.0, "Drake")]
    compare(rivals, peers.pendulum_in_scipy(1e-11), 1e-6, targets)
