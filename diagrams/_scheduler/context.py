"""The arrays of a run, as the scheduler sees them."""

from typing import Any, NamedTuple

from ...numerics.ode.runge_kutta import Stepper
from ...runtime.checks import Array
from .registers import Registers

Numbers = Any
"""An array read by the element. The Python engine gets a list or a memoryview: they are faster."""


class Interpreter(NamedTuple):
    """What runs programs. In the Python engine, `code` maps a program to functions and `data` is the host."""

    memory: Array
    gates: Numbers
    code: Any
    data: Any
    scratch: Array


class History(NamedTuple):
    """The recent past of the delays' inputs: a ring of windows, each with a Chebyshev series."""

    lags: Numbers  # the time of each delay
    table: Numbers  # a row for each delay; `registers` names the columns
    filled: Numbers  # one number: how many windows have been stored
    windows: Numbers  # start, length, and for each delay a mark if its input is not smooth at the start
    series: Array
    basis: Array
    values: Array


class TransitionCache(NamedTuple):
    """The linear states under held inputs, and a cache of their transition matrices."""

    states: Any
    reads: Any  # those states, then the held values that drive them
    origin: Array  # the values of `reads` to advance from
    result: Array
    generator: Array  # takes `origin` to the derivative of the states
    partial: Array  # as `origin`, for the sum of a series
    lengths: Numbers
    matrices: Array  # the last one is not cached


class Guards(NamedTuple):
    """The zero-crossing functions. Each array has a column for each element of a guard."""

    traits: Numbers  # what is fixed, such as its kind and direction; `registers` names the rows
    record: Numbers  # what changes, such as its side of zero and when it last fired
    sides: Array  # a row of `record`
    watched: Array  # a view of the memory, as one row: the guards, then the inputs of delays
    previous: Array  # `watched` at the end of the last window
    samples: Array  # `watched` at the Chebyshev points of the present window
    series: Array  # the Chebyshev series through those samples
    fine: Array  # one series evaluated on a fine grid
    candidates: Any  # the guards that may cross zero in the window
    log_times: Numbers  # the events so far: when, and which guard's gate opened
    log_gates: Numbers


class Recorder(NamedTuple):
    """With a grid, `times` is filled in advance and ends with infinity."""

    columns: Any
    times: Numbers
    rows: Array


class Context(NamedTuple):
    """All that changes during a run."""

    registers: Registers
    interpreter: Interpreter
    history: History
    stepper: Stepper  # its `end` is the view of the continuous states in the memory
    exact: TransitionCache
    guards: Guards
    recorder: Recorder
    clocks: Numbers  # for each, (a, b, d) of `progression`, the number of its next tick, and that tick's time
    derivatives: Array  # a view of the memory, as the next two are
    finite: Array  # all that must stay finite
    breakpoints: Numbers  # the next breakpoint of each block that has any
    kept: Array  # the continuous states at the end of the window
    peaks: Array  # the largest magnitude so far of each state in unknown units, and infinity for the others
