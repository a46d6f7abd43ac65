"""Find out what a kernel allows, by comparing shared calls with those of whole samples. Name any fault."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tdbcur_adapters.graph.nodes import Array, Index, Params
from tdbcur_adapters.legacy.kernel import AGREEMENT_POWER
from tdbcur_adapters.legacy.stitch import ZONE
from tdbcur_adapters.opaque.cells import CellGrid, Footprint, depths, wall_lines
from tdbcur_adapters.opaque.fields import same
from tdbcur_adapters.opaque.kernel import WholeKernel
from tdbcur_adapters.opaque.ways import Locality
from tdbcur_adapters.states import flattened, like, some_samples
from tdbcur_wrap import InputError

# The times at which a kernel is tested for hidden state, and for what it reads. A count of calls takes many to show.
REPEATED_TIMES, SHARED_TIMES = 24, 4
# The colours of cells that are tested in their places, and moved. With all of them, every cell is.
COLOURS_IN_PLACE, COLOURS_MOVED = 2, 13
# If more of the cells than this are special, as drains are, no neighbourhood is moved.
SPECIAL = 0.1
# The round-off of a kernel in single precision, in machine epsilons.
SINGLE_NOISE = 8

Call = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Probe:
    """A few samples, with their `states` (k, n) and their `fields`."""

    kernel: WholeKernel
    states: Array
    fields: list[dict[str, Any]]
    params: Params

    def result(self, call: Call, sample: int, state: Array | None = None) -> Array:
        arrays = self.kernel.arrays(self.states[sample] if state is None else state)
        return flattened(self.kernel.call(*call, arrays, self.fields[sample], some_samples(self.params, sample))).copy()

    def differ(self, got: Array, expected: Array, rows: Any = slice(None)) -> Array:
        """For each of the `rows` of a whole result, whether more than round-off parts `got` from it."""
        bounds, eps = self.kernel.state.bounds, np.finfo(np.result_type(expected, np.float32)).eps
        sizes = np.repeat(np.fmax.reduceat(abs(expected), bounds[:-1]), np.diff(bounds))
        allowed = (eps**AGREEMENT_POWER if eps < 1e-10 else SINGLE_NOISE * eps) * sizes[rows]
        return ~(abs(got - expected[rows]) <= allowed) & np.isfinite(expected[rows])

    def require_repeatable(self, calls: list[Call]) -> None:
        for call in _spread(calls, REPEATED_TIMES):
            first, _, again = (self.result(call, sample) for sample in (0, -1, 0))
            if self.differ(again, first).any():
                raise InputError(
                    f"The kernel is not repeatable: the same call at t = {call[0]:.6g} gave two results. It has hidden "
                    "state, as in a COMMON block, a SAVE or static variable, or an array in `fields` that it changes. "
                    "Set all such state in every call, and put earlier time levels in y0."
                )

    def locality(self, grid: CellGrid, calls: list[Call]) -> Locality:
        """The fields may need a wider footprint than the state, if they have other ghost cells."""
        calls, dimensions, reach = _spread(calls, SHARED_TIMES), len(grid.shape), grid.reach
        arrays = list(zip(self.kernel.state.shapes.values(), self.kernel.orders, strict=True))
        boxes = [Footprint(dimensions, reach + more) for more in range(3)]
        box = Locality(grid, arrays, boxes[0], depths(grid.shape) >= reach, np.full(grid.shape, -1))
        self._require_local(box, calls)
        alike = replace(self, params=like(self.params, {k: x[[0] * len(x)] for k, x in self.params.items()}))
        for name, each in self.fields[0].items():
            if not grid.holds(getattr(each, "shape", ())) and not all(same(each, own[name]) for own in self.fields):
                return replace(
                    box, obstacle=f"fields[{name!r}] differs between samples, but has no value for each cell."
                )
        for footprint in [Footprint(dimensions, reach, diamond=True)] * (dimensions > 1) + boxes:
            found = replace(box, footprint=footprint, inner=depths(grid.shape) >= footprint.radius)
            deepest = depths(grid.shape)[alike._failing(found, calls, moved=False)].max(initial=-1)
            if deepest < ZONE * reach and (inner := found.inner & (depths(grid.shape) > deepest)).any():
                break
        else:
            return replace(
                box, obstacle="The kernel fails on a grid with several samples, or reads `fields` beyond reach."
            )
        found = replace(found, inner=inner)
        found = replace(found, kinds=alike._kinds(found, calls))
        if self._failing(found, calls, moved=False).any():
            obstacle = "The kernel takes only one value of a parameter in a call. Give it in `fields`, for each cell."
            return replace(found, obstacle=obstacle)
        return found

    def _kinds(self, found: Locality, calls: list[Call]) -> Array:
        """A wider margin is tried too, since a first stage may treat the walls in its own way."""
        depth, deepest = depths(found.grid.shape), ZONE * found.grid.reach
        for margin in dict.fromkeys([int(depth[found.inner].min()), deepest]):
            lines = wall_lines(found.grid.shape, margin)
            failing = self._failing(replace(found, inner=lines == 0, kinds=lines), calls, moved=True)
            if failing[depth >= deepest].sum() <= SPECIAL * (depth >= deepest).sum():
                astray = self._failing(replace(found, inner=lines > 0, kinds=lines), calls, moved=True) & (lines > 0)
                return np.where(failing & (lines == 0) | np.isin(lines, lines[astray]), -1, lines)
        return found.kinds

    def _failing(self, locality: Locality, calls: list[Call], *, moved: bool) -> Array:
        """The cells at which samples that share a call get other results. If they are `moved`, also their seats."""
        failing, rng, count = np.zeros(locality.grid.shape, bool), np.random.default_rng(0), len(self.states)
        expected = [[self.result(call, sample) for sample in range(count)] for call in calls]
        colours = int(locality.footprint.colours(locality.grid.shape).max()) + 1
        for colour in range(
            colours if failing.ndim == 1 else min(colours, COLOURS_MOVED if moved else COLOURS_IN_PLACE)
        ):
            cells = locality.seats(locality.inner, colour)
            if cells.shape[1] < count:
                return ~np.zeros_like(failing)
            places = np.zeros((failing.ndim, *failing.shape), np.intp)
            kinds, places[:, *cells] = locality.kinds[tuple(cells)], cells
            for kind in np.unique(kinds) if moved else ():
                places[:, *cells[:, kinds == kind]] = rng.permutation(cells[:, kinds == kind], axis=1)
            owners = rng.permutation(cells.shape[1]) % count
            rows = [locality.rows_at(cells[:, owners == sample]) for sample in range(count)]
            seating = locality.seated(failing.shape, rows, _looked_up(places))
            slots, ends = np.arange(count)[None], np.cumsum([*map(len, rows)])
            values = np.concatenate([state[own] for state, own in zip(self.states, seating.supports, strict=True)])
            try:
                fields = seating.fields(self.fields[0], self._fields_at, slots)
                compute = seating.begin(self.kernel, fields, self.params, slots)
                results = [np.split(compute(*call, values[None])[0], ends[:-1]) for call in calls]
            except Exception:  # whole samples have raised none, so sharing is the cause
                return ~np.zeros_like(failing)
            for sample, own in enumerate(rows):
                wrong = [self.differ(a[sample], b[sample], own) for a, b in zip(results, expected, strict=True)]
                points = locality.points_of(own[np.any(wrong, axis=0)])
                failing[tuple(points)] = failing[tuple(places[:, *points])] = True
        return failing

    def _fields_at(self, samples: Index, entries: Mapping[str, Index]) -> dict[str, Array]:
        return {
            name: np.array([np.take(np.asarray(self.fields[j][name]), own) for j in samples])
            for name, own in entries.items()
        }

    def _require_local(self, box: Locality, calls: list[Call]) -> None:
        """Away from the walls, changing the state beyond the reach of a cell must leave it as it was."""
        grid, rng = box.grid, np.random.default_rng(0)
        reach, depth, state = grid.reach, depths(grid.shape), self.states[0]
        other = state + rng.uniform(1, 2, len(state)) * abs(self.states[-1] - state)  # so that no sum cancels

        def changed(call: Call, points: Index, radius: int) -> Index:
            mixed, rows = other.copy(), box.rows_at(points)
            kept = box.rows_at(Footprint(depth.ndim, radius).around(points))
            mixed[kept] = state[kept]
            try:
                return rows[self.differ(self.result(call, 0, mixed)[rows], self.result(call, 0), rows)]
            except Exception:  # it may refuse such a state
                return rows[:0]

        wider = replace(box, footprint=Footprint(depth.ndim, reach + 1))
        for colour, call in enumerate(calls * 2):
            if len(wrong := changed(call, wider.seats(depth >= ZONE * reach, colour), reach)):
                points = box.points_of(wrong)
                some = [points[:, [i]] for i in (depth[tuple(points)].argmax(), 0, -1)]  # one may hold the maximum
                radii = range(reach + 1, min(max(grid.shape) // 4, 16 * reach) + 1)
                needed = next((each for each in radii if not any(len(changed(call, one, each)) for one in some)), None)
                raise InputError(_beyond_reach(reach, tuple(some[0][:, 0].tolist()), needed))


def _beyond_reach(reach: int, cell: tuple[int, ...], needed: int | None) -> str:
    if needed:
        return (
            f"reach={reach} is too small: at cell {list(cell)} one step reads {needed} cells away. Give reach={needed} "
            "or more, counting every stage of the step, or leave out reach."
        )
    return (
        f"reach={reach} is too small: at cell {list(cell)} one step reads cells far away, as through a global sum, a "
        "maximum or a solve. That would mix the samples that share a call. Use Opaque and leave out reach. If the "
        "arrays are flat, give y0 the shape of the grid instead."
    )


def _looked_up(places: Index) -> Callable[[Index], Index]:
    return lambda cells: places[:, *cells][None]


def _spread(calls: list[Call], most: int) -> list[Call]:
    return [calls[i] for i in np.unique(np.linspace(0, len(calls) - 1, min(most, len(calls))).astype(int))]
