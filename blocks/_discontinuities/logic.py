"""Logic gates, each as a truth table over the number of inputs that are true."""

from collections.abc import Callable, Mapping

import numpy as np

from ...diagrams._model.block import Block
from ...diagrams._model.equations import Equations, Output, Rule
from ...runtime import checks
from ...runtime.checks import Array
from ...runtime.errors import ArgumentError
from .._arguments import ANY_WIDTH, numbered
from .switching import comparison

_GATES: dict[str, Callable[[int, int], bool]] = {
    "and": lambda true, inputs: true == inputs,
    "or": lambda true, inputs: true > 0,
    "not": lambda true, inputs: true == 0,
    "xor": lambda true, inputs: true % 2 == 1,
    "nand": lambda true, inputs: true < inputs,
    "nor": lambda true, inputs: true == 0,
    "xnor": lambda true, inputs: true % 2 == 0,
}


def _gate(t: float, x: Array, u: Array, p: tuple) -> Array:
    table = p[0]
    y = np.empty(u.size // (table.size - 1))
    for i in range(y.size):
        y[i] = table[int(u[i :: y.size].sum())]
    return y


class Logic(Block):
    """A logic gate: ``y`` is 1 for true and 0 for false. An input is true while it is above 0.

    It acts on each element of ``u1``, ``u2``, ..., or of ``u`` for ``"not"``. Each change is located.
    For a latch, use a `StateMachine` or a `Relay`.

    Parameters
    ----------
    operator : {"and", "or", "not", "xor", "nand", "nor", "xnor"}
        ``"xor"`` is true if an odd number of inputs are.
    inputs : int, optional
        How many inputs. By default 2, and 1 for ``"not"``.

    Examples
    --------
    >>> Logic("and", 3)
    Logic(operator='and', inputs=3)
    """

    def __init__(self, operator: str, inputs: int | None = None) -> None:
        gate = _GATES[checks.choice(operator, "Logic: operator", _GATES)]
        least = 1 if operator == "not" else 2
        count = least if inputs is None else checks.count(inputs, "Logic: inputs", least)
        if operator == "not" and count > 1:
            raise ArgumentError('Logic: "not" has one input. For none of several, use "nor".')
        ports = numbered("u", count, "Logic: inputs") if count > 1 else ["u"]
        self._table = np.array([gate(true, count) for true in range(count + 1)], float)
        super().__init__(inputs=dict.fromkeys(ports, ANY_WIDTH), outputs={"y": ANY_WIDTH})

    def _equations(self, widths: Mapping[str, int]) -> Equations:
        truths = {f"{port} is true": port for port in self._inputs}
        tests = [comparison(truth, [port], ">", np.zeros(widths["y"])) for truth, port in truths.items()]
        return Equations(
            [
                *(output for output, _ in tests),
                Output("y", Rule(_gate, list(truths), (self._table,)), "instants"),
            ],
            hidden=dict.fromkeys(truths, widths["y"]),
            guards=[guard for _, guard in tests],
        )
