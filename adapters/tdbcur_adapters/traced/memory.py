"""The graph being recorded, and the memory of the arrays that stand in for the real ones.

Each entry of a stand-in is an *id*: a node, and a row of it. The ids lie in a real NumPy array, so slicing, rolling,
assigning and aliasing are all done by NumPy itself, and only arithmetic makes nodes.
"""

import hashlib
import math
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

import numpy as np
import scipy.sparse

from tdbcur_adapters.errors import Escape
from tdbcur_adapters.graph.nodes import Array, Gather, Node, Operation, Pointwise, Select, Strides, distinct
from tdbcur_adapters.graph.template import Inputs, Template, pruned
from tdbcur_adapters.traced.example import Example
from tdbcur_adapters.traced.loops import ROW, ROW_BITS, STALE, Pending
from tdbcur_adapters.traced.refusal import Place, Refusal, TooLarge, here, located, refusal

MOST_NODES = 20_000
# Entries that loops over cells may compute in one call: for each unknown, and at least and at most that many in all.
# Each takes 40 bytes, and a few microseconds.
PENDING_EACH, LEAST_PENDING, MOST_PENDING = 2000, 3_000_000, 30_000_000
# Entries of constants and of indices that a recording may hold, likewise. Each takes up to 8 bytes.
HELD_EACH, LEAST_HELD = 300, 10**8
# Work is counted in operations on single numbers, and one on arrays takes as long as this many.
ARRAY_WORK = 20
# The work of one recording, and of one call of a compiled helper, whose own loops take next to no time.
MOST_WORK, COMPILED_WORK = 2 * MOST_PENDING, 400_000
# From this work such a helper is taken to loop over cells, and the rest of each loop is foreseen.
SLOW_WORK = 20_000
# The operations that may follow one another in such a helper's loop. Each would be a call of NumPy in every step.
COMPILED_DEPTH = 200
# An operation on less than this share of the state may be in a loop over cells. With more, a lattice's fields would be.
SMALL = 1 / 32
CHAIN = (
    "Each iteration of this loop reads what the one before wrote, so it is no operation on whole arrays. Read from a "
    "copy if you can. Write a sum with np.sum, and a sweep of elimination with scipy.linalg.solve_banded; or use "
    "Patches."
)
FEWER = "Take fewer sweeps or substeps in one step, or use Patches."
LONG_LOOP = "this long loop in a compiled helper, which would be far slower than the helper itself"
SLOW = "this compiled helper loops over cells, so its recording is slow to make and far slower than the helper."
HIDDEN_STATE = "hidden state: a value kept from an earlier call"
HIDDEN = "Put what is carried from step to step in y0, as another field, and take the time from t."


class Memory:
    """The ids of an array and all its views. While `node` is set, entry i is simply its row i."""

    def __init__(self, ids: Array, node: int | None = None) -> None:
        self.ids, self.node, self._filled = ids, node, node is None

    def fill(self, recorder: "Recorder") -> None:
        """Write the ids out. Most results of arithmetic never need it."""
        if not self._filled and self.node is not None:
            first, rows = self.node << ROW_BITS, recorder.nodes[self.node].size
            self.ids[:] = first if rows is None else np.arange(first, first + rows)
        self._filled = True

    def rename(self, node: int) -> None:
        self.node, self._filled = node, False


