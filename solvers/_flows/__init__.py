"""The solvers that are differential equations, and their integration."""
