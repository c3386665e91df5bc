"""Compiling in a worker thread, so that Ctrl-C stops the wait at once.

Python handles a signal only in the main thread and only between bytecodes, and one call into LLVM can last
for seconds. So the caller only waits, and a worker that nobody waits for gives up at its next compiler pass.
"""

import functools
import threading
from collections.abc import Callable
from typing import Any

from ..interrupts import immediate_interrupt


class _Worker(threading.Thread):
    def __init__(self, work: Callable[[], Any]) -> None:
        super().__init__(name="safeflow compiler", daemon=True)
        self.work, self.done, self.abandoned = work, threading.Event(), False
        self.result: Any = None
        self.error: BaseException | None = None

    def run(self) -> None:
        try:
            self.result = self.work()
        except BaseException as error:
            self.error = error
        self.done.set()


def _stop_if_abandoned() -> None:
    thread = threading.current_thread()
    if isinstance(thread, _Worker) and thread.abandoned:
        raise KeyboardInterrupt


@functools.cache
def watch_passes() -> None:
    """Let workers give up between Numba's passes. This imports Numba."""
    from .numba_internals import before_each_pass

    before_each_pass(_stop_if_abandoned)


def interruptibly(work: Callable[[], Any]) -> Any:
    """The result of ``work()``, which runs Numba's compiler."""
    worker = _Worker(work)
    with immediate_interrupt():
        try:
            worker.start()
            # On Windows, a wait without a timeout cannot be interrupted.
            while not worker.done.wait(0.1):
                pass
        finally:
            worker.abandoned = True
    if worker.error:
        raise worker.error
    return worker.result
