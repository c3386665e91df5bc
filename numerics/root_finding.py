"""Solving z = g(z): fixed-point iteration, then Powell's, Brent's and Marquardt's methods."""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from ..runtime.checks import Array


def fixed_point(g: Callable[[Array], Array], guess: Array, undefined: type[Exception]) -> Array | None:
    """A solution near `guess` if there is one, else any that can be found, else None.

    The last call of `g` is at the solution. A trial point at which `g` raises `undefined` is passed over;
    if that happens at every point, the exception is raised.
    """
    errors: list[Exception] = []
    defined = False

    def residual(z: Array) -> Array:
        nonlocal defined
        try:
            difference = g(z) - z
        except undefined as error:
            errors[:] = [error]
            return np.full(z.size, np.nan)
        defined = True
        return difference

    # Fixed-point iteration ends at once if g does not really depend on z, or only through a switch.
    z = guess
    for _ in range(3):
        difference = residual(z)
        if not difference.any():
            return z
        z = z + difference
        if not np.isfinite(z).all():
            break
    for candidate in _candidates(residual, guess, z):
        if _is_root(residual, candidate):
            return candidate
    if not defined:
        raise errors[0]
    return None


def _is_root(residual: Callable[[Array], Array], z: Array) -> bool:
    """Whether the residual is small relative to its slope: a scale-free test, which a jump fails."""
    nudge = 1e-4 * (np.abs(z) + 1e-3) * (1 + np.sin(np.arange(z.size)) / 2)
    above, below, here = residual(z + nudge), residual(z - nudge), residual(z)
    slope = np.fmax(np.abs(above - here), np.abs(below - here))
    rounding = 1e-15 * np.minimum(np.abs(z), 1e9)
    return bool((np.abs(here) <= np.fmax(1e-6 * slope, rounding)).all())


def _candidates(residual: Callable[[Array], Array], guess: Array, substituted: Array) -> Iterator[Array]:
    from scipy import optimize

    starts = [guess, substituted, *(np.full(guess.size, value) for value in (0.0, 1.0, -1.0, 100.0))]
    found = optimize.root(residual, guess, options={"xtol": 1e-13})
    # Powell's method stops early near a corner. With one unknown, bracketing then gets full precision.
    if guess.size > 1 or abs(found.fun[0]) <= 1e-13 * (abs(found.x[0]) + 1e-3):
        yield found.x
    if guess.size == 1:
        yield from _bracketed(lambda z: float(residual(np.array([z]))[0]), float(guess[0]))
    for method in ("hybr", "lm"):
        for start in starts:
            if np.isfinite(residual(start)).all():
                yield optimize.root(residual, start, method=method, options={"xtol": 1e-13}).x


def _bracketed(residual: Callable[[float], float], centre: float) -> Iterator[Array]:
    """Roots by Brent's method, in brackets that expand geometrically on both sides of `centre`."""
    from scipy.optimize import brentq

    ends = dict.fromkeys((1, -1), (centre, residual(centre)))
    for distance in (1 + abs(centre)) * 4.0 ** np.arange(-6, 20):
        for sign, (near, at_near) in list(ends.items()):
            far = centre + sign * distance
            ends[sign] = far, residual(far)
            if at_near * ends[sign][1] <= 0:
                with contextlib.suppress(ValueError, RuntimeError):
                    yield np.array([brentq(residual, near, far, xtol=1e-300, rtol=1e-15, maxiter=200)])
