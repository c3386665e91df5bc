"""A solver's problem as the arrays that machine code takes, and their names once it is running.

The rows are those of ``Geometry.jacobian``: upper bounds, lower bounds, inequalities and equalities, each
scaled to length 1. A metric ``P = LL'`` becomes the Euclidean one in the coordinates ``y = L'x``.
"""

from typing import NamedTuple

import numpy as np

from ...numerics import matrices
from ...numerics.ode.krylov import Krylov, krylov_shapes
from ...numerics.ode.runge_kutta import DEGREE, METHODS, Stepper
from ...numerics.qp.dual_active_set import VECTORS, Projector, projector, spans_of
from ...problems import VI
from ...runtime.checks import Array
from ...runtime.jit import allocation_free

# Places in `numbers`. First come the limits, as in `Limits`. A solve returns at PAUSE steps, and goes on from
# there if it is called again. Then come the results, as in `Solution`, and what a flow must remember.
T_F, MOST_STEPS, RESIDUAL_LIMIT, RTOL, ATOL, PAUSE = range(6)
T, STEPS, EVALUATIONS, CORRECTION, RECORDED, VIOLATION, RESIDUAL = range(6, 13)
GAIN, OUTSIDE = range(13, 15)
_COUNTERS, _POWERS, _COEFFICIENTS, _RUN, _NUMBERS = 16, 24, 32, 40, 72

# Places in `settings`. RATE bounds the norm of M in the metric, and the radii that of a point of the set.
_INEQUALITIES, RATE, _SHARES_QP, _RADIUS, _METRIC_RADIUS, ALPHA, SIGMA, TAU = range(8)

_MOST_UNKNOWNS, _MOST_ENTRIES = 1000, 1e7
_TABLEAU, _NODES = METHODS["rk45"]
_STAGES = _TABLEAU.shape[1]
_SCRATCH = 4


class Constants(NamedTuple):
    """What never changes. A matrix that multiplies a vector is stored transposed, for `vecmat`."""

    settings: Array
    MT: Array
    offsets: Array  # ``(p, 1) @ offsets`` is the constant term of F
    rows: Array
    right_sides: Array  # the same for the rows, before they were scaled
    # For each row: its length before scaling; that in the metric; which bound it is; its two pairs of spans.
    row_facts: Array
    metric_rows: Array  # the rows in the coordinates of the metric
    factors: Array  # L, its inverse, the transpose of that, and any rows that the solver adds


class Work(NamedTuple):
    """What one run writes to. It makes the next solve faster, and changes its result only by rounding."""

    numbers: Array
    parameter: Array
    vectors: Array
    per_row: Array
    squares: Array
    states: Array
    weights: Array
    basis: Array
    small: Array


def suits_machine_code(problem: VI, qp: str) -> bool:
    """Whether `constants` can hold the problem, and the user has not asked for a QP back end by name."""
    affine, region = problem._affine, problem._known_region
    if not affine or not region or region.curves or qp != "auto":
        return False
    n, A = region.size, region.linear.A
    # A large sparse problem must stay sparse.
    largest = (
        matrices.DENSE_LIMIT if matrices.is_sparse(affine.M) or matrices.is_sparse(A) else _MOST_UNKNOWNS
    )
    return n <= largest and n * (A.shape[0] + 2 * n) <= _MOST_ENTRIES


def constants(
    problem: VI, rates: tuple[float, ...] = (), metric: Array | None = None, extra: Array | None = None
) -> Constants:
    """`rates` are alpha, sigma and tau, as far as the solver has them. A `metric` may be a diagonal."""
    affine, region = problem._affine, problem._known_region
    assert affine and region
    n, count = region.size, problem._parameter_size or 0

    def affine_in_p(E: matrices.Matrix | None, constant: Array) -> Array:
        return np.vstack([np.zeros((count, constant.size)) if E is None else matrices.dense(E).T, constant])

    parts = region.bound_rows, region.inequalities, region.equalities
    A = np.vstack([matrices.dense(part.A) for part in parts])
    rows, lengths = _unit_rows(A)
    spans = spans_of(rows)
    # A row with one entry bounds element j: from above if it is marked j + 1, from below if -(j + 1).
    bounds = np.where(np.count_nonzero(A, axis=1) == 1, np.sign(A) @ np.arange(1.0, n + 1), 0.0)
    metric_rows, metric_lengths, factors, slope = rows, lengths, [], affine._transposed
    if metric is not None and not (metric.ndim == 1 and (metric == 1).all()):
        from scipy.linalg import solve_triangular

        L = np.linalg.cholesky(np.diag(metric) if metric.ndim == 1 else metric)
        inverse = solve_triangular(L, np.eye(n), lower=True)
        metric_rows, metric_lengths = _unit_rows(A @ inverse.T)
        factors, slope = [L, inverse, inverse.T], inverse @ slope @ inverse.T
    # With alpha = 1 and no metric, the QP of the safe flow is also that of the residual.
    shares_qp = rates == (1.0,) and not factors
    inequalities, rate = len(A) - region.equalities.c.size, np.abs(slope).sum(axis=0).max()
    radius = np.linalg.norm(np.maximum(-region.lower, region.upper)) + 1e-6
    radii = radius, radius * (np.linalg.norm(factors[0]) if factors else 1.0)
    return Constants(
        np.array([inequalities, rate, shares_qp, *radii, *rates, 1.0, 1.0, 1.0]),
        affine._transposed,
        np.ascontiguousarray(affine_in_p(affine.E, affine.q)),
        rows,
        np.ascontiguousarray(np.hstack([affine_in_p(part.E, part.c) for part in parts])),
        np.vstack([lengths, metric_lengths, bounds, spans, spans_of(metric_rows) if factors else spans]),
        metric_rows,
        np.ascontiguousarray(np.vstack([*factors, np.zeros((0, n)) if extra is None else extra])),
    )


