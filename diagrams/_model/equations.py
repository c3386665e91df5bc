"""What a block tells the plan: its states, and pure functions of arrays.

A block's ``_equations(widths)`` is called once per run, with the width of each of its ports, and returns
`Equations`. Every function in them is a rule of one of three kinds:

- `Linear` declares matrices. The plan fuses linear rules, solves loops of them directly, and advances linear
  dynamics under held inputs exactly. Use it wherever it fits.
- `Rule` holds a module-level function ``(t, x, u, p)`` in the part of NumPy that Numba compiles.
- `UserRule` holds a user's function, whose results are checked.

A rule sees ``x``, the block's continuous states and then its discrete ones, and ``u``, the ports that it
`reads`, end to end. What an output reads is its feedthrough. A rule may also read the block's own outputs,
hidden ones included; an output that reads itself gets its previous value. That is how a switching block
keeps its mode: an output with ``when="instants"`` picks the mode, and a `Guard` with ``kind="level"`` ends
the step where the mode stops being right.

Outputs may be evaluated several times at one instant, and at trial points of a step. They must not change
their arguments, and must give the same answer each time. Every signal must be finite.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from ...runtime.checks import Array


@dataclass(frozen=True)
class Linear:
    """``state @ x + sum(ports[name] @ signal) + offset``.

    A coefficient is a matrix, dense or sparse; a number or a vector stands for a diagonal one.
    """

    ports: Mapping[str, Any] = field(default_factory=dict)
    state: Any = None
    offset: Any = None


@dataclass(frozen=True)
class Rule:
    """``function(t, x, u, p)``, which returns a vector, or a number for width 1.

    `p` holds floats, ints, bools and float arrays of one or two dimensions. They are data: the function is
    compiled once for all values. Anything else needs `Equations.python_only`. Set `timed` if the result
    changes with `t` between instants. Machine code gets the arrays themselves, not copies. If it raises,
    Python repeats the call, and the run goes on if that succeeds.

    `compiled` builds an equivalent rule for the compiled engine to use instead; this one may then hold
    anything in `p`. `python_seconds` is a low estimate of one call in Python, and `compile_seconds` the time
    that `function` takes to compile. They decide when ``engine="auto"`` changes over.
    """

    function: Callable[..., Any]
    reads: Sequence[str] = ()
    p: tuple = ()
    timed: bool = False
    compiled: Callable[[], "Rule"] | None = None
    python_seconds: float = 0.0
    compile_seconds: float = 0.5


@dataclass(frozen=True)
class UserRule:
    """A user's function, called with copies of ``t``, ``x`` and ``u``, or with the one in `arguments`.

    A number in `reads` stands for that many zeros: an input that keeps its place in ``u`` but does not feed
    through. If the function returns `size` values and only some are wanted, `first` is where they begin.
    A `signed` result may not be a truth value.
    """

    function: Callable[..., Any]
    arguments: Literal["txu", "t", "u", "u[0]"] = "txu"
    reads: Sequence[str | int] = ()
    first: int = 0
    size: int | None = None
    signed: bool = False


AnyRule = Linear | Rule | UserRule


@dataclass(frozen=True)
class Output:
    """The rule for one port, or for several end to end.

    `when` is ``"always"``; or ``"instants"`` for a value that is held from each instant (tick, breakpoint
    or event, of any block) to the next; or ``"ticks"`` for one held between the block's own ticks. A value
    that depends on states that `Equations.update` changes must be ``"ticks"``.
    `initial` is the value before the first evaluation: 0, or for a linear rule its value with no input.
    """

    ports: str | Sequence[str]
    rule: AnyRule
    when: Literal["always", "instants", "ticks"] = "always"
    initial: Any = None


@dataclass(frozen=True)
class Surface:
    """Where a switching block may slide: each element of the output `mode` changes as that of `signal` is 0.

    `sides` are the modes below and above. With None, the mode goes from k to k + 1 as `signal` passes each
    whole number k. Only the elements that are `sharp` can slide: the others have hysteresis.
    """

    mode: str
    signal: Linear
    sides: tuple[float, float] | None = (0.0, 1.0)
    sharp: Any = True


class Slide(NamedTuple):
    """An element of the `Surface` for this `mode`, sliding where its signal equals `level`."""

    mode: str
    element: int
    level: float


@dataclass(frozen=True)
class Guard:
    """`size` functions whose zero crossings are located and listed in the result under `name`.

    - ``"edge"`` fires when an element reaches or jumps across zero in `direction` (1 up, -1 down, 0 both).
    - ``"level"`` fires whenever an element is above zero. Outputs or `reset` must then bring it back to at
      most zero, or the run ends with a report of chattering.
    - ``"kink"`` marks a corner of a continuous output. It only ends the step, and is dropped where no step
      could be affected.
    - ``"peak"`` ends the step where an element that is above zero stops rising, for a block that must
      remember where its input turned. Outputs must bring it back to at most zero at each instant.

    On firing, `reset` gives the whole new ``x``; `stop` ends the run; `failure` ends it with that message.
    A guard that is not `listed` fires as a matter of routine, and is left out of the result's events.
    The guard of a switch names its `surface`, and has a whole number of elements for each of the mode's.
    With `ends_zeno`, events may come ever faster, because `reset` cuts that series short. `pause` is for the
    plan's own guards, which hand the run to Python.
    """

    rule: AnyRule
    size: int = 1
    kind: Literal["edge", "level", "kink", "peak"] = "edge"
    direction: int = 0
    name: str = "switch"
    reset: AnyRule | None = None
    stop: bool = False
    failure: str | None = None
    listed: bool = True
    surface: Surface | None = None
    ends_zeno: bool = False
    pause: bool = False


@dataclass(frozen=True)
class SampleTime:
    """Ticks at ``offset + k * period`` for k = 0, 1, ... With `left_limit`, inputs are read just before."""

    period: float
    offset: float = 0.0
    left_limit: bool = False


@dataclass(frozen=True)
class TransportDelay:
    """The output `port` is the input `source`, `time` earlier, and `initial` until there is one.

    If the delay is the signal named `variable`, then `time` is its largest value, which may be infinite.
    A run sets `varies` once the stored past varies between instants, whatever the input does now.
    """

    port: str
    source: str
    time: float
    initial: Array
    variable: str | None = None
    varies: bool = False


@dataclass
class Equations:
    """A block, for given widths.

    Attributes
    ----------
    outputs
        Together with `delay`, they give each output port and each of `hidden` exactly once.
    x0, z0
        The initial continuous and discrete states.
    state_scales
        How much the outputs magnify each continuous state. Its absolute tolerance is that much finer.
    unknown_units
        Whether the states are in units that the user chose, so that any may be tiny and still matter.
    hidden
        The widths of internal signals, which are not recorded.
    left
        For those of `hidden` that hold the value of one of the block's signals just before each instant, the
        name of that signal. They mean nothing at the start of a run.
    derivative
        The derivative of the continuous states.
    update
        The new discrete states. It runs after each tick of `clock`, once the instant is final.
    next_time
        The block's next breakpoint beyond ``just_after(t)``, or infinity. It runs after the updates.
    start
        The whole ``x`` at the start of a run, where that depends on the time or the inputs.
    project
        Corrected continuous states. It runs after each accepted step; outputs must correct themselves.
    min_period
        The shortest period of an output that varies by itself. It bounds steps and the spacing of plots.
    breakpoint_rate
        Breakpoints per unit of time, which count against the limit on ticks.
    min_breakpoint_gap
        The shortest time between two breakpoints, which floats must be able to tell apart.
    unknown_breakpoints
        An output is a function of time whose jumps are unknown, so steps stay short.
    python_only
        Why the block cannot be compiled, as in "it calls an FMU".
    fork
        For a block whose rules hold state outside ``x``: equal `Equations` with a copy of that state.
    close
        Frees what the rules hold.
    sliding
        The elements of its surfaces that slide at present. A run sets this, and a block never does.
    set_rtol
        Is told the relative tolerance of the run, before it starts.
    span_warning
        From the start and the end of a run, a warning that follows the block's name, or None. The end is
        infinite where it is not known.
    """

    outputs: Sequence[Output] = ()
    x0: Array = field(default_factory=lambda: np.zeros(0))
    z0: Array = field(default_factory=lambda: np.zeros(0))
    hidden: Mapping[str, int] = field(default_factory=dict)
    derivative: AnyRule | None = None
    clock: SampleTime | None = None
    update: AnyRule | None = None
    guards: Sequence[Guard] = ()
    next_time: Rule | None = None
    start: AnyRule | None = None
    project: Rule | None = None
    delay: TransportDelay | None = None
    min_period: float = np.inf
    breakpoint_rate: float = 0.0
    min_breakpoint_gap: float = np.inf
    unknown_breakpoints: bool = False
    python_only: str | None = None
    fork: Callable[[], "Equations"] | None = None
    close: Callable[[], None] | None = None
    left: Mapping[str, str] = field(default_factory=dict)
    state_scales: Array | None = None
    unknown_units: bool = False
    sliding: Sequence[Slide] = ()
    set_rtol: Callable[[float], None] | None = None
    span_warning: Callable[[float, float], str | None] | None = None
