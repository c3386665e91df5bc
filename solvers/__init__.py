"""How to solve: the flows, iterative methods, the exact solver and certificates."""

from ._admm import ADMM
from ._certificates import Certificates
from ._exact import Exact
from ._iterative import Extragradient, ForwardReflectedBackward, ProjectedGradient
from ._multiplier_flows import PrimalDualFlow, RecursiveFlow
from ._projected import ProjectedFlow
from ._results import STATUSES, Solution, Trajectory
from ._safe import SafeFlow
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
