"""Ctrl-C that lets a long computation stop cleanly."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any


class _Deferring:
    """The handler of a first Ctrl-C."""

    def __init__(self, notify: Callable[[], None]) -> None:
        self._notify = notify

    def __call__(self, *_: Any) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        self._notify()


def _handler() -> Any:
    """The handler of Ctrl-C, or None in a thread that cannot change it."""
    return signal.getsignal(signal.SIGINT) if threading.current_thread() is threading.main_thread() else None


@contextlib.contextmanager
def _handled_by(handler: Any) -> Iterator[None]:
    usual = signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)


def deferred_interrupt(notify: Callable[[], None]) -> contextlib.AbstractContextManager[None]:
    """Turn the first Ctrl-C into a call of `notify`, so that work can stop cleanly. A second one raises."""
    ours = _handler() is signal.default_int_handler
    return _handled_by(_Deferring(notify)) if ours else contextlib.nullcontext()


def immediate_interrupt() -> contextlib.AbstractContextManager[None]:
    """Suspend `deferred_interrupt`, for a wait that has no clean place to stop."""
    ours = isinstance(_handler(), _Deferring)
    return _handled_by(signal.default_int_handler) if ours else contextlib.nullcontext()
