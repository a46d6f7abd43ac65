"""Advance the same rows of many samples: by a call for each, or side by side on one grid, a *stack*.

Rows that are near the same walls go in one stack, since a stack can grow only along the other axes.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from tdbcur_adapters.graph.nodes import Array, Index, Params
from tdbcur_adapters.legacy.cutter import Cut
from tdbcur_adapters.legacy.kernel import LocalKernel
from tdbcur_adapters.legacy.stitch import ZONE, even_slots, near_walls, slots_within
from tdbcur_adapters.states import Fields, some_samples

# The most cells in a stack, and the most numbers in all its arrays. Larger stacks save calls, and leave the cache.
MOST_CELLS, MOST_NUMBERS = 2**19, 2**23
# The most numbers in a parameter that is given for each cell.
WIDEST_PARAMETER = 64
# The fewest slots in a costly kernel's stack. Each doubling from there is another shape.
FEWEST_SLOTS = 2**10
# Numbers in the states that are formed at once for separate calls, so that they stay in cache.
BLOCK_NUMBERS = 2**17


@dataclass(frozen=True, eq=False)
class StepBatch:
    """The arguments of one step. `states(which, places)` gives those samples at those places of the support."""

    t: float
    dt: float
    states: Callable[[Index, Index], Array]
    params: Params
    count: int

    def some(self, which: Index) -> "StepBatch":
        params = some_samples(self.params, which)
        return replace(self, states=lambda part, at: self.states(which[part], at), params=params, count=len(which))


class PerCell(Mapping[str, Any]):
    """A stack's parameters. One that differs among its samples is an array over the grid, and is added to `spread`."""

    def __init__(self, params: Params, owners: Index, order: Any, spread: set[str]) -> None:
        self._params, self._owners, self._order, self._spread = params, owners, order, spread
        self._made: dict[str, Any] = {}  # compiled code may hold only the address

    def __getitem__(self, name: str) -> Any:
        if name not in self._made:
            self._made[name] = self._make(name, self._params[name])
        return self._made[name]

    def __contains__(self, name: object) -> bool:
        return name in self._params

    def __iter__(self) -> Iterator[str]:
        return iter(self._params)

    def __len__(self) -> int:
        return len(self._params)

    def _make(self, name: str, values: Array) -> Any:
        if (values == values[0]).all():
            return values[0]
        self._spread.add(name)
        if values.dtype.kind == "U" or values[0].size > WIDEST_PARAMETER:
            raise TypeError(f"The parameter {name!r} cannot be given for each cell.")
        return np.asarray(np.moveaxis(values, 0, -1).take(self._owners, axis=-1), order=self._order)


@dataclass(frozen=True, eq=False)
class RowGroup:
    """The rows that are near the same walls."""

    far: Array  # for each axis, whether they are far from its walls
    positions: Index  # among all the rows
    cells: int


class Stacks:
    def __init__(self, kernel: LocalKernel, fields: Fields, rows: Index, support: Index) -> None:
        self._kernel, self.fields, self.rows, self.support = kernel, fields, rows, support
        self._grid = kernel.cutter.grid(fields)
        self._stacks: dict[tuple[RowGroup, int], tuple[Cut, Index, Index]] = {}

    @cached_property
    def kinds(self) -> list[RowGroup]:
        cells = self._kernel.cutter.cells(self.fields, self.rows)
        near = near_walls(self._grid, cells, self._kernel.reach)
        kinds = [(kind, np.flatnonzero((near == kind).all(axis=1))) for kind in np.unique(near, axis=0)]
        return [RowGroup(~kind, positions, len(np.unique(cells[positions]))) for kind, positions in kinds]

    @property
    def in_corner(self) -> bool:
        return not all(kind.far.any() for kind in self.kinds)

    def calls(self, samples: StepBatch) -> float:
        """How many `together` would make: infinitely many if even one sample does not fit in a stack."""
        held = [self._most_samples(kind, samples.params) for kind in self.kinds]
        return sum(-(-samples.count // most) for most in held) if all(held) else math.inf

    def separately(self, samples: StepBatch) -> Array:
        """(k, rows), by a call for each sample."""
        (cut, reads), parts = self._single, []
        for which in np.array_split(np.arange(samples.count), -(-samples.count // max(BLOCK_NUMBERS // len(reads), 1))):
            states, params = samples.states(which, reads), samples.some(which).params
            parts.append(self._kernel.on_each(cut, samples.t, samples.dt, states, params))
        return np.concatenate(parts)

    def together(self, samples: StepBatch, spread: set[str]) -> Array:
        """(k, rows), on stacks. `spread` gains the parameters that the kernel read as arrays, even if it raises."""
        kernel, parts = self._kernel, []
        for kind in self.kinds:
            calls = -(-samples.count // self._most_samples(kind, samples.params))
            each = -(-samples.count // calls)
            cut, reads, used = self._stack(kind, each)
            results = []
            for first in range(0, samples.count, each):
                which = np.arange(first, first + each).clip(max=samples.count - 1)
                params = PerCell(samples.some(which).params, cut.owners, kernel.order, spread)
                state = samples.states(which, used).take(reads)
                results.append(kernel.on(cut, samples.t, samples.dt, state[None], [params]).reshape(each, -1))
            parts.append(np.concatenate(results)[: samples.count])
        return np.hstack(parts)[:, np.argsort(np.concatenate([kind.positions for kind in self.kinds]))]

    @cached_property
    def _single(self) -> tuple[Cut, Index]:
        cut = self._kernel.cut(self.fields, self.rows)
        return cut, np.searchsorted(self.support, cut.reads)

    def _stack(self, kind: RowGroup, count: int) -> tuple[Cut, Index, Index]:
        """A grid for `count` samples; where its entries lie in their states; and the part of the support that is."""
        if (kind, count) not in self._stacks:
            kernel, slots = self._kernel, count * kind.cells
            slots = max(FEWEST_SLOTS, 1 << (slots - 1).bit_length()) if kernel.costly else slots
            least = even_slots(slots, self._most_slots(kind))
            cut = kernel.cutter.cut(self.fields, self.rows[kind.positions], kernel.reach, least, count)
            owners, rows = np.divmod(cut.reads, self.fields.size)
            used = np.unique(rows[owners == 0])
            reads = owners * len(used) + np.searchsorted(used, rows)
            self._stacks[kind, count] = cut, reads, np.searchsorted(self.support, used)
        return self._stacks[kind, count]

    def _most_slots(self, kind: RowGroup) -> Index:
        """Along each axis. Only a costly kernel gets more than the whole grid: old code may have fixed work arrays."""
        most = MOST_CELLS if self._kernel.costly else slots_within(self._grid, self._kernel.reach)
        return np.where(kind.far, most, 0)

    def _most_samples(self, kind: RowGroup, params: Params) -> int:
        reach, widths = self._kernel.reach, (values[0].size for values in params.values())
        numbers = self._kernel.cutter.numbers_per_cell(self.fields) + sum(min(w, WIDEST_PARAMETER) for w in widths)
        slot = math.prod(2 * reach + 1 if far else 2 * ZONE * reach for far in kind.far)
        slots = 1 << max(min(MOST_CELLS, MOST_NUMBERS // numbers) // slot, 1).bit_length() - 1
        return min(slots, math.prod(self._most_slots(kind)[kind.far].tolist())) // kind.cells if kind.far.any() else 0
