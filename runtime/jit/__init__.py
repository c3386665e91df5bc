"""Compiling plain functions with Numba, so that one source serves Python and machine code."""

from .compiler import allocation_free, compiled_as, inlined, intrinsic, machine_code, out_of_line
from .fingerprints import NotCompilable, fingerprint, reach
from .kernel import Kernel, Policy, announced, charged_seconds, check_stored, pays, policy, policy_for
from .snapshot import ReferenceSnapshot

__all__ = [
    "Kernel",
    "NotCompilable",
    "Policy",
    "ReferenceSnapshot",
    "allocation_free",
    "announced",
    "charged_seconds",
    "check_stored",
    "compiled_as",
    "fingerprint",
    "inlined",
    "intrinsic",
    "machine_code",
    "out_of_line",
    "pays",
    "policy",
    "policy_for",
    "reach",
]
