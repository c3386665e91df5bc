"""Quadratic programs: projections onto polyhedra, and an interior-point method."""
