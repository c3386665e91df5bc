"""Blocks that hold a solver: a continuous flow, a receding-horizon controller, a safety filter."""
