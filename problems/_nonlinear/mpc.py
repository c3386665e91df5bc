"""Nonlinear model predictive control."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...numerics.autodiff import tracing
from ...numerics.autodiff.functions import Differentiable
from ...numerics.autodiff.sampled_system import SampledSystem
from ...runtime import checks
from ...runtime.checks import Array
from ...runtime.errors import ArgumentError, SafeflowError
from .._functions import UserFunction
from .._geometry import Geometry
from .._horizon.base import HorizonProblem
from .._horizon.mpc import MPC
from .._horizon.stages import StageSets, check_size, in_whole_parameter, signal_size, weight, worst_violation
from .._sets import Set
from .._standard_form import NonlinearConstraint, Region, intersect, region
from .._vi import VI
from .constraints import Group, StageConstraints, groups_of
from .costs import HorizonCost, Signals
from .multiple_shooting import MultipleShooting
from .plans import PlanProgram
from .single_shooting import Transcription
from .steady_state import SteadyStates

_NAME = "NonlinearMPC"


class NonlinearMPC(HorizonProblem):
    """Model predictive control of a nonlinear system. It minimises::

        |z(N) - z*|²_Qf + terminal_cost(z(N))
            + Σ (|z - r|²_Q + |u - u*|²_R + |u - previous u|²_R_rate + stage_cost(z, u))

    The sum is over stages 0 to N - 1, and terms that are not given are left out. ``(z*, u*)`` is the steady
    state that the reference asks for, as in `MPC`, or 0 if there is no reference. The unknown and the
    parameter are laid out as those of `MPC` are, and F is half the gradient.

    The problem need not be convex, so a solution is a local one. Solve it with `solvers.SafeFlow`,
    `solvers.SQP` or `solvers.Exact`. It needs the ``nonlinear`` extra.

    Parameters
    ----------
    sys : control.NonlinearIOSystem
        The model, continuous or discrete, which must not depend on the time. A linear system serves too.
    horizon : int
        The number of stages, N.
    Q, R : array_like, optional
        Weights: each a matrix, its diagonal, or a number.
    period : float, optional
        The period for which the input of a continuous `sys` is held.
    Qf : array_like or "riccati", optional
        The weight on the last state. "riccati" is the cost to go of the LQ regulator of the linearisation at
        ``(z*, u*)``. With neither `Qf` nor `terminal_cost`, the last stage is weighed by `Q`.
    R_rate : array_like, optional
        The weight on changes of the input.
    reference : {None, "state", "output"}
        What r is a reference for. With "output", `Q` weighs ``y - r``. With None, r is 0.
    stage_cost : callable, optional
        ``stage_cost(z, u)``, or ``stage_cost(z, u, r)`` if there is a reference. It returns one number.
    terminal_cost : callable, optional
        ``terminal_cost(z)`` or ``terminal_cost(z, r)``.
    input_set, rate_set : Set or list of Set, optional
        Constraints on each input, and on its change from one stage to the next. They are never soft.
    state_set : Set or list of Set, optional
        Constraints at stages 1 to N. A `Constraints` need not be convex here: it may be an obstacle.
    terminal_set : Set, optional
        Constraints on ``z(N) - z*``.
    soft : float, optional
        Let each constraint on a state, terminal ones too, be broken by s at the cost ``soft * (s + s²)``.
    substeps : int
        The number of RK4 steps in a period, for a continuous nonlinear `sys`.

    Attributes
    ----------
    derivatives : dict
        For "sys" and each other function of yours, "exact" if it was traced, or else "finite differences"
        and the reason.

    Examples
    --------
    >>> import control as ct
    >>> from safeflow import problems, solvers
    >>> pendulum = ct.nlsys(lambda t, x, u, params: [x[1], np.sin(x[0]) + u[0]], states=2, inputs=1)
    >>> mpc = NonlinearMPC(pendulum, period=0.2, horizon=10, Q=1, R=0.1, input_set=problems.Box(-1, 1))
    >>> mpc.derivatives
    {'sys': 'exact'}
    >>> solvers.Exact(mpc).solve(p=[1.0, 0.0]).x[:2].round(9)
    array([-1., -1.])
    """

    def __init__(
        self,
        sys: Any,
        *,
        horizon: int,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        period: float | None = None,
        Qf: ArrayLike | str | None = None,
        R_rate: ArrayLike | None = None,
        reference: str | None = None,
        stage_cost: Callable[..., Any] | None = None,
        terminal_cost: Callable[..., Any] | None = None,
        input_set: Set | Sequence[Set | None] | None = None,
        rate_set: Set | Sequence[Set | None] | None = None,
        state_set: Set | Sequence[Set | None] | None = None,
        terminal_set: Set | None = None,
        soft: float | None = None,
        substeps: int = 4,
    ) -> None:
        if not tracing.has_casadi():
            raise SafeflowError(f"{_NAME}: {tracing.MISSING}.")
        self._system = system = SampledSystem(sys, period, substeps, _NAME)
        n, m, N = system.states, system.inputs, checks.count(horizon, f"{_NAME}: horizon")
        if not m:
            raise ArgumentError(f"{_NAME}: sys has no input, so there is nothing to plan. Give it one.")
        check_size(_NAME, N, n + m, m)
        self._reference = reference
        if reference is not None:
            checks.choice(reference, f"{_NAME}: reference", ("state", "output"))
        soft = None if soft is None else checks.positive(soft, f"{_NAME}: soft")
        sets = {
            "input": StageSets(input_set, f"{_NAME}: input_set", m, N),
            "rate": StageSets(rate_set, f"{_NAME}: rate_set", m, N),
            "state": StageSets(state_set, f"{_NAME}: state_set", n, N),
            "terminal": StageSets(terminal_set, f"{_NAME}: terminal_set", n, 1),
        }
        tracked = system.output.width if reference == "output" else n
        widths = {"u": n, "r": tracked * bool(reference), "p": signal_size(_NAME, list(sets.values()))}
        self._ports = {port: width for port, width in widths.items() if width}
        self._period, self._recalls = system.period, R_rate is not None or rate_set is not None
        ends = np.cumsum([0, *widths.values(), m * self._recalls]).tolist()
        self._parts = [slice(*pair) for pair in itertools.pairwise(ends)]

        cost = self._take_cost(tracked, Q, R, Qf, R_rate, stage_cost, terminal_cost)
        constraints = StageConstraints(_groups(sets, widths["p"], soft is not None), N)
        unknowns = m + -(-constraints.soft.size // N)
        check_size(_NAME, N, unknowns, unknowns)
        inputs = [of.fixed_part() for of in sets["input"].each]
        lower, upper = np.stack([(box.lower, box.upper) for box in map(Geometry.fixed, inputs)], axis=1)
        self._transcription = Transcription(system, cost, constraints, lower, upper, soft)
        with np.errstate(all="ignore"):
            steady = SteadyStates(system, cost.Q, reference == "output", lower[-1], upper[-1])
        needed = self._R.any() or Qf is not None or terminal_set is not None
        self._steady = steady if needed and (reference or (cost.Q.any() and not steady.all_free)) else None

        functions = {"sys": system.step, "output": cost.output, "stage_cost": cost.stage}
        functions |= {"terminal_cost": cost.terminal, **constraints.functions()}
        self.derivatives = {name: function.method for name, function in functions.items() if function}
        self._traced = all(function.traced for function in functions.values() if function)
        self._ipopt: MultipleShooting | None = None
        self._latest: tuple[bytes, PlanProgram] | None = None
        self._latest_riccati: tuple[bytes, Array] | None = None

        signal = np.eye(ends[-1])[self._parts[2]]
        self._input_region, self._state_region = (
            in_whole_parameter(sets[kind].each[0], signal) for kind in ("input", "state")
        )
        VI.__init__(self, self._gradient, _Plans(self, inputs, ends[-1]))
        # The solvers' sessions go on to mend the shifted plan: see warm_start.py.
        plan = np.arange(self._transcription.lower.size)
        self._first, self._shift = plan[:m], np.where(plan < (N - 1) * m, plan + m, plan)
        self._multiplier_shift = slice(None)  # type: ignore[assignment]  # a flow's multipliers are held

    def __reduce__(self) -> tuple:
        """CasADi's buffers cannot be pickled, so a copy traces the functions again."""
        return self._from_arguments, (self._arguments,)

    def _take_cost(
        self, tracked: int, Q: Any, R: Any, Qf: Any, R_rate: Any, stage: Any, terminal: Any
    ) -> HorizonCost:
        from scipy.linalg import block_diag

        if all(term is None for term in (Q, R, Qf, R_rate, stage, terminal)):
            raise ArgumentError(f"{_NAME} has no cost. Give Q and R, or stage_cost.")
        n, m, of_output = self._system.states, self._system.inputs, self._reference == "output"
        Q = weight(0.0 if Q is None else Q, f"{_NAME}: Q", tracked)
        self._R = weight(0.0 if R is None else R, f"{_NAME}: R", m)
        R_rate = None if R_rate is None else weight(R_rate, f"{_NAME}: R_rate", m)
        on_state, like_others = np.zeros((n, n)) if of_output else Q, Qf is None and terminal is None
        self._riccati = isinstance(Qf, str) and bool(checks.choice(Qf, f"{_NAME}: Qf", ["riccati"]))
        if self._riccati and (stage is not None or not Q.any()):
            raise ArgumentError(
                f'{_NAME}: Qf="riccati" needs Q, and cannot allow for a stage_cost. Give Qf as a matrix.'
            )
        final = (
            on_state if like_others else weight(0.0 if Qf is None or self._riccati else Qf, f"{_NAME}: Qf", n)
        )
        self._final_weight = block_diag(final, np.zeros((m, m)))
        on_input = self._R if R_rate is None else self._R + R_rate
        roots = np.sqrt(on_input.diagonal())
        return HorizonCost(
            block_diag(on_state, self._R),
            R_rate,
            self._system.output if of_output else None,
            Q,
            like_others,
            self._user_cost(stage, "stage_cost", "z, u", [n, m]),
            self._user_cost(terminal, "terminal_cost", "z", [n]),
            bool(roots.all() and np.linalg.eigvalsh(on_input / roots / roots[:, None])[0] > 1e-9),
        )

    def _user_cost(self, given: Any, name: str, arguments: str, sizes: list[int]) -> Differentiable | None:
        if given is None:
            return None
        name, count = f"{_NAME}: {name}", len(sizes)
        function = UserFunction(given, name, arguments)
        if function.parametric and not self._reference:
            raise ArgumentError(
                f'{name} takes a reference, but there is none. Give reference="state" or "output", or make '
                f"it a function of ({arguments})."
            )

        def cost(*parts: Array) -> Array:
            return function.vector(parts[count] if self._reference else None, *parts[:count], size=1)

        return Differentiable.of(
            name, cost, sizes + [self._ports.get("r", 0)] * bool(self._reference), sum(sizes), 1
        )

    def _signals(self, p: Array) -> Signals:
        state, r, moving, previous = (p[part].copy() for part in self._parts)
        n = state.size
        centre = target = np.zeros(n + self._system.inputs)
        if self._steady:
            target = self._steady.target(state, r if self._reference else np.zeros(n))
        centre = np.concatenate([r if self._reference == "state" else centre[:n], target[n:]])
        final = self._cost_to_go(target) if self._riccati else self._final_weight
        return Signals(state, r, moving, previous, centre, target, final)

    def _cost_to_go(self, target: Array) -> Array:
        """The weight that ``Qf="riccati"`` gives to a linear `MPC` of the linearisation at the target."""
        import control

        # Rounded, so that the last digits of the target do not have this solved again at every tick.
        rounded = np.where(np.abs(target) > 1e-13 * np.abs(target).max(), target, 0.0).astype(np.float32)
        point, last = rounded.astype(float)[None], self._latest_riccati
        if last and last[0] == point.tobytes():
            return last[1]
        n, cost = self._system.states, self._transcription.cost
        assert cost
        A, B = np.hsplit(self._system.step.jacobians(point)[0], [n])
        C, D = np.hsplit(cost.output.jacobians(point)[0] if cost.output else np.eye(n, point.size), [n])
        try:
            model = control.ss(A, B, C, D, True)
            linear = MPC(model, Q=cost.Q, R=self._R, R_rate=cost.R_rate, horizon=1, reference=self._reference)
            found = linear._terminal_weight("riccati")
        except ArgumentError:
            raise ArgumentError(
                f'{_NAME}: Qf="riccati" has no stabilising solution for the linearisation at (z*, u*) = '
                f"{np.array2string(target, precision=6, threshold=12)}. Change Q, or give Qf as a matrix."
            ) from None
        assert found is not None
        self._latest_riccati = point.tobytes(), found
        return found

    def _program(self, p: Any) -> PlanProgram:
        # F and g are asked for separately. Sharing a program, they share one simulation of the plan.
        last, key = self._latest, p.tobytes()
        if not last or last[0] != key:
            with np.errstate(all="ignore"):
                self._latest = last = key, PlanProgram(self._transcription, self._signals(p), self._ipopt_for)
        return last[1]

    def _ipopt_for(self, signals: Signals) -> MultipleShooting | None:
        if self._traced and not self._ipopt:
            self._ipopt = MultipleShooting(self._transcription, signals)
        return self._ipopt

    def _gradient(self, x: Array, p: Array) -> Array:
        program = self._program(p)
        return program.differentiate(program.evaluate(x)).gradient

    def _closed_loop_cost(self, parameters: Array, inputs: Array) -> float:
        cost, total = self._transcription.cost, 0.0
        assert cost
        for signals, u in zip(map(self._signals, parameters), inputs, strict=True):
            rate = u - signals.previous if self._recalls else u
            total += cost.running(np.append(signals.state, u)[None], rate[None], signals)
        return float(total)

    def _state_violation(self, parameters: Array, inputs: Array) -> float:
        return worst_violation(self._state_region, parameters[:, self._parts[0]], parameters)


