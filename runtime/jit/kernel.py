"""When to compile: the break-even rule of the ski-rental problem.

Each `Kernel` keeps an account of the seconds that this process has spent in Python on work that its machine
code could have done. It is loaded from disk, or compiled, once that account and the forecast for the job in
hand reach the cost of doing so. So no job waits much longer for the compiler than Python would have taken.

The seconds are estimates from counts, never from a timer, so a program makes the same choices on a busy
machine. Code that has a kernel uses it like this::

    FLOW = Kernel(integrate, compile_seconds=12.0, nogil=True)

    if FLOW.pays():
        FLOW(x, run)
    else:
        evaluations = integrate_in_python(x, run)
        FLOW.charge(evaluations * 10e-6)
"""

import contextlib
import contextvars
import functools
import multiprocessing
import re
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Literal

from ..errors import CompileError
from ..garbage import collecting_rarely
from ..progress import is_watched
from .background import interruptibly, watch_passes
from .compiler import machine_code
from .fingerprints import NotCompilable

Policy = Literal["auto", "never", "stored", "always"]

_START_SECONDS = 0.6
"""Importing Numba and filling its tables, which the first kernel of a process must wait for."""
_LOAD_FRACTION = 0.01
"""The time to load a kernel from disk, as a fraction of the time to compile it."""

_policy: contextvars.ContextVar[Policy] = contextvars.ContextVar("policy", default="auto")
_lock = threading.Lock()
_started = False
_used: set["Kernel"] = set()


class _Meter(threading.local):
    seconds = 0.0


_meter = _Meter()


class Kernel:
    """A function that may become machine code, with the account that decides when.

    `compile_seconds` is how long compiling takes on a quiet machine. `options` are those of `machine_code`.
    `work` is the account, and `failure` says why there can be no machine code, once that is known.
    """

    def __init__(self, function: Callable[..., Any], *, compile_seconds: float, **options: Any) -> None:
        self.function, self.compile_seconds, self.options = function, compile_seconds, options
        self.work = 0.0
        self.is_loaded = False
        self.failure: str | None = None
        self._code: Any = None
        self._stored: bool | None = None if options.get("cache", True) else False
        self._announced = False

    def charge(self, seconds: float) -> None:
        """Count `seconds` of Python that this kernel would have saved."""
        if _policy.get() == "auto":
            self.work += seconds
            _meter.seconds += seconds

    def pays(self, ahead: float = 0.0) -> bool:
        """Whether to use the machine code for a job that would take Python `ahead` seconds at least."""
        if self.is_loaded:
            return not self.failure and _policy.get() != "never"
        return pays([self], ahead)

    def __call__(self, *arguments: Any) -> Any:
        """Call the machine code, which is loaded or compiled if need be. If that fails, call the function."""
        try:
            return (self._code or self._created())(*arguments)
        except NotCompilable:
            pass
        return self.function(*arguments)

    def entry_point(self, *arguments: Any) -> Any:
        """The machine code for the types of these arguments, which it then takes without checking them."""
        code = self._created()
        import numba

        return code.compile(tuple(map(numba.typeof, arguments)))

    def address(self) -> int:
        """The address of a kernel that has a ``c_signature``."""
        if not self.is_loaded:
            self._created().compile()
        return int(self._code.address)

    def is_stored(self) -> bool:
        """Whether the machine code is on disk. This imports Numba."""
        if self._stored is None:
            with contextlib.suppress(NotCompilable):
                self._created()
        return bool(self._stored)

    def _created(self) -> Any:
        """Numba's object for the function, which compiles only when asked or called."""
        if self._code is None:
            self._in_worker(self._create)
        return self._code

    def _create(self) -> None:
        from .numba_internals import is_stored

        with _lock:
            if self._code is None:
                watch_passes()
                code = machine_code(self.function, **self.options)
                code.compile = functools.partial(self._compile, code.compile)
                self._code, self._stored = code, is_stored(code)

    def _compile(self, numbas_compile: Callable[..., Any], *signature: Any) -> Any:
        global _started
        import numba

        if self.options.get("cache", True):
            _used.add(self)
        with announced([self]), warnings.catch_warnings():
            warnings.simplefilter("ignore", numba.NumbaWarning)
            result = self._in_worker(lambda: numbas_compile(*signature))
        self.is_loaded = _started = True
        return result

    def _in_worker(self, work: Callable[[], Any]) -> Any:
        if self.failure:
            raise NotCompilable(self.failure)
        # Only the worker's errors are the compiler's. One raised in this thread comes from a signal.
        with collecting_rarely():
            return interruptibly(self._noting_failure()(work))

    @contextlib.contextmanager
    def _noting_failure(self) -> Iterator[None]:
        """Turn any error into `NotCompilable`, now and from now on."""
        try:
            yield
        except Exception as error:
            self.failure = _reason(error)
            raise NotCompilable(self.failure) from error


