"""The backward pass over a graph, and the evaluation that it makes possible."""

from collections.abc import Set
from typing import Any

import numpy as np

from tdbcur_adapters.graph.nodes import Array, Function, Graph, Index, Pointwise, distinct, locate
from tdbcur_wrap import InputError

# For each dense node, its position and the rows of its argument that it is fitted on, as bytes.
Picks = tuple[tuple[int, bytes], ...]

NO_ROWS = np.empty(0, np.intp)
# A pointwise node is computed on up to this many times the rows needed, if that spares copying them out.
SURPLUS = 2


def needed_rows(graph: Graph, rows: Index, picks: Picks = ()) -> dict[int, Index]:
    """For the state and each node that the result uses, the rows that `rows` of the result depend on."""
    return needed_by(graph, {0: NO_ROWS, len(graph) - 1: rows}, picks)


def needed_by(graph: Graph, wanted: dict[int, Index], picks: Picks = ()) -> dict[int, Index]:
    """Likewise for the `wanted` rows of any nodes."""
    needed, fitted = wanted.copy(), dict(picks)
    for position in reversed(range(len(graph))):
        operation, arguments, _ = graph[position]
        if position in needed and operation is not None:
            for i, argument in enumerate(arguments):
                if position in fitted and len(needed[position]):
                    reads = np.frombuffer(fitted[position], np.intp)
                else:
                    reads = operation.reads(needed[position], i)
                known = needed.get(argument, reads)
                needed[argument] = reads if known is reads else distinct(np.concatenate([known, reads]))
    return needed


def _spare_copies(graph: Graph, held: dict[int, Index]) -> None:
    """Widen a pointwise node to its arguments' rows, where only operators read it: they pick rows for free."""
    read_pointwise = {
        argument for node in graph if isinstance(node.operation, Pointwise) for argument in node.arguments
    }
    for position in sorted(held.keys() - read_pointwise - {len(graph) - 1}):
        operation, arguments, _ = graph[position]
        have = [held[argument] for argument in arguments if graph[argument].size is not None]
        affordable = have and len(have[0]) <= SURPLUS * len(held[position])
        if isinstance(operation, Pointwise) and affordable and all(np.array_equal(have[0], rows) for rows in have):
            held[position] = have[0]


def is_unchanged(value: Any, before: Any) -> bool:
    return value is before and type(value) is np.ndarray and not value.flags.writeable


def _fitted(pick: Index) -> Function:
    return lambda fit, value: fit(value[pick]) if len(pick) else value[:0]


def given_on(support: Index, needed: dict[int, Index]) -> dict[int, Index]:
    """The rows that each node holds, where the state is given on `support`."""
    if needed[0] is not support:
        require_read(needed[0], support)
    return needed | {0: support}


def require_read(reads: Index, support: Index) -> None:
    missing = reads[support[locate(reads, support[:-1])] != reads] if len(support) else reads
    if missing.size:
        raise InputError(
            f"rhs reads row {missing[0]}, which it did not read when its adjacency was taken. "
            "Let its branches depend on t alone; choose between samples with np.where."
        )


class RowPlan:
    """Computes each node on the rows that it holds. The `skipped` nodes are left to the caller, and all is kept."""

    def __init__(
        self, graph: Graph, held: dict[int, Index], picks: Picks = (), skipped: Set[int] = frozenset()
    ) -> None:
        fitted = dict(picks)
        if not skipped:
            _spare_copies(graph, held)
        used = sorted(held.keys() - skipped - {0})
        last_use = {argument: position for position in used for argument in graph[position].arguments}
        self._sliced: list[tuple[int, Index]] = []
        self._cut: dict[int, tuple[Array, Array]] = {}  # the last value of each of those, whole and cut
        self._steps: list[tuple[int, Function, tuple[int, ...], list[int]]] = []
        for position in used:
            operation, arguments, size = graph[position]
            spent = [argument for argument in set(arguments) if last_use[argument] == position and not skipped]
            if position in fitted:
                pick = locate(np.frombuffer(fitted[position], np.intp), held[arguments[0]])
                kernel = _fitted(pick if len(held[position]) else NO_ROWS)
                self._steps.append((position, kernel, (position, *arguments), spent))
            elif operation is not None:
                have = [None if graph[argument].size is None else held[argument] for argument in arguments]
                self._steps.append((position, operation.kernel(held[position], have), arguments, spent))
            elif size is not None and len(held[position]) < size:
                self._sliced.append((position, held[position]))
        self.is_empty = not self._steps and not self._sliced

    def evaluate(self, values: list[Any], state: Array, fill: Function | None = None) -> Array:
        """Run the plan. `values` holds each node's value from outside, and each dense node's fit. It is used up.

        With a `fill`, the state is `fill(state)`.
        """
        values[0] = state if fill is None else fill(state)
        for position, rows in self._sliced:
            if len(values[position]) > len(rows):  # a hoisted one has only these
                if not is_unchanged(values[position], self._cut.get(position, (None,))[0]):
                    self._cut[position] = values[position], values[position][rows]
                    self._cut[position][1].flags.writeable = values[position].flags.writeable
                values[position] = self._cut[position][1]
        for position, kernel, arguments, spent in self._steps:
            values[position] = kernel(*[values[argument] for argument in arguments])
            for argument in spent:  # freed now, its memory is still in cache for the next node
                values[argument] = None
        return values[-1]
