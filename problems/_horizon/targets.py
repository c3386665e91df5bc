"""Steady-state targets for offset-free MPC, by Francis's regulator equations.

Some of what drives the plant cannot be chosen: measured inputs, inputs pinned by their set, and modes that no
input reaches and that never decay, such as a disturbance modelled as a state. A target must allow for them
all, or the weight on ``u - u*`` pulls the plant away from its reference.
"""

from typing import NamedTuple

import numpy as np

from ...numerics import matrices
from ...numerics.qp import scaling
from ...runtime.checks import Array


class Modes(NamedTuple):
    """Coordinates ``to_modes @ z``, the first `persistent` of which no input reaches and never decay."""

    to_modes: Array
    from_modes: Array
    persistent: int


class Targets(NamedTuple):
    """``(z*, u*) = reference @ r + state @ z + known @ e``, where e holds the known constants.

    In the persistent `modes`, z* equals z.
    """

    reference: Array
    state: Array
    known: Array
    modes: Modes


def targets(
    A: Array, drive: Array, tracked: Array, Q: Array, free: Array, pinned: Array, of_state: bool
) -> Targets:
    """The targets of ``z+ = Az + drive (u, e)`` at which ``tracked (z, u, e)`` is nearest to r under `Q`.

    The input is ``u = free v + pinned e`` for any v. `of_state` says that r is a reference for the state.
    """
    n, (m, k) = len(A), pinned.shape
    # From here on the variables are (z, v, e).
    lift = np.block([[np.eye(n), np.zeros((n, free.shape[1] + k))], [np.zeros((m, n)), free, pinned]])
    whole = np.vstack([lift, np.eye(k, lift.shape[1], lift.shape[1] - k)])
    step, output, chosen = np.hstack([A, drive]) @ whole, tracked @ whole, n + free.shape[1]
    # A change of coordinates leaves rounding errors where there were zeros. Scaling must not magnify them.
    change, B = _cleaned(A - np.eye(n), 1.0), step[:, n:chosen]
    B = _cleaned(B, np.abs(B).max(axis=0) / 10)
    modes = persistent_modes(change, B)
    identity, q = np.eye(n, chosen), modes.persistent
    L, back = modes.to_modes[:q], modes.from_modes[:, :q]
    if of_state and not q and free.shape[1] == m:
        # Any r can be asked for, and u* comes nearest to holding it.
        holding = np.linalg.pinv(drive[:, :m], rcond=1e-12) @ np.hstack([np.eye(n) - A, -drive[:, m:]])
        both = np.vstack([np.eye(n, n + k), holding])
        return Targets(both[:, :n], np.zeros((n + m, n)), both[:, n:], modes)
    # The model says nothing of the persistent modes at rest, so add "Lz is as given" to its equations. With a
    # factor above 2, no two modes on the unit circle can make that term cancel another.
    at_rest = np.hstack([change + 3 * back @ L, B])
    units = _units(np.hstack([change, B]), output[:, :chosen])
    reference = _nearest(at_rest, output[:, :chosen], Q, units)
    # The signals w = (Lz, e) obey w+ = Sw, and the target (z*, v*) = Xw must move with them.
    S = np.vstack([np.hstack([L @ A @ back, L @ step[:, chosen:]]), np.eye(k, q + k, q)])
    forcing = np.hstack([3 * back, -step[:, chosen:]])
    errors = np.hstack([np.zeros((len(Q), q)), output[:, chosen:]])
    each = np.eye(q + k)
    if not (drift := _cleaned(S - each, 1.0)).any():
        X = _any_solution(at_rest, forcing, units)
        X -= reference @ (output[:, :chosen] @ X + errors)
    else:
        # Ramps and sinusoids couple the columns of X, so solve for all of them as one vector.
        moving = np.kron(each, at_rest) - np.kron(drift.T, identity)
        outputs, units = np.kron(each, output[:, :chosen]), np.tile(units, q + k)
        x = _any_solution(moving, forcing.reshape(-1, 1, order="F"), units)[:, 0]
        x -= _nearest(moving, outputs, np.kron(each, Q), units) @ (outputs @ x + errors.ravel("F"))
        X = x.reshape(chosen, -1, order="F")
    to_inputs = lift[:, :chosen]
    return Targets(
        to_inputs @ reference, to_inputs @ X[:, :q] @ L, to_inputs @ X[:, q:] + lift[:, chosen:], modes
    )


def _cleaned(values: Array, size: Array | float) -> Array:
    return np.where(np.abs(values) > 1e-13 * size, values, 0.0)


