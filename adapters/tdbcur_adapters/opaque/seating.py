"""Put the neighbourhoods of some samples' rows on one grid, call the kernel once, and read each sample's rows.

The samples of a call fall into *parts*. Those of one part have the same rows, and each has its own *seats* for them.
A call's values are those of each sample on its support: part after part, and sample after sample.
"""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from tdbcur_adapters.graph.nodes import Array, Index, Params
from tdbcur_adapters.legacy.stacks import PerCell
from tdbcur_adapters.opaque.cells import CellGrid, Shape
from tdbcur_adapters.opaque.kernel import WholeKernel
from tdbcur_adapters.states import Fields, some_samples

# If a smaller share of an array is seated, it is quicker to copy an earlier array and write those entries.
SPARSE = 0.25

Compute = Callable[[float, float, Array], Array]
FieldsAt = Callable[[Index, Mapping[str, Index]], Mapping[str, Array]]  # of some samples, on some entries


class SeatedPart(NamedTuple):
    """Points are (axes, k), and seats (samples, axes, k). `cells` has a point for each of the `rows`."""

    rows: Index
    reads: Index
    read_seats: Index
    cells: Index
    cell_seats: Index


@dataclass(frozen=True, eq=False)
class GridFill:
    """Entry i of an array, in its own `order`, is value `sources[i]`. Only the entries `seated` matter."""

    shape: Shape
    order: Any
    sources: Index
    seated: Index

    def of(self, values: Array, dtype: Any) -> Array:
        return values.take(self.sources, mode="wrap").astype(dtype, copy=False).reshape(self.shape, order=self.order)

    def repeated(self, dtype: Any) -> Callable[[Array], Array]:
        """`of`, for many calls."""
        if len(self.seated) > SPARSE * len(self.sources):
            return lambda values: self.of(values, dtype)
        sources, earlier = self.sources[self.seated], list[Array]()

        def gather(values: Array) -> Array:
            earlier[:] = earlier or [values.take(self.sources).astype(dtype)]
            flat = earlier[0].copy()
            flat[self.seated] = values.take(sources).astype(dtype)
            return flat.reshape(self.shape, order=self.order)

        return gather


