"""Solvers of convex QPs whose every step is feasible and does not raise the cost."""
