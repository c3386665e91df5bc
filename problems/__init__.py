"""The problems of safeflow."""
