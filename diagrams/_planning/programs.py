"""The lists of calls that the scheduler runs, each pruned to its purpose, ordered and fused."""

from collections.abc import Sequence

from .._scheduler import registers as R
from .calls import ALWAYS, Call, ancestors, fuse
from .execution_order import in_order, ungated
from .plan import Plan


class Programs:
    """The programs of a plan, by the numbers in `registers`, each built when first wanted."""

    def __init__(self, plan: Plan, recorded: Sequence[int]) -> None:
        self.plan = plan
        self._recorded = recorded
        self._built: dict[int, list[Call]] = {}
        self._selected: dict[int, tuple[list[Call], Sequence[int] | None]] = {}
        # Fusing changes rounding. A guard located within a step must have the same sign at the instant that
        # follows, so where a sign decides anything, both are computed by the same operations.
        self._signs_decide = any(watched.guard.kind != "kink" for watched in plan.guards)
        # A loop with no solution is found here, before the run.
        self.unfused(R.ALL_TICK)

    def __getitem__(self, program: int) -> list[Call]:
        if program not in self._built:
            calls, wanted = self.unfused(program), self._selected[program][1]
            exact = self._signs_decide and program in (R.WATCH, R.LEFT, R.ALL_TICK, R.SOME_TICK, R.NO_TICK)
            self._built[program] = calls if exact else fuse(calls, wanted)
        return self._built[program]

    def unfused(self, program: int) -> list[Call]:
        """A program with one call per rule, so that each result has an owner."""
        if program not in self._selected:
            self._selected[program] = self._select(program)
        return self._selected[program][0]

    def _select(self, program: int) -> tuple[list[Call], Sequence[int] | None]:
        """The calls in order, and the only results wanted, or None for all."""
        plan = self.plan
        unclocked = [call for call in plan.outputs if call.gate == ALWAYS]
        final = in_order(plan.repeated) + plan.watches
        match program:
            case R.DERIVATIVE:
                return _ending_in(plan.derivatives, plan.between)
            case R.WATCH:
                return _ending_in(plan.watches, plan.between)
            case R.RECORD:
                return in_order(ancestors(plan.between, self._recorded)), self._recorded
            case R.LEFT:
                return in_order(plan.between) + plan.latches, None
            case R.ALL_TICK:
                return in_order(ungated(plan.outputs)) + final, None
            case R.SOME_TICK if len(plan.clocks) > 1:
                return in_order(plan.outputs) + final, None
            case R.NO_TICK if plan.clocks:
                return in_order(unclocked) + final, None
            case R.ALL_UPDATE:
                return ungated(plan.updates), None
            case R.SOME_UPDATE if len(plan.clocks) > 1:
                return plan.updates, None
            case R.RESET:
                return plan.resets, None
            case R.BREAKPOINTS:
                return plan.next_times, None
            case R.PROJECT:
                return _ending_in(plan.projections, plan.between, last=True)
            case R.START if plan.at_rest or plan.starts or plan.latches:
                # Nothing precedes the start, so a left limit there is the value with no clock ticked.
                latch = _ending_in(plan.latches, unclocked, last=True)[0]
                start = _ending_in(plan.starts, plan.outputs + plan.starts)[0]
                return ungated(plan.at_rest) + latch + start + (latch if start else []), None
        return [], None


def _ending_in(ends: list[Call], pool: list[Call], last: bool = False) -> tuple[list[Call], list[int]]:
    """`ends` and the calls of `pool` that they need. With `last`, what `ends` write is not waited for."""
    if not ends:
        return [], []
    needed = ancestors(pool, [index for call in ends for index in call.needs])
    calls = in_order(needed) + ends if last else in_order(list(dict.fromkeys(needed + ends)))
    return calls, [index for call in ends for index in call.writes]
