"""The hybrid scheduler: the loop over instants and steps, in the part of NumPy that Numba compiles."""
