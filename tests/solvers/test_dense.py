"""The solvers written for machine code, against Python with DAQP on random polyhedra.

Every second polyhedron has repeated, zero, opposite and nearly parallel rows. Compiling every solver would
take minutes, so most tests run the same source uncompiled.
"""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import safeflow as sf
from safeflow import blocks, solvers
from safeflow.blocks._optimisation import flow as flow_block
from safeflow.blocks._optimisation import receding_horizon
from safeflow.diagrams._model.equations import Rule
from safeflow.numerics.qp import dual_active_set
from safeflow.numerics.qp.dense import Projection
from safeflow.problems import VI, Affine, Box, Polyhedron
from safeflow.runtime import jit
from safeflow.solvers._dense import kernel

# In machine code, these read only as much of their arguments as the target needs.
PRIMITIVES = {
    "copy": lambda target, source: np.copyto(target, source[: target.size]),
    "axpy": lambda target, a, k, b: np.add(a[: target.size], k * b[: target.size], target),
    "vecmat": lambda target, weights, rows: np.copyto(target, weights @ rows[: weights.size, : target.size]),
}


class Uncompiled:
    """Stands in for `jit.Kernel`, and counts the calls that gave an answer."""

    is_loaded, failure, answers = True, None, 0

    def __init__(self, function, **_):
        self.function = function

    def pays(self):
        return jit.pays([], 0.0)

    def charge(self, seconds):
        pass

    def __call__(self, *arguments):
        result = self.function(*arguments)
        Uncompiled.answers += 1
        return result


def uncompiled_rule(function, reads=(), p=(), timed=False, compiled=None, *rest, **others):
    if not compiled:
        return Rule(function, reads, p, timed, compiled, *rest, **others)
    machine = compiled()

    def either(t, x, u, _):
        try:
            return Uncompiled(machine.function)(t, x, u, machine.p)
        except dual_active_set.Undecided:
            return function(t, x, u, p)

    return Rule(either, reads)


@pytest.fixture
def uncompiled(monkeypatch):
    for name, module in list(sys.modules.items()):
        if name.startswith("safeflow.") and any(part in name for part in ("dense", "krylov", "dual_active")):
            for primitive in PRIMITIVES.keys() & vars(module).keys():
                monkeypatch.setattr(module, primitive, PRIMITIVES[primitive])
    monkeypatch.setattr(kernel, "kernel_for", lambda *functions: Uncompiled(kernel.entry_for(*functions)))
    monkeypatch.setattr(Uncompiled, "answers", 0)
    return monkeypatch


def in_both(job):
    """The results of machine code and of Python. The first must not have fallen back."""
    before = Uncompiled.answers
    ours = job()
    assert Uncompiled.answers > before
    with jit.policy("never"):
        return ours, job()


def symmetric(problem):
    F = problem.F
    return VI(Affine((F.M + F.M.T) / 2, F.q, F.E), problem.C)


def full_metric(n):
    return np.eye(n) + 0.4 * np.ones((n, n))


SOLVERS = {
    "exact": (solvers.Exact, {}),
    "exact QP": (lambda problem: solvers.Exact(symmetric(problem)), {}),
    "safe": (lambda problem: solvers.SafeFlow(problem, 2.0), {"t_f": 0.5}),
    "metric": (lambda problem: solvers.SafeFlow(problem, metric=full_metric(problem.size)), {"t_f": 0.5}),
    "projected": (solvers.ProjectedFlow, {"t_f": 0.5}),
    "active set": (lambda problem: solvers.ActiveSet(symmetric(problem)), {"steps": 2}),
    "safeguarded": (lambda problem: solvers.Safeguarded(solvers.SafeFlow(symmetric(problem))), {"t_f": 0.5}),
    "recursive": (solvers.RecursiveFlow, {"t_f": 0.5}),
    "primal-dual": (solvers.PrimalDualFlow, {"t_f": 0.5}),
}
UNSAFE = ("recursive", "primal-dual")


