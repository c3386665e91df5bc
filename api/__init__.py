"""Block-diagram simulation with anytime solvers for variational inequalities."""

from . import blocks, problems, solvers, studies
from .diagrams import Block, Diagram, Event, Result, Simulation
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
    "Block",
    "CompileError",
    "Diagram",
    "Event",
    "FileError",
    "InfeasibleError",
    "Interrupted",
    "LimitError",
    "Result",
    "SafeflowError",
    "Simulation",
    "SimulationError",
    "SolverError",
    "WiringError",
    "ZenoError",
    "blocks",
    "problems",
    "solvers",
    "studies",
]
