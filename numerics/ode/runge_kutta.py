"""Explicit Runge-Kutta steps, shared by the scheduler and the flows, in Python and in machine code.

A driver keeps one `Stepper` alive. It puts the state in ``stages[0]`` and its derivative in ``stages[1]``,
and calls `try_step`. On success it may call `build_dense_output` and `interpolate`, before `accept` moves on.
The right-hand side is ``field(context, t, x, out)``, which writes the derivative into `out`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...runtime.checks import Array
from ...runtime.jit import compiled_as
from ..vectors import copy, error_norm, matmul, vecmat

Field = Callable[[Any, float, Array, Array], None]

DEGREE = 5
"""The highest degree of the polynomial that stands for a step; BDF needs 5."""


class _Tableau(NamedTuple):
    """A method whose last stage is the derivative at the end of the step."""

    a: list[list[float]]
    error: list[float]
    dense: list[list[float]]  # for each stage, the weights of theta, theta², ...


# The pair of Dormand and Prince (1980), with the dense output of Shampine (1986).
_DORMAND_PRINCE = _Tableau(
    a=[
        [1 / 5],
        [3 / 40, 9 / 40],
        [44 / 45, -56 / 15, 32 / 9],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ],
    error=[-71 / 57600, 0, 71 / 16695, -71 / 1920, 17253 / 339200, -22 / 525, 1 / 40],
    dense=[
        [1, -8048581381 / 2820520608, 8663915743 / 2820520608, -12715105075 / 11282082432],
        [0],
        [0, 131558114200 / 32700410799, -68118460800 / 10900136933, 87487479700 / 32700410799],
        [0, -1754552775 / 470086768, 14199869525 / 1410260304, -10690763975 / 1880347072],
        [0, 127303824393 / 49829197408, -318862633887 / 49829197408, 701980252875 / 199316789632],
        [0, -282668133 / 205662961, 2019193451 / 616988883, -1453857185 / 822651844],
        [0, 40617522 / 29380423, -110615467 / 29380423, 69997945 / 29380423],
    ],
)
# The classical method, with Hermite's cubic between the ends of the step.
_RK4 = _Tableau(
    a=[[1 / 2], [0, 1 / 2], [0, 0, 1], [1 / 6, 1 / 3, 1 / 3, 1 / 6]],
    error=[0],
    dense=[[1, -3 / 2, 2 / 3], [0, 1, -2 / 3], [0, 1, -2 / 3], [0, 1 / 2, -1 / 3], [0, -1, 1]],
)
_EULER = _Tableau(a=[[1]], error=[0], dense=[[1], [0]])


def _padded(rows: list[list[float]], width: int) -> Array:
    return np.array([row + [0] * (width - len(row)) for row in rows], dtype=float)


def _as_matrix(method: _Tableau) -> tuple[Array, Array]:
    """Rows that weigh (x, k1, k2, ...): one per later stage, the error, and one per power of theta."""
    count = len(method.a) + 1
    derivatives = np.vstack(
        [_padded([*method.a, method.error], count), np.zeros(count), _padded(method.dense, DEGREE).T]
    )
    state = np.zeros(len(derivatives))
    state[: count - 1] = state[count] = 1.0
    return np.column_stack([state, derivatives]), np.round(derivatives[: count - 1].sum(axis=1), 15)


METHODS = {"rk45": _as_matrix(_DORMAND_PRINCE), "rk4": _as_matrix(_RK4), "euler": _as_matrix(_EULER)}


class Stepper(NamedTuple):
    """A method and its work arrays. After `try_step`, `end` holds the state at the end of the step."""

    tableau: Array
    nodes: Any
    atol: Array  # for each state
    weights: Array  # the tableau, scaled by the step
    stages: Array
    end: Array
    spare: Array
    polynomial: Array  # the state across the step, in powers of theta = (t - start) / h
    powers: Array
    weight_rows: Any  # `weights` and `stages` again: in Python as lists, which are faster to index
    stage_rows: Any


def make_stepper(method: str, size: int, atol: float) -> Stepper:
    """A stepper for `size` states. `method` is a key of `METHODS`."""
    tableau, nodes = METHODS[method]
    s = stepper_for(tableau, nodes, size, atol)
    return s._replace(nodes=nodes.tolist(), weight_rows=list(s.weights), stage_rows=list(s.stages))


def with_arrays(s: Stepper) -> Stepper:
    """A stepper from `make_stepper`, fit to pass to machine code."""
    return s._replace(nodes=np.array(s.nodes), weight_rows=s.weights, stage_rows=s.stages)


def stepper_for(tableau: Array, nodes: Array, size: int, atol: float) -> Stepper:
    """`make_stepper` from a value of `METHODS`, for use inside machine code."""
    weights, stages = tableau.copy(), np.zeros((tableau.shape[1], size))
    return Stepper(
        tableau.copy(),
        nodes.copy(),
        np.full(size, atol),
        weights,
        stages,
        np.zeros(size),
        np.zeros(size),
        np.zeros((DEGREE + 1, size)),
        np.ones(DEGREE + 1),
        weights,
        stages,
    )


def _scale_in_loops(weights: Array, tableau: Array, h: float) -> None:
    for i in range(tableau.shape[0]):
        for j in range(1, tableau.shape[1]):
            weights[i, j] = h * tableau[i, j]


@compiled_as(_scale_in_loops)
def _scale(weights: Array, tableau: Array, h: float) -> None:
    np.multiply(tableau, h, weights)
    weights[:, 0] = tableau[:, 0]


def try_step(field: Field, context: Any, s: Stepper, t: float, h: float, rtol: float) -> float:
    """Try a step of length `h`, and return its error in units of the tolerance: accept it if at most 1.

    The error is infinite if the step met NaN or infinity, and otherwise 0 for a fixed-step method.
    """
    weights, stages, rows, end, nodes = s.weight_rows, s.stages, s.stage_rows, s.end, s.nodes
    _scale(s.weights, s.tableau, h)
    count = len(nodes)
    for i in range(count):
        vecmat(end, weights[i], stages)
        field(context, t + nodes[i] * h, end, rows[i + 2])
    vecmat(s.spare, weights[count], stages)
    error = error_norm(s.spare, rows[0], end, rtol, s.atol)
    if error == np.inf:
        # A later attempt multiplies these rows by 0, which would not clear a NaN.
        for i in range(count):
            copy(stages[i + 2], stages[1])
    return error


def build_dense_output(s: Stepper) -> None:
    """Prepare `interpolate` for the step just attempted."""
    matmul(s.polynomial, s.weights[len(s.nodes) + 1 :], s.stages)


def interpolate(s: Stepper, theta: float, out: Array) -> None:
    """The state at the fraction `theta` of the step that was fitted last."""
    powers = s.powers
    power = 1.0
    for i in range(1, DEGREE + 1):
        power *= theta
        powers[i] = power
    vecmat(out, powers, s.polynomial)


def accept(s: Stepper) -> None:
    """Make the end of the step the start of the next."""
    rows = s.stage_rows
    copy(rows[0], s.end)
    copy(rows[1], rows[len(s.nodes) + 1])
