"""Operating points and linear models of a diagram."""
