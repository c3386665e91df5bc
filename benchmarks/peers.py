"""The loops of models.py in other simulators. Each returns the plant's final state."""

from collections.abc import Callable
from typing import Any

import numpy as np
from models import END, Drive, Pendulum, swing
from scipy.integrate import solve_ivp
from scipy.signal import cont2discrete


def make_pi() -> Callable[[float], float]:
    integral = 0.0

    def control(error: float) -> float:
        nonlocal integral
        demand, integral = Drive.kp * error + integral, integral + Drive.ki * Drive.period * error
        return max(-Drive.limit, min(Drive.limit, demand))

    return control


def feedback(reference: float, angle: float, rate: float) -> float:
    demand = Pendulum.gains[0] * (reference - angle) - Pendulum.gains[1] * rate
    return max(-Pendulum.limit, min(Pendulum.limit, demand))


def ticks(period: float) -> np.ndarray:
    return np.arange(round(END / period)) * period


def _drive_loop(advance: Callable[[np.ndarray, float], np.ndarray]) -> np.ndarray:
    x, control = np.zeros(4), make_pi()
    for t in ticks(Drive.period):
        x = advance(x, control(np.sin(t) - x[1]))
    return x


def drive_by_hand() -> np.ndarray:
    a, b, *_ = cont2discrete((Drive.A, Drive.B, Drive.C, np.zeros((1, 1))), Drive.period)
    b = b.ravel()
    return _drive_loop(lambda x, u: a @ x + b * u)


def _one_period(f: Callable[..., Any], x: np.ndarray, u: Any, period: float, rtol: float) -> np.ndarray:
    return solve_ivp(f, (0, period), x, args=(u,), rtol=rtol, atol=rtol / 100).y[:, -1]


def drive_in_scipy() -> np.ndarray:
    b = Drive.B.ravel()
    return _drive_loop(
        lambda x, u: _one_period(lambda t, x, push: Drive.A @ x + push, x, b * u, Drive.period, 1e-6)
    )


def pendulum_in_scipy(rtol: float = 1e-6) -> np.ndarray:
    x = Pendulum.start
    for t in ticks(Pendulum.period):
        x = _one_period(swing, x, [feedback(np.sin(t), *x)], Pendulum.period, rtol)
    return x


def _run_pathsim(parts: list[Any], wires: list[tuple], plant: Any, period: float) -> np.ndarray:
    from pathsim import Connection, Simulation
    from pathsim.solvers import RKDP54

    tolerances = {"tolerance_lte_rel": 1e-6, "tolerance_lte_abs": 1e-8}
    connections = [Connection(*ends) for ends in wires]
    Simulation(parts, connections, dt=period, Solver=RKDP54, log=False, **tolerances).run(END)
    return plant.engine.get()


def drive_in_pathsim() -> np.ndarray:
    from pathsim import blocks

    ref, err, log = blocks.Source(np.sin), blocks.Adder("+-"), blocks.Scope()
    pi = blocks.Wrapper(make_pi(), T=Drive.period)
    plant = blocks.StateSpace(Drive.A, Drive.B, Drive.C, np.zeros((1, 1)))
    wires = [(ref, err[0]), (err, pi), (pi, plant), (plant, err[1], log)]
    return _run_pathsim([ref, err, pi, plant, log], wires, plant, Drive.period)


def pendulum_in_pathsim() -> np.ndarray:
    from pathsim import blocks

    ref, law, log = blocks.Source(np.sin), blocks.Wrapper(feedback, T=Pendulum.period), blocks.Scope()
    plant = blocks.ODE(lambda x, u, t: swing(t, x, u), Pendulum.start.copy())
    wires = [(ref, law[0]), (law, plant), (plant[0], law[1], log), (plant[1], law[2])]
    return _run_pathsim([ref, law, plant, log], wires, plant, Pendulum.period)


def _run_drake(plant: Any, law: Any, model: Any, start: np.ndarray) -> np.ndarray:
    """`law` takes the reference and the plant's outputs, stacked."""
    from pydrake.systems import analysis, framework, primitives

    builder = framework.DiagramBuilder()
    ref, stack, law, limit, hold, plant = map(
        builder.AddSystem,
        [
            primitives.Sine(1.0, 1.0, 0.0, 1),
            primitives.Multiplexer([1, plant.get_output_port().size()]),
            law,
            primitives.Saturation([-model.limit], [model.limit]),
            primitives.ZeroOrderHold(model.period, 1),
            plant,
        ],
    )
    links = [
        (ref, stack, 0),
        (stack, law, 0),
        (law, limit, 0),
        (limit, hold, 0),
        (hold, plant, 0),
        (plant, stack, 1),
    ]
    for source, target, port in links:
        builder.Connect(source.get_output_port(0), target.get_input_port(port))
    primitives.LogVectorOutput(plant.get_output_port(), builder, model.period)
    simulator = analysis.Simulator(builder.Build())
    simulator.get_mutable_integrator().set_target_accuracy(1e-7)
    simulator.get_mutable_context().SetContinuousState(start)
    simulator.AdvanceTo(END)
    return simulator.get_context().get_continuous_state_vector().CopyToVector()


def drive_in_drake() -> np.ndarray:
    from pydrake.systems.primitives import LinearSystem

    error = np.array([[1.0, -1.0]])
    pi = LinearSystem([[1.0]], Drive.ki * Drive.period * error, [[1.0]], Drive.kp * error, Drive.period)
    return _run_drake(LinearSystem(Drive.A, Drive.B, Drive.C, [[0.0]]), pi, Drive, np.zeros(4))


def pendulum_in_drake() -> np.ndarray:
    from pydrake.symbolic import Variable
    from pydrake.systems.primitives import MatrixGain, SymbolicVectorSystem

    *x, u = map(Variable, ["angle", "rate", "torque"])
    plant = SymbolicVectorSystem(state=x, input=[u], dynamics=swing(0.0, x, [u]), output=x)
    law = MatrixGain([[Pendulum.gains[0], *-Pendulum.gains]])
    return _run_drake(plant, law, Pendulum, Pendulum.start)
