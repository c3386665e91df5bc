"""What a model file may name. Loading a file imports and calls nothing outside these tables."""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import numpy as np

from . import blocks, problems, solvers
from .runtime import checks
from .runtime.errors import ArgumentError
from .runtime.signatures import Recipe

VERSION = 1
ARROW = "->"
SETTINGS = (
    "t_end",
    "t_start",
    "dt",
    "t_eval",
    "rtol",
    "atol",
    "method",
    "engine",
    "step",
    "max_step",
    "record",
    "inputs",
)
"""The options of `Diagram.simulate` that a file may set. A file cannot raise the limits on a run's size."""


def _recipes(*modules: ModuleType) -> dict[str, type[Recipe]]:
    public = {name: getattr(module, name) for module in modules for name in module.__all__}
    return {
        name: kind
        for name, kind in public.items()
        if isinstance(kind, type) and issubclass(kind, Recipe) and kind.__init__ is not object.__init__
    }


BLOCKS = _recipes(blocks)
PARTS = _recipes(problems, solvers)
"""Problems and solvers. They are listed apart from the blocks because both have a ``Product``."""


CSV_TABLE = "Table.from_csv"


def _timebase(dt: Any) -> Any:
    return dt if dt is True or dt is None else checks.positive(dt, "dt", zero=True)


def _names(**groups: Any) -> dict[str, list[str]]:
    given = {key: [names] if isinstance(names, str) else names for key, names in groups.items() if names}
    for key, names in given.items():
        if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
            raise ArgumentError(f'{key} must be a list of names, such as ["speed"]; got {names!r:.60}.')
    return given


def _state_space(
    A: Any, B: Any, C: Any, D: Any = 0, dt: Any = 0, inputs: Any = (), outputs: Any = (), states: Any = ()
) -> Any:
    import control

    matrices = [checks.array(matrix, name) for matrix, name in zip((A, B, C, D), "ABCD", strict=True)]
    names = _names(inputs=inputs, outputs=outputs, states=states)
    return control.ss(*matrices, dt=_timebase(dt), remove_useless_states=False, **names)


def _transfer_function(num: Any, den: Any, dt: Any = 0, inputs: Any = (), outputs: Any = ()) -> Any:
    import control

    def polynomials(given: Any, name: str) -> Any:
        if not (isinstance(given, list) and given and isinstance(given[0], list)):
            return checks.vector(given, name)
        if not all(isinstance(row, list) and all(isinstance(p, list) for p in row) for row in given):
            raise ArgumentError(f"{name} must be a list of coefficients, or [output][input] such lists.")
        return [[checks.vector(p, name) for p in row] for row in given]

    names = _names(inputs=inputs, outputs=outputs)
    return control.tf(polynomials(num, "num"), polynomials(den, "den"), dt=_timebase(dt), **names)


def _sparse(shape: Sequence[int], rows: Any, columns: Any, values: Any) -> Any:
    from scipy.sparse import csr_array

    numbers = checks.vector(values, "values")
    places = tuple(
        np.array([checks.count(i, name, 0) for i in checks.vector(indices, name, numbers.size).tolist()], int)
        for name, indices in (("rows", rows), ("columns", columns))
    )
    return csr_array((numbers, places), shape=_shape(shape))


def _zeros(shape: Sequence[int]) -> Any:
    return np.zeros(_shape(shape))


def _shape(shape: Any) -> tuple[int, ...]:
    return tuple(checks.count(side, "shape", 0) for side in checks.vector(shape, "shape", 2).tolist())


SYSTEMS: dict[str, Callable[..., Any]] = {"ss": _state_space, "tf": _transfer_function}
DATA: dict[str, Callable[..., Any]] = {
    "sparse": _sparse,
    "zeros": _zeros,
    "none": lambda: None,
    "dict": lambda items: dict(items),
}
"""What TOML has no notation for. ``dict`` is for a table that itself has a key named ``type``."""
