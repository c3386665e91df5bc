"""Sweeps, anytime studies and their plots, and the paper's experiments."""

from ._anytime import AnytimeStudy, anytime_study
from ._network import network_diagram
from ._portraits import phase_portrait, plot_convergence
from ._search import Search, smallest_t_f
from ._sweeps.runs import Sweep
from ._sweeps.sweep import sweep
from ._trial import Trial

__all__ = [
    "AnytimeStudy",
    "Search",
    "Sweep",
    "Trial",
    "anytime_study",
    "network_diagram",
    "phase_portrait",
    "plot_convergence",
    "smallest_t_f",
    "sweep",
]
