"""Take the steps of whole samples from the recording of an implicit function.

What depends on the parameters alone is then computed once for each sample, with the factors of any such matrix.
"""

from collections.abc import Callable, Hashable
from functools import cache
from typing import Any

import numpy as np

from tdbcur_adapters.graph.nodes import Array, Params
from tdbcur_adapters.graph.solves import Solve
from tdbcur_adapters.graph.stages import BY_CALL, BY_SAMPLE, CONSTANT
from tdbcur_adapters.graph.template import as_node
from tdbcur_adapters.traced.implicit import solves_of
from tdbcur_adapters.traced.kept import Sample, weight
from tdbcur_adapters.traced.recording import Trace
from tdbcur_kernels.sparse_lu import SparseLU

# The most entries in a row, on average, of a matrix that is factorised as a sparse one.
SPARSE = 100


class Unsolved(Exception):
    """A system is singular, so the function itself must say what comes of that."""


class DirectSteps:
    """It `serves` if the function does nothing but what was recorded, and is not likely to be quicker."""

    def __init__(self, trace: Trace) -> None:
        self._template = template = trace.result
        graph, inputs, self._solves = template.program.graph, template.inputs, solves_of(trace)
        kinds = dict.fromkeys(inputs.values(), BY_SAMPLE) | {0: BY_CALL, inputs.get(None, 0): BY_CALL}
        self._lines: list[list[int]] = [[], [], []]
        for position in template.program.used:
            if position not in kinds:
                kinds[position] = max((kinds[each] for each in graph[position].arguments), default=CONSTANT)
                self._lines[kinds[position]].append(position)
        self._kinds, self._constants = kinds, None  # type: dict[int, int], dict[Hashable, Any] | None
        self._read = {each for i in self._lines[BY_CALL] for each in graph[i].arguments} | {
            len(graph) - 1,
            *self._solves,
        }
        self._kernel: Callable[[int], Any] = cache(lambda i: graph[i].operation.whole(graph[i].size))  # type: ignore[union-attr]
        widths = {i: solve.pattern.nnz / solve.pattern.shape[0] for i, solve in self._solves.items()}
        exact = not (trace.checks or trace.forks or trace.iterates or any(s.iterative for s in self._solves.values()))
        gains = all(kinds[graph[i].arguments[0]] < BY_CALL or self._solves[i].sparse for i in widths)
        self.serves = exact and gains and max(widths.values(), default=np.inf) <= SPARSE

    def __call__(self, t: float, state: Array, params: Params, samples: list[Sample]) -> tuple[Array, list[Any]] | None:
        """The result of the hook `solve_columns`, or None if the function must be called after all."""
        result, solutions, time = np.empty(state.shape[::-1], state.dtype), [], self._template.inputs.get(None, -1)
        with np.errstate(all="ignore"):
            for j, sample in enumerate(samples):
                try:
                    values = self._run(BY_CALL, self._own(sample, params, j) | {0: state[:, [j]], time: t})
                except Unsolved:
                    return None
                result[j] = values[len(self._template.program.graph) - 1][:, 0]
                solutions.append([(solve.key, values[i][:, 0]) for i, solve in self._solves.items()])
        return result.T, solutions

    def _own(self, sample: Sample, params: Params, j: int) -> dict[Hashable, Any]:
        if self._constants is None:
            self._constants = self._run(CONSTANT, {})
        if (own := sample.values.get(self)) is None:
            given = {
                i: as_node(params[name][j : j + 1]) for name, i in self._template.inputs.items() if name is not None
            }
            found = self._run(BY_SAMPLE, self._constants | given)
            own = {key: found[key] for key in found.keys() - self._constants if key in self._read or type(key) is tuple}
            if sample.room:
                sample.values[self] = own
                sample.nbytes += weight(own)
        return self._constants | own

    def _run(self, kind: int, values: dict[Hashable, Any]) -> dict[Hashable, Any]:
        """Compute the nodes of this kind, and factorise the matrices among them."""
        graph = self._template.program.graph
        for position in self._lines[kind]:
            operation, arguments, _ = graph[position]
            if isinstance(operation, Solve):
                values[position] = self._factors(position, values).solve(values[arguments[1]])
                if not np.isfinite(values[position]).all():
                    raise Unsolved
            elif operation is None:
                values[position] = self._template.values[position]
            else:
                values[position] = self._kernel(position)(*[values[each] for each in arguments])
        for position in self._solves:
            if self._kinds[graph[position].arguments[0]] == kind:
                self._factors(position, values)
        return values

    def _factors(self, position: int, values: dict[Hashable, Any]) -> SparseLU:
        entries = self._template.program.graph[position].arguments[0]
        if (key := (SparseLU, position)) not in values:
            try:
                values[key] = SparseLU(self._solves[position].matrix(values[entries]))
            except RuntimeError:
                raise Unsolved from None
        return values[key]
