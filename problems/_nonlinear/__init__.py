"""Nonlinear model predictive control, and other problems as nonlinear programs."""
