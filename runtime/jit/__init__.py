"""Compiling plain functions with Numba, so that one source serves Python and machine code."""

from .compiler import (
    allocation_free,
    compiled_as,
    inlined,
    intrinsic,
    is_loaded,
    machine_code,
    out_of_line,
    stored_beside,
)
from .fingerprints import NotCompilable, fingerprint, functions_in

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