def persistent_modes(change: Array, B: Array) -> Modes:
    """The modes of ``z+ = z + change z + Bu`` that no input reaches and that lie on the unit circle.

    The staircase algorithm finds those that no input reaches.
    """
    from scipy.linalg import null_space

    n = len(B)
    # Measure each state by how far the inputs move it, so that no choice of units looks like a lost rank.
    couplings = np.abs(change - np.diag(change.diagonal()))
    scales = (np.abs(B) / _nonzero(np.abs(B).max(axis=0))).max(axis=1, initial=0.0)
    for _ in range(n):
        scales = np.where(scales > 0, scales, couplings @ scales)
    for _ in range(n):
        # A state that no input reaches is measured by its effect on the others.
        effect = (couplings[scales > 0] / scales[scales > 0, None]).max(axis=0, initial=0.0)
        scales = np.where(scales > 0, scales, (effect > 0) / _nonzero(effect))
    scales = _nonzero(scales)
    change, reached = change * scales / scales[:, None], B / scales[:, None]
    # Each step of the staircase magnifies rounding errors, so first set aside the modes that are far off.
    reached, unreached = reached / _nonzero(np.abs(reached).max(axis=0)), _near_unit_circle(change, 1e-2)
    while reached.size and unreached.size:
        axes, gains, _ = np.linalg.svd(unreached.T @ reached)
        rank = np.count_nonzero(gains > 1e-11)
        reached, unreached = change @ (unreached @ axes[:, :rank]), unreached @ axes[:, rank:]
    found = _cleaned(unreached @ _near_unit_circle(unreached.T @ change @ unreached, 1e-6), 1.0)
    if not found.size:
        return Modes(np.eye(n), np.eye(n), 0)
    basis = np.hstack([found, null_space(found.T)])
    return Modes(basis.T / scales, scales[:, None] * basis, found.shape[1])


def _near_unit_circle(change: Array, distance: float) -> Array:
    """Orthonormal U such that ``U'z`` holds the modes of ``I + change`` this near to the unit circle."""
    from scipy.linalg import schur

    if not change.size:
        return change
    _, axes, count = schur(change.T, sort=lambda real, imag: abs(np.hypot(1 + real, imag) - 1) < distance)
    return axes[:, :count]


def _nonzero(sizes: Array) -> Array:
    return np.where(sizes > 0, sizes, 1.0)


def _units(at_rest: Array, output: Array) -> Array:
    """The size of each variable for which the entries of these matrices are nearest to 1."""
    A = np.vstack([at_rest, _cleaned(output, 0.1 * np.abs(output).max(axis=1)[:, None])])
    n, no_sides = A.shape[1], np.zeros(sum(A.shape))
    with np.errstate(divide="ignore"):
        return scaling.geometric_scales(np.zeros((n, n)), np.zeros(n), A, no_sides, no_sides)


def _any_solution(A: Array, right: Array, units: Array) -> Array:
    """An X with ``AX = right``, found in these `units`."""
    lengths = _nonzero(matrices.row_norms(A * units))[:, None]
    return units[:, None] * np.linalg.lstsq(A * units / lengths, right / lengths, rcond=1e-12)[0]


def _nearest(at_rest: Array, output: Array, Q: Array, units: Array) -> Array:
    """The matrix that takes r to the x with ``at_rest @ x = 0`` whose `output` is nearest to r under `Q`.

    Of several such x, it gives the shortest.
    """
    from scipy.linalg import null_space, orth

    basis = null_space(at_rest * units / _nonzero(matrices.row_norms(at_rest * units))[:, None])
    # Gains within rounding of 0, as of a plant with a zero at 1, must not be inverted.
    gain = output * units @ basis
    gain[np.abs(gain) <= 1e-12 * np.abs(output * units).max(axis=1, keepdims=True, initial=0.0)] = 0.0
    if not gain.any():
        return np.zeros(output.shape[::-1])
    basis, reachable = units[:, None] * basis, orth(gain, rcond=1e-12)
    steady, ties = basis @ np.linalg.pinv(gain, rcond=1e-12), basis @ null_space(gain, rcond=1e-12)
    steady -= ties @ np.linalg.lstsq(ties, steady, rcond=None)[0]
    if reachable.shape[1] == len(Q):
        return steady
    # Not every reference can be met, so Q decides which outputs give way.
    missed = np.eye(len(Q)) - reachable @ reachable.T
    weights, axes = np.linalg.eigh(reachable.T @ Q @ reachable)
    felt = weights > 1e-12 * np.abs(Q).max()
    ways = reachable @ axes[:, felt]
    return steady + steady @ (ways / weights[felt]) @ ways.T @ Q @ missed
