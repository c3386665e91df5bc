"""Long computations and the person who waits for them: Ctrl-C and progress bars."""

import contextlib
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any


@contextlib.contextmanager
def deferred_interrupt(notify: Callable[[], None]) -> Iterator[None]:
    """Turn the first Ctrl-C into a call of `notify`, so that work can stop cleanly. A second one raises."""
    ours = threading.current_thread() is threading.main_thread()
    if not ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return

    def handle(*_: Any) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        notify()

    signal.signal(signal.SIGINT, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def is_watched() -> bool:
    """Whether output goes to a terminal or a notebook, and not to a file or a pipe."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or bool(getattr(sys.stderr, "isatty", bool)())


def progress_bar(wanted: bool | None, **options: Any) -> Any:
    """A tqdm bar with these `options`, or None. If `wanted` is None, only where `is_watched`."""
    if not (is_watched() if wanted is None else wanted):
        return None
    from tqdm import tqdm

    return tqdm(leave=False, **options)
