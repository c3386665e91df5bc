"""Steady-state targets for offset-free MPC, by Francis's regulator equations.

Some of what drives the plant cannot be chosen: measured inputs, inputs pinned by their set, and modes that no
input reaches and that never decay, such as a disturbance modelled as a state. A target must allow for them
all, or the weight on ``u - u*`` pulls the plant away from its reference.
"""

from typing import NamedTuple

import numpy as np

from ...numerics import matrices
from ...runtime.checks import Array


class Targets(NamedTuple):
    """``(z*, u*) = reference @ r + state @ z + known @ e``, where e holds the known constants.

    `persistent` takes z to the modes that no input reaches and that never decay. There z* equals z.
    """

    reference: Array
    state: Array
    known: Array
    persistent: Array


def targets(
    A: Array, drive: Array, tracked: Array, Q: Array, free: Array, pinned: Array, of_state: bool
) -> Targets:
    """The targets of ``z+ = Az + drive (u, e)`` at which ``tracked (z, u, e)`` is nearest to r under `Q`.

    The input is ``u = free v + pinned e`` for any v. `of_state` says that r is a reference for the state.
    """
    from scipy.linalg import block_diag

    n, (m, k) = len(A), pinned.shape
    # From here on the variables are (z, v, e).
    lift = np.block([[np.eye(n), np.zeros((n, free.shape[1] + k))], [np.zeros((m, n)), free, pinned]])
    whole = np.vstack([lift, np.eye(k, lift.shape[1], lift.shape[1] - k)])
    step, output, chosen = np.hstack([A, drive]) @ whole, tracked @ whole, n + free.shape[1]
    L = persistent_modes(A, step[:, n:chosen])
    identity, q = np.eye(n, chosen), len(L)
    if of_state and not q and free.shape[1] == m:
        # Any r can be asked for, and u* comes nearest to holding it.
        holding = np.linalg.pinv(drive[:, :m], rcond=1e-12) @ np.hstack([np.eye(n) - A, -drive[:, m:]])
        both = np.vstack([np.eye(n, n + k), holding])
        return Targets(both[:, :n], np.zeros((n + m, n)), both[:, n:], L)
    at_rest = np.vstack([step[:, :chosen] - identity, L @ identity])
    reference = _nearest(at_rest, output[:, :chosen], Q)
    # The signals w = (Lz, e) obey w+ = Sw, and the target (z*, v*) = Xw must move with them.
    S = np.vstack([np.hstack([L @ A @ np.linalg.pinv(L), L @ step[:, chosen:]]), np.eye(k, q + k, q)])
    forcing = np.block([[np.zeros((n, q)), -step[:, chosen:]], [np.eye(q, q + k)]])
    errors = np.hstack([np.zeros((len(Q), q)), output[:, chosen:]])
    if np.abs(S - np.eye(q + k)).max() <= 1e-14:
        X = _least_norm(at_rest, forcing)
        X -= reference @ (output[:, :chosen] @ X + errors)
    else:
        # Ramps and sinusoids couple the columns of X, so solve for all of them as one vector.
        each = np.eye(q + k)
        moving = np.kron(each, at_rest) - np.kron(S.T - each, np.vstack([identity, 0 * L @ identity]))
        outputs = np.kron(each, output[:, :chosen])
        x = _least_norm(moving, forcing.reshape(-1, 1, order="F"))[:, 0]
        x -= _nearest(moving, outputs, block_diag(*[Q] * (q + k))) @ (outputs @ x + errors.ravel("F"))
        X = x.reshape(chosen, -1, order="F")
    to_inputs = lift[:, :chosen]
    return Targets(
        to_inputs @ reference, to_inputs @ X[:, :q] @ L, to_inputs @ X[:, q:] + lift[:, chosen:], L
    )


def persistent_modes(A: Array, B: Array) -> Array:
    """L such that no input changes ``Lz``, whose modes lie on the unit circle. By the staircase algorithm."""
    from scipy.linalg import schur

    n = len(A)
    if not (np.abs(np.abs(np.linalg.eigvals(A)) - 1) < 1e-4).any():
        return np.zeros((0, n))
    # Measure each state by how far the inputs move it, so that no choice of units looks like a lost rank.
    change = A - np.eye(n)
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
    reached, unreached = reached / _nonzero(np.abs(reached).max(axis=0)), np.eye(n)
    while reached.size and unreached.size:
        axes, gains, _ = np.linalg.svd(unreached.T @ reached)
        rank = np.count_nonzero(gains > 1e-11)
        reached, unreached = change @ unreached @ axes[:, :rank], unreached @ axes[:, rank:]
    if not unreached.size:
        return np.zeros((0, n))
    modes = np.eye(unreached.shape[1]) + unreached.T @ change @ unreached
    _, axes, count = schur(modes.T, sort=lambda real, imag: abs(np.hypot(real, imag) - 1) < 1e-7)
    return (unreached @ axes[:, :count]).T / scales


def _nonzero(sizes: Array) -> Array:
    return np.where(sizes > 0, sizes, 1.0)


def _least_norm(A: Array, right: Array) -> Array:
    """A solution of ``AX = right``, found with rows and columns of like size."""
    columns = _nonzero(np.abs(A).max(axis=0))
    rows = _nonzero(matrices.row_norms(A / columns))[:, None]
    return np.linalg.lstsq(A / columns / rows, right / rows, rcond=1e-12)[0] / columns[:, None]


def _nearest(at_rest: Array, output: Array, Q: Array) -> Array:
    """The matrix that takes r to the x with ``at_rest @ x = 0`` whose `output` is nearest to r under `Q`."""
    from scipy.linalg import null_space, orth

    basis = null_space(at_rest)
    # Gains within rounding of 0, as of a plant with a zero at 1, must not be inverted.
    gain = output @ basis
    gain[np.abs(gain) <= 1e-12 * np.abs(output).max(axis=1, keepdims=True, initial=0.0)] = 0.0
    if not gain.any():
        return np.zeros(output.shape[::-1])
    steady, reachable = basis @ np.linalg.pinv(gain, rcond=1e-12), orth(gain, rcond=1e-12)
    if reachable.shape[1] == len(Q):
        return steady
    # Not every reference can be met, so Q decides which outputs give way.
    missed = np.eye(len(Q)) - reachable @ reachable.T
    weights, axes = np.linalg.eigh(reachable.T @ Q @ reachable)
    felt = weights > 1e-12 * np.abs(Q).max()
    ways = reachable @ axes[:, felt]
    return steady + steady @ (ways / weights[felt]) @ ways.T @ Q @ missed
