"""The four functions that `steps` needs, on a `Session` and so with DAQP or OSQP for the direction."""

import numpy as np

from ...numerics import matrices
from ...numerics.vectors import norm
from ...runtime.checks import Array
from .._solver import Session
from .steps import ACTIVE, PARALLEL


def _product(session: Session, x: Array, out: Array) -> None:
    out[:] = session.solver.problem._affine.M.dot(x)


def _direction(session: Session, x: Array, gradient: Array, out: Array) -> None:
    geometry = session.geometry
    out[:] = geometry.tangent(x, gradient, 1.0, held=geometry.clearances(x) <= ACTIVE)


def _ratio_test(session: Session, x: Array, d: Array, limit: float) -> float:
    geometry = session.geometry
    room = -geometry.constraints(x)[0]
    rates, norms = geometry.jacobian(x).dot(d)[: room.size], geometry._constant_norms[: room.size]
    working = room <= ACTIVE * norms * (1e-3 + matrices.largest(x))
    blocking = rates > working * (PARALLEL * norm(d)) * norms
    # Up to x + d, the direction has already seen to the working set.
    lengths = np.maximum(room[blocking] / rates[blocking], working[blocking])
    return float(lengths.min(initial=limit))


def _restore(session: Session, x: Array) -> None:
    session.geometry.restore(x)


OPERATIONS = _product, _direction, _ratio_test, _restore
