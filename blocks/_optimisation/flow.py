"""A solver that runs beside the plant, in continuous time."""

from collections.abc import Mapping
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ...diagrams._model.block import Block, Width
from ...diagrams._model.equations import Equations, Output, Rule
from ...numerics.qp.simplex import clip
from ...numerics.vectors import matvec, norm, vecmat
from ...runtime import checks
from ...runtime.checks import Array
from ...runtime.errors import ArgumentError
from ...solvers import ProjectedFlow, SafeFlow, Solver
from ...solvers._flows.base import FlowSolver
from ...solvers._flows.box_flow import box_field
from ...solvers._flows.continuous import EmbeddedFlow
from ...solvers._solver import Limits
from .active_set import follow_faces
from .dense_flow import CORRECTED, DERIVATIVE, DIAGNOSTICS, ITERATE, compiled_rule


def _iterate(t: float, x: Array, u: Array, p: tuple) -> Array:
    return p[0].corrected(x)[: p[0].size]


def _corrected(t: float, x: Array, u: Array, p: tuple) -> Array:
    return p[0].corrected(x)


def _diagnostics(t: float, x: Array, u: Array, p: tuple) -> Array:
    return p[0].diagnostics(x, u)


def _derivative(t: float, x: Array, u: Array, p: tuple) -> Array:
    flow, speed, faces = p
    return speed * (flow.velocity(x, u[:-faces], u[-faces:] > 0) if faces else flow.velocity(x, u))


# The same four for the safe flow on a box, in the form that compiles. They share one p:
# (M', q, E, lower, upper, how far the start is outside, alpha, speed).


def _box_corrected(t: float, x: Array, u: Array, p: tuple) -> Array:
    lower, upper, outside, alpha = p[3], p[4], p[5], p[6]
    state, gap = x.copy(), np.exp(-alpha * max(x[-1], 0.0)) * outside
    clip(state[:-1], lower + np.minimum(gap, 0.0), upper + np.maximum(gap, 0.0))
    return state


def _box_iterate(t: float, x: Array, u: Array, p: tuple) -> Array:
    return _box_corrected(t, x, u, p)[:-1]


def _offset(u: Array, p: tuple) -> Array:
    shift = np.zeros(p[1].size)
    matvec(shift, p[2], u)
    return shift + p[1]


def _box_derivative(t: float, x: Array, u: Array, p: tuple) -> Array:
    rates = np.ones(x.size)
    box_field(p[0], _offset(u, p), p[3], p[4], p[6], x[:-1], rates[:-1])
    return p[7] * rates


def _box_diagnostics(t: float, x: Array, u: Array, p: tuple) -> Array:
    MT, q, lower, upper, alpha = p[0], _offset(u, p), p[3], p[4], p[6]
    y = _box_iterate(t, x, u, p)
    values, F, velocity = np.zeros(2 + 2 * y.size), np.zeros(y.size), np.zeros(y.size)
    box_field(MT, q, lower, upper, 1.0, y, velocity)
    values[1] = norm(velocity)
    box_field(MT, q, lower, upper, alpha, y, velocity)
    vecmat(F, y, MT)
    count = 2
    for sign, bounds in ((1.0, upper), (-1.0, lower)):
        for i in range(y.size):
            if abs(bounds[i]) < np.inf:
                values[0] = max(values[0], sign * (y[i] - bounds[i]))
                values[count] = max(0.0, -sign * (F[i] + q[i] + velocity[i]))
                count += 1
    return values[:count]


