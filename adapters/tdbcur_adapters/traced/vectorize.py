"""Record all the iterations of a long loop over a `range` at once.

The first and the last are run as they are. The others are one run of the body, whose counter stands for all their
values. That is right if none reads or writes an entry that another writes, or uses a variable from the one before.
Anything else that the body does starts the recording again, and that loop's iterations are then taken one by one.
"""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, NoReturn

import numpy as np

from tdbcur_adapters.graph.nodes import Array
from tdbcur_adapters.traced.journal import Slot
from tdbcur_adapters.traced.memory import Recorder
from tdbcur_adapters.traced.paths import Paths
from tdbcur_adapters.traced.stand_ins import StandIn, frozen, has_stand_in, lifted, owner, pointwise, watched

# A shorter loop is quicker to record as it is. So is any on a smaller state, where that gives half the nodes.
LEAST_ITERATIONS, LEAST_STATE = 24, 1000


class PerIteration(StandIn):
    """One number in each iteration. `value` is an array or a stand-in of them all, or None if it must not be used."""

    __slots__ = ("loop", "value")
    shape, ndim, size = (), 0, 1

    def __init__(self, loop: "VectorizedLoop", value: Any) -> None:
        self.recorder, self.loop, self.value = loop.recorder, loop, lifted(value)
        self.dtype = getattr(value, "dtype", np.dtype(float))

    ids = memory = property(lambda self: self.loop.give_up())

    def node(self, shape: tuple[int, ...] | None = None) -> NoReturn:
        self.loop.give_up()

    def item(self, *_: Any) -> Any:
        return self

    copy = item

    def __getitem__(self, key: Any) -> Any:
        return self if type(key) is tuple and not key else self.loop.give_up()

    def __bool__(self) -> bool:
        truth = self if self.dtype.kind == "b" else self != 0
        if isinstance(truth.value, np.ndarray) and (truth.value.all() or not truth.value.any()):
            return bool(truth.value[0])
        return self.recorder.paths.both_ways(truth)

    def own_pointwise(self, function: Callable[..., Any], operands: Any) -> "PerIteration":
        """`pointwise`, for operands of which this is one."""
        if function is np.where and any(type(each) is PerIteration and each.value is None for each in operands[1:]):
            return PerIteration(self.loop, None)
        values = [self.loop.values(each) for each in operands]
        with self.loop.outside(), np.errstate(all="ignore"):
            return PerIteration(self.loop, pointwise(function, *values) if has_stand_in(values) else function(*values))


class WrittenEntries(NamedTuple):
    """A slot for the entry that each iteration writes."""

    loop: "VectorizedLoop"
    target: Any
    key: tuple[Any, ...]

    def get(self) -> Any:
        with self.loop.outside():
            return PerIteration(self.loop, frozen(self.target[self.key]))

    def set(self, value: Any) -> None:
        with self.loop.outside(), self.loop.recorder.journal.paused():
            self.target[self.key] = self.loop.values(value)

    def identity(self) -> Hashable:
        return id(self.target), *(id(part) if np.ndim(part) else part for part in self.key)


class VectorizedLoop:
    def __init__(self, recorder: Recorder, site: Hashable, counts: range) -> None:
        self.recorder, self.site, self._counts = recorder, site, counts
        self._reads: list[Array] = []  # addresses, one for each iteration or one for all
        self._writes: list[Array] = []
        self._plain: dict[int, Array] = {}  # arrays that were used while they held no stand-in

    def iterations(self, variables: list[Slot]) -> Iterator[Any]:
        yield self._counts[0]
        entries, start = self.recorder.journal.entries, len(self.recorder.journal.entries)
        self._forbid(variables)
        self.recorder.loop = self.recorder.paths.loop = self
        yield PerIteration(self, np.array(self._counts[1:-1]))
        self.recorder.loop = self.recorder.paths.loop = None
        if self._iterations_conflict() or any(type(slot) is not WrittenEntries for slot, _ in entries[start:]):
            self.give_up()
        self._forbid(variables)
        yield self._counts[-1]

    def read(self, source: Any, key: Any) -> Any:
        parts, source = self._parts(key), lifted(source)
        single = len(parts) == source.ndim and all(_is_whole(part) for part in parts)
        each = any(type(part) is PerIteration for part in (key if type(key) is tuple else (key,)))
        if each and not single:
            self.give_up()
        if single and not has_stand_in(parts):
            self._reads.append(self._addresses(source, parts))
        elif single and isinstance(source, StandIn) and source.memory.node is None:
            self.give_up()  # any entry may be read, and some have been written
        with self.outside():
            found = watched(source)[parts]
        return PerIteration(self, found) if each else found

    def write(self, target: Any, key: Any, value: Any) -> None:
        parts = self._parts(key)
        if len(parts) != target.ndim or has_stand_in(parts) or not all(map(_is_whole, parts)):
            self.give_up()
        self.recorder.journal.add(slot := WrittenEntries(self, target, parts))
        slot.set(value)
        self.recorder.journal.written(target)
        self._writes.append(np.broadcast_to(self._addresses(lifted(target), parts), len(self._counts) - 2))

    def values(self, operand: Any) -> Any:
        if type(operand) is PerIteration:
            return operand.loop.give_up() if operand.value is None else operand.value
        return self.give_up() if np.ndim(operand) else operand

    @contextmanager
    def outside(self) -> Iterator[None]:
        """Lets this module use whole arrays."""
        before, self.recorder.loop = self.recorder.loop, None
        try:
            yield
        finally:
            self.recorder.loop = before

    def give_up(self) -> NoReturn:
        paths: Paths = self.recorder.paths
        paths.restart(passed_over={self.site})

    def _parts(self, key: Any) -> tuple[Any, ...]:
        return tuple(map(self.values, key if type(key) is tuple else (key,)))

    def _forbid(self, variables: list[Slot]) -> None:
        for slot in variables:
            slot.set(PerIteration(self, None))

    def _addresses(self, array: Any, parts: tuple[Any, ...]) -> Array:
        if not isinstance(array, StandIn):
            self._plain[id(owner(array))] = array
        view = array.ids if isinstance(array, StandIn) else array
        steps = zip(parts, view.shape, view.strides, strict=True)
        return np.atleast_1d(view.ctypes.data + sum(np.asarray(i, np.int64) % size * step for i, size, step in steps))

    def _iterations_conflict(self) -> bool:
        if not self._plain.keys().isdisjoint(self.recorder.shadows):
            return True
        if not self._writes:
            return False
        count = len(self._counts) - 2
        written, first = np.unique(self._writes, return_index=True)
        for addresses in self._writes + self._reads:
            found = np.minimum(np.searchsorted(written, addresses), len(written) - 1)
            if ((written[found] == addresses) & (first[found] % count != np.arange(count))).any():
                return True
        return False


def _is_whole(part: Any) -> bool:
    return isinstance(part, int) or getattr(part, "dtype", np.dtype(float)).kind in "iu"
