"""Undo what one way through a branch wrote, and join what all the ways wrote."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, Protocol

import numpy as np

from tdbcur_adapters.traced.holders import MISSING, Holder, attributes, set_attribute
from tdbcur_adapters.traced.numbers import PLAIN_NUMBERS, Number, choose
from tdbcur_adapters.traced.stand_ins import StandIn, frozen, lifted, owner, recording


class Slot(Protocol):
    """Something that can be assigned to. It holds `MISSING` before the first time."""

    def get(self) -> Any: ...

    def set(self, value: Any) -> None: ...

    def identity(self) -> Hashable: ...


class Item(NamedTuple):
    target: Any
    key: Any

    def get(self) -> Any:
        try:
            value = self.target[self.key]
        except LookupError:
            return MISSING
        return value if type(value) is Number or isinstance(self.target, list | dict) else frozen(value)

    def set(self, value: Any) -> None:
        if value is not MISSING:
            self.target[self.key] = value
        elif self.get() is not MISSING:
            del self.target[self.key]

    def identity(self) -> Hashable:
        parts = self.key if type(self.key) is tuple else (self.key,)
        simple = all(part is ... or isinstance(part, int | str | np.integer) for part in parts)
        return (id(self.target), self.key) if simple else id(self)


class Attribute(NamedTuple):
    owner: Any
    name: str

    def get(self) -> Any:
        return attributes(self.owner, [self.name]).get(self.name, MISSING)

    def set(self, value: Any) -> None:
        if value is not MISSING or self.get() is not MISSING:
            set_attribute(self.owner, self.name, value)

    def identity(self) -> Hashable:
        return id(self.owner), self.name


class Held(NamedTuple):
    holder: Holder
    key: Any

    def get(self) -> Any:
        return self.holder.read().get(self.key, MISSING)

    def set(self, value: Any) -> None:
        if value is not MISSING or self.get() is not MISSING:
            self.holder.write(self.key, value)

    def identity(self) -> Hashable:
        return id(self.holder), self.key


Writes = list[tuple[Slot, Any]]


class Journal:
    """Each slot that was written, with what it held before."""

    def __init__(self) -> None:
        self.entries: Writes = []
        self._paused = False
        self._twins: dict[int, list[tuple[Any, Hashable]]] = {}  # by memory: the other, and the region that made it
        self._outdated: dict[int, Hashable] = {}

    def note(self, target: Any, key: Any) -> None:
        if not self._paused:
            self.add(Item(target, key))
            self.written(target)

    def pair(self, copy: Any, originals: tuple[Any, Any], site: Hashable) -> None:
        """For each sample `copy` should *be* one of the `originals`. A write to either side outdates the other."""
        recording().twins = self
        for original in originals:
            self._twins.setdefault(id(_memory(copy)), []).append((_memory(original), site))
            self._twins.setdefault(id(_memory(original)), []).append((_memory(copy), site))

    def written(self, array: Any) -> None:
        if self._twins and isinstance(array, StandIn | np.ndarray):
            own = id(_memory(array))
            waiting = [own]
            while waiting:
                for twin, site in self._twins.get(waiting.pop(), ()):
                    if id(twin) != own and id(twin) not in self._outdated:
                        self._outdated[id(twin)] = site
                        waiting.append(id(twin))

    def read(self, array: Any) -> None:
        """An outdated array is needed, so a larger region must take that branch."""
        if self._outdated and (site := self._outdated.get(id(_memory(array)))):
            recording().paths.restart(passed_over={site})

    def add(self, slot: Slot) -> None:
        self.entries.append((slot, slot.get()))

    def taken_from(self, start: int) -> Writes:
        """Take out the entries from `start` on."""
        taken, self.entries[start:] = self.entries[start:], []
        return taken

    def replay(self, writes: Iterable[tuple[Slot, Any]]) -> None:
        with self.paused():
            for slot, value in writes:
                slot.set(value)

    @contextmanager
    def paused(self) -> Iterator[None]:
        before, self._paused = self._paused, True
        try:
            yield
        finally:
            self._paused = before


def _memory(array: Any) -> Any:
    if not isinstance(array, StandIn):
        return owner(array)
    return next((root for root, memory in recording().shadows.values() if memory is array.memory), array.memory)


class Unlike(Exception):
    """Two values that are not numbers of one shape, so that no entry can choose between them."""


class Snapshot(NamedTuple):
    """A value, and the entries that it had when one way through a branch ended."""

    value: Any
    entries: Any


def snapshot(value: Any) -> Snapshot:
    if type(value) is Number or type(value) in PLAIN_NUMBERS:
        return Snapshot(value, value)
    if isinstance(value, list | tuple):
        return Snapshot(value, [snapshot(each) for each in value])
    if type(value) is dict:
        return Snapshot(value, {key: snapshot(each) for key, each in value.items()})
    return Snapshot(value, frozen(value) if isinstance(value, StandIn | np.ndarray) else value)


def joined(condition: Any, first: Snapshot, second: Snapshot, made: Callable[[Any, Any, Any], None]) -> Snapshot:
    """`first` where `condition` holds, and else `second`. `made` is shown each new value, and the two behind it."""
    (a, ours), (b, theirs) = first, second
    if b is MISSING or a is MISSING:
        return first if b is MISSING else second
    if isinstance(a, list | tuple) and type(a) is type(b) and len(ours) == len(theirs):
        entries: Any = [joined(condition, *pair, made) for pair in zip(ours, theirs, strict=True)]
        return Snapshot(a if a is b else getattr(a, "_make", type(a))(each.value for each in entries), entries)
    if type(a) is type(b) is dict and ours.keys() == theirs.keys():
        entries = {key: joined(condition, ours[key], theirs[key], made) for key in ours}
        return Snapshot(a if a is b else {key: each.value for key, each in entries.items()}, entries)
    if _is_same(ours, theirs) and (a is b or not getattr(ours, "ndim", 0)):
        return first
    if not (_is_numeric(ours) and _is_numeric(theirs) and getattr(ours, "shape", ()) == getattr(theirs, "shape", ())):
        raise Unlike
    chosen = frozen(ours) if _is_same(ours, theirs) else choose(condition, ours, theirs)
    if a is not b:  # the same array is joined in its own memory
        made(chosen, a, b)
    return Snapshot(a if a is b else chosen, chosen)


def _is_numeric(value: Any) -> bool:
    return isinstance(value, StandIn | np.ndarray | int | float | complex | np.number | np.bool_)


def _is_same(a: Any, b: Any) -> bool:
    if a is b:
        return True
    if any(isinstance(each, StandIn) and not each.ndim for each in (a, b)):
        return type(a) is type(b) is Number and a.id == b.id
    a, b = lifted(a), lifted(b)
    if isinstance(a, StandIn) or isinstance(b, StandIn):
        return type(a) is type(b) and np.array_equal(a.ids, b.ids)
    return (_is_numeric(a) or isinstance(a, str)) and type(a) is type(b) and np.array_equal(a, b)


def variables(closure: Any, names: tuple[str, ...]) -> list[Slot]:
    """Those that the function `closure` names, and the globals `names`."""
    cells: list[Slot] = [Attribute(cell, "cell_contents") for cell in closure.__closure__ or ()]
    return cells + [Item(closure.__globals__, name) for name in names]
