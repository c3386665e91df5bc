"""Blocks with corners, jumps or modes, whose switching times the scheduler locates."""
