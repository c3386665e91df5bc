import numpy as np
import pytest
from numpy.testing import assert_array_equal

from safeflow.numerics.vectors import matvec, vecmat
from safeflow.runtime import jit


def both(by_rows, by_columns, weights, rows, columns):
    vecmat(by_rows, weights, rows)
    matvec(by_columns, columns, weights)


@pytest.mark.parametrize("size", [0, 1, 7, 8, 31, 32, 43, 75])
def test_machine_code_adds_in_order_so_that_runs_repeat_bit_for_bit(size):
    generator = np.random.default_rng(size)
    weights, rows, results = (
        generator.normal(size=37),
        generator.normal(size=(37, size)),
        np.zeros((2, size + 1)),
    )
    jit.machine_code(both, cache=False)(*results[:, :size], weights, rows, rows.T.copy())
    expected = np.cumsum(weights[:, None] * rows, axis=0)[-1]
    assert_array_equal(results, [np.append(expected, 0.0)] * 2)
