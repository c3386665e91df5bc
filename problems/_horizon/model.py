"""The prediction model of a linear MPC: a discrete state-space system, in the plant's own units."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...numerics import matrices, state_space
from ...runtime import checks
from ...runtime.checks import Array
from ...runtime.errors import ArgumentError
from .._standard_form import Region


class PredictionModel(NamedTuple):
    """``z+ = Az + Bu + B_d (d, 1)`` and ``y = Cz + Du + D_d (d, 1)``, where d is measured and u is chosen.

    `origin` is the state and the chosen input at the operating point.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    B_d: Array
    D_d: Array
    origin: Array
    period: float | None


def prediction_model(
    owner: str, sys: Any, period: float | None, measured_inputs: Any = None, operating_point: Any = None
) -> PredictionModel:
    """The model that these arguments of `owner` describe."""
    A, B, C, D, period = _sampled(owner, sys, period)
    measured = _positions(measured_inputs, f"{owner}: measured_inputs", B.shape[1])
    chosen = np.setdiff1d(np.arange(B.shape[1]), measured)
    z, u, step, output = about(as_tuple(operating_point, owner), owner, A, B, C, D)
    B_d, D_d = np.column_stack([B[:, measured], step]), np.column_stack([D[:, measured], output])
    return PredictionModel(A, B[:, chosen], C, D[:, chosen], B_d, D_d, np.append(z, u[chosen]), period)


def about(point: tuple | None, owner: str, A: Array, B: Array, C: Array, D: Array) -> tuple[Array, ...]:
    """The state and input at an operating point, and the constants that it adds to ``z+`` and to y."""
    name, given = f"{owner}: operating_point", point or (0.0, 0.0)
    z = checks.vector(given[0], f"{name}'s state", len(A))
    u = checks.vector(given[1], f"{name}'s input, measured ones included,", B.shape[1])
    y = checks.vector(given[2], f"{name}'s output", len(C)) if len(given) > 2 else C @ z + D @ u
    return z, u, z - A @ z - B @ u, y - C @ z - D @ u


def as_tuple(point: Any, owner: str) -> tuple | None:
    """An operating point as ``(x, u)`` or ``(x, u, y)``, which a model file can hold."""
    if point is None:
        return None
    if isinstance(point, Mapping) and {"x", "u"} <= point.keys() <= {"x", "u", "y"}:
        return tuple(point[key] for key in "xuy" if key in point)
    if type(point).__module__.startswith("control.") and hasattr(point, "states"):
        return tuple(part for part in (point.states, point.inputs, point.outputs) if part is not None)
    if not isinstance(point, list | tuple) or len(point) not in (2, 3):
        raise ArgumentError(
            f"{owner}: operating_point must be (x, u) or (x, u, y), the state, input and output at which sys "
            f"was linearised, or what ct.find_operating_point returns; got {point!r:.60}."
        )
    return tuple(point)


def _positions(given: Any, name: str, inputs: int) -> np.ndarray:
    at = checks.vector(() if given is None else given, name)
    whole = np.asarray(given).dtype != bool and not (at % 1).any() and ((-inputs <= at) & (at < inputs)).all()
    if not whole or np.unique(at % inputs).size < at.size:
        raise ArgumentError(f"{name} must hold positions of inputs, from 0 to {inputs - 1}, each once.")
    if at.size == inputs:
        raise ArgumentError(f"{name} holds every input, so there is nothing to plan. Leave one out.")
    return at.astype(int) % inputs


def _sampled(owner: str, sys: Any, period: float | None) -> tuple[Array, Array, Array, Array, float | None]:
    """A, B, C and D in discrete time, and the period if it is known."""
    found = state_space.matrices(sys, owner)
    if found is None:
        raise ArgumentError(f"{owner}: sys is nonlinear. Linearise it first, with ct.linearize(sys, x, u).")
    A, B, C, D = found
    if not B.size:
        raise ArgumentError(
            f"{owner}: sys has no state or no input, so there is nothing to plan. Give it both."
        )
    period = state_space.sampling_period(sys, period, owner)
    if not sys.dt:
        A, B = state_space.zero_order_hold(A, B, period, owner)
    return A, B, C, D, period


def free_inputs(of: Region, parameters: int) -> tuple[Array, Array]:
    """Z and U such that the inputs which meet the set's equalities are ``Zv + U(p, 1)``, for any v.

    Equal bounds count as equalities, and so do two rows that face each other with no gap between them.
    """
    from scipy.linalg import null_space

    def with_right_side(rows: Any) -> Array:
        E = np.zeros((rows.c.size, parameters)) if rows.E is None else matrices.dense(rows.E)
        whole = np.column_stack([matrices.dense(rows.A), E, rows.c])
        lengths = matrices.row_norms(whole[:, : of.size])
        kept = (lengths > 0) & (rows.c < np.inf)
        return whole[kept] / lengths[kept, None]

    sides = np.vstack([with_right_side(of.bound_rows), with_right_side(of.inequalities)])
    facing = [(np.abs(sides + row) <= 1e-14 * np.abs(row)).all(axis=1).any() for row in sides]
    H, right = np.hsplit(np.vstack([with_right_side(of.equalities), sides[facing]]), [of.size])
    # Inputs that no equality touches keep their own axes, and so their own units.
    tied, identity = H.any(axis=0), np.eye(of.size)
    if not tied.any():
        return identity, np.zeros((of.size, parameters + 1))
    Z = np.hstack([identity[:, ~tied], identity[:, tied] @ null_space(H[:, tied])])
    return Z, identity[:, tied] @ np.linalg.pinv(H[:, tied]) @ right


def riccati(A: Array, B: Array, stage: Array) -> tuple[Array, Array] | None:
    """P and K of the LQ regulator ``u = Kz`` whose `stage` cost weighs ``(z, u)``; None if there is none."""
    from scipy.linalg import solve_discrete_are

    n, stage = len(A), (stage + stage.T) / 2
    if not n:
        return A, B.T
    # SciPy balances the states, but neither the inputs nor the size of the cost.
    unit = matrices.largest(stage[:n, :n]) or matrices.largest(stage) or 1.0
    sizes = np.sqrt((stage.diagonal()[n:] + ((stage[:n, :n] @ B) * B).sum(axis=0)) / unit)
    sizes = np.where(sizes > 0, sizes, 1.0)
    Q, R, cross = (
        stage[:n, :n] / unit,
        stage[n:, n:] / np.outer(sizes, sizes) / unit,
        stage[:n, n:] / sizes / unit,
    )
    B = B / sizes
    try:
        with np.errstate(all="ignore"):
            P = solve_discrete_are(A, B, Q, R, s=cross)
            K = -np.linalg.lstsq(R + B.T @ P @ B, B.T @ P @ A + cross.T, rcond=None)[0]
    except (np.linalg.LinAlgError, ValueError):
        return None
    return P * unit, K / sizes[:, None]
