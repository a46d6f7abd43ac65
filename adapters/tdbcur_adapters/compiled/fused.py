"""A graph's compiled loops, bound to a choice of rows.

A loop reads and writes `WIDTH` numbers at a time, so it runs past the end of a row. What it writes there is
overwritten by the next row, and `WIDTH` spare rows follow each stored node.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from tdbcur_adapters.compiled.groups import COPY, FusedLoop, Groups
from tdbcur_adapters.compiled.tables import LEAST_ROWS, SparseRows, make_table
from tdbcur_adapters.graph.nodes import MOVES, Array, Function, Index, Linear, locate
from tdbcur_adapters.graph.plan import NO_ROWS, RowPlan, is_unchanged
from tdbcur_kernels import WIDTH, aligned


class Arena:
    """Scratch memory, shared by the plans of a program so that it stays in cache."""

    def __init__(self) -> None:
        self._flat = self._spare = np.empty(0)
        self.holds: tuple[Any, int, dict[int, Any]] | None = None  # a plan, its samples, and the values that it entered

    def take(self, rows: int, k: int) -> Array:
        """`rows` rows of k numbers, flat. The first row is zero, and the second is aligned."""
        self.holds = None
        if len(self._flat) < rows * k + WIDTH:
            self._flat = aligned(rows * k + WIDTH)
        flat = self._flat[-k % WIDTH :][: rows * k]
        flat[:k] = 0
        return flat

    def spare(self, *shape: int) -> Array:
        """Other memory, which holds whatever it last held."""
        if len(self._spare) < math.prod(shape):
            self._spare = aligned(math.prod(shape))
        return self._spare[: math.prod(shape)].reshape(shape)


class Fused:
    """Computes the graph's result on the rows that it holds, as a `RowPlan` does."""

    def __init__(self, groups: Groups, held: dict[int, Index], arena: Arena) -> None:
        graph, last = groups.graph, len(groups.graph) - 1
        self._groups, self._held, self.arena = groups, held, arena
        self.outer = RowPlan(graph, self._held, skipped=groups.inner)
        self.rows = 1  # of the arena
        self.entered: list[tuple[int, slice]] = []  # values to copy into the arena
        self.pooled: dict[int, slice] = {}  # and into the constants
        self.pool = 0
        self._addresses: dict[int, Index] = {}  # the arena's row for each held row of a node
        self._code: list[tuple[int, ...]] = []
        self._tables: list[Array] = []  # `code` has only their addresses
        self._breaks: list[tuple[int, Callable[[list[Any], Array], None]]] = []  # NumPy's turns among the loops
        self.height = len(held[last])
        self._state = self._allot(0)
        for position in sorted(groups.inner - groups.inlined - {0}):
            operation, arguments, _ = graph[position]
            assert operation is not None
            if position in groups.loops:
                self._add_loop(groups.loops[position], position == last)
            elif isinstance(operation, MOVES):
                move = operation.kernel(self._held[position], [self._held[each] for each in arguments])
                self._addresses[position] = move(*[self._address(each)[:, None] for each in arguments])[:, 0]
            elif position in groups.ufuncs:
                self._add_ufunc(position)
            else:
                self._breaks.append((len(self._code), self._by_numpy(position)))
        if last not in groups.loops:
            self._add(COPY, *make_table(self.height, [(self._address(last), True)], []), -1)
        self.code = np.array(self._code, np.intp)
        self.fully_compiled, self._constants = groups.fully_compiled, np.zeros(self.pool)

    @cached_property
    def places(self) -> Index:
        """The arena's rows for all that is `entered`."""
        return np.concatenate([NO_ROWS, *(np.arange(place.start, place.stop) for _, place in self.entered)])

    def evaluate(self, values: list[Any], state: Array, fill: Function | None = None) -> Array:
        from tdbcur_kernels.march import run

        k, done = state.shape[1], 0
        self.outer.evaluate(values, state)
        holds, flat = self.arena.holds, self.arena.take(self.rows, k)
        entered = holds[2] if holds and holds[0] is self and holds[1] == k else {}
        arena, result = flat.reshape(self.rows, k), np.empty(self.height * k + WIDTH)
        if fill is None:
            arena[self._state] = state
        else:
            fill(state, out=arena[self._state])
        for position, place in self.entered:
            if not is_unchanged(values[position], entered.get(position)):
                arena[place] = entered[position] = values[position]
        self.arena.holds = self, k, entered
        for position, place in self.pooled.items():
            self._constants[place, None] = values[position]
        for stop, by_numpy in self._breaks:
            if stop > done:
                run(self.code[done:stop], flat, self._constants, k, result)
            by_numpy(values, arena)
            done = stop
        run(self.code[done:], flat, self._constants, k, result)
        return result[:-WIDTH].reshape(self.height, k)

    def _allot(self, position: int) -> slice:
        start, count = self.rows, self._count(position)
        self.rows += count + WIDTH + -count % WIDTH  # so that each node is aligned
        self._addresses[position] = np.arange(start, start + count)
        return slice(start, start + count)

    def _count(self, position: int) -> int:
        """A parameter is stored several times over on a large grid, so that it does not end a run at every row."""
        if self._groups.graph[position].size is not None:
            return len(self._held[position])
        return 2 * WIDTH if position in self._groups.varying and self.height >= LEAST_ROWS else 1

    def _address(self, position: int) -> Index:
        if position not in self._addresses:
            self.entered.append((position, self._allot(position)))
        return self._addresses[position]

    def _constant(self, position: int) -> Index:
        if position not in self.pooled:
            self.pooled[position] = slice(self.pool, self.pool + self._count(position))
            self.pool = self.pooled[position].stop
        return np.arange(self.pooled[position].start, self.pooled[position].stop)

    def _on(self, rows: Index, position: int, places: Index) -> Index:
        """Of the `places` of a node's held rows, those of `rows`."""
        if self._groups.graph[position].size is None:
            return places[np.arange(len(rows)) % len(places)]
        return places if len(places) == len(rows) else places[locate(rows, self._held[position])]

    def _leaves(self, rows: Index, positions: Any) -> list[tuple[Index, bool]]:
        kinds = [(i, i in self._groups.varying) for i in positions]
        return [(self._on(rows, i, self._address(i) if varies else self._constant(i)), varies) for i, varies in kinds]

    def _add(self, source: str, table: Array, sources: Array, weights: Array, start: int) -> None:
        from tdbcur_kernels.jit import loop_address

        self._tables += table, sources, weights
        first, second, third = (each.ctypes.data for each in self._tables[-3:])
        self._code.append((loop_address(source), first, len(table), second, third, start))

    def _add_loop(self, loop: FusedLoop, is_result: bool) -> None:
        rows, products = self._held[loop.root], []
        for position, length in loop.products.items():
            operation, (argument,), _ = self._groups.graph[position]
            assert isinstance(operation, Linear)
            weights, reads, starts = operation.restricted(rows, self._held[argument])
            product = SparseRows(weights, self._address(argument)[reads], starts)
            products.append(product.padded(length) if length else product)
        tables = make_table(len(rows), self._leaves(rows, loop.leaves), products)
        self._add(loop.source, *tables, -1 if is_result else self._allot(loop.root).start)

    def _add_ufunc(self, position: int) -> None:
        from tdbcur_kernels.ufuncs import SOURCE

        rows, arguments = self._held[position], self._groups.graph[position].arguments
        leaves, words = self._leaves(rows, arguments), np.zeros(2 * len(arguments) + 5, np.intp)
        words[:2] = self._groups.ufuncs[position]
        kinds = np.array([len(leaves), *(varies for _, varies in leaves)], np.int32)
        self._add(SOURCE, make_table(len(rows), leaves, [])[0], kinds, words, self._allot(position).start)

    def _by_numpy(self, position: int) -> Callable[[list[Any], Array], None]:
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

        def step(values: list[Any], arena: Array) -> None:
            given = [
                arena[places[each]].astype(groups.dtypes[each], copy=False) if each in places else values[each]
                for each in arguments
            ]
            arena[place] = kernel(*given)

        return step
