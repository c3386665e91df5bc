"""The studies of safeflow."""
