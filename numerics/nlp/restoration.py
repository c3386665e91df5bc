"""Feasibility restoration: the Levenberg-Marquardt method on the sum of the squared violations."""

from collections.abc import Iterator

import numpy as np

from ...runtime.checks import Array
from .program import Point, Program
from .steps import Iterate
from .subproblem import Subproblem

_LEAST_PROGRESS = 1e-4
"""A step that removes less than this share of the violation is taken to be at a local minimum of it."""


def restoration_step(iterate: Iterate) -> Point | None:
    """A point with less violation, whatever its cost. None if there is none nearby."""
    program, here, jacobian = iterate.program, iterate.point, iterate.derivatives.jacobian
    n, broken = here.x.size, np.flatnonzero(here.excess)
    squared = here.excess @ here.excess
    # Each broken row gets an elastic variable, so that the QP always has a solution.
    elastic = np.zeros((here.rows.size, broken.size))
    elastic[broken, np.arange(broken.size)] = -1.0
    A, free = np.hstack([jacobian, elastic]), np.full(broken.size, np.inf)
    lower, upper, right = iterate.sides(1.0)
    lower, upper = np.append(lower, -free), np.append(upper, free)
    for damping in 10.0 ** np.arange(-4, 10, 2):
        weights = np.append(damping * squared / program.scale(here.x) ** 2, np.ones(broken.size))
        found = Subproblem(np.diag(weights), np.zeros(weights.size), A, program.equal).solve(
            lower, upper, right
        )
        if found is None:
            continue
        predicted = squared - found[0][n:] @ found[0][n:]
        if not predicted > _LEAST_PROGRESS * squared:
            break
        trial = program.evaluate(program.clip(here.x + found[0][:n]))
        if trial.defined and trial.excess @ trial.excess <= squared - 0.1 * predicted:
            return trial
    return None


def find_feasible(program: Program, x: Array) -> Point:
    """`restore` from `x`, the program's other guesses, and IPOPT's answer, until one of them succeeds."""

    def starts() -> Iterator[Array]:
        yield from map(program.cold_start, [x, *program.other_guesses()])
        if (solved := program.by_ipopt(program.clip(x))[0]) is not None:
            yield solved

    found = []
    for start in starts():
        found.append(restore(program, program.evaluate(start)))
        if found[-1].feasible:
            break
    return min(found, key=lambda point: point.excess.sum() if point.defined else np.inf)


def restore(program: Program, point: Point, steps: int = 60) -> Point:
    """A feasible point near this one or, if none is found, the least infeasible that was."""
    for _ in range(steps):
        better = point.defined and not point.feasible and restoration_step(Iterate(program, point))
        if not better:
            break
        point = better
    return point
