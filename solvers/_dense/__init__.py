"""What the solvers share in machine code: a dense affine problem on a polyhedron, as plain arrays."""
