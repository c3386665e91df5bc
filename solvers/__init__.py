"""How to solve: the flows, iterative methods, the exact solver and certificates."""

from ._admm import ADMM
from ._certificates import Certificates
from ._exact import Exact
from ._flows.multipliers import PrimalDualFlow, RecursiveFlow
from ._flows.projected import ProjectedFlow
from ._flows.safe import SafeFlow
from ._iterative import Extragradient, ForwardReflectedBackward, ProjectedGradient
from ._results import STATUSES, Solution, Trajectory
from ._solver import Solver

__all__ = [
    "ADMM",
    "STATUSES",
    "Certificates",
    "Exact",
    "Extragradient",
    "ForwardReflectedBackward",
    "PrimalDualFlow",
    "ProjectedFlow",
    "ProjectedGradient",
    "RecursiveFlow",
    "SafeFlow",
    "Solution",
    "Solver",
    "Trajectory",
]
