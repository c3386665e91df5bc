"""The base of every block, and the way users write their own."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from ...runtime import checks
from ...runtime.checks import Array
from ...runtime.errors import ArgumentError
from ...runtime.introspection import ignores
from ...runtime.signatures import Recipe
from .equations import Equations, Guard, Linear, Output, SampleTime, UserRule

Width = int | str | None
"""A port's width: a number, a symbol shared by ports of equal width, or None to ask `_output_widths`."""


class Event(Recipe):
    """Something that happens when ``guard(t, x, u)`` reaches zero or jumps across it.

    Parameters
    ----------
    guard : callable
        Returns one number. A guard that is zero at the start does not fire there.
    direction : {0, 1, -1}
        Fire on both crossings, on rising ones only, or on falling ones only.
    reset : callable, optional
        ``reset(t, x, u)`` returns the block's new state.
    stop : bool
        End the run at the event.
    name : str, optional
        The name in ``result.events``. By default, the guard's.

    Examples
    --------
    >>> bounce = Event(lambda t, x, u: x[0], direction=-1, reset=lambda t, x, u: [x[0], -0.9 * x[1]])
    """

    def __init__(
        self,
        guard: Callable[..., Any],
        *,
        direction: int = 0,
        reset: Callable[..., Any] | None = None,
        stop: bool = False,
        name: str | None = None,
    ) -> None:
        if not any(
            direction is not True and checks.number(direction, "Event: direction") == d for d in (0, 1, -1)
        ):
            raise ArgumentError(f"Event: direction is {direction!r}; give 1 (up), -1 (down) or 0 (both).")
        self._guard = checks.function_of(guard, "Event: guard", "t", "x", "u")
        self._direction = int(direction)
        self._reset = None if reset is None else checks.function_of(reset, "Event: reset", "t", "x", "u")
        self._stop = checks.flag(stop, "Event: stop")
        own = getattr(guard, "__name__", "<lambda>")
        self._name = str(name) if name is not None else "event" if own == "<lambda>" else own

    def _as_guard(self, reads: Sequence[str]) -> Guard:
        return Guard(
            UserRule(self._guard, reads=reads, signed=True),
            direction=self._direction,
            name=self._name,
            reset=None if self._reset is None else UserRule(self._reset, reads=reads),
            stop=self._stop,
        )


def check_name(name: Any, what: str) -> str:
    """Any text is a name, but for the characters that address ports."""
    if not isinstance(name, str) or not name or name != name.strip() or set(name) & set(".[]"):
        raise ArgumentError(
            f"{name!r:.80} cannot be the name of {what}. Give text with no dot, bracket or outer space."
        )
    return name


def make_clock(owner: str, period: Any, offset: Any = 0.0, left_limit: Any = False) -> SampleTime:
    """A clock from a user's arguments to the block called `owner`."""
    return SampleTime(
        checks.positive(period, f"{owner}: period"),
        checks.positive(offset, f"{owner}: offset", zero=True),
        checks.flag(left_limit, f"{owner}: left_limit"),
    )