def _groups(sets: dict[str, StageSets], signals: int, soft: bool) -> list[Group]:
    """The rows of all sets. Stages that share a set share its functions."""
    found = []
    for kind, given in sets.items():
        eased = soft and kind in ("state", "terminal")
        for of, run in itertools.groupby(range(len(given.each)), given.each.__getitem__):
            stages = list(run)
            found += groups_of(kind, of, range(stages[0], stages[-1] + 1), signals, soft=eased)
        if given.joint:
            found += groups_of(kind, given.joint, None, signals, soft=eased)
    return found


class _Plans(Set):
    """The feasible plans as a set, for solvers that know nothing of nonlinear programs."""

    _curved = _parametric = True

    def __init__(self, problem: NonlinearMPC, inputs: list[Region], parameters: int) -> None:
        own = problem._transcription
        self._problem, self._parameter_size, self.size = problem, parameters, own.lower.size
        rows = NonlinearConstraint(self._g, self._jacobian, 0, self.size, moves=True, convex=False)
        rest = region(
            self.size, lower=own.lower, upper=own.upper, curves=(rows,) * bool(own.constraints.groups)
        )
        # The input sets are stated again, as the part that is known to hold whatever the state.
        fixed = [of.placed(k * of.size, self.size) for k, of in enumerate(inputs) if not of.is_box]
        self._whole = intersect([rest, *fixed])

    def _g(self, x: Array, p: Array | None) -> Array:
        program = self._problem._program(p)
        rows = program.evaluate(x).rows
        return np.append(rows, -rows[program.equal])

    def _jacobian(self, x: Array, p: Array | None, count: int) -> Array:
        program = self._problem._program(p)
        jacobian = program.differentiate(program.evaluate(x)).jacobian
        return np.vstack([jacobian, -jacobian[program.equal]])

    def _region(self, size: int) -> Region:
        return self._whole

    def __repr__(self) -> str:
        return f"<the constraints on a plan of {self.size} numbers>"