def _reason(error: Exception) -> str:
    if isinstance(error, NotCompilable):
        return str(error)
    # Numba's report runs to pages. The last failure that it mentions is the innermost one.
    text = re.sub(r"\x1b\[[0-9;]*m", "", str(error))
    found = re.findall(r"Failed in nopython mode pipeline.*\n\s*(.+)", text)
    return "Numba reports: " + (found[-1] if found else text.strip().partition("\n")[0]).strip().rstrip(".:")


def pays(kernels: Iterable[Kernel], ahead: float) -> bool:
    """Whether to use machine code for a job that needs all these `kernels`, and Python `ahead` seconds."""
    mode, kernels = _policy.get(), set(kernels)
    if mode == "never" or any(kernel.failure for kernel in kernels):
        return False
    missing = sorted((kernel for kernel in kernels if not kernel.is_loaded), key=lambda kernel: kernel.work)
    if mode == "stored":
        return all(kernel.is_stored() for kernel in missing)
    # A look at the disk imports Numba, so first ask whether even the best that it could show would pay.
    return mode == "always" or (
        _is_paid_for(missing, ahead, lambda kernel: kernel._stored is not False)
        and _is_paid_for(missing, ahead, Kernel.is_stored)
        and not any(kernel.failure for kernel in missing)
    )


def _is_paid_for(missing: list[Kernel], ahead: float, is_stored: Callable[[Kernel], bool]) -> bool:
    """Each account must cover its own kernel and all with less work, as the same seconds count in each."""
    cost = 0.0
    for kernel in missing:
        cost += kernel.compile_seconds * (_LOAD_FRACTION if is_stored(kernel) else 1.0)
        if kernel is missing[-1] and not _started:
            cost += _START_SECONDS
        if kernel.work + ahead < cost:
            return False
    return True


@contextlib.contextmanager
def announced(kernels: Iterable[Kernel]) -> Iterator[None]:
    """Surrounds the loading of these kernels. If any must be compiled, one line tells a watching person."""
    due = {kernel for kernel in kernels if not (kernel.is_loaded or kernel._announced or kernel.failure)}
    # A sweep speaks for its workers.
    if due and is_watched() and multiprocessing.current_process().name == "MainProcess":
        seconds = sum(kernel.compile_seconds for kernel in due if not (kernel.is_stored() or kernel.failure))
        if seconds:
            wait = f"about {max(1, round(seconds))} s"
            print(f"safeflow: compiling machine code, {wait}. Ctrl-C stops it.", file=sys.stderr, flush=True)
    for kernel in due:
        kernel._announced = True
    try:
        yield
    finally:
        for kernel in due:
            kernel._announced = False


def check_stored() -> None:
    """Raise `CompileError` unless every library kernel that this process has used is now on disk."""
    from .numba_internals import is_stored

    for kernel in _used:
        name = kernel.function.__name__
        if kernel.failure:
            raise CompileError(f"{name} cannot be compiled: {kernel.failure}. It will run in Python.")
        if not is_stored(kernel._code):
            raise CompileError(
                "the machine code could not be saved. Set NUMBA_CACHE_DIR to a folder that can be written "
                "and has room, both now and for later runs."
            )


def charged_seconds() -> float:
    """The sum of every `Kernel.charge` that this thread has made."""
    return _meter.seconds


@contextlib.contextmanager
def policy(mode: Policy) -> Iterator[None]:
    """Set the accounts aside, where results must not depend on what the process has done before.

    Machine code is then used ``"never"``, ``"always"``, or only if it is ``"stored"`` on disk. Under
    ``"auto"`` the accounts decide. Where policies are nested, the outermost that is not ``"auto"`` holds.
    """
    token = _policy.set(mode if _policy.get() == "auto" else _policy.get())
    try:
        yield
    finally:
        _policy.reset(token)


def policy_for(seconds: float) -> Policy:
    """One policy for all the runs of a study, on any number of workers, if Python needs `seconds` for it."""
    return "always" if seconds > 20.0 else "stored" if seconds > 2 * _START_SECONDS else "never"
