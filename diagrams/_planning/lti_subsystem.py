"""The continuous states whose dynamics are linear under held inputs, and so can be advanced exactly."""

from typing import NamedTuple

import numpy as np

from ...numerics.ode.exponential import transition
from ...runtime.checks import Array
from .._scheduler import registers as R
from .calls import compose
from .programs import Programs

MOST_STATES = 400
"""Beyond this, dense exponentials cost more than the steps that they save."""


class LTISubsystem(NamedTuple):
    """``d/dt memory[reads] = generator @ memory[reads]``, where `reads` begins with `states`."""

    states: list[int]
    reads: list[int]
    generator: Array

    def rates(self) -> np.ndarray:
        """The eigenvalues of the states' dynamics."""
        count = len(self.states)
        return np.linalg.eigvals(self.generator[:count, :count]) if count else np.zeros(0)

    def norm(self) -> float:
        """A bound on the rate at which the states' own dynamics change them."""
        count = len(self.states)
        return float(np.abs(self.generator[:count, :count]).sum(axis=1).max(initial=0.0))

    def transition(self, length: float) -> Array | None:
        """The matrix that takes ``memory[reads]`` to the states, `length` later; None if it is inaccurate."""
        return transition(self.generator, len(self.states), float(length))


NO_LTI_SUBSYSTEM = LTISubsystem([], [], np.zeros((0, 0)))


def find_lti_subsystem(programs: Programs) -> LTISubsystem:
    """The largest set of states that depend only on one another and on held values, linearly."""
    plan = programs.plan
    count, first = plan.layout.states, plan.derivative_slots.start
    if not any(call.matrix is not None for call in plan.derivatives) or count > MOST_STATES:
        return NO_LTI_SUBSYSTEM
    linear = [call for call in programs.unfused(R.DERIVATIVE) if call.matrix is not None]
    if sum(len(call.writes) + len(call.u) for call in linear) > 20 * MOST_STATES:
        return NO_LTI_SUBSYSTEM
    whole = compose(linear, range(first, first + count))
    row_of = {index - first: row for row, index in enumerate(whole.writes)}
    used, reads = whole.matrix != 0, np.array(whole.u, np.intp)
    states = set(row_of)
    while True:
        foreign = np.array([index in plan.varying and index not in states for index in whole.u], bool)
        spoiled = used[:, foreign].any(axis=1)
        if not any(spoiled[row_of[state]] for state in states):
            break
        states = {state for state in states if not spoiled[row_of[state]]}
    ordered = sorted(states)
    rows = [row_of[state] for state in ordered]
    indices = ordered + [int(index) for index in reads[used[rows].any(axis=0)] if index not in states]
    position = {index: number for number, index in enumerate(indices)}
    generator = np.zeros((len(indices), len(indices)))
    for column, index in enumerate(whole.u):
        if index in position:
            generator[: len(rows), position[index]] = whole.matrix[rows, column]
    return LTISubsystem(ordered, indices, generator)
