"""State-space matrices of python-control systems."""

from typing import Any

import numpy as np

from ..runtime import checks
from ..runtime.checks import Array
from ..runtime.errors import ArgumentError
from ..runtime.introspection import ignores
from .instants import rational


def matrices(system: Any, owner: str) -> tuple[Array, Array, Array, Array] | None:
    """A, B, C and D of a linear python-control system, or None for a nonlinear one."""
    import control

    if isinstance(system, control.TransferFunction):
        return _from_transfer_function(system, owner)
    if isinstance(system, control.StateSpace):
        a, b, c, d = (checks.array(getattr(system, name), f"{owner}: the matrix {name}") for name in "ABCD")
        return a, b, c, d
    if isinstance(system, control.NonlinearIOSystem):
        return None
    raise ArgumentError(
        f"{owner}: {type(system).__name__} has no state-space realisation. Give a python-control "
        f"system made by ss, tf, zpk, nlsys or interconnect."
    )


def _from_transfer_function(system: Any, owner: str) -> tuple[Array, Array, Array, Array]:
    """Realise each element on its own, because python-control needs slycot for a MIMO system."""
    from scipy.linalg import block_diag

    outputs, inputs = system.noutputs, system.ninputs
    d = np.zeros((outputs, inputs))
    a_parts, b_parts, c_parts = [np.zeros((0, 0))], [np.zeros((0, inputs))], [np.zeros((outputs, 0))]
    for i, j in np.ndindex(outputs, inputs):
        name = f"{owner}: the transfer function" + (f" [{i}, {j}]" if d.size > 1 else "")
        numerator, denominator = (
            np.trim_zeros(checks.vector(p[i][j], name), "f") for p in (system.num, system.den)
        )
        order = denominator.size - 1
        if numerator.size > denominator.size:
            raise ArgumentError(
                f"{name} is improper (degree {numerator.size - 1} over {order}), so it has no realisation. "
                f"Add a fast pole, as in s / (0.01 s + 1)."
            )
        if not numerator.size:
            continue
        numerator = np.concatenate([np.zeros(order + 1 - numerator.size), numerator]) / denominator[0]
        denominator = denominator / denominator[0]
        d[i, j] = numerator[0]
        # The controllable canonical form, as control.tf2ss gives without slycot.
        a, b, c = np.eye(order, k=-1), np.zeros((order, inputs)), np.zeros((outputs, order))
        a[:1], b[:1, j], c[i] = -denominator[1:], 1.0, numerator[1:] - numerator[0] * denominator[1:]
        a_parts.append(a)
        b_parts.append(b)
        c_parts.append(c)
    a = a_parts[-1] if len(a_parts) <= 2 else block_diag(*a_parts[1:])
    return a, np.vstack(b_parts), np.hstack(c_parts), d


def sampling_period(system: Any, period: float | None, owner: str) -> float | None:
    """The period of a model, from its own or the one given. None for a discrete one that states none."""
    period = None if period is None else checks.positive(period, f"{owner}: period")
    if system.dt is None:
        raise ArgumentError(
            f"{owner}: sys has dt=None. Make it with dt=0 if it is continuous, or with its period."
        )
    if not system.dt and period is None:
        raise ArgumentError(f"{owner}: sys is continuous. Give period=, at which it is sampled and held.")
    if system.dt is True or not system.dt:
        return period
    if period is not None and rational(period) != rational(float(system.dt)):
        raise ArgumentError(
            f"{owner}: period is {period:g}, but sys has dt = {system.dt:g}. Leave period out."
        )
    return float(system.dt)


def zero_order_hold(A: Array, B: Array, period: Any, owner: str) -> tuple[Array, Array]:
    """A and B of a continuous system whose input is held for each `period`."""
    import control

    held = control.c2d(control.ss(A, B, np.eye(len(A)), 0 * B), period)
    return checks.array(held.A, f"{owner}: the sampled A"), checks.array(held.B, f"{owner}: the sampled B")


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
    # Scale the columns, because the states of a fast system differ in size by many powers of ten.
    sizes = np.abs(after).max(axis=0) + 1e-300
    return state + np.linalg.lstsq(after / sizes, (before - after) @ state, rcond=None)[0] / sizes


def estimate_labels(system: Any) -> dict[str, tuple[str, tuple[int, ...]]]:
    """The system's names for its states, as names for the elements of an estimator's output ``y``."""
    return {name: ("y", elements) for name, (_, elements) in labels("x", system.state_labels).items()}


def labels(port: str, names: list[str]) -> dict[str, tuple[str, tuple[int, ...]]]:
    """python-control's names for the elements of a port. ``pos`` stands for ``pos[0]``, ``pos[1]``, ..."""
    found: dict[str, tuple[int, ...]] = {}
    for index, name in enumerate(names):
        if name != f"{port}[{index}]":
            for key in {name, name.partition("[")[0]}:
                found[key] = (*found.get(key, ()), index)
    return {name: (port, indices) for name, indices in sorted(found.items())}
