"""What to solve: sets, operators, variational inequalities, games and horizon problems."""

from ._horizon.anytime_mpc import AnytimeMPC
from ._horizon.lq_game import LQGame
from ._horizon.mpc import MPC
from ._nonlinear.mpc import NonlinearMPC
from ._reformulations import QP, Minimization, NashGame, SaddlePoint
from ._sets import Ball, Box, Constraints, Ellipsoid, Intersection, Polyhedron, Product, Set, Simplex
from ._vi import VI, Affine

__all__ = [
    "MPC",
    "QP",
    "VI",
    "Affine",
    "AnytimeMPC",
    "Ball",
    "Box",
    "Constraints",
    "Ellipsoid",
    "Intersection",
    "LQGame",
    "Minimization",
    "NashGame",
    "NonlinearMPC",
    "Polyhedron",
    "Product",
    "SaddlePoint",
    "Set",
    "Simplex",
]
