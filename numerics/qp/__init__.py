"""Quadratic programs: projections onto polyhedra, exact solves, scaling and proofs of emptiness."""