@pytest.mark.parametrize("seed", range(10))
def test_the_projection_agrees_with_daqp_as_the_point_and_the_sides_move(uncompiled, instance, seed):
    case = instance(seed, nasty=seed % 2)
    A, n = np.vstack([case.G, case.H]), case.n
    lengths = np.linalg.norm(A, axis=1) + ~A.any(axis=1)
    arrays = np.zeros((2, len(A))), np.zeros((dual_active_set.VECTORS, n)), np.zeros((2 * n, n)), np.zeros(2)
    ours, oracle = (
        dual_active_set.projector(
            A / lengths[:, None], dual_active_set.spans_of(A), len(case.G), np.inf, *arrays
        ),
        Projection(A),
    )
    z, y, free = np.zeros(n), np.zeros(n), np.full(n, np.inf)
    for _ in range(15):
        z += case.rng.normal(size=n)
        sides = np.r_[case.c_g, case.c_h] + A @ case.rng.normal(size=n) * 0.1
        ours.sides[:] = sides / lengths
        assert dual_active_set.project(ours, z, y, 0.0, np.inf)
        oracle.set_bounds(
            np.r_[-free, np.full(len(case.G), -np.inf), sides[len(case.G) :]], np.r_[free, sides]
        )
        assert_allclose(y, oracle(z), atol=1e-7 if seed % 2 else 1e-11)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", SOLVERS)
def test_a_solve_agrees_with_python(uncompiled, instance, name, seed):
    # Rows whose scales span twelve decades are too stiff for the flows of multipliers.
    nasty = seed % 2 and name not in UNSAFE
    case, (make, limits) = instance(seed, nasty=nasty), SOLVERS[name]
    solver, outside = make(case.problem), seed > 1 and name != "projected"
    x0 = case.inside + outside * case.rng.normal(size=case.n)
    ours, theirs = in_both(lambda: solver.solve(x0, rtol=1e-9, atol=1e-10, **limits))
    assert (ours.status, ours.t) == (theirs.status, theirs.t)
    assert_allclose([*ours.x, ours.residual], [*theirs.x, theirs.residual], atol=1e-6)
    if not nasty:
        assert_allclose(
            [*ours.u, *ours.v, ours.violation], [*theirs.u, *theirs.v, theirs.violation], atol=1e-5
        )
    if not outside and name not in UNSAFE:
        case.assert_feasible(ours.x)


@pytest.mark.parametrize("seed", range(4))
def test_the_promise_holds_at_a_loose_tolerance(uncompiled, instance, seed):
    case, t = instance(seed, nasty=True), np.linspace(0, 3, 30)
    for flow in solvers.SafeFlow(case.problem, 20.0), solvers.ProjectedFlow(case.problem):
        case.assert_feasible(flow.trajectory(case.inside, t, rtol=1e-1, atol=1e-2).x)
    x0 = case.inside + case.rng.normal(size=case.n)
    x = solvers.SafeFlow(case.problem).trajectory(x0, t, rtol=1e-1, atol=1e-2).x
    envelope = np.exp(-t)[:, None] * (case.G @ x0 - case.c_g)
    assert np.all(x @ case.G.T - case.c_g <= envelope + 2 * case.rounding(case.G, x))
    assert Uncompiled.answers == 3


@pytest.mark.parametrize("kind", [solvers.SafeFlow, solvers.ProjectedFlow, solvers.RecursiveFlow])
def test_a_stiff_flow_crosses_a_face_in_few_evaluations(uncompiled, kind):
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.normal(size=(6, 6)))[0]
    M, x0 = axes @ np.diag(np.logspace(-1, 5, 6)) @ axes.T, 1e-5 * rng.normal(size=6)
    result = kind(VI(Affine(M), Polyhedron(np.ones(6), 100))).solve(x0, t_f=3.0, atol=1e-14)
    assert_allclose(result.x, expm(-3 * M) @ x0, atol=1e-11)
    assert result.evaluations < 1000  # explicit steps would take 500,000


@pytest.mark.parametrize("name", ["safe", "projected", "recursive", "primal-dual"])
def test_a_stiff_flow_agrees_with_python_across_faces(uncompiled, instance, name):
    case = instance(2)
    M = case.M + np.diag(np.r_[300.0, np.zeros(case.n - 1)])
    flow = SOLVERS[name][0](VI(Affine(M, case.q), case.C))
    ours, theirs = in_both(lambda: flow.trajectory(case.inside, [0.0, 0.7, 1.5]))
    assert_allclose(ours.x, theirs.x, atol=1e-5)
    assert ours.evaluations < theirs.evaluations


