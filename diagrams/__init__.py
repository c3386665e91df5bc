"""Diagrams: the block contract, wiring, the scheduler and results."""

from ._diagram import Diagram
from ._model.block import Block, Event
from ._results.result import Result
from ._simulation import Simulation

__all__ = [
    "Block",
    "Diagram",
    "Event",
    "Result",
    "Simulation",
]
