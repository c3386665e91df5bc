"""A table of two inputs, with bilinear interpolation."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from ...diagrams._model.block import Block
from ...diagrams._model.equations import Equations, Output, Rule
from ...runtime import checks
from ...runtime.checks import Array
from ...runtime.errors import ArgumentError
from .._arguments import ANY_WIDTH
from .piecewise_linear import table_corners, table_points


def _cell(points: Array, value: float, extrapolate: bool) -> tuple[int, float]:
    """The interval of `points` to use, and how far along it `value` is: from 0 to 1 within the table."""
    i = min(max(int(np.searchsorted(points, value, side="right")) - 1, 0), points.size - 2)
    share = (value - points[i]) / (points[i + 1] - points[i])
    return i, share if extrapolate else min(max(share, 0.0), 1.0)


def _bilinear(t: float, x: Array, u: Array, p: tuple) -> Array:
    rows, columns, values, extrapolate = p
    y = np.empty(u.size // 2)
    for k in range(y.size):
        i, down = _cell(rows, u[k], extrapolate)
        j, across = _cell(columns, u[y.size + k], extrapolate)
        upper = (1.0 - across) * values[i, j] + across * values[i, j + 1]
        lower = (1.0 - across) * values[i + 1, j] + across * values[i + 1, j + 1]
        y[k] = (1.0 - down) * upper + down * lower
    return y


class Lookup2D(Block):
    """``y = f(u1, u2)`` for each element, where ``f`` interpolates a table bilinearly.

    Parameters
    ----------
    rows, columns : array_like
        Two or more values of ``u1``, and two or more of ``u2``, each above the one before.
    values : array_like
        The table: ``values[i][j]`` is the output at ``rows[i]`` and ``columns[j]``.
    extrapolate : bool
        Continue the outer cells beyond the table. By default the values at its edge are kept there.

    Examples
    --------
    >>> torque = Lookup2D([0.0, 1.0], [100, 400, 600], [[0, 0, 0], [150, 190, 175]])
    """

    def __init__(
        self, rows: ArrayLike, columns: ArrayLike, values: ArrayLike, *, extrapolate: bool = False
    ) -> None:
        first, second = table_points(rows, "Lookup2D: rows"), table_points(columns, "Lookup2D: columns")
        table = checks.array(values, "Lookup2D: values")
        if table.shape != (first.size, second.size):
            raise ArgumentError(
                f"Lookup2D: values has shape {table.shape}; give {first.size} rows of {second.size} numbers, "
                f"to match rows and columns."
            )
        self._p = first, second, table, checks.flag(extrapolate, "Lookup2D: extrapolate")
        super().__init__(inputs={"u1": ANY_WIDTH, "u2": ANY_WIDTH}, outputs={"y": ANY_WIDTH})

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        n = widths["y"]
        row, row_guard = table_corners("u1", "row", n, self._p[0])
        column, column_guard = table_corners("u2", "column", n, self._p[1])
        return Equations(
            [Output("y", Rule(_bilinear, ["u1", "u2"], self._p)), row, column],
            hidden={"row": n, "column": n},
            guards=[row_guard, column_guard],
        )