def _unit_rows(A: Array) -> tuple[Array, Array]:
    lengths = matrices.row_norms(A)
    lengths[lengths == 0] = 1.0
    return np.ascontiguousarray(A / lengths[:, None]), lengths


def work_for(data: Constants, states: int) -> Work:
    """New work arrays. `states` is how many a flow integrates, and 0 for any other solver."""
    (m, n), (basis, small) = data.rows.shape, krylov_shapes(states)
    return Work(
        np.zeros(_NUMBERS),
        np.ones(len(data.offsets)),
        np.zeros((4 * VECTORS + 8 + _SCRATCH, n)),
        np.zeros((12, m)),
        np.empty((6 * n, n)),
        np.zeros((_STAGES + DEGREE + 4, states)),
        _TABLEAU.copy(),
        np.empty(basis),
        np.empty(small),
    )


class DenseContext(NamedTuple):
    """The `Constants` and the `Work` of a solve, cut into named parts."""

    settings: Array
    MT: Array
    offsets: Array
    right_sides: Array
    lengths: Array
    metric_lengths: Array
    bounds: Array
    has_metric: bool
    to_y: Array  # ``x @ to_y`` is y
    to_x: Array  # ``y @ to_x`` is x
    gradient_to_y: Array
    extra: Array
    # Each QP keeps an active set of its own.
    main: Projector  # in the metric: the solver's own
    euclidean: Projector  # for the residual and the nearest point
    correction: Projector  # for a short move from x, with sides measured from there
    at_x: Projector  # never solved: it only screens the rows at the iterate
    numbers: Array
    run: Array
    coefficients: Array  # of one row across a step
    parameter: Array  # ends in a constant 1
    q: Array
    lower: Array
    upper: Array
    F: Array
    z: Array
    y: Array
    incumbent: Array
    candidate: Array
    scratch: Array
    right: Array  # the right side of each row at the present parameter, before scaling
    start_values: Array  # of each row, at the start of a flow
    modes: Array  # which piece of a flow's field each row is on
    duals: Array
    stepper: Stepper
    krylov: Krylov


@allocation_free
def context_of(data: tuple, work: tuple) -> DenseContext:
    """The context in `Constants` and `Work`, which arrive in machine code as plain tuples."""
    settings, MT, offsets, rows, right_sides, facts, metric_rows, factors = data
    numbers, parameter, vectors, per_row, squares, states, weights, basis, small = work
    n, k, counters, v = MT.shape[0], int(settings[_INEQUALITIES]), numbers[_COUNTERS:], vectors[4 * VECTORS :]
    has_metric = factors.shape[0] >= 3 * n
    own = 0 if settings[_SHARES_QP] else 2
    spans, radius, shared = facts[3:], settings[_RADIUS], vectors[own // 2 * VECTORS :]
    stages, rest, inf = states[:_STAGES], states[_STAGES:], np.inf
    powers = numbers[_POWERS : _POWERS + DEGREE + 1]
    powers[0] = 1.0
    stepper = Stepper(
        _TABLEAU, _NODES, rest[0], weights, stages, rest[1], rest[2], rest[3:], powers, weights, stages
    )
    return DenseContext(
        settings, MT, offsets, right_sides, facts[0], facts[1], facts[2],
        has_metric, factors[:n], factors[n:], factors[2 * n :], factors[3 * n * has_metric :],
        projector(metric_rows, facts[5:], k, settings[_METRIC_RADIUS], per_row, vectors, squares, counters),
        projector(rows, spans, k, radius, per_row[own:], shared, squares[own * n :], counters[own:]),
        projector(rows, spans, k, inf, per_row[4:], vectors[2 * VECTORS :], squares[4 * n :], counters[4:]),
        projector(rows, spans, k, inf, per_row[6:], vectors[3 * VECTORS :], squares[:0], counters[6:]),
        numbers, numbers[_RUN:], numbers[_COEFFICIENTS:_RUN], parameter,
        v[0], v[1], v[2], v[3], v[4], v[5], v[6], v[7], v[8:],
        per_row[8], per_row[9], per_row[10], per_row[11],
        stepper, Krylov(basis, small),
    )  # fmt: skip
