"""The backward pass over a graph, and the evaluation that it makes possible."""

from typing import Any

import numpy as np

from tdbcur_adapters.errors import AdapterError
from tdbcur_adapters.graph.nodes import Array, Graph, Index, Kernel, Pointwise

NO_ROWS = np.empty(0, np.intp)
# A pointwise node is computed on up to this many times the rows needed, if that spares copying them out.
SURPLUS = 2


def needed_rows(graph: Graph, rows: Index) -> dict[int, Index]:
    """For the state and each node that the result uses, the rows that `rows` of the result depend on."""
    needed = {0: NO_ROWS, len(graph) - 1: rows}
    for position in reversed(range(len(graph))):
        operation, arguments, _ = graph[position]
        if position in needed and operation is not None:
            for i, argument in enumerate(arguments):
                reads = operation.reads(needed[position], i)
                needed[argument] = np.union1d(needed[argument], reads) if argument in needed else reads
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


class Plan:
    """Computes `rows` of a graph's result from the state on `support`."""

    def __init__(self, graph: Graph, rows: Index, support: Index) -> None:
        held = needed_rows(graph, rows)
        missing = np.setdiff1d(held[0], support, assume_unique=True)
        if missing.size:
            raise AdapterError(
                f"rhs reads row {missing[0]}, which it did not read when its adjacency was taken. "
                "Let its branches depend on t alone; choose between samples with np.where."
            )
        held[0] = support
        _spare_copies(graph, held)
        used = sorted(held)
        last_use = {argument: position for position in used for argument in graph[position].arguments}
        self._sliced: list[tuple[int, Index]] = []
        self._steps: list[tuple[int, Kernel, tuple[int, ...], list[int]]] = []
        for position in used[1:]:
            operation, arguments, size = graph[position]
            if operation is not None:
                have = [None if graph[argument].size is None else held[argument] for argument in arguments]
                spent = [argument for argument in set(arguments) if last_use[argument] == position]
                self._steps.append((position, operation.kernel(held[position], have), arguments, spent))
            elif size is not None:
                self._sliced.append((position, held[position]))

    def evaluate(self, values: list[Any], state: Array) -> Array:
        """Run the plan. `values` holds each node's value from outside, and is used up."""
        values[0] = state
        for position, rows in self._sliced:
            values[position] = values[position][rows]
        for position, kernel, arguments, spent in self._steps:
            values[position] = kernel(*[values[argument] for argument in arguments])
            for argument in spent:  # freed now, its memory is still in cache for the next node
                values[argument] = None
        return values[-1]
