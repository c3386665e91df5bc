"""Integrators for ordinary differential equations, and the Chebyshev series that locate events."""
