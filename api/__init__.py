"""Block-diagram simulation with anytime solvers for variational inequalities."""

from .numerics.errors import (
    AlgebraicLoopError,
    ArgumentError,
    CompileError,
    FileError,
    InfeasibleError,
    Interrupted,
    LimitError,
    SafeflowError,
    SimulationError,
    SolverError,
    WiringError,
    ZenoError,
)

__all__ = [
    "AlgebraicLoopError",
    "ArgumentError",
    "CompileError",
    "FileError",
    "InfeasibleError",
    "Interrupted",
    "LimitError",
    "SafeflowError",
    "SimulationError",
    "SolverError",
    "WiringError",
    "ZenoError",
]
