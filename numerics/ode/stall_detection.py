"""Telling a slow integration from one that will never end, by the trend of its mean step size."""


class StallDetector:
    """Watches the length of steps over stretches of `stretch` of them. It counts, and needs no timer."""

    def __init__(self, stretch: int, most: float) -> None:
        self._stretch, self._most = stretch, most
        self._start: float | None = None
        self._steps, self.step = 0, 0.0

    def is_hopeless(self, t: float, end: float, steps: int = 1) -> bool:
        """Count `steps` more. Whether the mean `step` has stopped growing, and too many are left to `end`."""
        self._steps += steps
        if self._start is None:
            self._start, self._steps = t, 0
        if self._steps < self._stretch:
            return False
        earlier, self.step = self.step, (t - self._start) / self._steps
        self._start, self._steps = t, 0
        return self.step < 1.5 * earlier and end - t > self._most * self.step
