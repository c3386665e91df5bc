"""Turning a failed or stalled run into an error that names the block.

A NaN is traced by running a program one call at a time. A jump in a derivative is found by bisection.
"""

from typing import NamedTuple, Protocol

import numpy as np

from ...numerics.ode.runge_kutta import try_step
from ...runtime.checks import Array
from ...runtime.errors import SimulationError, ZenoError
from .._planning.plan import Watched
from .._planning.programs import Programs
from .._scheduler import registers as R
from .._scheduler.context import Context, Interpreter
from .._scheduler.delays import evaluate
from .python import bind

_BLOW_UP = "Check the model for instability, or for a sign error in a feedback loop."
SWITCH_CURES = (
    "Give the switch hysteresis (a Relay with lower < upper), sample it with a ZOH, smooth it, or run "
    'through the chatter with method="rk4" and a short step=.'
)
_JUMP_CURES = (
    "Build the jump from blocks.Sign, Relay, Switch or Friction, which slide and stick. Or smooth it, as "
    'with tanh; give it hysteresis; or run through the chatter with method="rk4" and a short step=.'
)


class Host(Protocol):
    """What a diagnosis needs of a run's `Callbacks`."""

    programs: Programs
    arrays: Context

    @property
    def interpreter(self) -> Interpreter: ...
    def derivative(self, t: float, x: Array) -> Array: ...


class Jump(NamedTuple):
    """The state whose derivative jumps most, and whether both sides drive it towards the jump."""

    state: int
    attracts: bool


def guard_of(host: Host, element: int) -> Watched:
    plan = host.programs.plan
    return plan.guards[host.arrays.guards.traits[R.GATE, element] - len(plan.clocks)]


def explain(host: Host, status: int, before: Array) -> SimulationError:
    """The error for a status of the scheduler. `before` is a memory of this run in which all is finite."""
    run = host.arrays
    t = float(run.registers.now)
    if status == R.STEP_FAILED:
        return _failed_step(host, t)
    if status == R.NOT_FINITE:
        return _not_finite(host, float(run.registers.window_end), before)
    path, guard = guard_of(host, run.registers.failing_guard)[:2]
    if status == R.PASSED_THROUGH:
        return ZenoError(
            f"{path} passes through its event {guard.name!r} at t = {t:.9g}: the reset leaves it no rebound, "
            f"so the event would have to repeat at once. Add a mode for rest, or use blocks.HardStop.",
            path,
            t,
        )
    if status == R.ZENO:
        return ZenoError(
            f"{path} shows Zeno behaviour at t = {t:.9g}: its events {guard.name!r} come ever faster, "
            f"so time cannot pass. End the run earlier, or add a mode for what follows, such as rest.",
            path,
            t,
        )
    return chattering_event(
        host, guard_of(host, run.registers.failing_guard), "repeats with no time in between"
    )


def chattering_event(host: Host, watched: Watched, symptom: str) -> ZenoError:
    """The report of a guard that fires too often, and cannot slide."""
    path, guard, t = watched.path, watched.guard, float(host.arrays.registers.now)
    cures = "Give its guard hysteresis, or build the switch from blocks.Sign, Relay or Friction."
    if guard.surface and (sliding := host.programs.plan.sliding):
        others = " and ".join(dict.fromkeys(switch.path for switch in sliding.leaders))
        cures = f"It cannot slide too if it interacts with the slide of {others}.\n{SWITCH_CURES}"
    elif guard.surface:
        cures = (
            "It could slide only if it had no hysteresis, and its output drove the rate of its input towards "
            f"the threshold from both sides.\n{SWITCH_CURES}"
        )
    return ZenoError(
        f"{path} chatters at t = {t:.9g}: its event {guard.name!r} {symptom}. {cures}",
        path,
        t,
    )


