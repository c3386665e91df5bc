"""What to solve: sets, operators, variational inequalities, games and horizon problems."""

from ._kinds import QP, Minimization, NashGame, SaddlePoint
from ._lq_game import LQGame
from ._mpc import MPC
from ._sets import Ball, Box, Constraints, Ellipsoid, Intersection, Polyhedron, Product, Set, Simplex
from ._vi import VI, Affine

__all__ = [
    "MPC",
    "QP",
    "VI",
    "Affine",
    "Ball",
    "Box",
    "Constraints",
    "Ellipsoid",
    "Intersection",
    "LQGame",
    "Minimization",
    "NashGame",
    "Polyhedron",
    "Product",
    "SaddlePoint",
    "Set",
    "Simplex",
]
