"""Keeping Python's garbage collector out of the way."""

import contextlib
import gc
from collections.abc import Iterator

_RARELY = 200_000


@contextlib.contextmanager
def collecting_rarely() -> Iterator[None]:
    """For work that makes many small objects and keeps them. Searching those can double its cost."""
    usual = gc.get_threshold()
    # It may be so already, by the user's choice or in another thread.
    ours = 0 < usual[0] < _RARELY
    if ours:
        gc.set_threshold(_RARELY, *usual[1:])
    try:
        yield
    finally:
        if ours:
            gc.set_threshold(*usual)