def _trace(host: Host, program: int, t: float) -> SimulationError | None:
    """Run a program rule by rule, up to the first that makes NaN or infinity from finite values."""
    m = host.arrays.interpreter
    evaluate(host.interpreter._replace(code={program: []}), host.arrays.history, program, t)
    for call in host.programs.unfused(program):
        given = m.memory[call.x + call.u]
        bind(call, m.memory, m.gates)(t)
        result = m.memory[call.writes]
        if (
            (call.gate < 0 or m.gates[call.gate])
            and np.isfinite(given).all()
            and not np.isfinite(result).all()
        ):
            huge = np.abs(given).max(initial=0.0) > 1e100
            return SimulationError(
                f"the {call.role} of {call.owner} is {result[~np.isfinite(result)][0]} at t = {t:.9g}. "
                + (
                    _BLOW_UP
                    if huge
                    else "Check it for a division by zero, or a root or logarithm out of range."
                ),
                call.owner,
                t,
            )
    return None


def _not_finite(host: Host, t: float, before: Array) -> SimulationError:
    plan, memory, r = host.programs.plan, host.arrays.interpreter.memory, host.arrays.registers
    broken = memory.copy()
    for path in plan.equations:
        state = memory[plan.layout.state(path)]
        if not np.isfinite(state).all():
            return SimulationError(
                f"the state of {path} is {state[~np.isfinite(state)][0]} at t = {t:.9g}. "
                f"{_BLOW_UP} If it is stable, check its update or reset.",
                path,
                t,
            )
    # A fused product spreads one NaN over all its results, and a mode may read its own.
    memory[:] = np.where(np.isfinite(memory), memory, before)
    ticking = r.ticking if r.phase == R.EVENT_ITERATION else 0
    at_instant = R.ALL_TICK if ticking == len(plan.clocks) else R.SOME_TICK if ticking else R.NO_TICK
    for program in (at_instant,) if r.phase == R.EVENT_ITERATION else (R.LEFT, R.WATCH):
        if error := _trace(host, program, t):
            return error
    path = plan.owner(int(np.nan_to_num(np.abs(broken[: plan.layout.one]), nan=np.inf).argmax()))
    return SimulationError(f"a signal of {path} is not finite at t = {t:.9g}. {_BLOW_UP}", path, t)


def _failed_step(host: Host, t: float) -> SimulationError:
    r, s = host.arrays.registers, host.arrays.stepper
    errors: list[SimulationError | None] = []

    def traced(_: None, time: float, x: Array, out: Array) -> None:
        s.end[:] = x
        errors.append(_trace(host, R.DERIVATIVE, time))
        out[:] = host.arrays.derivatives

    x = s.stages[0].copy()
    traced(None, t, x, s.stages[1])
    fastest = _fastest_state(host)
    try_step(traced, None, s, t, r.step_end - t, r.rtol)
    path = host.programs.plan.owner(fastest)
    # Far from time 0, even the shortest step can be too long for a fast but stable state.
    coarse = abs(r.t_start) > 100 * (t - r.t_start) and t > r.t_start
    late = " If it is only fast, floats may be too coarse at this time: start nearer 0." if coarse else ""
    if error := next(filter(None, errors), None):
        return SimulationError(f"{error}{late}", error.block, error.t)
    if host.arrays.registers.mode == R.FIXED:
        return SimulationError(
            f"the state of {path} overflows at t = {t:.9g}. Use a shorter step. {_BLOW_UP}", path, t
        )
    slope, jump = s.stages[1, fastest], jump_ahead(host, t, x)
    if jump and jump.attracts:
        return chatter(host, t, jump)
    if abs(slope) * 1e-12 * r.max_window < _tolerances(host, x)[fastest]:
        return ZenoError(
            f"no step from t = {t:.9g} meets the tolerance, though {path} changes slowly. Its derivative may "
            f"jump or chatter there.\n{_JUMP_CURES}{late}",
            path,
            t,
        )
    return SimulationError(
        f"the state of {path} blows up at t = {t:.9g}: it is {x[fastest]:.3g}, and changes at "
        f"{slope:.3g}, too fast for any step. {_BLOW_UP}{late}",
        path,
        t,
    )


