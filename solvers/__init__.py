"""How to solve: the flows, iterative methods, the exact solver and certificates."""

from ._admm import ADMM
from ._certificates import Certificates
from ._descent.active_set import ActiveSet
from ._descent.safeguarded import Safeguarded
from ._exact import Exact
from ._flows.multipliers import PrimalDualFlow, RecursiveFlow
from ._flows.projected import ProjectedFlow
from ._flows.safe import SafeFlow
from ._iterative import Extragradient, ForwardReflectedBackward, ProjectedGradient
from ._nonlinear.sqp import SQP
from ._results import STATUSES, Solution, Trajectory
from ._solver import Solver

__all__ = [
    "ADMM",
    "SQP",
    "STATUSES",
    "ActiveSet",
    "Certificates",
    "Exact",
    "Extragradient",
    "ForwardReflectedBackward",
    "PrimalDualFlow",
    "ProjectedFlow",
    "ProjectedGradient",
    "RecursiveFlow",
    "SafeFlow",
    "Safeguarded",
    "Solution",
    "Solver",
    "Trajectory",
]
