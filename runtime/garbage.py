"""Keeping Python's garbage collector out of the way."""

import contextlib
import gc
from collections.abc import Iterator

_RARELY = 200_000


@contextlib.contextmanager
def collecting_rarely() -> Iterator[None]:
    """For work that makes many small objects and keeps them. Scanning them for cycles can double its cost."""
    usual = gc.get_threshold()
    # Leave the threshold alone if the user or another thread has already raised it.
    ours = 0 < usual[0] < _RARELY
    if ours:
        gc.set_threshold(_RARELY, *usual[1:])
    try:
        yield
    finally:
        if ours:
            gc.set_threshold(*usual)
