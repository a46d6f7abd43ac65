"""A graph made ready to run: on every row, or on a few."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tdbcur_adapters.compiled.fused import Arena, Fused
from tdbcur_adapters.compiled.groups import Groups, Signature, make_groups
from tdbcur_adapters.compiled.loops import available, patience
from tdbcur_adapters.compiled.product import product_for
from tdbcur_adapters.graph.dense import Dense
from tdbcur_adapters.graph.fold import Fold
from tdbcur_adapters.graph.nodes import Array, Graph, Index, Kernel, Node
from tdbcur_adapters.graph.plan import Picks, Plan, held_rows, needed_rows

# Plans and programs kept at a time. A window needs one for each branch that is taken on t.
KEPT = 16
# Entries of the tallest node in one block of samples, and the fewest samples in it. Larger blocks leave the cache,
# and smaller ones pay more for Python.
BLOCK_ENTRIES = 2**18
LEAST_BLOCK = 256
FLOAT = np.dtype(float), False


@dataclass(frozen=True, eq=False)
class Guidance:
    """What the dense nodes need for one call on the rows. `fits` is by position."""

    picks: Picks
    fits: dict[int, Kernel]


class Program:
    """`values`, wherever it is an argument, holds the value of each node that comes from outside the graph."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.used = used_by(graph, [0, len(graph) - 1])
        self.dense = {i: operation for i in self.used if isinstance(operation := graph[i].operation, Dense)}
        self._outside = [i for i in self.used if graph[i].operation is None]
        self._plans: dict[Any, tuple[Plan | Fused, int]] = {}
        self._whole: dict[Groups, Fused] = {}
        self._fills: dict[Any, tuple[Index, Any]] = {}
        self._groups: dict[Signature, Groups | None] = {}
        self._arena = Arena()
        self._patience = patience()
        self.trusted: bool | None = None  # whether it may replace the function for whole samples, once that is known

    @property
    def is_compiled(self) -> bool:
        return any(self._groups.values())

    def reads(self, rows: Index) -> Index:
        return needed_rows(self.graph, rows)[0]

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
        fold, folded = self._folded
        if key not in self._fills:
            self._fills.clear()
            tall = needed_rows(fold.graph, rows, picks)[0]
            self._fills[key] = tall, fold.matrix(tall, support)
        tall, matrix = self._fills[key]
        return folded._evaluate(key, values, state, product_for(matrix @ fill, state), rows, tall)

    @cached_property
    def _folded(self) -> tuple[Fold, "Program"]:
        fold = Fold(self.graph, self.used)
        return fold, Program(fold.graph)

    def _evaluate(
        self, key: tuple[Any, ...], values: list[Any], state: Array, fill: Kernel | None, rows: Index, support: Index
    ) -> Array:
        """Run a plan on blocks of samples that fit in cache."""
        groups, picks = self._compiled(values, state, len(support)), key[-1]
        if (key, groups) not in self._plans:
            if len(self._plans) >= KEPT:
                self._plans.clear()
            held = held_rows(self.graph, rows, support, picks)
            # Both kinds of plan get the same blocks, so that they give the same result to the last bit.
            width = max(LEAST_BLOCK, BLOCK_ENTRIES // (max(map(len, held.values())) or 1))
            self._plans[key, groups] = (
                Fused(groups, held, self._arena) if groups else Plan(self.graph, held, picks),
                width,
            )
        (plan, width), k = self._plans[key, groups], state.shape[1]
        blocks = -(-k // width)
        if blocks == 1:
            return plan.evaluate(values, state, fill)
        varying = [position for position in self._outside[1:] if _kind(values[position])[1]]
        parts = []
        for block in range(blocks):
            own, samples = values.copy(), slice(block * k // blocks, (block + 1) * k // blocks)
            for position in varying:
                own[position] = values[position][..., samples]
            part = plan.evaluate(own, state[:, samples], fill)
            parts.append(
                part if part.shape[1] > 1 else np.broadcast_to(part, (len(part), samples.stop - samples.start))
            )
        return np.concatenate(parts, axis=1)

    def whole(self, values: list[Any], state: Array) -> Array:
        groups = self._compiled(values, state, len(state))
        if groups is None:
            return self._run(self.used, values, state, ())[-1]
        if groups not in self._whole:
            every = np.arange(len(state))
            self._whole[groups] = Fused(groups, held_rows(self.graph, every, every), self._arena)
        return self._whole[groups].evaluate(values, state)

    def dense_values(self, values: list[Any], state: Array) -> dict[int, tuple[Array, Array]]:
        """Each dense node's argument and result, on every row."""
        arguments = {position: self.graph[position].arguments[0] for position in self.dense}
        values = self._run(used_by(self.graph, list(self.dense)), values, state, {*arguments, *arguments.values()})
        return {position: (values[argument], values[position]) for position, argument in arguments.items()}

    def _compiled(self, values: list[Any], state: Array, rows: int) -> Groups | None:
        """The loops for this call, if they are worth compiling by now."""
        self._patience -= rows * state.shape[1]
        if self._patience > 0 or state.shape[1] == 1 or not available():
            return None
        values[0] = state
        signature = tuple([_kind(values[position]) for position in self._outside])
        if signature not in self._groups:
            fits = self.graph[-1].size == self.graph[0].size and state.dtype == np.float64
            self._groups[signature] = make_groups(self.graph, self.used, signature) if fits else None
        return self._groups[signature]

    def hasten(self) -> None:
        """Compile at the next call."""
        self._patience = 0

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
    used = set(results)
    for position in reversed(range(len(graph))):
        if position in used:
            used.update(graph[position].arguments)
    return sorted(used)


def guide(recordings: Sequence[Recording], states: Array, rows: Index) -> tuple[Index, list[Guidance]] | None:
    """The result of the hook `guide_rows`, given a recording of each call for the sampled columns."""
    calls: dict[Program, list[int]] = {}
    for call, (program, _) in enumerate(recordings):
        calls.setdefault(program, []).append(call)
    if not any(program.dense for program in calls):
        return None
    reads, guidance = [], {}
    for program, own in calls.items():
        ends = {call: program.dense_values(recordings[call][1], states[call]) for call in {own[0], own[-1]}}
        chosen = {i: dense.picks(ends[own[0]][i][0], ends[own[-1]][i][0]) for i, dense in program.dense.items()}
        picks = tuple((i, rows.tobytes()) for i, rows in chosen.items())
        needed = needed_rows(program.graph, rows, picks)
        reads.append(needed[0])
        for call in own:
            seen = ends.get(call) or program.dense_values(recordings[call][1], states[call])
            fits = {i: dense.fit(*seen[i], chosen[i], needed[i]) for i, dense in program.dense.items()}
            guidance[call] = Guidance(picks, fits)
    return np.unique(np.concatenate(reads)), [guidance[call] for call in range(len(recordings))]
