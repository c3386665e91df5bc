"""The absolute tolerance of a model with tiny states.

In nanometres or nanocoulombs, ``atol`` is as large as the signal. So a run starts with its absolute
tolerances multiplied by `Registers.atol_scale`, which rises to 1 as the largest state so far grows.
A state of a user's function or of an integrator may matter however small it is, so the scale also waits for
each of those. It does not wait for linear plants, since the far states of a chain of lags stay tiny for long.
"""

from ...numerics.vectors import error_norm
from .context import Context
from .registers import Registers

SMALLEST_ATOL_SCALE = 1e-9

_ORDINARY = 1e-3
"""Once a state is this large, ``atol`` applies unscaled."""

_SMALLEST_PEAK = 1e-8
"""Beside larger states, a smaller one counts as this large, since it may be nothing but rounding."""


def set_atol_scale(run: Context, scale: float) -> None:
    """Rescale the tolerances. The state at the start of the step must be in the memory."""
    atol = run.stepper.atol
    for i in range(atol.size):
        atol[i] *= scale / run.registers.atol_scale
    run.registers.atol_scale, run.registers.needs_restart = scale, True


def atol_scale_for(r: Registers, largest: float) -> float:
    """The scale that suits a model whose states have been at most this large."""
    return 1.0 if largest >= _ORDINARY else min(1.0, 1e-7 * largest / r.atol)


def update_atol_scale(run: Context) -> None:
    """Loosen the tolerances as the states grow, tenfold at a time, since each change restarts the method."""
    r, x = run.registers, run.stepper.end
    largest = error_norm(x, x, x, 0.0, run.stepper.atol) * r.atol_scale * r.atol
    for i in range(x.size):
        run.peaks[i] = max(run.peaks[i], abs(x[i]))
        largest = min(largest, max(run.peaks[i], _SMALLEST_PEAK))
    wanted = atol_scale_for(r, largest)
    if wanted == 1.0 or wanted > 10 * r.atol_scale:
        set_atol_scale(run, wanted)