def chatter(host: Host, t: float, jump: Jump) -> ZenoError:
    """The report of a state that slides along a jump inside a user's function."""
    path = host.programs.plan.owner(jump.state)
    return ZenoError(
        f"{path} chatters at t = {t:.9g}: its derivative jumps, and each side of the jump drives the "
        f"state back across it.\n{_JUMP_CURES}",
        path,
        t,
    )


def stalled(host: Host, t: float, step: float) -> ZenoError:
    """The report of a run whose steps have shrunk to `step`, too short ever to reach the end."""
    path = host.programs.plan.owner(_fastest_state(host))
    return ZenoError(
        f"{path} holds the run back at t = {t:.9g}: its steps have shrunk to {step:.2g}. It may chatter, "
        "or be near a singularity. If it has jumps, smooth them, as with tanh, or run through them with "
        'method="rk4" and a short step=. To go on as it is, raise max_ticks=.',
        path,
        t,
    )


def too_stiff(host: Host, state: int) -> SimulationError:
    """The report of linear dynamics whose matrix exponential would be inaccurate."""
    path, t = host.programs.plan.owner(state), float(host.arrays.registers.now)
    return SimulationError(
        f"the linear dynamics round {path} have time scales too far apart to be advanced accurately. "
        'Remove the fastest modes from the model, or try method="radau".',
        path,
        t,
    )


def _fastest_state(host: Host) -> int:
    """The state that changes fastest at the start of the step, in units of the tolerance."""
    x, slope = host.arrays.stepper.stages[:2]
    return int(np.nan_to_num(np.abs(slope) / _tolerances(host, x), nan=np.inf).argmax())


def _tolerances(host: Host, x: Array) -> Array:
    return host.arrays.stepper.atol + host.arrays.registers.rtol * np.abs(x)


def has_collapsed(host: Host, t: float, step: float) -> bool:
    """Whether steps of this length move the states far less than the tolerance would allow a smooth run."""
    r, x = host.arrays.registers, host.arrays.stepper.stages[0]
    speed = np.abs(host.derivative(t, x) / _tolerances(host, x)).max()
    return bool(step < min(r.max_step, r.max_delay_step) / 4 and step * speed < min(300.0, r.rtol**-0.5))


def jump_ahead(host: Host, t: float, x: Array) -> Jump | None:
    """The jump of the derivative that lies within a few steps of the state `x`, if there is one."""
    try:
        return _find_jump(host, t, x, host.arrays.registers.step_size)
    finally:
        host.arrays.stepper.end[:] = x


def _find_jump(host: Host, t: float, x: Array, h: float) -> Jump | None:
    r, scale = host.arrays.registers, _tolerances(host, x)
    heading = host.derivative(t, x)

    def apart(a: Array, b: Array) -> float:
        return float((np.abs(a - b) / scale).max())

    def ahead(s: float) -> Array:
        return host.derivative(t + s, x + s * heading)

    # Look ahead by some steps, and at least until the state has moved by its tolerance.
    h = min(max(h, 1 / (apart(heading, 0 * heading) + 1e-300)), r.max_step / 16, (r.stop - t) / 16)
    near, far = 0.0, 16 * h
    at_near, at_far = heading, ahead(far)
    jump = apart(at_near, at_far)
    if not jump * h > 0.1:
        return None
    for _ in range(45):
        middle = (near + far) / 2
        at_middle = ahead(middle)
        if apart(at_near, at_middle) > apart(at_middle, at_far):
            far, at_far = middle, at_middle
        else:
            near, at_near = middle, at_middle
        if not apart(at_near, at_far) > jump / 8:
            return None

    # The surface itself may have a third value, as sign(0) has, so stand a little way off it.
    near, far = near - h * 2.0**-16, far + h * 2.0**-16
    at_near, at_far = ahead(near), ahead(far)

    def crosses(start: float, along: Array, other: Array) -> bool:
        found = host.derivative(t + start + h / 64, x + start * heading + h / 64 * along)
        return apart(found, other) < apart(found, along)

    attracts = crosses(near, at_near, at_far) and crosses(far, at_far, at_near)
    return Jump(int((np.abs(at_near - at_far) / scale).argmax()), attracts)
