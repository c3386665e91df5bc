"""Block-diagram simulation with anytime solvers for variational inequalities."""

from . import blocks, problems, solvers, studies
from ._model_reader import load
from ._model_writer import save
from .diagrams import Block, Diagram, Event, Result, Simulation
from .diagrams._results.scope import compare
from .runtime.errors import (
    AlgebraicLoopError,
    ArgumentError,
    CompileError,
    FileError,
    InfeasibleError,
    Interrupted,
    LimitError,
    SafeflowError,
    SafeflowWarning,
    SimulationError,
    SolverError,
    WiringError,
    ZenoError,
)
from .studies._analysis.linearize import linearize, open_loop
from .studies._analysis.margins import Margins, margins
from .studies._analysis.operating_point import OperatingPoint, operating_point
from .studies._explore import explore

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
    "Margins",
    "OperatingPoint",
    "Result",
    "SafeflowError",
    "SafeflowWarning",
    "Simulation",
    "SimulationError",
    "SolverError",
    "WiringError",
    "ZenoError",
    "blocks",
    "compare",
    "explore",
    "linearize",
    "load",
    "margins",
    "open_loop",
    "operating_point",
    "problems",
    "save",
    "solvers",
    "studies",
]
