"""Steps for smooth nonlinear programs that need not be convex: sequential quadratic programming."""
