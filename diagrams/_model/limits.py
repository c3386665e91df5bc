"""The default limits on the size of a diagram and of a run. Each has an option of `Diagram.simulate`."""

MAX_TICKS = 1e9
MAX_VALUES = 5e8
MAX_DEPTH = 100
MAX_BLOCKS = 1_000_000
