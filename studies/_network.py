"""Distributed optimisation: the recursive safe flow as a diagram with one subsystem for each agent."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..blocks import Constant, Function, Gain, Integrator, Saturation, Sum
from ..diagrams import Diagram
from ..numerics import matrices
from ..problems import Affine
from ..runtime import checks
from ..runtime.checks import Array
from ..runtime.errors import ArgumentError
from ..runtime.signatures import strict


def _weighted_sum(d: Diagram, name: str, terms: Sequence[tuple[Any, str]]) -> str:
    """Add blocks for the sum of each gain times its signal."""
    d.add(name, Sum("+" * len(terms)))
    for k, (gain, signal) in enumerate(terms, 1):
        d.chain(signal, d.add(f"{name}_{k}", Gain(gain)), f"{name}.u{k}")
    return name


def _agent(
    i: int,
    gradient: Any,
    x0: Array,
    row: dict[int, Array],
    column: dict[int, Array],
    c: Array,
    gains: tuple[float, float, float],
) -> Diagram:
    """Node i. `row` holds its G_ij by j, and `column` the G_ji."""
    alpha, sigma, tau = gains
    d = Diagram(f"agent{i}")

    def source_of(signal: str, j: int, own: str) -> str:
        """Where to read node j's signal: the block `own` if j is this node, or else a new input port."""
        if j == i:
            return own
        d.export_input(f"{signal}{j}")
        return f"{signal}{j}"

    d.add("state", Integrator(x0))
    if c.size:
        d.add("multiplier", Integrator(np.zeros(c.size)))
    if isinstance(gradient, Affine):
        descent = [(-matrices.dense(gradient.M), "state"), (-1.0, d.add("q", Constant(gradient.q)))]
    else:
        d.connect("state", d.add("gradient", Function(gradient, width=x0.size)))
        descent = [(-1.0, "gradient")]
    prices = [(-G.T, source_of("u", j, "multiplier")) for j, G in column.items()]
    d.connect(_weighted_sum(d, "velocity", descent + prices), "state")
    d.export_output("x", "state")
    d.export_output("lead", _weighted_sum(d, "ahead", [(1.0, "velocity"), (alpha, "state")]))
    if c.size:
        # Write max(-sigma u, push) as max(0, push + sigma u) - sigma u, so that a Saturation block can
        # locate the corner as an event.
        pushes = [(G, source_of("lead", j, "ahead")) for j, G in row.items()]
        excess = _weighted_sum(
            d, "excess", [*pushes, (-alpha, d.add("c", Constant(c))), (sigma, "multiplier")]
        )
        d.connect(excess, d.add("rise", Saturation(0.0, np.inf)))
        d.connect(_weighted_sum(d, "rate", [(1 / tau, "rise"), (-sigma / tau, "multiplier")]), "multiplier")
        d.export_output("u", "multiplier")
    return d


def _slices(counts: Any, name: str, nodes: int, least: int) -> list[slice]:
    given = checks.vector(counts, f"network_diagram: {name}", nodes)
    stops = np.cumsum(
        [checks.count(count, f"network_diagram: {name}", least) for count in given.tolist()]
    ).tolist()
    return [slice(start, stop) for start, stop in zip([0, *stops], stops, strict=False)]


@strict
def network_diagram(
    gradients: Sequence[Affine | Callable[..., Any]],
    G: Any,
    c_g: ArrayLike,
    x0: ArrayLike = 0.0,
    *,
    sizes: ArrayLike = 1,
    rows: ArrayLike = 1,
    alpha: float = 1.0,
    sigma: float = 1.0,
    tau: float = 0.25,
) -> Diagram:
    """The recursive flow for ``min Σ f_i(x_i)`` with ``Gx <= c_g``, as agents that read only neighbours.

    Node i owns ``x_i`` and some rows of G, and is a neighbour of j if ``G_ij`` or ``G_ji`` is not zero.
    It runs::

        x_i' = -∇f_i(x_i) - Σ_j G_ji' u_j
        tau u_i' = max(-sigma u_i, Σ_j G_ij lead_j - alpha c_i),    where lead_j = x_j' + alpha x_j

    It is the subsystem ``"agent<i>"``, counting from 0, with the outputs ``x``, ``lead`` and ``u``.

    Parameters
    ----------
    gradients : list of Affine or callable
        The gradient of each node's cost, as a function of its own ``x_i``.
    G, c_g : array_like or sparse matrix, and array_like
        All the constraints, with rows and columns in the order of the nodes.
    x0 : array_like
        The start of all nodes, end to end. The multipliers start at 0.
    sizes, rows : int or list of int
        How many unknowns and how many rows each node owns.
    alpha, sigma, tau : float
        As in `solvers.RecursiveFlow`.

    Examples
    --------
    >>> d = network_diagram([Affine(1, -1), Affine(1, -1)], [[1, 1]], [1], rows=[1, 0])
    >>> round(float(d.simulate(30)["agent1.x"][-1]), 4)
    0.5
    """
    if not isinstance(gradients, list | tuple) or not gradients:
        raise ArgumentError("network_diagram: gradients must be a list with one entry for each node.")
    nodes = len(gradients)
    own, owned = _slices(sizes, "sizes", nodes, 1), _slices(rows, "rows", nodes, 0)
    G = matrices.sparse(
        matrices.checked(G, "network_diagram: G, for these sizes= and rows=,", owned[-1].stop, own[-1].stop)
    )
    c = checks.vector(c_g, "network_diagram: c_g", owned[-1].stop)
    start = checks.vector(x0, "network_diagram: x0", own[-1].stop)
    gains = (
        checks.positive(alpha, "network_diagram: alpha"),
        checks.positive(sigma, "network_diagram: sigma"),
        checks.positive(tau, "network_diagram: tau"),
    )
    by_row: list[dict[int, Array]] = [{} for _ in range(nodes)]
    by_column: list[dict[int, Array]] = [{} for _ in range(nodes)]
    stops = [part.stop for part in own]
    for i in range(nodes):
        band = G[owned[i]]
        for j in np.unique(np.searchsorted(stops, band.nonzero()[1], "right")).tolist():
            by_row[i][j] = by_column[j][i] = band[:, own[j]].toarray()
    d = Diagram("network")
    for i, gradient in enumerate(gradients):
        checks.function(gradient, f"network_diagram: gradients[{i}]", "of the node's own x")
        if isinstance(gradient, Affine) and (gradient._parametric or gradient.q.size != start[own[i]].size):
            raise ArgumentError(
                f"network_diagram: gradients[{i}] must have no E, and the size given in sizes=."
            )
        d.add(f"agent{i}", _agent(i, gradient, start[own[i]], by_row[i], by_column[i], c[owned[i]], gains))
    for i in range(nodes):
        for j in sorted(by_row[i].keys() - {i}):
            d.connect(f"agent{j}.lead", f"agent{i}.lead{j}")
            d.connect(f"agent{i}.u", f"agent{j}.u{i}")
    return d
