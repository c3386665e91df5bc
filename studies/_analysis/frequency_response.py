"""The frequency response of a loop, with a bound on its rounding error, on a grid that misses no feature.

It is computed from the state-space matrices. The coefficients of a transfer function lose their digits when
the period is short, because all the poles then crowd round z = 1.
"""

import cmath
import contextlib
import itertools
import math
from functools import cached_property

import numpy as np

from ...numerics import matrices
from ...numerics.instants import EPSILON
from ...runtime.checks import Array

# Above this many states a sparse factorisation pays: a long delay is a chain of states.
_MOST_DENSE_STATES = 80


class LoopResponse:
    """``L = C (sI - A)⁻¹ B + D`` for one input and one output, with z in place of s if `period` is above 0.

    A discrete system is kept in terms of ``z - 1`` and ``A - I``, which lose no digits at low frequencies.
    """

    def __init__(self, A: Array, B: Array, C: Array, D: Array, period: float) -> None:
        from scipy.linalg import matrix_balance

        n, self.period = len(A), period
        self.highest = math.pi / period if period else math.inf
        shift = np.diag(np.append(np.full(n, float(period > 0)), D))
        # Balancing makes the results independent of the units of the states.
        self._system = matrix_balance(np.block([[A, B], [C, D]]) - shift, permute=False)[0]
        self._system[n, n] = self.D = float(D.item())
        self._A, self._B, self._C = self._system[:n, :n], self._system[:n, n], self._system[n, :n]
        self._sizes, self._identity = np.abs(self._A + shift[:n, :n]), np.eye(n)
        self.fastest_rate = matrices.largest(self._sizes) / (period or 1.0)
        if n > _MOST_DENSE_STATES:
            self._A, self._sizes, self._identity = map(
                matrices.sparse, (self._A, self._sizes, self._identity)
            )

    def __call__(self, omega: float) -> tuple[complex, float]:
        """L at a frequency in rad/s, and a first-order bound on its rounding error. NaN at a pole."""
        if omega == math.inf or not self._B.size:
            return complex(self.D), 0.0
        s = complex(np.expm1(1j * omega * self.period)) if self.period else 1j * omega
        x, adjoint = self._solve(-2.0 + 0j if omega == self.highest else s)
        sizes = np.abs(x)
        terms = np.abs(adjoint) @ (abs(s) * sizes + self._sizes @ sizes) + np.abs(self._C) @ sizes
        return complex(self._C @ x + self.D), float(4 * EPSILON * (terms + abs(self.D)))

    def _solve(self, s: complex) -> tuple[np.ndarray, np.ndarray]:
        """``(sI - A)⁻¹ B`` and ``C (sI - A)⁻¹``."""
        matrix = s * self._identity - self._A
        with contextlib.suppress(np.linalg.LinAlgError, RuntimeError):
            if not matrices.is_sparse(matrix):
                return np.linalg.solve(matrix, self._B), np.linalg.solve(matrix.T, self._C)
            from scipy.sparse.linalg import splu

            factors = splu(matrix.tocsc())
            return factors.solve(self._B + 0j), factors.solve(self._C + 0j, "T")
        return self._B * np.nan, self._C * np.nan

    def _in_s_plane(self, roots: np.ndarray) -> np.ndarray:
        roots = roots[np.isfinite(roots)] + 0j
        if not self.period:
            return roots
        roots = roots[np.abs(1 + roots) > 1e-8]
        # This is log(1 + root). NumPy's log1p loses the digits of a small complex argument.
        return (np.log1p(2 * roots.real + np.abs(roots) ** 2) / 2 + 1j * np.angle(1 + roots)) / self.period

    @cached_property
    def closed_loop_poles(self) -> np.ndarray:
        """The poles of ``1 / (1 + L)``, as values of s. There are none if that has no meaning."""
        if self.D == -1:
            return np.zeros(0, complex)
        closed = matrices.dense(self._A) - np.outer(self._B, self._C) / (1 + self.D)
        return self._in_s_plane(np.linalg.eigvals(closed))

    def _first_grid(self) -> Array:
        """Frequencies that span the poles and zeros, and crowd round those that are lightly damped."""
        from scipy.linalg import eigvals

        n = self._B.size
        zeros = eigvals(self._system, np.diag(np.append(np.ones(n), 0.0)))
        roots = self._in_s_plane(np.concatenate([np.linalg.eigvals(self._system[:n, :n]), zeros]))
        roots = np.concatenate([roots, self.closed_loop_poles])
        corners = np.abs(roots[np.abs(roots) > 1e-30 * self.fastest_rate])
        top = self.highest if self.period else 1e4 * (corners.max(initial=0.0) or 1.0)
        bottom = 1e-4 * corners.min(initial=top)
        parts = [np.geomspace(bottom, top, 10 * math.ceil(math.log10(top / bottom)))]
        if self.period:
            # Each state can turn the phase by half a circle, as one sample of delay does.
            parts.append(np.linspace(0, top, 4 * n + 8))
            # L is real at the Nyquist frequency, as at 0, so no change of sign there brackets a crossing
            # nearby. The grid must close in on both ends.
            parts.append(top * (1 - np.geomspace(1e-6, 0.3, 18)))
        for root in roots[roots.imag > 5 * np.abs(roots.real)]:
            offsets = max(abs(root.real), 1e-9 * root.imag) * np.array([-4, -1, -0.25, 0.25, 1, 4])
            parts.append(root.imag + offsets)
        grid = np.unique(np.concatenate(parts))
        return grid[(grid > 0) & (grid <= top)]

    def sample(self) -> tuple[Array, np.ndarray, Array]:
        """Rising frequencies between which L changes little, with L and its rounding error at each."""
        found = {omega: self(omega) for omega in self._first_grid().tolist()}
        grid = list(found)
        intervals = list(itertools.pairwise(grid))
        while intervals:
            low, high = intervals.pop()
            (a, a_error), (b, b_error) = found[low], found[high]
            known = a_error < 0.01 * abs(a) and b_error < 0.01 * abs(b)
            if known and high - low > 1e-10 * high and abs(cmath.log(a / b)) > 0.5:
                middle = math.sqrt(low) * math.sqrt(high)
                found[middle] = self(middle)
                intervals += [(low, middle), (middle, high)]
        grid = sorted(found)
        return np.array(grid), np.array([found[w][0] for w in grid]), np.array([found[w][1] for w in grid])
