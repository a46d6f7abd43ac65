"""A graph made ready to run: on every row, or on a few."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tdbcur_adapters.compiled.choices import compile_threshold, compiles_product, product_for
from tdbcur_adapters.compiled.fused import Arena, Fused
from tdbcur_adapters.compiled.groups import Groups, Signature, make_groups
from tdbcur_adapters.compiled.panels import by_panels
from tdbcur_adapters.graph.dense import Dense
from tdbcur_adapters.graph.fold import Fold, Folding
from tdbcur_adapters.graph.nodes import Array, Function, Graph, Index, Node
from tdbcur_adapters.graph.plan import Picks, RowPlan, given_on, needed_rows
from tdbcur_kernels import available

# Plans and programs kept at a time. A window needs one for each branch that is taken on t.
KEPT = 16
# Entries of the tallest node in one block of samples, and the fewest samples in it. Larger blocks leave the cache,
# and smaller ones pay more for Python.
BLOCK_ENTRIES = 2**18
LEAST_BLOCK = 256
USUAL_NODES = 20  # in a graph, for which the threshold of compiling is set
FLOAT = np.dtype(float), False
Key = tuple[bytes, bytes, Picks]  # of a plan: its rows, their support, and the picks


@dataclass(frozen=True, eq=False)
class Guidance:
    """What the dense nodes need for one call on the rows. `fits` is by position."""

    picks: Picks
    fits: dict[int, Function]


class Program:
    """`values`, wherever it is an argument, holds the value of each node that comes from outside the graph."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.used = used_by(graph, [0, len(graph) - 1])
        self.dense = {i: operation for i in self.used if isinstance(operation := graph[i].operation, Dense)}
        self._outside = [i for i in self.used if graph[i].operation is None]
        self._plans: dict[Any, tuple[RowPlan | Fused, int]] = {}
        self._whole: dict[Groups, Fused] = {}
        self._foldings: dict[Key, Folding] = {}
        self._needs: dict[Any, dict[int, Index]] = {}
        self._groups: dict[Signature, Groups | None] = {}
        self._arena = Arena()
        self._entries_left = compile_threshold()
        self.trusted: bool | None = None  # whether it may replace the function for whole samples, once that is known

    @property
    def is_compiled(self) -> bool:
        return any(self._groups.values())

    def reads(self, rows: Index) -> Index:
        return self.needed(rows)[0]

    def rows(
        self,
        values: list[Any],
        state: Array,
        fill: Array | None,
        rows: Index,
        support: Index,
        guidance: Guidance | None,
    ) -> Array:
        """The result on `rows`, from `state` on `support`, or from `fill @ state` there. `values` is used up."""
        picks = guidance.picks if guidance else ()
        for position, fit in guidance.fits.items() if guidance else ():
            values[position] = fit
        key = rows.tobytes(), support.tobytes(), picks
        if fill is None:
            return self._evaluate(key, values, state, None, rows, support)
        folding = self._folding(key, rows, support)
        return self._folded[1]._evaluate(key, values, state, folding.matrix @ fill, rows, folding.tall)

    def _folding(self, key: Key, rows: Index, support: Index) -> Folding:
        if key not in self._foldings:
            fold, folded = self._folded
            self._foldings = {key: fold.onto(folded.needed(rows, key[-1])[0], support)}
        return self._foldings[key]

    def needed(self, rows: Index, picks: Picks = ()) -> dict[int, Index]:
        """A window asks this more than once."""
        if (key := (rows.tobytes(), picks)) not in self._needs:
            self._needs = {key: needed_rows(self.graph, rows, picks)}
        return self._needs[key]

    @cached_property
    def _folded(self) -> tuple[Fold, "Program"]:
        fold = Fold(self.graph, self.used)
        return fold, Program(fold.graph)

    def _evaluate(
        self, key: Key, values: list[Any], state: Array, fill: Array | None, rows: Index, support: Index
    ) -> Array:
        """Run a plan on blocks of samples that fit in cache."""
        (plan, width), k = self._plan(key, self._compiled(values, state, len(support)), rows, support), state.shape[1]
        if fill is not None and isinstance(plan, Fused) and plan.fully_compiled and compiles_product(fill, state):
            return by_panels(plan, values, state, fill)
        blocks, product = -(-k // width), None if fill is None else product_for(fill, state)
        if blocks == 1:
            return plan.evaluate(values, state, product)
        varying = [position for position in self._outside[1:] if _kind(values[position])[1]]
        parts = []
        for block in range(blocks):
            own, samples = values.copy(), slice(block * k // blocks, (block + 1) * k // blocks)
            for position in varying:
                own[position] = values[position][..., samples]
            part = plan.evaluate(own, state[:, samples], product)
            parts.append(
                part if part.shape[1] > 1 else np.broadcast_to(part, (len(part), samples.stop - samples.start))
            )
        return np.concatenate(parts, axis=1)

    def whole(self, values: list[Any], state: Array) -> Array:
        groups = self._compiled(values, state, len(state))
        if groups is None:
            return self._run(self.used, values, state, ())[-1]
        return self._on_every_row(groups).evaluate(values, state)

    def _plan(self, key: Key, groups: Groups | None, rows: Index, support: Index) -> tuple[Any, int]:
        """A `RowPlan` or a `Fused`, and the samples in a block. Both get the same blocks, and so give the same bits."""
        if (key, groups) not in self._plans:
            if len(self._plans) >= KEPT:
                self._plans.clear()
            held = given_on(support, self.needed(rows, key[-1]))
            width = max(LEAST_BLOCK, BLOCK_ENTRIES // (max(map(len, held.values())) or 1))
            plan = Fused(groups, held, self._arena) if groups else RowPlan(self.graph, held, key[-1])
            self._plans[key, groups] = plan, width
        return self._plans[key, groups]

    def _on_every_row(self, groups: Groups) -> Fused:
        if groups not in self._whole:
            every = np.arange(self.graph[0].size or 1)
            self._whole[groups] = Fused(groups, given_on(every, needed_rows(self.graph, every)), self._arena)
        return self._whole[groups]

    def compiled_whole(self, signature: Signature) -> Fused | None:
        """The whole graph as compiled code alone, if it can be that."""
        groups = self._grouped(signature)
        return self._on_every_row(groups) if groups and groups.fully_compiled else None

    def compiled_rows(
        self, signature: Signature, fills: Array, rows: Index, support: Index
    ) -> tuple[Fused, Array] | None:
        """Likewise for `rows`, with the fills that this code takes in place of `fills`."""
        folded, key = self._folded[1], (rows.tobytes(), support.tobytes(), ())
        groups = folded._grouped(signature)
        if not groups or not groups.fully_compiled:
            return None
        folded.compile_now()  # so that single calls share the plan
        folding = self._folding(key, rows, support)
        return folded._plan(key, groups, rows, folding.tall)[0], folding.times_each(fills)

    def signature(self, values: list[Any], state: Array) -> Signature:
        values[0] = state
        return tuple([_kind(values[position]) for position in self._outside])

    def dense_values(self, values: list[Any], state: Array) -> dict[int, tuple[Array, Array]]:
        """Each dense node's argument and result, on every row."""
        arguments = {position: self.graph[position].arguments[0] for position in self.dense}
        values = self._run(used_by(self.graph, list(self.dense)), values, state, {*arguments, *arguments.values()})
        return {position: (_finite(values[each]), _finite(values[position])) for position, each in arguments.items()}

    def _compiled(self, values: list[Any], state: Array, rows: int) -> Groups | None:
        """The loops for this call, if they are worth compiling by now."""
        self._entries_left -= rows * state.shape[1] * max(1, len(self.used) / USUAL_NODES)
        if self._entries_left > 0 or state.shape[1] == 1 or not available():
            return None
        return self._grouped(self.signature(values, state))

    def _grouped(self, signature: Signature) -> Groups | None:
        if signature not in self._groups:
            fits = self.graph[-1].size == self.graph[0].size and signature[0] == (FLOAT[0], True)
            self._groups[signature] = make_groups(self.graph, self.used, signature) if fits else None
        return self._groups[signature]

    def compile_now(self) -> None:
        """Compile at the next call."""
        self._entries_left = 0

    def _run(self, positions: list[int], values: list[Any], state: Array, keep: Any) -> list[Any]:
        values = [state, *values[1:]]
        last_use = {argument: position for position in positions for argument in self.graph[position].arguments}
        for position in positions:
            operation, arguments, size = self.graph[position]
            if operation is not None:
                values[position] = operation.whole(size)(*[values[argument] for argument in arguments])
                for argument in arguments:
                    if last_use[argument] == position and argument not in keep:
                        values[argument] = None
        return values


def _finite(values: Array) -> Array:
    """A column may be NaN in a branch that it does not take. It then adds nothing to a fit."""
    return values if np.isfinite(values.sum()) else np.where(np.isfinite(values).all(axis=0), values, 0)


def _kind(value: Any) -> tuple[np.dtype[Any], bool]:
    if type(value) is float:
        return FLOAT
    array = value if type(value) is np.ndarray else np.asarray(value)
    return array.dtype, array.ndim > 0 and array.shape[-1] > 1


Recording = tuple[Program, list[Any]]


class Programs(dict[Graph, Program]):
    """The programs of the graphs seen lately."""

    def __missing__(self, graph: Graph) -> Program:
        if len(self) >= KEPT:
            self.clear()
        return self.setdefault(graph, Program(graph))

    def __reduce__(self) -> tuple[Callable[[], "Programs"], tuple[()]]:
        return Programs, ()  # plans hold closures, which do not pickle


def used_by(graph: Sequence[Node], results: list[int]) -> list[int]:
    """The positions of the nodes that `results` depend on, themselves included, in order."""
    used, waiting = set(results), list(results)
    while waiting:
        for argument in graph[waiting.pop()].arguments:
            if argument not in used:
                used.add(argument)
                waiting.append(argument)
    return sorted(used)
