"""Stepping a simulation: advance it, read and change it between advances, and copy it."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..numerics.instants import just_after
from ..runtime import checks
from ..runtime.blas import one_blas_thread
from ..runtime.errors import (
    ArgumentError,
    Interrupted,
    LimitError,
    SimulationError,
    WiringError,
    suggest,
    warn,
)
from ..runtime.garbage import collecting_rarely
from ..runtime.interrupts import deferred_interrupt
from ..runtime.signatures import strict
from ._engines.driver import Driver
from ._engines.pitfalls import warn_of_late_clocks, warn_of_shared_seeds
from ._engines.settings import Settings
from ._engines.sliding import is_paused, review, with_slide_events
from ._engines.state_transfer import transfer_state
from ._model.block import Block, as_source
from ._model.equations import Equations
from ._model.limits import MAX_BLOCKS, MAX_DEPTH, MAX_TICKS, MAX_VALUES
from ._model.netlist import Netlist
from ._model.wiring import Wiring
from ._results.annotations import annotate
from ._results.recorded import Occurrence
from ._results.result import Result
from ._scheduler import registers as R


class Simulation:
    """A run of `diagram` that you can advance, read, change and copy.

    The options are those of `Diagram.simulate`. A change made at time t counts from t itself: a clock that
    ticks then sees the new value. Use it in a ``with`` statement, or call `close`, if a block holds an FMU.

    Examples
    --------
    >>> from safeflow import Diagram, blocks
    >>> d = Diagram()
    >>> d.export_input("flow", d.add("tank", blocks.Integrator()))
    >>> run = Simulation(d, inputs={"flow": 2.0})
    >>> run.advance(1.0)
    >>> run.set_input("flow", -1.0)
    >>> run.advance(1.5)
    >>> run["tank"]
    1.5
    """

    @strict
    def __init__(
        self,
        diagram: Wiring,
        *,
        t_start: float = 0.0,
        dt: float | None = None,
        t_eval: ArrayLike | None = None,
        rtol: float = 1e-6,
        atol: float = 1e-9,
        method: str = "auto",
        engine: str = "auto",
        step: float | None = None,
        max_step: float | None = None,
        record: str | Sequence[str] | None = None,
        inputs: Mapping[str, Any] | None = None,
        at: Any = None,
        progress: bool | None = None,
        max_ticks: float = MAX_TICKS,
        max_values: float = MAX_VALUES,
        max_depth: int = MAX_DEPTH,
        max_blocks: int = MAX_BLOCKS,
    ) -> None:
        options = {key: value for key, value in locals().items() if key in Settings.__annotations__}
        if not isinstance(diagram, Wiring):
            raise ArgumentError(f"Simulation needs a Diagram; got {diagram!r:.60}.")
        if not isinstance(inputs, Mapping | None):
            raise ArgumentError(f'inputs must be a dict such as {{"r": 1.0}}; got {inputs!r:.60}.')
        self._settings, self._diagram = Settings(**options), diagram.copy()
        # OperatingPoint is defined in a layer above this one, so it is known by what it holds.
        if at is not None and not hasattr(at, "_moment"):
            raise ArgumentError(f"at must come from sf.operating_point; got {at!r:.60}.")
        self._initial_point = None if at is None else at._moment.values
        given = {name: v for name, v in getattr(at, "inputs", {}).items() if name in diagram._inputs}
        given |= {self._external(name): value for name, value in (inputs or {}).items()}
        self._sources = {name: source for name, v in given.items() if (source := _source_of(name, v))}
        values = {
            name: checks.array(v, f"the input {name}")
            for name, v in given.items()
            if name not in self._sources
        }
        self._input_widths = {name: value.size for name, value in values.items() if value.size > 1}
        self._unset = diagram._inputs.keys() - self._sources
        self._t = self._settings.t_start
        self._status = "finished"
        self._earlier_events: list[Occurrence] = []
        self._varied: frozenset[int] = frozenset()  # the signals that an earlier plan did not hold
        self._driver = self._new_driver(self._diagram, {})
        self._closed = False
        warn_of_shared_seeds(self._driver.plan.netlist)
        for name, value in values.items():
            self.set_input(name, value.item() if value.size == 1 else value)

    def _new_driver(self, diagram: Wiring, reuse: Mapping[str, Equations]) -> Driver:
        with collecting_rarely(), one_blas_thread():
            netlist = Netlist(diagram, self._settings.max_depth, self._settings.max_blocks)
            netlist.initial_point = self._initial_point
            for name, source in self._sources.items():
                netlist.feed(name, source)
            driver = Driver(netlist, self._settings, self._input_widths, self._t, reuse)
        for equations in driver.plan.equations.values():
            if equations.set_rtol:
                equations.set_rtol(self._settings.rtol)
        return driver

    def _external(self, name: str) -> str:
        if name not in self._diagram._inputs:
            raise WiringError(
                f"{self._diagram.name!r} has no external input {name!r}. "
                f"{suggest(name, self._diagram._inputs)} Inputs are made by export_input()."
            )
        return name

    @property
    def t(self) -> float:
        """The present time."""
        return self._t

    @strict
    def advance(self, t: float) -> None:
        """Run on to the time `t`, or to a stop event if one comes first."""
        self._advance(checks.number(t, "advance: t"))

    def _check_usable(self) -> None:
        if self._status == "failed" or self._closed:
            raise SimulationError(
                f"this simulation {'was closed' if self._closed else 'failed'} at t = {self._t:.9g}. "
                f"Its result holds the run so far. Start a new one, or go on from a copy() made earlier."
            )

    def _advance(self, target: float, t_end: float = np.inf) -> None:
        self._check_usable()
        if just_after(target) < self._t:
            raise ArgumentError(f"t is {target:g}, but the run is at {self._t:g}. Give a later time.")
        for unset in sorted(self._unset):
            raise WiringError(f'the external input {unset} has no value. Pass inputs={{"{unset}": ...}}.')
        if self._driver.arrays.registers.phase == R.BEGIN:
            for path, equations in self._driver.plan.equations.items():
                if equations.span_warning and (warning := equations.span_warning(self._t, t_end)):
                    warn(f"{path} {warning}")
            warn_of_late_clocks(self._driver.plan.equations, self._t)
        try:
            with collecting_rarely():
                self._driver.prepare(target)
        except KeyboardInterrupt:
            raise self._interruption() from None
        self._status = "failed"
        try:
            self._status = self._run()
        except KeyboardInterrupt:
            raise self._interruption() from None
        except (SimulationError, LimitError) as error:
            error.result = self._result("failed")  # type: ignore[union-attr]
            raise
        finally:
            self._t = target if self._status == "finished" else float(self._driver.arrays.registers.now)
        if self._status == "interrupted":
            raise self._interruption()

    def _run(self) -> str:
        """`Driver.run`, through the pauses at which a switch may begin or cease to slide."""
        interrupts: list[None] = []
        while (status := self._driver.run()) == "stopped" and is_paused(self._driver):
            with deferred_interrupt(lambda: interrupts.append(None)), collecting_rarely():
                if (new := review(self._driver)) is not self._driver:
                    self._adopt(new)
            if interrupts:
                return "interrupted"
        return status

    def _adopt(self, new: Driver) -> None:
        """Go on with a driver that has taken over the state of the present one."""
        self._earlier_events = with_slide_events(self._events(), self._driver, new, Occurrence)
        self._varied |= self._driver.plan.varying
        self._driver = new

    def _interruption(self) -> Interrupted:
        t = self._driver.arrays.registers.now
        message = f"Stopped at t = {t:.9g}. The run so far is in this exception's result."
        return Interrupted(message, self._result("interrupted"))

    def _check_end(self, given: Any) -> float:
        """The end of a whole run, checked without running."""
        t_end, t_eval, time_scales = (
            checks.number(given, "t_end"),
            self._settings.t_eval,
            self._driver.time_scales,
        )
        if just_after(t_end) < self._t:
            raise ArgumentError(f"t_end is {t_end:g}, before the start at {self._t:g}. Give a later time.")
        if t_eval is not None and time_scales.grid(0, t_end).size < t_eval.size:
            raise ArgumentError(
                f"t_eval runs to {t_eval[-1]:.17g}, past t_end = {t_end:.17g}. Move one of them."
            )
        time_scales.check(self._t, t_end)
        return t_end

    def _run_whole(self, t_end: Any) -> Result:
        t_end = self._check_end(t_end)
        self._advance(t_end, t_end)
        return self._result(self._status, share=True)

    def _settle(self) -> None:
        """Evaluate the signals at the present time, if the run has not begun or something was changed."""
        if self._driver.arrays.registers.phase != R.DISCRETE_UPDATE:
            status = self._status
            self._advance(self._t)
            self._status = status if self._status == "finished" else self._status

    def __getitem__(self, signal: str) -> Any:
        """The present value of any signal, recorded or not: a number, or a vector if it is wider than 1."""
        indices = self._driver.plan.layout.signal(signal)
        self._settle()
        values = self._driver.arrays.interpreter.memory[indices]
        return values.item() if values.size == 1 else values

    @strict
    def set_input(self, name: str, value: ArrayLike) -> None:
        """Give the external input `name` a new `value`, held from now on."""
        self._check_usable()
        if self._external(name) in self._sources:
            raise ArgumentError(
                f"the input {name} was given as a function of time. To set it, start it at a constant."
            )
        run, indices = self._driver.arrays, self._driver.plan.layout.ports[name]
        run.interpreter.memory[indices] = checks.vector(value, f"the input {name}", len(indices))
        self._unset.discard(name)
        if run.registers.phase == R.DISCRETE_UPDATE:
            run.registers.phase = R.EVENT_ITERATION
            run.registers.rounds += 1

    @strict
    def set_parameter(self, name: str, value: Any) -> None:
        """Give a parameter a new `value` from now on. `name` is as in `Diagram.replace`: ``"gain.k"``.

        States carry over; for a transfer function, its output and that output's derivatives. The diagram
        itself is not changed.
        """
        self._check_usable()
        diagram, old = self._diagram.replace({name: value}), self._driver
        begun = old.arrays.registers.phase != R.BEGIN
        blocks = Netlist(diagram, np.inf, np.inf).blocks
        kept = {
            path: old.plan.equations[path]
            for path, block in old.plan.netlist.blocks.items()
            if blocks.get(path) is block or block in self._sources.values()
        }
        try:
            if begun and str(name).endswith(".x0"):
                raise ArgumentError("It only sets the start, and the run has begun. Start a new one.")
            if self._initial_point and str(name).endswith(".x0"):
                raise ArgumentError("It only sets the start, which at= has already set.")
            if begun and any(e.fork for path, e in old.plan.equations.items() if path not in kept):
                raise ArgumentError(
                    "The block keeps a state of its own, which would be lost. Start a new run."
                )
            self._move_to(diagram, kept)
        except ArgumentError as error:
            raise ArgumentError(f"cannot set {name}. {error}") from None
        old.plan.close(sparing=kept)

    def _move_to(self, diagram: Wiring, reuse: Mapping[str, Equations]) -> None:
        old = self._driver
        new = self._new_driver(diagram, reuse)
        try:
            if old.arrays.registers.phase != R.BEGIN or old.plan.widths != new.plan.widths:
                transfer_state(old, new)
        except BaseException:
            new.plan.close(sparing=old.plan.equations)
            raise
        for name in new.plan.netlist.externals:
            new.arrays.interpreter.memory[new.plan.layout.ports[name]] = old.arrays.interpreter.memory[
                old.plan.layout.ports[name]
            ]
        self._adopt(new)
        self._diagram = diagram

    def copy(self) -> "Simulation":
        """An independent simulation at the same time and state, with the same result so far."""
        self._check_usable()
        twin = copy.copy(self)
        twin._unset = set(self._unset)
        twin._move_to(
            self._diagram,
            {path: e.fork() if e.fork else e for path, e in self._driver.plan.equations.items()},
        )
        return twin

    def __deepcopy__(self, memo: Any) -> "Simulation":
        return self.copy()

    @property
    def result(self) -> Result:
        """Everything recorded so far."""
        if self._status != "failed" and not self._closed:
            self._settle()
        return self._result(self._status)

    def _events(self) -> list[Occurrence]:
        plan, run = self._driver.plan, self._driver.arrays
        count = run.registers.events
        fired = (plan.guards[gate - len(plan.clocks)] for gate in run.guards.log_gates[:count].tolist())
        times = run.guards.log_times[:count].tolist()
        return self._earlier_events + [
            Occurrence(t, w.path, w.guard.name) for t, w in zip(times, fired, strict=True) if w.guard.listed
        ]

    def _result(self, status: str, share: bool = False) -> Result:
        driver = self._driver
        run, plan = driver.arrays, driver.plan
        r, now = run.registers, run.registers.now
        times, rows = run.recorder.times[: r.rows].copy(), run.recorder.rows[: r.rows]
        if not r.has_grid and status == "finished":
            # The last tick may differ from the end time by rounding. Report the time that was asked for.
            times[times == now] = self._t
        if r.has_grid and r.terminating_guard and r.rows == r.first_row:
            times, rows = np.append(times, now), np.vstack([rows, run.interpreter.memory[driver.columns]])
        column = {index: number for number, index in enumerate(driver.columns)}
        signals = {
            name: [column.get(index, -1) for index in indices] for name, indices in plan.layout.ports.items()
        }
        return Result(
            title=self._diagram.name,
            t=times,
            values=rows if share else rows.copy(),
            signals=signals | _other_names(plan.netlist, signals),
            ports=list(driver.recorded),
            held=[index not in plan.varying and index not in self._varied for index in driver.columns],
            events=self._events(),
            status=status,
            engine=driver.engine,
            annotations=annotate(plan.netlist, signals),
        )

    def close(self) -> None:
        """Free what the blocks hold. The result stays readable."""
        if not self._closed:
            self._closed = True
            self._driver.plan.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Simulation of {self._diagram.name!r} at t = {self._t:g}>"


def _source_of(name: str, value: Any) -> Block | None:
    try:
        return as_source(value)
    except ArgumentError as error:
        raise ArgumentError(f"cannot use the value of the input {name}. {error}") from None


def _other_names(netlist: Netlist, signals: dict[str, list[int]]) -> dict[str, list[int]]:
    """Bare block names and python-control's labels."""
    others = {name: (signals[at.port], at) for name, at in netlist.names.items() if name not in signals}
    return {name: [whole[i] for i in at.elements(len(whole))] for name, (whole, at) in others.items()}