class Recorder:
    current: "Recorder | None" = None

    paths: Any  # which decides the branches

    def __init__(self, size: int, example: Example | None = None) -> None:
        self.size, self.small = size, size * SMALL
        self.example = example  # of an implicit function
        self.matrices: dict[int, tuple[Any, Any]] = {}  # by id: sparse matrices that hold stand-ins, and their shadows
        self.nodes: list[Node] = []
        self.values: list[Any] = []
        self.inputs: Inputs = {}  # of the latest call
        self.sources = bytearray()
        self.pending = Pending(self)
        self.numbers: dict[Hashable, Any] = {}  # the latest results of operations on single numbers
        self.lifted: dict[int, tuple[Array, Any]] = {}  # by id: views of the `shadows`, and their stand-ins
        self.tables: dict[Hashable, tuple[Array, Any]] = {}  # constant arrays that are read by index, and their readers
        self.loop: Any = None  # whose iterations are being recorded at once
        self.twins: Any = None  # the journal, once it has joined two arrays
        self.journal: Any = None  # of writes, where a branch may have to be undone
        self.places: dict[int, Place | None] = {}  # of the nodes that use something stale
        self.guards: list[tuple[int, Any]] = []  # nodes of t alone that Python has seen, and their values
        self.guarded: Place | None = None
        self.shadows: dict[int, tuple[Array, Memory]] = {}  # by id: plain arrays that a stand-in was stored in
        self.originals: dict[int, tuple[Array, Array]] = {}  # by id: arrays that were written, and their contents
        self.refused: Refusal | None = None  # kept, since the user's code or a library may swallow it
        self.overwrites: list[tuple[Place | None, str]] = []  # calls that may overwrite an argument
        self.slow = ""  # a warning of a compiled helper that loops over cells
        self.stepping = False
        self.thread = threading.get_ident()
        self._made: dict[Any, int] = {}  # so that what is computed twice is one node
        self.work = self._operations = self._held = 0
        self._deadline = math.inf  # the work at which a compiled helper has taken too long
        self._instead: Callable[[], str] | None = None  # gives the remedy for that

    def refuse(self, what: str, remedy: str, kind: type[Refusal] = Refusal, place: Place | None = None) -> NoReturn:
        remedy = self._instead() if self._instead and kind is TooLarge else remedy
        self.refused = self.refused or refusal(place or here(), what, remedy, kind)
        raise Escape(self.refused)

    def outside(self, value: Any, size: int | None, source: int = 0) -> int:
        self._hold(getattr(value, "size", 0))
        self.nodes.append(Node(None, (), size))
        self.values.append(value)
        self.sources.append(source)
        return len(self.nodes) - 1

    def add(
        self,
        operation: Operation,
        arguments: Sequence[int],
        size: int | None,
        place: Place | None = None,
        *,
        made_of: Any = None,
    ) -> int:
        """`place` is given for the iterations of a loop.

        An operation that equals only itself is recognised by what it is `made_of`, when a branch runs its code again.
        So the ways out of a loop share the iterations that they have in common.
        """
        self.spend(ARRAY_WORK)
        identity = _contents(made_of) if self.journal and made_of is not None else operation
        if (key := (type(operation), identity, size, *arguments)) in self._made:
            return self._made[key]
        self._operations += not isinstance(operation, Select)
        if self._operations > MOST_NODES:
            self.refuse(
                f"more than {MOST_NODES:,} operations, one after another", CHAIN if place else FEWER, place=place
            )
        source = 0
        for argument in arguments:
            source |= self.sources[argument]
        position = self.outside(None, size, source)
        self.nodes[position] = Node(operation, tuple(arguments), size)
        if source & STALE:
            self.places[position] = place or here()
        return self._made.setdefault(key, position)

    def constant(self, value: Any) -> int:
        if isinstance(value, np.ndarray) and value.ndim:
            flat = np.asarray(value).flatten()[:, None]
            key = (flat.dtype, _digest(flat)) if self.journal else object()  # a branch runs some code again
            return self._made.get(key) or self._made.setdefault(key, self.outside(flat, value.size))
        value = value[()] if isinstance(value, np.ndarray) else value
        key = type(value), value or repr(value)  # zero has a sign
        return self._made.get(key) or self._made.setdefault(key, self.outside(value, None))

    def spend(self, work: int, depth: int = 0) -> None:
        """`depth` is the length of the chain of pending operations that leads here."""
        self.work += work
        if self.work > self._deadline or (depth > COMPILED_DEPTH and self._deadline < math.inf):
            self.refuse(LONG_LOOP, "", TooLarge)
        most = min(max(PENDING_EACH * self.size, LEAST_PENDING), MOST_PENDING)
        if len(self.pending) > most or self.work > MOST_WORK:
            self.refuse(f"a loop over more than {most:,} entries", "Write it with slices, or use Patches.", TooLarge)

    @contextmanager
    def hurried(self, instead: Callable[[], str]) -> Iterator[None]:
        """For the Python function behind a compiled helper. The outermost one sets the limit and the remedy."""
        if self._instead:
            yield
            return
        start, self._deadline, self._instead = self.work, self.work + COMPILED_WORK, instead
        try:
            yield
            if self.work - start > SLOW_WORK and not self.slow:
                self.slow = located(here(), f"{SLOW} {instead()}")
        finally:
            self._deadline, self._instead = math.inf, None

    def paced(self, counts: range) -> Iterator[int]:
        """The iterations of a loop. In a compiled helper, it is refused as soon as it is seen to take too much work."""
        start = self.work
        for done, count in enumerate(counts):
            spent = self.work - start
            if done > 1 and spent > SLOW_WORK and start + spent * len(counts) / done > self._deadline:
                self.refuse(LONG_LOOP, "", TooLarge)
            yield count

    def _hold(self, entries: int) -> None:
        self._held += entries
        if self._held > (most := max(HELD_EACH * self.size, LEAST_HELD)):
            self.refuse(f"operations whose indices and constants have over {most:,} entries", FEWER, TooLarge)

    def with_rows(self, node: int, size: int) -> int:
        """A node that is the same in every row, given `size` rows. Any other is returned as it is."""
        if self.nodes[node].size is not None:
            return node
        row = self.add(Pointwise(np.atleast_2d), [node], 1)
        return row if size == 1 else self.add(Gather(None), [row], size)

    def read(self, memory: Memory, ids: Array, shape: tuple[int, ...]) -> int:
        """The node that holds `ids`, a view of `memory`, broadcast to `shape`."""
        if memory.node is None and 2 * ids.size >= len(memory.ids):  # its other views are likely to follow
            memory.rename(self.select(memory.ids))
        if memory.node is None:
            node = self.select(ids.ravel())
            return self.spread(node, ids.shape, shape)
        start = (ids.ctypes.data - memory.ids.ctypes.data) // ids.itemsize
        return self._strided(memory.node, start, np.broadcast_to(ids, shape))

    def spread(self, node: int, own: tuple[int, ...], shape: tuple[int, ...]) -> int:
        """A node of the shape `own`, broadcast to `shape`."""
        return node if own == shape else self._strided(node, 0, np.broadcast_to(np.empty(own, np.int8), shape))

    def value_now(self, node: int) -> Any:
        """The value of a node of t alone. The recording then holds only at times that give the same."""
        value = self.template(None, node).evaluate(self.values[self.inputs[None]], {})
        self.guards.append((node, value))
        self.guarded = here()
        return value

    def template(self, state: int | None, result: int) -> Template:
        return pruned(self.nodes, self.values, self.inputs, state, result)

    def _strided(self, node: int, start: int, view: Array) -> int:
        size = self.nodes[node].size
        if size is None or (view.size == size and view.flags.c_contiguous):
            return node
        strides = Strides(start, view.shape, tuple(stride // view.itemsize for stride in view.strides))
        return self.add(Gather(strides), [node], math.prod(view.shape))

    def select(self, ids: Array) -> int:
        """The node whose rows are `ids`."""
        ids = self.pending.resolved(ids) if ids.min() < 0 else ids
        present = distinct(nodes := ids >> ROW_BITS).tolist()
        size = self.nodes[present[0]].size
        if len(present) == 1 and (size is None or (size == len(ids) and (np.diff(ids) == 1).all())):
            return present[0]
        if self.journal and (key := ("select", _digest(ids))) in self._made:
            return self._made[key]
        node = self._selection(present, nodes, (ids & ROW).astype(np.int32))
        return self._made.setdefault(key, node) if self.journal else node

    def _selection(self, present: list[int], nodes: Array, rows: Array) -> int:
        """The constants, of which a loop may have made one in each iteration, are gathered now."""
        fixed = [i for i in present if self.nodes[i].operation is None and not self.sources[i]]
        if len(fixed) > 1:
            parts, own = [np.ravel(self.values[i]) for i in fixed], np.isin(nodes, fixed)
            starts = np.cumsum([0, *map(len, parts)])[np.searchsorted(fixed, nodes[own])]
            joined = self.constant(np.concatenate(parts)[starts + rows[own]])
            if own.all():
                return joined
            nodes[own], rows[own] = joined, np.arange(own.sum())
            present = sorted({*present}.difference(fixed) | {joined})
        numbers = np.zeros(present[-1] - present[0] + 1, np.min_scalar_type(len(present)))
        numbers[np.subtract(present, present[0])] = np.arange(len(present))
        self._hold(len(rows))
        arguments = [self.with_rows(node, 1) for node in present]
        return self.add(Select(numbers[nodes - present[0]], rows), arguments, len(rows))


def _digest(array: Array) -> bytes:
    return hashlib.sha1(np.ascontiguousarray(array).view(np.uint8).data, usedforsecurity=False).digest()


def _contents(value: Any) -> Hashable:
    """Equal only for values that are."""
    if isinstance(value, dict | list | tuple):
        return type(value), *map(_contents, value.items() if isinstance(value, dict) else value)
    if isinstance(value, scipy.sparse.csr_array):
        return _contents((value.shape, value.data, value.indices, value.indptr))
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return value.dtype, value.shape, _digest(value.ravel())
    return (type(value), value) if isinstance(value, Hashable) else object()


@contextmanager
def paused() -> Iterator[None]:
    """Let this thread run library code as if nothing were being recorded."""
    recorder = active()
    if recorder:
        recorder.thread = 0
    try:
        yield
    finally:
        if recorder:
            recorder.thread = threading.get_ident()


def active() -> Recorder | None:
    recorder = Recorder.current
    return recorder if recorder and recorder.thread == threading.get_ident() else None