@dataclass(frozen=True, eq=False)
class Seating:
    """On a grid of this `shape`. `arrays` are the shapes and the orders of the state's fields.

    With `own_fields` each call has one sample, in its own place, which gets its fields whole.
    """

    grid: CellGrid
    shape: Shape
    arrays: list[tuple[Shape, Any]]
    parts: list[SeatedPart]
    own_fields: bool = False

    @property
    def rows(self) -> list[Index]:
        return [part.rows for part in self.parts]

    @property
    def supports(self) -> list[Index]:
        return self._state[0]

    @property
    def each(self) -> int:
        """The samples of one part in a call."""
        return len(self.parts[0].read_seats)

    @property
    def size(self) -> int:
        """The unknowns that the kernel advances in a call."""
        return sum(len(each.sources) for each in self._state[1])

    def begin(self, kernel: WholeKernel, fields: list[Any], params: Params, slots: Index) -> Compute:
        """For some calls. Each has its `fields`, and its samples in a row of `slots`."""
        fills, (seats, cells, order) = [each.repeated(kernel.dtype) for each in self._state[1]], self._wanted
        shapes = dict(zip(kernel.state.shapes, (each.shape for each in self._state[1]), strict=True))
        state, one = Fields(shapes.get(None, shapes)), some_samples(params, int(slots[0, 0]))
        calls = _calls(kernel, lambda x: [fill(x) for fill in fills], state, seats, fields, self._params(params, slots))
        moved = self.shape == self.grid.shape and not all(map(np.array_equal, seats, cells))

        def sources(t: float, dt: float, values: Array) -> Array | None:
            """What the kernel adds in each row's own place, less that at its seat. A uniform state shows it."""
            arrays = [self._uniform(fill(values)) for fill in fills]
            uniform = fields[0] | {name: self._uniform(fields[0][name]) for name in self._fields}
            with suppress(Exception), np.errstate(all="ignore"):  # it may divide by a difference
                results = zip(kernel.call(t, dt, arrays, uniform, one), kernel.orders, cells, seats, strict=True)
                gaps = np.concatenate([x.ravel(way)[own] - x.ravel(way)[seat] for x, way, own, seat in results])
                return gaps if (gaps := np.nan_to_num(gaps, False, 0, 0, 0)).any() else None
            return None

        def compute(t: float, dt: float, values: Array) -> Array:
            found = calls(t, dt, values)
            if moved and (t, dt) not in self._sources:
                self._sources[t, dt] = sources(t, dt, values[0])
            if moved and (gaps := self._sources[t, dt]) is not None:
                found += gaps
            return found if len(seats) == 1 else found.take(order, axis=1)

        return compute

    def fields(self, first: Mapping[str, Any], at: FieldsAt, slots: Index) -> list[dict[str, Any]]:
        """For each call, whose samples are a row of `slots`. Any that is not on the grid is as in `first`."""
        if not self._fields:
            on_grid = {name: np.asarray(x) for name, x in first.items() if self.grid.holds(getattr(x, "shape", ()))}
            self._fields.update({name: self._laid([(x.shape, "CF"[np.isfortran(x)])]) for name, x in on_grid.items()})
        values: dict[str, list[Array]] = {name: [] for name in self._fields}
        for number, own in enumerate(np.split(slots, len(self.parts), axis=1)):
            samples, places = np.unique(own, return_inverse=True)
            found = at(samples, {name: supports[number] for name, (supports, _) in self._fields.items()})
            for name, each in found.items():
                values[name].append(each[places.ravel()].reshape(len(slots), -1))
        whole = {name: np.hstack(each) for name, each in values.items()}
        return [
            dict(first) | {name: self._fields[name][1][0].of(each[call], each.dtype) for name, each in whole.items()}
            for call in range(len(slots))
        ]

    def _uniform(self, array: Array) -> Array:
        """Every cell as the first seat is."""
        cell = array
        for axis, at in zip(self.grid.axes_of(array.shape), self.parts[0].read_seats[0, :, 0], strict=True):
            cell = cell.take([at], axis, mode="clip")
        return np.full_like(array, cell)

    def _params(self, params: Params, slots: Index) -> list[Any]:
        """A parameter that differs among the samples of a call has a value for each cell."""
        if slots.shape[1] == 1:
            return _one_each(params, slots)
        return [PerCell(some_samples(params, own), self._owners, self.arrays[0][1], set()) for own in slots]

    @cached_property
    def _fields(self) -> dict[str, tuple[list[Index], list[GridFill]]]:
        return {}

    @cached_property
    def _sources(self) -> dict[tuple[float, float], Array | None]:
        return {}

    @cached_property
    def _state(self) -> tuple[list[Index], list[GridFill]]:
        return self._laid(self.arrays)

    @cached_property
    def _owners(self) -> Index:
        owners = np.zeros(self.shape, np.intp)
        for slot, seats in enumerate(each for part in self.parts for each in part.read_seats):
            owners[tuple(seats.clip(0, np.array(self.shape)[:, None] - 1))] = slot
        return owners

    @cached_property
    def _wanted(self) -> tuple[list[Index], list[Index], Index]:
        """For each field, the entries that are the rows' seats, and their own; and the order of those by sample."""
        seats, cells, places, start = [], [], [], 0
        firsts = np.cumsum([0, *(self.each * len(part.rows) for part in self.parts)])
        for shape, order in self.arrays:
            at_seats, at_home = [], []
            for part, first in zip(self.parts, firsts, strict=False):
                own = np.flatnonzero((part.rows >= start) & (part.rows < start + math.prod(shape)))
                component = self.grid.entries(shape, part.cells[:, own]) == part.rows[own, None] - start
                for slot, its_seats in enumerate(part.cell_seats):
                    at_seats.append(self.grid.entries(shape, its_seats[:, own], order, self.shape)[component])
                    places.append(first + slot * len(part.rows) + own)
                at_home += [self.grid.entries(shape, part.cells[:, own], order)[component]] * self.each
            seats.append(np.concatenate(at_seats))
            cells.append(np.concatenate(at_home))
            start += math.prod(shape)
        return seats, cells, np.argsort(np.concatenate(places))

    def _laid(self, arrays: list[tuple[Shape, Any]]) -> tuple[list[Index], list[GridFill]]:
        """Each part's support in these arrays, which are numbered on from one to the next; and how each is filled.

        A cell that is no seat copies the first one that is.
        """
        grid, starts = self.grid, np.cumsum([0, *(math.prod(shape) for shape, _ in arrays)])
        shapes = [grid.resized(shape, self.shape) for shape, _ in arrays]
        sources, supports, first = [np.full(math.prod(shape), -1) for shape in shapes], [], 0
        entries = partial(grid.entries, wrap=self.own_fields)  # in a shared call, the far wall is another sample's
        for part in self.parts:
            read = [entries(shape, part.reads) + start for (shape, _), start in zip(arrays, starts, strict=False)]
            supports.append(support := np.unique(np.concatenate(read, axis=None)))
            for (shape, order), into, own in zip(arrays, sources, read, strict=True):
                places = first + np.searchsorted(support, own)
                for slot, seats in enumerate(part.read_seats):
                    into[entries(shape, seats, order, self.shape)] = places + slot * len(support)
            first += self.each * len(support)
        gathers = []
        for (shape, order), small, own in zip(arrays, shapes, sources, strict=True):
            seated, sizes = np.flatnonzero(own >= 0), [small[axis] for axis in grid.axes_of(shape)]
            every = grid.entries(shape, np.indices(sizes).reshape(len(sizes), -1), order, self.shape)
            spare = own[entries(shape, self.parts[0].read_seats[0][:, :1], order, self.shape)]
            own[every] = np.where(own[every] < 0, spare, own[every])
            gathers.append(GridFill(small, order, own, seated))
        return supports, gathers


