"""The solvers of safeflow."""
