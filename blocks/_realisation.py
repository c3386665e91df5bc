"""The structure of python-control systems."""

from typing import Any

import numpy as np

from ..numerics.checks import Array
from ..numerics.introspection import ignores


def feedthrough(system: Any) -> np.ndarray:
    """Which outputs of a system can depend directly on which inputs."""
    import control
    from scipy.linalg import block_diag

    if isinstance(system, control.StateSpace):
        return np.asarray(system.D != 0)
    if not isinstance(system, control.InterconnectedSystem):
        direct = system.outfcn is not None and not ignores(system.outfcn, 2)
        return np.full((system.noutputs, system.ninputs), direct)
    inner = block_diag(*(feedthrough(part) for part in system.syslist)) != 0
    reached = system.input_map != 0
    for _ in system.syslist * 2:
        reached = reached | (system.connect_map != 0) @ inner @ reached
    return np.asarray((system.output_map != 0) @ np.vstack([inner @ reached, reached]))


def equivalent_state(old: tuple[Array, ...], new: tuple[Array, ...], state: Array) -> Array:
    """The state in which the system `new`, with no input, has the output and the derivatives of `old`.

    Each is (A, B, C, D). In discrete time the derivatives are the next outputs.
    """
    rate = max(np.abs(np.linalg.eigvals(a)).max() for a, *_ in (old, new)) or 1.0
    before, after = (
        np.vstack([c @ np.linalg.matrix_power(a / rate, k) for k in range(state.size)])
        for a, _, c, _ in (old, new)
    )
    # The states of a fast system differ in size by many powers of ten.
    sizes = np.abs(after).max(axis=0) + 1e-300
    return state + np.linalg.lstsq(after / sizes, (before - after) @ state, rcond=None)[0] / sizes


def labels(port: str, names: list[str]) -> dict[str, tuple[str, tuple[int, ...]]]:
    """python-control's names for the elements of a port. ``pos`` stands for ``pos[0]``, ``pos[1]``, ..."""
    found: dict[str, tuple[int, ...]] = {}
    for index, name in enumerate(names):
        if name != f"{port}[{index}]":
            for key in {name, name.partition("[")[0]}:
                found[key] = (*found.get(key, ()), index)
    return {name: (port, indices) for name, indices in sorted(found.items())}
