"""A graph's compiled loops, bound to a choice of rows.

A loop reads and writes `WIDTH` numbers at a time, so it runs past the end of a row. What it writes there is
overwritten by the next row, and `WIDTH` spare rows follow each stored node.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from tdbcur_adapters.compiled.groups import WIDTH, Groups, Loop
from tdbcur_adapters.compiled.loops import compiled
from tdbcur_adapters.graph.nodes import MOVES, Array, Index, Kernel, Linear, locate
from tdbcur_adapters.graph.plan import Plan


class Arena:
    """Scratch memory, shared by the plans of a program so that it stays in cache."""

    def __init__(self) -> None:
        self._flat = np.empty(0)

    def take(self, count: int) -> Array:
        if len(self._flat) < count:
            self._flat = np.zeros(count)
        return self._flat


class Fused:
    """Computes the graph's result on the rows that it holds, as a `Plan` does."""

    def __init__(self, groups: Groups, held: dict[int, Index], arena: Arena) -> None:
        graph = groups.graph
        self._groups, self._held, self._arena = groups, held, arena
        self._outer = Plan(graph, self._held, skipped=groups.inner)
        self._rows = 1  # of the arena. The first is zero, for padding.
        self._addresses: dict[int, Index] = {}  # the arena's row for each held row of a node
        self._entered: list[tuple[int, slice]] = []  # values to copy into the arena
        self._pooled: dict[int, slice] = {}  # and into the constants
        self._pool = 0
        self._steps: list[Callable[..., Any]] = []
        self._last = len(graph) - 1
        self._state = self._allot(0)
        for position in sorted(groups.inner - groups.inlined - {0}):
            operation, arguments, _ = graph[position]
            assert operation is not None
            if position in groups.loops:
                self._steps.append(self._bound(groups.loops[position]))
            elif isinstance(operation, MOVES):
                move = operation.kernel(self._held[position], [self._held[each] for each in arguments])
                self._addresses[position] = move(*[self._address(each)[:, None] for each in arguments])[:, 0]
            else:
                self._steps.append(self._by_numpy(position))
        self._result = None if self._last in groups.loops else self._address(self._last)
        self._constants = np.zeros(self._pool)

    def evaluate(self, values: list[Any], state: Array, fill: Kernel | None = None) -> Array:
        k, rows = state.shape[1], len(self._held[self._last])
        self._outer.evaluate(values, state)
        flat = self._arena.take(self._rows * k)
        arena = flat[: self._rows * k].reshape(self._rows, k)
        arena[0] = 0
        if fill is None:
            arena[self._state] = state
        else:
            fill(state, out=arena[self._state])
        for position, place in self._entered:
            arena[place] = values[position]
        for position, place in self._pooled.items():
            self._constants[place, None] = values[position]
        result = np.empty(rows * k + WIDTH)
        for step in self._steps:
            step(values, flat, arena, result)
        return result[: rows * k].reshape(rows, k) if self._result is None else arena[self._result]

    def _allot(self, position: int) -> slice:
        start, count = self._rows, self._count(position)
        self._rows += count + WIDTH
        self._addresses[position] = np.arange(start, start + count)
        return slice(start, start + count)

    def _count(self, position: int) -> int:
        return 1 if self._groups.graph[position].size is None else len(self._held[position])

    def _address(self, position: int) -> Index:
        if position not in self._addresses:
            self._entered.append((position, self._allot(position)))
        return self._addresses[position]

    def _constant(self, position: int) -> Index:
        if position not in self._pooled:
            self._pooled[position] = slice(self._pool, self._pool + self._count(position))
            self._pool = self._pooled[position].stop
        return np.arange(self._pooled[position].start, self._pooled[position].stop)

    def _on(self, rows: Index, position: int, places: Index) -> Index:
        """Of the `places` of a node's held rows, those of `rows`."""
        if self._groups.graph[position].size is None:
            return np.repeat(places, len(rows))
        return places if len(places) == len(rows) else places[locate(rows, self._held[position])]

    def _bound(self, loop: Loop) -> Callable[..., None]:
        rows, varying = self._held[loop.root], self._groups.varying
        columns = [self._on(rows, i, self._address(i) if i in varying else self._constant(i)) for i in loop.leaves]
        sources: list[Array] = [np.empty(0)]
        weights, entries = [np.empty(0)], 0
        for position, length in loop.products.items():
            operation, (argument,), _ = self._groups.graph[position]
            assert isinstance(operation, Linear)
            data, reads, starts = operation.restricted(rows, self._held[argument])
            reads = self._address(argument)[reads]
            if length:
                filled = (np.arange(length) < np.diff(starts)[:, None]).ravel()
                data, reads = _padded(data, filled), _padded(reads, filled)
                starts = length * np.arange(len(starts))
            columns += [entries + starts[:-1], entries + starts[1:]]
            sources.append(reads)
            weights.append(data)
            entries += len(data)
        tables = np.column_stack(columns).astype(np.int32), np.concatenate(sources).astype(np.int32)
        start = None if loop.root == self._last else self._allot(loop.root).start
        return partial(self._run_loop, compiled(loop.source), (*tables, np.concatenate(weights)), start)

    def _run_loop(
        self,
        loop: Callable[..., None],
        tables: Any,
        start: int | None,
        _: Any,
        flat: Array,
        arena: Array,
        result: Array,
    ) -> None:
        k = arena.shape[1]
        loop(flat, self._constants, *tables, k, *((result, 0) if start is None else (flat, start * k)))

    def _by_numpy(self, position: int) -> Callable[..., None]:
        groups, rows = self._groups, self._held[position]
        operation, arguments, _ = groups.graph[position]
        assert operation is not None
        held = [None if groups.graph[each].size is None else self._held[each] for each in arguments]
        places: dict[int, slice | Index] = {}
        for i, each in enumerate(arguments):
            if each in groups.inner:
                held[i] = reads = operation.reads(rows, i)
                at = self._on(reads, each, self._address(each))
                places[each] = slice(at[0], at[-1] + 1) if len(at) and (np.diff(at) == 1).all() else at
        kernel, place = operation.kernel(rows, held), self._allot(position)
        in_place = isinstance(kernel, np.ufunc) and groups.dtypes[position].kind == "f"

        def step(values: list[Any], flat: Array, arena: Array, result: Array) -> None:
            given = [
                arena[places[each]].astype(groups.dtypes[each], copy=False) if each in places else values[each]
                for each in arguments
            ]
            if in_place:
                kernel(*given, out=arena[place])
            else:
                arena[place] = kernel(*given)

        return step


def _padded(values: Array, filled: Array) -> Array:
    result = np.zeros(len(filled), values.dtype)
    result[filled] = values
    return result
