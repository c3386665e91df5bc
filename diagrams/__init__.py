"""The diagrams of safeflow."""
