"""Running the scheduler on a plan, in Python or as machine code, and explaining its failures."""
