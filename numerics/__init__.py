"""Numerical groundwork for the other subpackages. Private: nothing here is promised to users."""
