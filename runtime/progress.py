"""Progress bars, shown only where a person is watching."""

import sys
from typing import Any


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
