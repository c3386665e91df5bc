"""A rule tied to places in memory, and the algebra of linear ones."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...runtime.checks import Array
from .._model.equations import Linear, Rule, UserRule

ALWAYS = -1

_DENSE_ENTRIES = 40_000
# A NumPy call costs about as much as a product with a matrix of this many entries.
_FUSED_ENTRIES = 4096


@dataclass(eq=False)
class Call:
    """``memory[writes] = rule(t, memory[x], memory[u])``, or ``matrix @ memory[u]``, or a loop of `members`.

    It comes after the calls that write what it `needs`, and runs only while its `gate` is open. `owner` and
    `role`, such as ``"plant"`` and ``"output y"``, are for messages. A call with a `step` runs that in
    Python, under either engine.
    """

    owner: str
    role: str
    writes: list[int]
    u: list[int]
    needs: list[int]
    x: list[int] = field(default_factory=list)
    rule: Rule | UserRule | None = None
    matrix: Any = None
    members: Sequence["Call"] = ()
    gate: int = ALWAYS
    step: Callable[[float], None] | None = None


def unattached(t: float) -> None:
    """The `Call.step` of a call that needs the arrays of a run, until `Callbacks` has supplied it."""
    raise NotImplementedError


def linear_terms(
    rule: Linear, rows: int, x: list[int], ports: dict[str, list[int]], one: int
) -> tuple[Any, list[int]]:
    """The matrix of a linear rule, and the indices that it multiplies. Columns of zeros are left out."""
    terms = [(coefficient, ports[name]) for name, coefficient in rule.ports.items()]
    if rule.state is not None and x:
        terms.append((rule.state, x))
    if rule.offset is not None:
        terms.append((np.zeros((rows, 1)) + np.reshape(rule.offset, (-1, 1)), [one]))
    reads = [index for _, indices in terms for index in indices]
    if not terms or (rows == 1 and all(isinstance(c, float | np.ndarray) for c, _ in terms)):
        # Most signals are single numbers, and for those lists are several times faster.
        row = [value for c, _ in terms for value in ([c] if isinstance(c, float) else c.ravel().tolist())]
        pairs = [pair for pair in zip(row, reads, strict=True) if pair[0]]
        return np.array([[value for value, _ in pairs]] * rows, float), [index for _, index in pairs]
    if rows * len(reads) > _DENSE_ENTRIES:
        from scipy import sparse

        parts = [
            sparse.diags_array(c * np.ones(rows)) if np.ndim(c) < 2 else sparse.csr_array(c) for c, _ in terms
        ]
        matrix = sparse.hstack(parts, format="csr").astype(float)
        matrix.eliminate_zeros()
        used = np.unique(matrix.indices)
    else:
        blocks = [dense(c) if getattr(c, "ndim", 0) == 2 else np.eye(rows) * c for c, _ in terms]
        matrix = np.concatenate(blocks, axis=1, dtype=float)
        used = np.nonzero(matrix.any(axis=0))[0]
    assert matrix.shape == (rows, len(reads)), "a linear rule's coefficients do not fit its ports"
    return (matrix, reads) if used.size == len(reads) else (matrix[:, used], [reads[i] for i in used])


def dense(matrix: Any) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def rows_of(call: Call) -> list[Call]:
    """A linear call, element by element, each reading only what it depends on."""
    calls, needed = [], set(call.needs)
    for index, row in zip(call.writes, dense(call.matrix), strict=True):
        used = row.nonzero()[0]
        reads = [call.u[i] for i in used]
        needs = [i for i in reads if i in needed]
        calls.append(
            Call(call.owner, call.role, [index], reads, needs, matrix=row[None, used], gate=call.gate)
        )
    return calls


def compose(calls: Sequence[Call], keep: Collection[int] | None = None) -> Call:
    """Linear calls in sequence, as one. With `keep`, other results are not stored."""
    columns: dict[int, int] = {}
    written: set[int] = set()
    for call in calls:
        for index in call.u:
            if index not in written:
                columns.setdefault(index, len(columns))
        written.update(call.writes)
    # Each row expresses one value in terms of the columns.
    table = np.eye(len(columns) + sum(len(call.writes) for call in calls), len(columns))
    row_of, top = dict(columns), len(columns)
    for call in calls:
        table[top : top + len(call.writes)] = call.matrix @ table.take([row_of[i] for i in call.u], axis=0)
        for index in call.writes:
            row_of[index], top = top, top + 1
    writes = sorted(index for index in written if keep is None or index in keep)
    matrix, reads = table.take([row_of[i] for i in writes], axis=0), list(columns)
    return Call(calls[0].owner, calls[0].role, writes, reads, reads, matrix=matrix, gate=calls[0].gate)


def fuse(calls: Sequence[Call], wanted: Iterable[int] | None = None) -> list[Call]:
    """Merge neighbouring linear calls, in pieces small enough that the cost stays linear in the diagram.

    With `wanted`, a merged call stores only those results and the ones that later calls read.
    """
    groups: list[list[Call]] = []
    rows = columns = 0
    for call in calls:
        rows, columns = rows + len(call.writes), columns + len(call.u)
        last = groups[-1][-1] if groups else None
        joins = last and last.matrix is not None and call.matrix is not None and last.gate == call.gate
        if joins and rows * columns <= _FUSED_ENTRIES:
            groups[-1].append(call)
        else:
            groups.append([call])
            rows, columns = len(call.writes), len(call.u)
    keep = None if wanted is None else set(wanted)
    fused = []
    for group in reversed(groups):
        fused.append(compose(group, keep) if len(group) > 1 else group[0])
        if keep is not None:
            keep.update(fused[-1].u, fused[-1].x)
    return fused[::-1]


def ancestors(calls: Sequence[Call], indices: Iterable[int]) -> list[Call]:
    """Those of `calls` that are needed to compute the values at `indices`."""
    writer = {index: call for call in calls for index in call.writes}
    found: set[Call] = set()
    frontier = list(indices)
    while frontier:
        call = writer.get(frontier.pop())
        if call is not None and call not in found:
            found.add(call)
            frontier += call.needs
    return [call for call in calls if call in found]


def descendants(calls: Sequence[Call], indices: Iterable[int]) -> list[Call]:
    """Those of `calls` whose results depend on the values at `indices`."""
    readers: dict[int, list[Call]] = {}
    for call in calls:
        for index in call.needs:
            readers.setdefault(index, []).append(call)
    found: set[Call] = set()
    frontier = list(indices)
    while frontier:
        for call in readers.pop(frontier.pop(), ()):
            if call not in found:
                found.add(call)
                frontier += call.writes
    return [call for call in calls if call in found]
