"""The blocks of safeflow."""