@dataclass(frozen=True, eq=False)
class WholeSeating:
    """One sample in each call, with all its values."""

    rows: list[Index]
    size: int
    each, own_fields = 1, True

    @property
    def supports(self) -> list[Index]:
        return [np.arange(self.size)]

    def begin(self, kernel: WholeKernel, fields: list[Any], params: Params, slots: Index) -> Compute:
        wanted = kernel.entries(self.rows[0])
        return _calls(kernel, kernel.arrays, kernel.state, wanted, fields, _one_each(params, slots))


def _one_each(params: Params, slots: Index) -> list[Any]:
    return [some_samples(params, own) for own in slots[:, 0].tolist()]


def _calls(
    kernel: WholeKernel,
    arrays: Callable[[Array], list[Array]],
    state: Fields,
    wanted: list[Index],
    fields: list[Any],
    params: list[Any],
) -> Compute:
    """It makes a call for each row of the values, and gives the `wanted` entries of each field of the result."""
    ends = np.cumsum([0, *map(len, wanted)]).tolist()
    reads = list(zip(wanted, kernel.orders, ends, ends[1:], strict=False))

    def compute(t: float, dt: float, values: Array) -> Array:
        found = np.empty((len(values), ends[-1]), kernel.dtype)
        with np.errstate(all="ignore"):  # where two neighbourhoods meet, cells have unrelated neighbours
            for own, into, its_fields, its_params in zip(values, found, fields, params, strict=True):
                results = kernel.call(t, dt, arrays(own), its_fields, its_params, state)
                for result, (entries, order, start, stop) in zip(results, reads, strict=True):
                    into[start:stop] = result.ravel(order).take(entries)
        return found

    return compute