def test_a_paused_solve_goes_on_where_it_was(uncompiled, instance):
    case = instance(0)
    uncompiled.setattr(kernel.DenseSolver, "evaluations_in", lambda self, seconds: 1.0)
    for name in "safe", "projected", "safeguarded", "active set":
        make, limits = SOLVERS[name]
        solver, Uncompiled.answers = make(case.problem), 0
        ours, theirs = in_both(lambda solver=solver, limits=limits: solver.solve(case.inside, **limits))
        assert Uncompiled.answers > 1
        assert_allclose(ours.x, theirs.x, atol=1e-5)


def moving(case):
    """The instance, with a parameter that moves F and the rows, and that empties the set above 1.5."""
    shift, n = case.rng.normal(size=(case.n, 1)), case.n
    C = Polyhedron(case.G, case.c_g, case.H, case.c_h, E_g=0.05 * case.G @ shift, E_h=0.05 * case.H @ shift)
    C = C & Box(case.lower - 1, case.upper + 1) & Polyhedron(np.zeros((1, n)), 1.5, E_g=[[-1.0]])
    return VI(Affine(case.M, case.q, shift), C)


def controlled(solver, **options):
    d = sf.Diagram()
    controller = blocks.RecedingHorizon(solver, period=1.0, first_input=1, on_infeasible="follow", **options)
    d.chain(d.add("p", blocks.Sine(2.0, 0.17)), d.add("c", controller))
    return d


def assert_same_ticks(ours, theirs):
    assert_allclose(ours["c.status"], theirs["c.status"])
    assert solvers.STATUSES.index("infeasible") in ours["c.status"]
    for port in "c.y", "c.plan", "c.residual":
        assert_allclose(ours[port], theirs[port], atol=2e-5)
    assert_allclose(ours["c.violation"], theirs["c.violation"], rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("name", SOLVERS)
def test_a_tick_agrees_with_python(uncompiled, instance, name):
    make, limits = SOLVERS[name]
    d = controlled(make(moving(instance(3, nasty=name not in UNSAFE))), **limits)
    theirs = d.simulate(5, dt=1, engine="python")
    uncompiled.setattr(receding_horizon, "Rule", uncompiled_rule)
    assert_same_ticks(d.simulate(5, dt=1, engine="python"), theirs)
    assert Uncompiled.answers >= 5


@pytest.mark.parametrize("seed", range(8))
def test_the_compiled_engine_agrees_with_python(instance, seed):
    d = controlled(solvers.SafeFlow(moving(instance(seed, nasty=seed % 2)), 2.0), t_f=0.5)
    assert_same_ticks(d.simulate(6, dt=1, engine="compiled"), d.simulate(6, dt=1, engine="python"))


@pytest.mark.parametrize("name", ["safe", "metric", "projected", "recursive", "primal-dual"])
def test_a_flow_block_agrees_with_python(uncompiled, instance, name):
    case, d = instance(1), sf.Diagram()
    problem = moving(case)
    if name == "projected":
        problem = VI(problem.F, case.C)
    x0 = case.inside + 2.0 * (name == "safe")
    d.chain(d.add("p", blocks.Sine(1.0, 0.5)), d.add("c", blocks.Flow(SOLVERS[name][0](problem), x0, 2.0)))
    theirs = d.simulate(0.1, dt=0.05, max_step=0.1, engine="python")
    uncompiled.setattr(flow_block, "Rule", uncompiled_rule)
    ours = d.simulate(0.1, dt=0.05, max_step=0.1, engine="python")
    assert Uncompiled.answers > 10
    for port in "c.y", "c.violation", "c.residual", "c.multipliers":
        assert_allclose(ours[port], theirs[port], atol=1e-6)


def test_an_empty_set_inside_a_box_is_told_before_the_factors_become_singular(uncompiled):
    # Each row asks ten times more of the next unknown, so without the radius the method would run to 1e30.
    n = 30
    A = np.vstack([-np.eye(1, n), 10 * np.eye(n - 1, n) - np.eye(n - 1, n, 1), np.eye(1, n, n - 1)])
    rows = A / np.linalg.norm(A, axis=1)[:, None]
    arrays = np.zeros((2, n + 1)), np.zeros((dual_active_set.VECTORS, n)), np.zeros((2 * n, n)), np.zeros(2)
    P, y = dual_active_set.projector(rows, dual_active_set.spans_of(rows), n + 1, 30.0, *arrays), np.zeros(n)
    P.sides[0], P.sides[-1] = -1.0, 5.0
    assert not dual_active_set.project(P, np.zeros(n), y, 0.0, np.inf)
    assert dual_active_set.active_count(P) < 5
