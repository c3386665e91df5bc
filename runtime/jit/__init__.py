"""Compiling plain functions with Numba, so that one source serves Python and machine code."""

from .compiler import (
    NotCompilable,
    allocation_free,
    compiled_as,
    fingerprint,
    functions_in,
    inlined,
    intrinsic,
    is_loaded,
    machine_code,
    out_of_line,
    stored_beside,
)

__all__ = [
    "NotCompilable",
    "allocation_free",
    "compiled_as",
    "fingerprint",
    "functions_in",
    "inlined",
    "intrinsic",
    "is_loaded",
    "machine_code",
    "out_of_line",
    "stored_beside",
]
