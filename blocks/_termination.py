"""Blocks that end a run."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..diagrams._model.block import Block
from ..diagrams._model.equations import Equations
from ..runtime.errors import ArgumentError
from ._arguments import elementwise, limits, width_of
from ._discontinuities.guards import outside


class Stop(Block):
    """End the run as soon as an element of ``u`` is above or below a level. There is no output.

    The time is located, and is the last row of the result, whose status is ``"stopped"``. If the condition
    holds at the start, the run ends there.

    Parameters
    ----------
    above, below : array_like, optional
        The levels. With neither, the run stops when ``u > 0``, as from a `Comparator`.

    Examples
    --------
    >>> landed = Stop(below=0.0)
    """

    def __init__(self, *, above: ArrayLike | None = None, below: ArrayLike | None = None) -> None:
        if above is None:
            above = 0.0 if below is None else np.inf
        low, high = elementwise("Stop", below=-np.inf if below is None else below, above=above, infinite=True)
        if (low > high).any() or np.inf in low or -np.inf in high:
            raise ArgumentError("Stop: every number is above one level or below the other. Swap the levels.")
        self._levels = {"below": low, "above": high}
        super().__init__(inputs={"u": width_of(low)}, outputs=0)

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        return Equations(guards=outside("u", widths["u"], self._levels, kind="level", stop=True))


class Assert(Block):
    """Fail the run unless ``lower <= u <= upper`` at all times, recorded or not. There is no output.

    The `SimulationError` names the block and the located time, and carries the result so far.

    Parameters
    ----------
    lower, upper : array_like
        The bounds, which ``u`` may touch. Give at least one; ``Assert(lower=1)`` checks a `Comparator`.
    message : str
        Added to the error.

    Examples
    --------
    >>> level = Assert(0.0, 2.0, message="the tank ran dry or overflowed")
    """

    def __init__(self, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf, *, message: str = "") -> None:
        self._levels = dict(zip(("lower", "upper"), limits("Assert", lower, upper), strict=True))
        if not np.isfinite(list(self._levels.values())).any():
            raise ArgumentError("Assert has no bound, so it could never fail. Give lower= or upper=.")
        if not isinstance(message, str):
            raise ArgumentError(f"Assert: message must be text; got {message!r:.80}.")
        self._message = message
        super().__init__(inputs={"u": width_of(self._levels["lower"])}, outputs=0)

    def _failure(self, bound: str) -> str:
        level = ", ".join(f"{value:g}" for value in self._levels[bound][:8])
        return f"its input passed the {bound} bound, {level}" + (
            f": {self._message}" if self._message else "."
        )

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        guards = outside("u", widths["u"], self._levels, kind="level")
        return Equations(guards=[replace(guard, failure=self._failure(guard.name)) for guard in guards])
