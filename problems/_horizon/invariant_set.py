"""Robust invariant sets: support functions, and Gilbert and Tan's maximal output admissible set."""

from typing import Any

import numpy as np

from ...numerics import matrices
from ...runtime.checks import Array
from ...runtime.errors import ArgumentError
from .._standard_form import Region

# The most unknowns in the one linear program that finds many supports: about a second.
_MOST_LP_UNKNOWNS = 60_000

# Above this many rows, looking for redundant ones takes longer than it saves.
_MOST_PRUNED = 1500

MOST_ROWS = 15_000


def half_spaces(of: Region) -> tuple[Array, Array]:
    """G and c of a polyhedron as ``Gx <= c``, with no row that is zero or switched off."""
    parts = [of.bound_rows, of.inequalities, of.equalities]
    G = np.vstack([*(matrices.dense(rows.A) for rows in parts), -matrices.dense(of.equalities.A)])
    c = np.concatenate([*(rows.c for rows in parts), -of.equalities.c])
    # Data often hold 1e20 for infinity.
    kept = (c < 1e19) & (G.any(axis=1) | (c < 0))
    return G[kept], c[kept]


def maximise(gain: Array, G: Any, c: Array, upper: Any = None) -> Any:
    """SciPy's result for the linear program that maximises ``gain @ x`` with ``Gx <= c`` and x <= `upper`."""
    from scipy.optimize import linprog

    bounds = (None, None) if upper is None else [(None, side) for side in upper]
    tolerances = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    return linprog(-gain, G, c, bounds=bounds, method="highs-ds", options=tolerances)


def supports(of: Region, directions: Array, name: str) -> Array:
    """The largest ``a @ w`` over the set, for each direction a. These are indexed by stage and then by row.

    On a general polyhedron, the directions that have decayed most get the bound of the box around it.
    """
    if of.is_box:
        return _box_supports(of.lower, of.upper, directions, name)
    G, c = half_spaces(of)
    # The tolerances of the linear programs are absolute, so measure w by the distances to its faces.
    reach = np.where(G * c[:, None] != 0, np.abs(c[:, None] / np.where(G != 0, G, 1.0)), np.inf).min(axis=0)
    units = np.where(reach < np.inf, reach, reach.min() if reach.min() < np.inf else 1.0)
    lengths = np.maximum(matrices.row_norms(G * units), 1e-300)
    G, c, directions, axes = G * units / lengths[:, None], c / lengths, directions * units, np.eye(of.size)
    sides = _polyhedron_supports(G, c, np.vstack([axes, -axes]), name)
    found = _box_supports(-sides[of.size :], sides[: of.size], directions, name)
    sizes = np.abs(directions).max(axis=-1)
    relative = (sizes / np.maximum(sizes.max(axis=0), 1e-300)).ravel()
    largest = np.argsort(-relative)[: min(_MOST_LP_UNKNOWNS // of.size, np.count_nonzero(relative > 1e-6))]
    if largest.size:
        found.flat[largest] = _polyhedron_supports(G, c, directions.reshape(-1, of.size)[largest], name)
    return found


def _box_supports(lower: Array, upper: Array, directions: Array, name: str) -> Array:
    if not np.isfinite([lower, upper]).all():
        raise ArgumentError(f"{name} is unbounded. Bound each state's disturbance, by 0 if it has none.")
    return np.maximum(directions * lower, directions * upper).sum(axis=-1)


def _polyhedron_supports(G: Array, c: Array, directions: Array, name: str) -> Array:
    """All in one linear program, since a call costs SciPy far more than a small problem does."""
    import scipy.sparse

    count, gains = len(directions), directions / np.abs(directions).max(axis=1, keepdims=True)
    result = maximise(gains.ravel(), scipy.sparse.kron(scipy.sparse.eye_array(count), G), np.tile(c, count))
    if not result.success:
        raise ArgumentError(
            f"{name} is empty or unbounded. Bound each state's disturbance, by 0 if it has none."
        )
    return (directions * result.x.reshape(directions.shape)).sum(axis=1)


def _is_implied(row: Array, rows: Array) -> bool:
    """Whether ``rows @ (x, 1) <= 0`` implies the same of `row`.

    By Farkas's lemma it does if `row` is a non-negative combination of them, less a constant. Non-negative
    least squares finds one to rounding, which a linear program's tolerance would not.
    """
    from scipy.optimize import nnls

    columns = np.vstack([rows, -np.eye(row.size)[-1]]).T
    try:
        weights = nnls(columns, row, maxiter=100 * row.size)[0]
    except RuntimeError:
        return False
    return bool(np.abs(columns @ weights - row).max() <= 1e-12)


def needed_rows(rows: Array, always: Array) -> np.ndarray | None:
    """A mask of the `rows`, indexed by stage and then by row, that together with `always` imply all the rest.

    Each is a constraint ``row @ (x, 1) <= 0`` whose last element is about -1. Returns None if the stages
    run out first, or more than `MOST_ROWS` are needed.
    """
    scales = np.abs(np.vstack([always, *rows])).max(axis=0, initial=0.0)
    scales = np.append(np.where(scales > 0, scales, 1.0)[:-1], 1.0)
    rows, always = rows / scales, always / scales
    needed, live, stage = np.zeros(rows.shape[:2], bool), list(range(rows.shape[1])), 0
    while live:
        if stage >= len(rows) or np.count_nonzero(needed) > MOST_ROWS:
            return None
        # A row that is implied at one stage is implied at all later ones, so it need not be tried at each.
        known, following = np.vstack([always, rows[needed]]), stage + 1 + stage // 4
        live = [j for j in live if not _is_implied(rows[stage, j], known)]
        needed[stage:following, live], stage = True, following
    places = np.argwhere(needed)
    if len(places) <= _MOST_PRUNED:
        chosen, kept = rows[needed], np.ones(len(places), bool)
        for i in reversed(range(len(places))):
            kept[i] = False
            kept[i] = not _is_implied(chosen[i], np.vstack([always, chosen[kept]]))
        needed[tuple(places[~kept].T)] = False
    return needed
