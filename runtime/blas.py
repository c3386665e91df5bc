"""Keeping BLAS to one thread during a run, with threadpoolctl.

A run makes many small products. Threads gain nothing on those, wait for one another on a busy machine, and
change the last digits with their number.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

_lock = threading.Lock()
_users = 0
_usual: list[tuple[Any, int]] = []


@functools.cache
def _libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  (SciPy brings a BLAS of its own, which must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The setting belongs to the process, so it is restored only when the last thread leaves."""
    global _users
    libraries = _libraries()
    try:
        with _lock:
            _users += 1
            if _users == 1:
                _usual[:] = [(blas, n) for blas in libraries if (n := blas.get_num_threads() or 1) > 1]
                for blas, _ in _usual:
                    blas.set_num_threads(1)
        yield
    finally:
        with _lock:
            _users -= 1
            for blas, threads in _usual if _users == 0 else ():
                blas.set_num_threads(threads)
