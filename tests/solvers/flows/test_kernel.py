"""The compiled safe flow, and the paths for large sparse problems."""

import os
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from safeflow.problems import VI, Affine, Box, Polyhedron, Product, Simplex
from safeflow.runtime.jit import fingerprint
from safeflow.solvers import STATUSES, Certificates, Exact, SafeFlow
from safeflow.solvers._flows import box_flow


@pytest.mark.parametrize("C", [Box(0, 0.6), Product(Simplex(2), Box(-1, 1), sizes=[2, 3])])
def test_the_kernel_agrees_with_the_qp(C):
    rng = np.random.default_rng(0)
    F, t = Affine(np.eye(5) + 0.3 * rng.normal(size=(5, 5)), rng.normal(size=5)), np.linspace(0, 3, 7)
    by_qp = SafeFlow(VI(F, C & Polyhedron(np.ones(5), 99)), 2.0)
    for x0 in [0.5, 0.5, 0, 0, 0], [2, -2, 2, 0, 0]:
        ours, theirs = SafeFlow(VI(F, C), 2.0).trajectory(x0, t), by_qp.trajectory(x0, t)
        assert_allclose(ours.x, theirs.x, atol=2e-6)
        assert_allclose(ours.u, theirs.u[:, :-1], atol=1e-5)
        assert_allclose(ours.residual, theirs.residual, atol=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_a_whole_solve_for_blocks_agrees_with_the_solver(instance, seed):
    case = instance(seed)
    flow = SafeFlow(VI(case.problem.F, Box(case.lower, case.upper)), 2.0)
    M, q, _, lower, upper, strong = flow._box_data()
    for given in {}, {"t_f": 0.0}, {"t_f": 0.7}, {"t_f": 1e3}, {"steps": 4}, {"residual": 1e-3}:
        limits, x, report = flow._limits("test", **given), case.inside.copy(), np.zeros(5)
        code = box_flow.solve_on_box(
            M, q, lower, upper, strong, 2.0, *limits[:3], limits.rtol, limits.atol, x, report
        )
        expected = flow.solve(case.inside, **given)
        assert STATUSES[code] == expected.status
        assert_allclose(x, expected.x, atol=1e-9)
        assert_allclose(report[:2], [expected.t, expected.residual], rtol=1e-6, atol=1e-9)


def test_the_disk_cache_is_found_whatever_the_hash_seed():
    script = (
        "from safeflow.runtime.jit import fingerprint;"
        "from safeflow.solvers._flows.box_flow import integrate;"
        "print(fingerprint(integrate))"
    )
    for seed in "123":
        environment = os.environ | {"PYTHONHASHSEED": seed}
        printed = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
        assert printed.strip() == fingerprint(box_flow.integrate)


def banded(n):
    M = scipy.sparse.diags_array([-1.3, 3, -0.7], offsets=[-1, 0, 1], shape=(n, n))
    G = scipy.sparse.diags_array([1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    return VI(Affine(M, 3 * np.random.default_rng(0).normal(size=n)), Box(-1, 1) & Polyhedron(G, 1)), G


def test_a_sparse_problem_stays_sparse():
    n = 3000
    tracemalloc.start()
    problem, G = banded(n)
    early, best = SafeFlow(problem).solve(t_f=0.3, rtol=1e-3, atol=1e-3), Exact(problem).solve()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n * n / 2
    for x in early.x, best.x:
        assert np.abs(x).max() <= 1 and (G @ x).max() <= 1 + 1e-12
    assert max(Certificates(problem).kkt_residuals(best).values()) < 1e-9
    assert Certificates(problem).mu == pytest.approx(3 - 2 * np.cos(np.pi / (n + 1)), rel=1e-8)