class Block(Recipe):
    """The base class of blocks. To write one, call this constructor and define methods of ``(t, x, u)``.

    - ``output(self, t, x, u)`` returns the outputs, end to end. Without it the output is the state.
    - ``derivative(self, t, x, u)`` returns x' of a continuous block.
    - ``update(self, t, x, u)`` returns the next state of a block with a `period`.

    ``x`` and ``u`` are 1-D arrays; ``u`` holds the inputs end to end. Keep parameters as attributes, and do
    not change them in these methods: all that changes during a run belongs in ``x``.

    Parameters
    ----------
    inputs, outputs : int or dict
        The width of ``u`` or ``y`` (0 for no port), or port names with their widths.
    x0 : array_like
        The initial state.
    period, offset : float, optional
        Makes the block clocked: it ticks at ``offset + k * period`` and holds its outputs in between.
    events : list of Event
        State events.
    feedthrough : bool or dict, optional
        Whether the outputs depend directly on the inputs, or for each output the inputs that it depends on.
        The others read 0 in ``output``. By default there is feedthrough if ``output`` mentions ``u``.

    Examples
    --------
    >>> class Tank(Block):
    ...     def __init__(self, area, level=0.0):
    ...         super().__init__(inputs=1, outputs=1, x0=level)
    ...         self.area = area
    ...
    ...     def derivative(self, t, x, u):
    ...         return (u - 0.5 * x) / self.area
    """

    # Names of single elements or groups of them, such as python-control's: name -> (port, elements).
    _input_labels: Mapping[str, tuple[str, tuple[int, ...]]] = {}
    _output_labels: Mapping[str, tuple[str, tuple[int, ...]]] = {}
    _state_labels: Mapping[str, tuple[str, tuple[int, ...]]] = {}  # kept even if an output has the same name
    _mode_names: Mapping[str, Sequence[str]] = {}  # for an output that numbers modes from 0, their names
    _input_hint = ""  # advice added to an error about an input that is unwired or has the wrong width
    _output_hint = ""  # the whole error's advice, if an output is too wide for an input of width 1
    _second_wire_hint = "To feed it both signals, add them with a Sum."
    _random_key: tuple | None = None  # blocks with equal keys draw the same random numbers

    def __init__(
        self,
        *,
        inputs: int | Mapping[str, Width] = 1,
        outputs: int | Mapping[str, Width] = 1,
        x0: ArrayLike = (),
        period: float | None = None,
        offset: float = 0.0,
        events: Sequence[Event] = (),
        feedthrough: bool | Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        kind = type(self).__name__
        self._inputs = _ports(inputs, "u", f"{kind}: inputs")
        self._outputs = _ports(outputs, "y", f"{kind}: outputs")
        for name in self._inputs.keys() & self._outputs.keys():
            raise ArgumentError(f"{kind}: {name!r} is both an input and an output. Rename one.")
        self._x0 = checks.vector(x0, f"{kind}: x0")
        self._clock = None if period is None else make_clock(kind, period, offset)
        self._events = [events] if isinstance(events, Event) else events
        if not isinstance(self._events, list | tuple) or not all(isinstance(e, Event) for e in self._events):
            raise ArgumentError(f"{kind}: events must be a list of sf.Event; got {events!r:.80}.")
        self._events = list(self._events)
        if isinstance(feedthrough, Mapping):
            for port, sources in feedthrough.items():
                checks.choice(port, f"{kind}: an output in feedthrough", self._outputs)
                for source in sources:
                    checks.choice(source, f"{kind}: an input in feedthrough", self._inputs)
        elif feedthrough is not None:
            checks.flag(feedthrough, f"{kind}: feedthrough")
        self._feedthrough = feedthrough

    def _output_widths(self, widths: Mapping[str, int]) -> Mapping[str, int]:
        """The widths of the outputs that were declared as None, from those of the inputs."""
        raise ArgumentError(f"{type(self).__name__}: give each output a width.")

    def _state_from(self, earlier: "Block", state: Array) -> Array:
        """This block's state, given the `state` of the `earlier` block that it replaces during a run."""
        return state

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        """The block's mathematics. Library blocks override this; here it comes from a user's methods."""
        output, derivative, update = (
            getattr(self, name, None) for name in ("output", "derivative", "update")
        )
        return self._user_equations(widths, output, derivative, update)

    def _user_equations(
        self,
        widths: Mapping[str, int],
        output: Callable[..., Any] | None,
        derivative: Callable[..., Any] | None,
        update: Callable[..., Any] | None,
    ) -> Equations:
        kind, reads = type(self).__name__, tuple(self._inputs)
        if update and not self._clock:
            raise ArgumentError(f"{kind} has update() but no clock. Pass period= to Block.__init__.")
        if derivative and self._clock:
            raise ArgumentError(f"{kind} has both derivative() and a period. Make it two blocks.")
        if (derivative or update) and not self._x0.size:
            raise ArgumentError(f"{kind} has dynamics but no state. Give it x0.")
        if self._x0.size and not (derivative or update or self._events):
            raise ArgumentError(
                f"{kind} has a state that nothing changes. Define derivative(self, t, x, u), or update() "
                "and a period. Check their spelling."
            )
        equations = Equations(
            self._user_outputs(widths, output),
            clock=self._clock,
            guards=[event._as_guard(reads) for event in self._events],
        )
        if derivative:
            equations.x0, equations.derivative = self._x0, UserRule(derivative, reads=reads)
            equations.unknown_units = True
        else:
            equations.z0, equations.update = self._x0, UserRule(update, reads=reads) if update else None
        return equations

    def _user_outputs(self, widths: Mapping[str, int], output: Callable[..., Any] | None) -> list[Output]:
        when: Any = "ticks" if self._clock else "always"
        ports, size = tuple(self._outputs), sum(widths[port] for port in self._outputs)
        if not ports:
            return []
        if output is None:
            if size != self._x0.size:
                raise ArgumentError(
                    f"{type(self).__name__} has no output(), so it outputs its state, but x0 has "
                    f"{self._x0.size} elements and the outputs {size}. Define output(self, t, x, u)."
                )
            return [Output(ports, Linear(state=1.0), when)]

        def reading(sources: Sequence[str]) -> list[str | int]:
            return [port if port in sources else widths[port] for port in self._inputs]

        feeds = not ignores(output, 2) if self._feedthrough is None else self._feedthrough
        if not isinstance(feeds, Mapping):
            return [
                Output(ports, UserRule(output, reads=reading(tuple(self._inputs) if feeds else ())), when)
            ]
        outputs, first = [], 0
        for port in ports:
            rule = UserRule(output, reads=reading(feeds.get(port, ())), first=first, size=size)
            outputs.append(Output(port, rule, when))
            first += widths[port]
        return outputs


def input_hint(blocks: Mapping[str, Any], port: str) -> str:
    """The advice on wiring of the one of `blocks` that owns the input `port`."""
    return getattr(blocks.get(port.rpartition(".")[0]), "_input_hint", "")


def _ports(given: int | Mapping[str, Width], default: str, name: str) -> dict[str, Width]:
    if not isinstance(given, Mapping):
        width = checks.count(given, name, 0)
        return {default: width} if width else {}
    return {
        check_name(port, "a port"): width
        if width is None or isinstance(width, str)
        else checks.count(width, f"{name}: the width of {port}")
        for port, width in given.items()
    }


@functools.singledispatch
def as_block(value: Any) -> Block | None:
    """The block that stands for a foreign object in `Diagram.add`, or None. The library registers these."""
    return None


@functools.singledispatch
def as_source(value: Any) -> Block | None:
    """The block that plays a value in ``inputs=``, or None for a constant. The library registers these."""
    return None
