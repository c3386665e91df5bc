"""What the theory guarantees about a problem and a flow, as numbers."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..numerics import matrices
from ..numerics.vectors import norm
from ..problems import VI
from ..problems._geometry import Geometry
from ..problems._sets import checked_parameter
from ..runtime import checks
from ..runtime.checks import Array
from ..runtime.errors import ArgumentError, SolverError
from ..runtime.signatures import strict
from ._exact import Exact
from ._flows.multipliers import RecursiveFlow
from ._flows.projected import ProjectedFlow
from ._flows.safe import SafeFlow
from ._results import Solution
from ._solver import Solver


def _require(holds: Any, assumption: str) -> None:
    if not holds:
        raise SolverError(f"There is no such certificate here: it assumes {assumption}")


class Certificates:
    """Proven bounds for a problem or a flow, such as how fast it converges and how long it must run.

    F is mu-strongly monotone and ell-Lipschitz, and ``Q = [G; H][G; H]'`` for a polyhedron, bounds included.
    A certificate whose assumptions fail gives no number: it raises a `SolverError` that says which one fails.

    Parameters
    ----------
    subject : VI or Solver
        Certificates that involve alpha or sigma need the flow.
    mu, ell : float, optional
        The constants of F. They are computed for an `Affine`, and must be given for any other.
    p : array_like, optional
        The parameter, for those certificates that depend on it.

    Examples
    --------
    >>> from safeflow.problems import VI, Affine, Box
    >>> game = VI(Affine([[1, -1], [1, 1]], [0, 0.5]), Box(-1, 1))
    >>> round(Certificates(SafeFlow(game, alpha=1)).contraction_rate(), 9)
    0.5
    """

    @strict
    def __init__(
        self,
        subject: VI | Solver,
        *,
        mu: float | None = None,
        ell: float | None = None,
        p: ArrayLike | None = None,
    ) -> None:
        if not isinstance(subject, VI | Solver):
            raise ArgumentError(f"Certificates: subject must be a problem or a solver; got {subject!r:.80}.")
        self._solver: Any = subject if isinstance(subject, Solver) else None
        self._problem = subject.problem if isinstance(subject, Solver) else subject
        self._mu = None if mu is None else checks.positive(mu, "Certificates: mu", zero=True)
        self._ell = None if ell is None else checks.positive(ell, "Certificates: ell", zero=True)
        if self._mu is not None and self._ell is not None and self._mu > self._ell:
            raise ArgumentError(f"Certificates: mu = {mu} exceeds ell = {ell}, which no operator allows.")
        self._p = None if p is None else checked_parameter(p, self._problem, "Certificates")

    def _constant(self, name: str) -> float:
        given, affine = getattr(self, f"_{name}"), self._problem._affine
        _require(
            given is not None or affine,
            f"that {name} is known. F is not an Affine, so give {name}= to Certificates.",
        )
        return getattr(affine, f"_{name}") if given is None else given

    @property
    def mu(self) -> float:
        """The constant of strong monotonicity; negative if an affine F is not monotone."""
        return self._constant("mu")

    @property
    def ell(self) -> float:
        """The Lipschitz constant."""
        return self._constant("ell")

    def _strong(self) -> float:
        _require(self.mu > 0, f"a strongly monotone F, but mu = {self.mu:.6g}.")
        return self.mu

    def _flow(self, *kinds: type) -> Any:
        names = " or ".join(kind.__name__ for kind in kinds)
        _require(isinstance(self._solver, kinds), f"a {names}. Give one as the subject.")
        _require(self._solver._metric is None, "the Euclidean metric, but the flow has another.")
        _require(not self._solver._step_size, "continuous time, but the flow has a step_size.")
        return self._solver

    def _require_polyhedron(self) -> None:
        _require(not self._problem.C._curved, "a polyhedron, but the set has curved constraints.")

    def _at(self, x: Any) -> tuple[Geometry, Array, Array]:
        """The geometry, the checked point, and F there."""
        x = checks.vector(x.x if isinstance(x, Solution) else x, "Certificates: x", self._problem.size)
        session = Exact(self._problem, qp=self._solver._qp if self._solver else "auto")._session(x.size)
        session.move(checked_parameter(self._p, self._problem, "Certificates"))
        return session.geometry, x, session.defined(x)

    @strict
    def alpha_bound(self) -> float:
        """The alpha above which the safe flow on a polyhedron is sure to contract: ``ell² / (4 mu)``."""
        self._require_polyhedron()
        return self.ell**2 / (4 * self._strong())

    @strict
    def contraction_rate(self) -> float:
        """The rate c at which the flow contracts: any two trajectories approach as ``exp(-ct)``.

        It is mu for the projected flow, and ``mu - ell² / (4 alpha)`` for the safe flow on a polyhedron.
        """
        flow = self._flow(SafeFlow, ProjectedFlow)
        if isinstance(flow, ProjectedFlow):
            return self._strong()
        bound = self.alpha_bound()
        _require(flow.alpha > bound, f"alpha > ell²/(4 mu) = {bound:.6g}, but alpha = {flow.alpha:g}.")
        return self.mu - self.ell**2 / (4 * flow.alpha)

    @strict
    def time_needed(self, x0: ArrayLike, accuracy: float) -> float:
        """A t_f that brings the flow from `x0` to within `accuracy` of the solution.

        It is ``ln(|field(x0)| / (c accuracy)) / c`` for the contraction rate c, and does not count the
        error of integration.
        """
        accuracy, rate = checks.positive(accuracy, "time_needed: accuracy"), self.contraction_rate()
        speed = norm(self._solver.field(x0, p=self._p))
        return math.log(max(1.0, speed / (rate * accuracy))) / rate

    @strict
    def error_bound(self, x: ArrayLike | Solution) -> float:
        """A bound on the distance from `x` to the solution: ``(1 + ell) / mu`` times its residual."""
        factor = (1 + self.ell) / self._strong()
        geometry, point, F = self._at(x)
        with np.errstate(all="ignore"):
            return factor * norm(point - geometry.nearest(point - F))

    @cached_property
    def _spectrum(self) -> tuple[float, float]:
        """The smallest and largest eigenvalues of Q."""
        self._require_polyhedron()
        region = self._problem._known_region
        _require(region, "a known number of unknowns. Give size= to the problem.")
        assert region is not None
        rows = matrices.stack([region.bound_rows.A, region.linear.A])
        _require(rows.shape[0], "constraints, and there are none.")
        if rows.shape[0] > rows.shape[1]:
            return 0.0, matrices.spectral_norm(rows) ** 2
        return matrices.least_eigenvalue(rows @ rows.T), matrices.spectral_norm(rows.T) ** 2

    @strict
    def sigma_bound(self) -> float:
        """The sigma above which the recursive flow's multipliers are sure to contract.

        It is ``λmax(Q)² / (4 λmin(Q))``. The constraints must be linear and independent.
        """
        least, most = self._spectrum
        _require(
            least > 1e-12 * most, "independent constraint rows, but Q is singular, as it is for any box."
        )
        return most**2 / (4 * least)

    @strict
    def multiplier_rate(self) -> float:
        """How fast the recursive flow's multipliers contract for a fixed x, in the time t/tau.

        It is ``λmin(Q) - λmax(Q)² / (4 sigma)``, and needs a sigma above `sigma_bound`.
        """
        sigma, bound = self._flow(RecursiveFlow).sigma, self.sigma_bound()
        _require(sigma > bound, f"sigma > λmax(Q)²/(4 λmin(Q)) = {bound:.6g}, but sigma = {sigma:g}.")
        return self._spectrum[0] * (1 - bound / sigma)

    @strict
    def safety_margin(self, error: float) -> float:
        """How far the recursive flow can break a linear constraint: ``λmax(Q) error / alpha``.

        This holds while its multipliers are within `error` of those of the safe flow.
        """
        error = checks.positive(error, "safety_margin: error", zero=True)
        return self._spectrum[1] * error / self._flow(RecursiveFlow, SafeFlow).alpha

    @strict
    def kkt_residuals(
        self, x: ArrayLike | Solution, u: ArrayLike | None = None, v: ArrayLike | None = None
    ) -> dict[str, float]:
        """The largest defect in each KKT condition: "stationarity", "primal", "dual" and "complementarity".

        `u` and `v` default to those of a `Solution`, or else to the multipliers of the projection of
        ``x - F(x)``.
        """
        geometry, point, F = self._at(x)
        g, h = geometry.constraints(point)
        if u is None or v is None:
            own = (x.u, x.v) if isinstance(x, Solution) else geometry.multipliers(point, F)
            u, v = own[0] if u is None else u, own[1] if v is None else v
        u, v = checks.vector(u, "kkt_residuals: u", g.size), checks.vector(v, "kkt_residuals: v", h.size)
        return {
            "stationarity": matrices.largest(F + np.concatenate([u, v]) @ geometry.jacobian(point)),
            "primal": geometry.violation(point),
            "dual": max(0.0, -float(u.min(initial=0.0))),
            "complementarity": matrices.largest(u[u != 0] * g[u != 0]),
        }

    @strict
    def W(self, x: ArrayLike) -> float:
        """The term W of the Lyapunov function `V`, at `x`.

        It is ``-|G|²/2 + alpha u'g + alpha v'h``, for the safe flow's field G and multipliers u and v.
        """
        geometry, point, F = self._at(x)
        field = geometry.tangent(point, F, self._flow(SafeFlow).alpha)
        # The same number by duality, and free of multipliers, which need not be unique.
        return float(field @ F + field @ field / 2)

    def _distance(self, x: Array) -> tuple[float, Solution]:
        """Half the squared distance to the solution, and the solution."""
        if self._mu is None and self._problem._affine:
            _require(self.mu >= 0, f"a monotone F, but mu = {self.mu:.6g}.")
        if "_solution" not in vars(self):
            self._solution = Exact(self._problem, qp=self._flow(SafeFlow)._qp).solve(x, p=self._p)
        return norm(x - self._solution.x) ** 2 / 2, self._solution

    @strict
    def V(self, x: ArrayLike) -> float:
        """A Lyapunov function, which does not increase along the safe flow if F is monotone.

        It is ``|x - x*|²/2 - W/alpha²``, where ``x*`` is the solution. `x` must be feasible.
        """
        geometry, point, _ = self._at(x)
        _require(geometry.contains(point), "a point of the set. V_epsilon serves everywhere.")
        return self._distance(point)[0] - self.W(point) / self._solver.alpha**2

    @strict
    def V_epsilon(self, x: ArrayLike, epsilon: float) -> float:
        """A Lyapunov function like `V`, for an `x` that need not be feasible.

        It is ``|x - x*|²/2 + [-W/alpha²]+ + (Σ[g]+ + Σ|h|)/epsilon``.
        ``alpha / epsilon`` must exceed the largest multiplier at the solution.
        """
        epsilon = checks.positive(epsilon, "V_epsilon: epsilon")
        geometry, point, _ = self._at(x)
        (distance, solution), alpha = self._distance(point), self._solver.alpha
        largest = max(matrices.largest(solution.u), matrices.largest(solution.v))
        _require(
            alpha / epsilon > largest,
            f"alpha/epsilon above the largest multiplier, {largest:.6g}, but it is {alpha / epsilon:.6g}.",
        )
        g, h = geometry.constraints(point)
        penalty = float(np.maximum(g, 0).sum() + np.abs(h).sum())
        return distance + max(0.0, -self.W(point) / alpha**2) + penalty / epsilon
