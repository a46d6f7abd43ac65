"""Call a local step routine on a stitched grid, and find what a call costs.

A costly kernel gets other grids and other rows, which change the numbers. So the choice rests on the lines of
Python that a call runs, which are the same on a fast machine and a slow one. A call's seconds serve only for warnings.
"""

import operator
import sys
import time
import timeit
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdbcur_adapters.graph.nodes import Array, Index, Params
from tdbcur_adapters.legacy.cutter import Cut, Cutter
from tdbcur_adapters.legacy.stitch import even_slots, slots_within
from tdbcur_adapters.states import Fields, like

# Two grids' results are equal within eps to this power.
AGREEMENT_POWER = 0.75
# Lines of Python in a call, and seconds, from which it is costly. A call through ctypes, f2py or Numba runs under a
# hundred lines. One through Devito runs about 3,400, in 0.5 ms.
COSTLY_LINES, COSTLY_SECONDS = 1000, 2e-4
# The lines that one cell of compiled code is worth. With more, fewer kernels get the larger grids that spare calls.
LINES_PER_CELL = 0.02
# Slots in one sample's grid, for a costly kernel. More cost cells, and fewer change the grid's shape more often.
FIXED_SLOTS = 64


@dataclass(eq=False)
class LocalKernel:
    step: Callable[..., Any]
    reach: int
    cutter: Cutter
    order: Any
    costly: bool | None = None  # until a call has been counted, unless the user says

    def overhead(
        self, fields: Fields, row: Index, cost_on: Callable[[Cut], float], least: float, compiled_cell: float = 0.0
    ) -> float:
        """The cost of a call beside that of its cells, from a step on two grids for one `row`.

        It is zero if it is below `least`, or below the cost of the larger grid's cells. Each of those also costs
        `compiled_cell`, which `cost_on` does not see.
        """
        small = self.cutter.cut(fields, row, self.reach)
        if (call := cost_on(small)) < least:
            return 0.0
        fixed = self._of_fixed_shape(fields, row)
        per_cell = max(cost_on(fixed) - call, 0) / max(fixed.owners.size - small.owners.size, 1)
        call -= per_cell * small.owners.size
        return call if call >= max(least, (per_cell + compiled_cell) * fixed.owners.size) else 0.0

    def cut(self, fields: Fields, rows: Index) -> Cut:
        """One sample's `rows`. A costly kernel may be built anew for each shape, so it gets few."""
        return self._of_fixed_shape(fields, rows) if self.costly else self.cutter.cut(fields, rows, self.reach)

    def _of_fixed_shape(self, fields: Fields, rows: Index) -> Cut:
        least = even_slots(FIXED_SLOTS, slots_within(self.cutter.grid(fields), self.reach))
        return self.cutter.cut(fields, rows, self.reach, least)

    def on_each(self, cut: Cut, t: float, dt: float, states: Array, params: Params) -> Array:
        """`on`, where `params` has a value for each of `states`."""
        names = list(params)
        samples = zip(*params.values(), strict=True) if names else [()] * len(states)
        return self.on(cut, t, dt, states, (like(params, zip(names, values, strict=True)) for values in samples))

    def on(self, cut: Cut, t: float, dt: float, states: Array, params: Iterable[Mapping[str, Any]]) -> Array:
        """The wanted rows, (k, rows), after a call for each of `states` (k, entries), which are overwritten."""
        fields, blocks = Fields(cut.shapes.get(None, cut.shapes)), []
        for _, shape, start, stop in fields.spans:
            block = states[:, start:stop].reshape(len(states), *(shape if self.order == "C" else shape[::-1]))
            blocks.append(block if self.order == "C" else block.transpose(0, *range(len(shape), 0, -1)))
        named = None not in cut.shapes
        for arrays, own in zip(zip(*blocks, strict=True), params, strict=False):
            given = dict(zip(cut.shapes, arrays, strict=True)) if named else arrays[0]
            result = self.step(t, dt, given, cut.coefficients, own)
            result = given if result is None else result
            in_place = result is given and (not named or all(map(operator.is_, given.values(), arrays)))
            if not in_place:
                parts = [np.array(part) for part in fields.parts(result, "step")]
                for array, part in zip(arrays, parts, strict=True):
                    array[...] = part
        return states.take(cut.wanted, axis=1)


def least_seconds(call: Callable[[], Any]) -> float:
    """The least of a few tries, since the first may compile and any may be interrupted."""
    return min(timeit.repeat(call, timer=time.perf_counter, repeat=3, number=1))


def least_lines(call: Callable[[], Any]) -> float:
    """The lines of Python that `call` runs. It is the least of two tries, since a finaliser may run in one."""
    counts, before = [0, 0], sys.gettrace()

    def count(frame: Any, event: str, argument: Any) -> Any:
        counts[attempt] += event == "line"
        return count

    call()  # it may compile, which tracing would slow
    try:
        sys.settrace(count)
        for attempt in range(2):  # noqa: B007
            call()
    finally:
        sys.settrace(before)
    return min(counts)
