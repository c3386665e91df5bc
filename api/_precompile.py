"""Filling the disk cache of machine code ahead of time, by running a small example of each kind of work.

To have a new kernel compiled by ``safeflow compile``, add a function that uses it to `EXAMPLES`. They run
under ``jit.policy("always")``, so each kernel is compiled for the very types that real work gives it.
"""

from collections.abc import Callable

import numpy as np

from . import blocks, problems, solvers
from .diagrams import Block, Diagram


def _run_side_by_side(*parts: Block) -> None:
    """Run these blocks in the compiled engine, with a sine wave at each input."""
    d = Diagram()
    for number, block in enumerate(parts):
        name = d.add(f"block{number}", block)
        for port, width in block._inputs.items():
            wave = blocks.Sine(np.ones(width if isinstance(width, int) else 1))
            d.connect(d.add(f"{name}_{port}", wave), f"{name}.{port}")
    d.simulate(0.0, engine="compiled", progress=False)


def _sampled_loops() -> None:
    import control

    _run_side_by_side(
        blocks.Sine(),
        blocks.Sine([1, 1]),
        blocks.KalmanFilter(control.ss(0.5, 1, 1, 0, 1), 1, 1, P0=1),
        blocks.Step(),
        blocks.Clock(),
        blocks.Ramp(),
        blocks.Chirp(1, 2, 1),
        blocks.Pulse(1),
        blocks.Noise(1),
        blocks.Table([0, 1], [0, 1]),
        blocks.Table([0, 1], [0, 1], interpolation="hold"),
        blocks.Product(),
        blocks.LossyChannel(1, 0.5),
    )


def _events_and_delays() -> None:
    _run_side_by_side(
        blocks.Saturation(0, 1),
        blocks.Saturation([0, 0], [1, 1]),
        blocks.DeadZone(0, 1),
        blocks.Min(),
        blocks.Lookup([0, 1], [0, 1]),
        blocks.Lookup2D([0, 1], [0, 1], np.eye(2)),
        blocks.Logic("and"),
        blocks.Sign(),
        blocks.Friction(coulomb=1, upper=1),
        blocks.StateMachine(["off", "on"], [("off", "on", "u > 1 and after(1)")]),
        blocks.Relay(0, 1),
        blocks.Comparator(),
        blocks.Switch(),
        blocks.Quantizer(1),
        blocks.RateLimiter(1),
        blocks.Backlash(1),
        blocks.Integrator(lower=-1, upper=1, reset="rising"),
        blocks.PID(1, 1, lower=-1, upper=1),
        blocks.TriggeredSample(),
        blocks.Stop(above=2),
        blocks.Assert(-2, 2),
        blocks.Delay(1),
    )
    # Apart from the rest, because a diagram with a clock does not watch for corners that no state feels.
    _run_side_by_side(blocks.PWM(1))


def _flows_on_boxes() -> None:
    flow = solvers.SafeFlow(problems.VI(problems.Affine(np.eye(2), [1, 1], np.eye(2)), problems.Box(0, 1)))
    flow.solve([1, 1], p=[0, 0], t_f=1.0)
    _run_side_by_side(
        blocks.Flow(flow, [1, 1]),
        blocks.RecedingHorizon(flow, period=1, t_f=1, first_input=[0], warm_start="hold"),
    )


def _solvers_on_polyhedra() -> None:
    C = problems.Box(0, 1) & problems.Polyhedron([[1, 1]], 1)
    problem = problems.VI(problems.Affine(np.eye(2), [1, 1], np.eye(2)), C)
    safe, recursive = solvers.SafeFlow(problem), solvers.RecursiveFlow(problem)
    for alone in safe, solvers.Exact(problem):
        alone.solve([0, 0], p=[0, 0], steps=1)
    _run_side_by_side(blocks.Flow(safe, [0, 0]))
    # `PrimalDualFlow` shares the code of `RecursiveFlow`. Rarer uses are left until they pay.
    for solver in (
        safe,
        recursive,
        solvers.ProjectedFlow(problem),
        solvers.Exact(problem),
        solvers.ActiveSet(problem),
    ):
        _run_side_by_side(blocks.RecedingHorizon(solver, period=1, steps=1))


# The first has no events, so it comes first: once the full scheduler is loaded, the plain one is not used.
EXAMPLES: dict[str, Callable[[], None]] = {
    "sampled loops": _sampled_loops,
    "events and delays": _events_and_delays,
    "flows on boxes": _flows_on_boxes,
    "solvers on polyhedra": _solvers_on_polyhedra,
}
