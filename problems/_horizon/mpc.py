"""Linear model predictive control as a dense QP: condensed, or by multiple shooting where that must be."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...numerics import matrices
from ...runtime import checks
from ...runtime.checks import Array
from ...runtime.errors import ArgumentError, warn
from .._sets import Set
from .._standard_form import Region, Rows, region
from .model import as_tuple, prediction_model, riccati
from .stages import (
    Label,
    Stages,
    StageSets,
    check_size,
    gram,
    gram_root,
    in_whole_parameter,
    predict,
    signal_size,
    weight,
)
from .tracking import TrackingProblem


class _Prediction(NamedTuple):
    """Quantities by stage, as matrices over (plan, parameter, 1), and the `labels` of the plan.

    `gaps` is by how much each planned state misses the model; None if the states are eliminated.
    """

    labels: list[Label]
    inputs: Array
    rates: Array
    states: Array
    outputs: Array
    errors: Array
    offsets: Array
    gaps: Array | None


def _move_starts(control_horizon: Any, horizon: int) -> np.ndarray:
    """The stage at which each move begins."""
    name = "MPC: control_horizon"
    if control_horizon is None:
        return np.arange(horizon)
    if (counts := checks.array(control_horizon, name)).size == 1:
        if (moves := checks.count(control_horizon, name)) > horizon:
            raise ArgumentError(f"{name} is {moves}; give at most the horizon, {horizon}.")
        if counts.ndim and moves > 1:
            warn(f"{name} has one entry, which counts as {moves} free moves. For a single block, give 1.")
        return np.arange(moves)
    given = checks.vector(control_horizon, name).tolist()
    lengths = [checks.count(length, f"{name}[{i}]") for i, length in enumerate(given)]
    if not 0 < sum(lengths) <= horizon:
        raise ArgumentError(
            f"{name} holds its moves for {sum(lengths)} stages in all; give at least 1 and at most the "
            f"horizon, {horizon}."
        )
    return np.cumsum([0, *lengths[:-1]])


def _relative_curvature(M: Array) -> float:
    """The least eigenvalue of a symmetric matrix once its diagonal is scaled to 1, which no unit changes."""
    if M.diagonal().min() <= 0:
        return 0.0
    scales = np.sqrt(M.diagonal())
    return matrices.least_eigenvalue(M / np.outer(scales, scales))


class MPC(TrackingProblem):
    """Model predictive control of a linear system, as a QP in the inputs. It minimises::

        |z(N) - z*|²_Qf + Σ (|z - r|²_Q + |u - u*|²_R + |u - previous u|²_R_rate)

    The sum is over stages 0 to N - 1. For a reference r of the output, ``(z*, u*)`` is the steady state whose
    output is nearest to r under Q. For one of the state, z* is r, and u* comes nearest to holding it. The
    steady state allows for measured inputs, for inputs that their set pins, and for disturbances modelled as
    states. So a constant reference at which the plant can rest is tracked with no offset.

    The unknown is the inputs in time order, then any slacks. Where eliminating the states would lose the
    answer to rounding, the states at stages 1 to N come between the two. F is half the gradient. The
    parameter is the state z, the reference, the measured inputs, the parameter of the sets, and the previous
    input if there is a `R_rate` or a `rate_set`; those that do not apply are left out. `RecedingHorizon`
    takes the first four on its ports ``u``, ``r``, ``d`` and ``p``, and supplies the last.

    Each of `input_set`, `rate_set`, `state_set` and `output_set` is one set for every stage, a list of N
    sets, or one set of all N stages end to end. Any set may move with a parameter p, which all share.

    Parameters
    ----------
    sys : control.StateSpace or control.TransferFunction
        The model. Its state is what the ``x`` port of a `Plant` of the same system carries.
    Q, R : array_like
        Weights: each a matrix, its diagonal, or a number.
    horizon : int
        The number of stages, N.
    period : float, optional
        The period at which a continuous `sys` is sampled and held.
    Qf : array_like or "riccati", optional
        The weight on the last state. "riccati" is the cost to go of the LQ regulator. By default the last
        stage is weighed by `Q`, like the others.
    R_rate : array_like, optional
        The weight on changes of the input.
    reference : {None, "state", "output"}
        What r is a reference for. With "output", `Q` weighs ``y - r``. With None, r is the state of
        the `operating_point`, by default 0.
    preview : bool
        Whether r holds N + 1 references end to end, for stages 0 to N, and not one for all of them.
    control_horizon : int or list of int, optional
        The number of free moves, or the number of stages for which each move is held. Later inputs repeat
        the last move. A list of one number means the same as that number.
    input_set, rate_set : Set or list of Set, optional
        Constraints on each input, and on its change from one stage to the next. They are never soft.
    state_set, output_set : Set or list of Set, optional
        Constraints at stages 1 to N, and on those outputs at stage 0 that the input feeds through to.
    terminal_set : Set, optional
        Constraints on ``z(N) - z*``.
    soft : float, optional
        Let each constraint on a state or an output, terminal ones too, be broken by s at the cost
        ``soft * (s + s²)``. With a large enough weight it is broken only where it must be.
    measured_inputs : list of int, optional
        The positions of those inputs of `sys` that are measured and not chosen. They are taken to stay
        constant over the horizon. `R`, the sets and the plan then concern the other inputs alone.
    operating_point : tuple or control.OperatingPoint, optional
        The equilibrium ``(x, u)`` or ``(x, u, y)`` at which `sys` was linearised; y is ``Cx + Du`` by
        default. Signals, sets and the plan are then in the plant's own units, and not deviations.

    Examples
    --------
    >>> import control as ct
    >>> from safeflow import problems, solvers
    >>> mpc = MPC(ct.ss(0, 1, 1, 0), period=0.5, Q=1, R=0.1, horizon=3, input_set=problems.Box(-1, 1))
    >>> solvers.Exact(mpc).solve(p=[2.0]).x.round(9)
    array([-1., -1., -1.])
    """

    def __init__(
        self,
        sys: Any,
        *,
        Q: ArrayLike,
        R: ArrayLike,
        horizon: int,
        period: float | None = None,
        Qf: ArrayLike | str | None = None,
        R_rate: ArrayLike | None = None,
        reference: str | None = None,
        preview: bool = False,
        control_horizon: int | Sequence[int] | None = None,
        input_set: Set | Sequence[Set | None] | None = None,
        rate_set: Set | Sequence[Set | None] | None = None,
        state_set: Set | Sequence[Set | None] | None = None,
        output_set: Set | Sequence[Set | None] | None = None,
        terminal_set: Set | None = None,
        soft: float | None = None,
        measured_inputs: ArrayLike | None = None,
        operating_point: Any = None,
    ) -> None:
        model = prediction_model("MPC", sys, period, measured_inputs, operating_point)
        if operating_point is not None:
            self._arguments["operating_point"] = as_tuple(self._arguments.get("operating_point"), "MPC")
        (n, m), N = model.B.shape, checks.count(horizon, "MPC: horizon")
        if checks.flag(preview, "MPC: preview") and not reference:
            raise ArgumentError('MPC: preview needs a reference. Give reference="state" or "output".')
        soft = None if soft is None else checks.positive(soft, "MPC: soft")
        width = len(model.C) if isinstance(reference, str) and reference == "output" else n
        check_size("MPC", N, max(n, width) + m, m + width * preview)
        self._horizon, self._starts = N, _move_starts(control_horizon, N)
        sets = {
            "input": StageSets(input_set, "MPC: input_set", m, N),
            "rate": StageSets(rate_set, "MPC: rate_set", m, N),
            "state": StageSets(state_set, "MPC: state_set", n, N),
            "output": StageSets(output_set, "MPC: output_set", len(model.C), N),
            "terminal": StageSets(terminal_set, "MPC: terminal_set", n, 1),
        }
        self._take_cost(model, Q, R, R_rate, reference, signal_size("MPC", list(sets.values())))
        self._take_ports(N + 1 if preview else 1, R_rate is not None or rate_set is not None)
        self._take_targets(sets["input"].each[-1])
        self._input_region, self._state_region, self._output_region = (
            self._placed(sets[kind].each[0]) for kind in ("input", "state", "output")
        )

        curved = any(part._curved for given in sets.values() for part in given.given)
        prediction, operator, root = self._formulate(self._terminal_weight(Qf), curved)
        stages = self._constraints(prediction, sets, soft is not None)
        unknowns = -(-(len(stages.labels) + len(stages.slacks)) // N)
        check_size("MPC", N, unknowns, unknowns)
        self._pose(operator, stages, prediction.inputs[0], soft, root)
        resting = {"z": model.origin[:n], "u": model.origin[n:]}
        self._guess = np.array(
            [resting[str(kind)][j] for kind, _, j in stages.labels] + [0.0] * len(stages.slacks)
        )

    def _placed(self, of: Region) -> Region:
        return in_whole_parameter(of, self._p[:, :-1]) if of.moves else of

    def _predict(self, shooting: bool) -> _Prediction | None:
        """With the states as unknowns if `shooting`. Otherwise they are eliminated, unless they overflow."""
        A, (n, m), N, starts = self._model.A, self._model.B.shape, self._horizon, self._starts
        labels: list[Label] = [("u", k, j) for k in starts.tolist() for j in range(m)]
        labels += [("z", k, j) for k in range(N * shooting) for j in range(n)]
        size, known = len(labels), self._z.shape[1]
        check_size("MPC", N, n + m, (size + known) // N * shooting)
        plan, parameter = np.eye(size, size + known), np.eye(known, size + known, size)
        moves = plan[: starts.size * m].reshape(starts.size, m, -1)
        # Stage N has an input too, for an output with feedthrough.
        inputs = moves[starts.searchsorted(np.arange(N + 1), "right") - 1]
        rates = np.diff(
            inputs[:-1], axis=0, prepend=[self._previous @ parameter if self._recalls else moves[0]]
        )
        e = self._e @ parameter
        drives = np.concatenate([inputs, np.broadcast_to(e, (N + 1, *e.shape))], axis=1)
        start, forcing, gaps = self._z @ parameter, self._drive @ drives[:-1], None
        if shooting:
            states = np.concatenate([start[None], plan[starts.size * m :].reshape(N, n, -1)])
            gaps = states[1:] - A @ states[:-1] - forcing
        elif (eliminated := predict(A, start, forcing)) is not None:
            states = eliminated
        else:
            return None
        whole, references = np.concatenate([states, drives], axis=1), self._r @ parameter
        offsets = whole[:, : n + m] - self._target(references, states, e)
        errors = self._tracked @ whole - references
        return _Prediction(labels, inputs, rates, states, self._output @ whole, errors, offsets, gaps)

    def _terminal_weight(self, Qf: Any) -> Array | None:
        """The weight on ``(z - z*, previous u - u*)`` at the last stage; None to weigh it like the others."""
        from scipy.linalg import block_diag

        n, m = self._model.B.shape
        if not isinstance(Qf, str):
            return None if Qf is None else block_diag(weight(Qf, "MPC: Qf", n), np.zeros((m, m)))
        checks.choice(Qf, "MPC: Qf", ["riccati"])
        # z - z* has no part in the modes that persist, and no regulator could remove one.
        to_modes, from_modes, skipped = self._targets.modes
        recalled = np.eye(m, m * bool(self._R_rate.any()))
        lift, reduce = (
            block_diag(from_modes[:, skipped:], recalled),
            block_diag(to_modes[skipped:], recalled.T),
        )
        # The regulator's state is (z, previous u), in the columns of `lift`.
        z, previous, u = np.split(block_diag(lift, np.eye(m)), [n, n + m])
        stage = gram(self._tracked[:, : n + m] @ np.vstack([z, u]), self._Q) + gram(u, self._R)
        step = reduce @ np.vstack([self._model.A @ z + self._model.B @ u, u])
        found = riccati(step[:, :-m], step[:, -m:], stage + gram(u - previous, self._R_rate))
        if found is None:
            raise ArgumentError(
                'MPC: Qf="riccati" has no stabilising solution. The plant must be stabilisable, and Q must '
                "weigh every mode on the unit circle. Change Q, or give Qf as a matrix."
            )
        return reduce.T @ found[0] @ reduce

    def _cost_terms(self, prediction: _Prediction, terminal: Array | None) -> list[tuple[Array, Array]]:
        """The quantities whose squares make up the cost, each with its weight."""
        errors, offsets, n = prediction.errors, prediction.offsets, len(self._z)
        terms = [(errors[:-1], self._Q), (offsets[:-1, n:], self._R), (prediction.rates, self._R_rate)]
        terms.append((errors[-1:], self._Q) if terminal is None else (offsets[-1:], terminal))
        if prediction.gaps is not None:
            # This term is 0 on the feasible set. It keeps the cost strictly convex where Q is singular.
            costs = (self._R + self._R_rate).diagonal()
            effects = (self._model.B[:, costs > 0] ** 2 / costs[costs > 0]).sum(axis=1)
            terms.append((prediction.gaps, np.eye(n) / (effects.max() or 1.0)))
        return terms

    def _formulate(self, terminal: Array | None, curved: bool) -> tuple[_Prediction, Array, Array | None]:
        """The prediction, half the cost's gradient, and the cost's square root if the gradient is inaccurate.

        The states are eliminated unless rounding would then hide the curvature that decides the plan.
        """
        for shooting in (False, True):
            if (prediction := self._predict(shooting)) is None:
                continue
            terms, size = self._cost_terms(prediction, terminal), len(prediction.labels)
            hessian = np.sum([gram(*term) for term in terms], axis=0)
            operator = (hessian + hessian.T)[:size] / 2
            M = operator[:, :size]
            if shooting:
                break
            if _relative_curvature(M) > 1e-9:
                return prediction, operator, None
            # On a polyhedron the square root copes with a wide spread of weights, but not with growth.
            grows = matrices.largest(prediction.states) > 1e4 * matrices.largest(prediction.states[:2])
            if not grows and _relative_curvature(self._R + self._R_rate) <= 1e-9:
                return prediction, operator, None  # the weights are singular, and the plan is not unique
            # The exact solver needs two more digits on a curved set.
            least = 2e-11 if curved else 1e-13 * np.sqrt(size)
            if not (grows or curved) or matrices.least_eigenvalue(M) > least * matrices.largest(M):
                break
        assert prediction
        if len(self._R) > 1 and _relative_curvature(M[: len(self._R), : len(self._R)]) < 1e-14:
            warn(
                "MPC: R is below 1e-14 of what Q adds to the cost of the inputs, so rounding may decide how "
                "inputs with the same effect share the work. Raise R."
            )
        return prediction, operator, np.vstack([gram_root(*term) for term in terms])

    def _constraints(self, prediction: _Prediction, sets: dict[str, StageSets], soft: bool) -> Stages:
        n, N, starts = len(self._z), self._horizon, set(self._starts.tolist())
        stages = Stages(prediction.labels, self._z.shape[1] - 1)
        quantities = {
            "input": prediction.inputs[:-1],
            "rate": prediction.rates,
            "state": prediction.states[1:],
            "output": prediction.outputs[1:],
            "terminal": prediction.offsets[-1:, :n],
        }
        for kind, quantity in quantities.items():
            each, joint, eased = sets[kind].each, sets[kind].joint, soft and kind not in ("input", "rate")
            if kind == "output":
                stages.constrain(kind, -1, self._output_region, prediction.outputs[0], eased, past=True)
            for k, of in enumerate(each):
                # While a move is held, its rate is 0 and it needs checking only against a new set.
                if kind == "input" and (k in starts or of is not each[k - 1]):
                    stages.bound(kind, k, self._placed(of), quantity[k])
                elif kind != "input" and (k in starts or kind != "rate"):
                    stages.constrain(kind, k, self._placed(of), quantity[k], eased)
            if joint:
                stages.constrain((kind, "joint"), 0, self._placed(joint), np.concatenate(quantity), eased)
        if prediction.gaps is not None:
            zero = region(n, equalities=Rows(np.eye(n), np.zeros(n)))
            for k in range(N):
                stages.constrain("model", k, zero, prediction.gaps[k])
        return stages
