"""Derivatives of users' functions: exact ones through CasADi, or else finite differences."""
