"""Solvers of nonlinear programs that need not be convex, such as that of `problems.NonlinearMPC`."""
