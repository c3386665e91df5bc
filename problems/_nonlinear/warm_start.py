"""From one tick's plan to the start of the next solve.

A controller keeps a *memory* beside the plan. It holds the slots below and then, for each of the stages 0 to
N, the predicted state and the Jacobian ``[A, B]`` of the dynamics there.
"""

import numpy as np

from ...numerics.nlp.program import MODEL_ERROR, Derivatives, Point
from ...numerics.nlp.restoration import restore
from ...runtime.checks import Array
from .single_shooting import SingleShooting, Transcription

KNOWN, APPENDED, COST, STAGES = range(4)
"""Whether there is a memory, the number of stages that shifts have appended, and the plan's cost."""


def empty_memory(own: Transcription) -> Array:
    """The memory before the first solve."""
    n, m = own.system.states, own.system.inputs
    return np.zeros(STAGES + (own.horizon + 1) * n * (1 + n + m))


def memory_of(program: SingleShooting, point: Point, nearby: Derivatives) -> Array:
    """The memory of a plan that has just been found."""
    memory, n = empty_memory(program.transcription), program.signals.state.size
    memory[KNOWN], memory[COST] = 1.0, point.cost
    stages = memory[STAGES:].reshape(len(point.details), -1)
    stages[:, :n], stages[:-1, n:] = point.details[:, :n], nearby.details[1].reshape(len(stages) - 1, -1)
    stages[-1, n:] = stages[-2, n:]
    return memory


def shifted_memory(own: Transcription, memory: Array) -> Array:
    """The memory one stage later."""
    later, width = memory.copy(), (memory.size - STAGES) // (own.horizon + 1)
    later[APPENDED] += 1
    later[STAGES:-width] = memory[STAGES + width :]
    return later


def warm_start(program: SingleShooting, plan: Array, memory: Array) -> Array:
    """A plan whose shifts repeated its last input, mended for the state that has now been measured."""
    if not memory[KNOWN]:
        return plan
    own, x = program.transcription, program.clip(plan)
    x[own.inputs :] = 0.0
    point = _from_measured_state(program, x, memory)
    appended = min(int(memory[APPENDED]), own.horizon)
    if appended > 1 or point.excess[own.constraints.at_last_stage].any():
        for stage in range(own.horizon - appended, own.horizon):
            x = point.x.copy()
            x[: own.inputs].reshape(own.horizon, -1)[stage:] = _feasible_input(program, point.details, stage)
            point = program.evaluate(program.clip(x))
    return program.eased(point.x)


def _from_measured_state(program: SingleShooting, x: Array, memory: Array) -> Point:
    """The plan as it is or, after a disturbance, the one that steers back to the path that it predicted."""
    own, n = program.transcription, program.signals.state.size
    stages = memory[STAGES:].reshape(own.horizon + 1, -1)

    def under_feedback() -> Point:
        assert own.cost
        inputs = x[: own.inputs].reshape(own.horizon, -1)
        path = np.concatenate([stages[:, :n], np.concatenate([inputs, inputs[-1:]])], axis=1)
        return program.following(
            x, path, stages[:-1, n:], own.cost.stage_derivatives(path, program.signals)[1]
        )

    error = np.abs(program.signals.state - stages[0, :n])
    disturbed = (error > MODEL_ERROR * np.abs(stages[:, :n]).max(axis=0)).any()
    first = under_feedback() if disturbed else program.evaluate(x)
    if not error.any() or (first.feasible and (disturbed or first.cost <= memory[COST])):
        return first
    second = program.evaluate(x) if disturbed else under_feedback()
    return min(
        first, second, key=lambda plan: (plan.excess.sum(), plan.cost) if plan.defined else (np.inf, 0)
    )


def _feasible_input(program: SingleShooting, path: Array, k: int) -> Array:
    """An input for stage `k` of a path that meets the last stage's constraints or, failing that, its own."""
    signals, n = program.signals, program.signals.state.size
    previous = path[k - 1, n:] if k and signals.previous.size else signals.previous
    stage = SingleShooting(
        program.transcription.last_stage, signals._replace(state=path[k, :n], previous=previous)
    )
    repeated = path[k, n:]
    # The nearest to the repeated input is sought first. Then come the steady input and 0, which stop a
    # vehicle where a local search may find nothing.
    for start in (repeated, signals.target[n:], np.zeros(repeated.size)):
        point = restore(stage, stage.evaluate(stage.clip(start)), steps=10)
        if point.feasible:
            return point.x
    return repeated
