"""Diagrams: the block contract, wiring, the scheduler and results."""

from ._block import Block, Event
from ._diagram import Diagram
from ._result import Result
from ._simulation import Simulation

__all__ = [
    "Block",
    "Diagram",
    "Event",
    "Result",
    "Simulation",
]