class Flow(Block):
    """A flow as a continuous block: ``y' = speed * field(y, u)``, where the input is the problem's parameter.

    With a safe or projected flow and a feasible `x0`, ``y`` meets every constraint that does not move with
    the parameter, to rounding, at every time and at any tolerance. It has no feedthrough, so it can close a
    loop.

    ============  =======================================================================
    u             the parameter p; absent if the problem has none
    y             the iterate
    violation     the largest of 0, ``g(y)`` and ``|h(y)|``
    residual      the natural residual
    multipliers   those of the inequalities, then the equalities; absent if there are none
    ============  =======================================================================

    Parameters
    ----------
    solver : SafeFlow, ProjectedFlow, RecursiveFlow or PrimalDualFlow
        The flow. With a dense `Affine` on a polyhedron, it can run in the compiled engine.
    x0 : array_like
        The start. Multipliers that are states start at 0.
    speed : float
        The flow's time per unit of the plant's.

    Examples
    --------
    >>> from safeflow import problems, solvers
    >>> nearest = problems.VI(problems.Affine(1, 0, E=-1), problems.Box(0, 1))  # the point nearest to u
    >>> tracker = Flow(solvers.SafeFlow(nearest), x0=0.5, speed=10)
    """

    def __init__(self, solver: Solver, x0: ArrayLike, speed: float = 1.0) -> None:
        if not isinstance(solver, FlowSolver):
            raise ArgumentError(
                f"Flow: solver must be a flow, such as SafeFlow(problem); got {solver!r:.60}. "
                "A method that iterates goes in a RecedingHorizon."
            )
        if solver._step_size:
            raise ArgumentError(
                'Flow runs in continuous time. Drop step_size, or simulate with method="euler".'
            )
        problem = solver.problem
        self._solver, self._speed = solver, checks.positive(speed, "Flow: speed")
        self._start = checks.vector(x0, "Flow: x0", problem.size)
        region = solver._session(self._start.size).geometry.region
        if isinstance(solver, ProjectedFlow) and region.moves:
            raise ArgumentError("Flow: the projected flow is not defined on a set that moves. Use SafeFlow.")
        outputs: dict[str, Width] = {"y": self._start.size, "violation": 1, "residual": 1}
        inputs: dict[str, Width] = {"u": problem._parameter_size or "p"} if problem._parametric else {}
        if region.moves and region.curves and not problem._parameter_size:
            outputs["multipliers"] = None
        elif count := self._output_widths({"u": problem._parameter_size or 1})["multipliers"]:
            outputs["multipliers"] = count
        super().__init__(inputs=inputs, outputs=outputs)

    def _embedded(self, widths: Mapping[str, int]) -> EmbeddedFlow:
        probe = np.ones(widths["u"]) if self._solver.problem._parametric else None
        return EmbeddedFlow(self._solver, self._start, probe)

    def _output_widths(self, widths: Mapping[str, int]) -> Mapping[str, int]:
        return {"multipliers": sum(self._embedded(widths).counts)}

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        flow, solver, reads = self._embedded(widths), self._solver, list(self._inputs)
        faces = flow.counts[0] if flow.follows_faces else 0
        box = solver._box_data() if isinstance(solver, SafeFlow) else None
        dense = None if box else solver._dense(Limits(t_f=1.0))
        if isinstance(solver, SafeFlow) and box:
            x0 = flow.start[:-1]
            data: tuple = (*box[:5], x0 - np.clip(x0, box[3], box[4]), solver.alpha, self._speed)
            functions = _box_iterate, _box_diagnostics, _box_derivative, _box_corrected
        else:
            data = flow, self._speed, faces
            functions = _iterate, _diagnostics, _derivative, _corrected

        def rule(job: int, ports: list[str]) -> Rule:
            compiled = partial(compiled_rule, dense, flow, self._speed, job, ports) if dense else None
            return Rule(functions[job], ports, data, compiled=compiled)

        equations = Equations(
            [Output("y", rule(ITERATE, [])), Output(list(self._outputs)[1:], rule(DIAGNOSTICS, reads))],
            x0=flow.start,
            derivative=rule(DERIVATIVE, reads + ["held"] * bool(faces)),
            project=rule(CORRECTED, []),
            python_only=None if box or dense else "only a dense Affine on a polyhedron compiles, with no qp",
        )
        if faces:
            follow_faces(equations, flow.geometry, faces, ())
        return equations
