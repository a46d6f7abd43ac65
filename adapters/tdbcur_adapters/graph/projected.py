"""Evaluate a graph with solves on a few rows, for samples whose states are coefficients in a basis.

Each solve reads only the rows of its projection. What is the same for all samples is computed once, and what depends
on the parameters alone once for each block of samples. That includes a matrix's factorisation, or a whole solve.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from tdbcur_adapters.graph.nodes import Array, Function, Index, Linear, Node, Operation
from tdbcur_adapters.graph.plan import needed_rows
from tdbcur_adapters.graph.solves import Solve
from tdbcur_adapters.graph.stages import Stages, picker
from tdbcur_adapters.graph.template import Template

SOLVE = "\0solve"  # the framework's `solve` enters as a parameter of this name


@dataclass(frozen=True, eq=False)
class Fitted:
    """A dense operation, by its `fit` from the `picks` of its argument to any rows of its result."""

    picks: Index
    fit: Callable[[Index], Function]

    def reads(self, rows: Index, argument: int) -> Index:
        return self.picks if len(rows) else rows

    def kernel(self, rows: Index, held: list[Index | None]) -> Function:
        fit, pick = self.fit(rows), picker(self.picks, held[0])
        return lambda value: fit(pick(value))

    def whole(self, size: int | None) -> Function:
        raise TypeError("a fit gives only some rows")


class Projected:
    """A `Solve` by its projection. A third argument brings the framework's `solve`."""

    def __init__(self, solve: Solve, projection: Any, iterated: bool) -> None:
        entries, starts = Linear(solve.pattern).entries(projection.rows)
        self._reads = entries, projection.rows
        self._system = projection.system(starts, solve.pattern.indices[entries])
        self._vectors, self._iterated = projection.basis.vectors, iterated

    def reads(self, rows: Index, argument: int) -> Index:
        return self._reads[argument] if len(rows) else rows

    def kernel(self, rows: Index, held: list[Index | None]) -> Function:
        system, vectors, iterated = self._system, self._vectors[rows], self._iterated
        first, second = (picker(wanted, have) for wanted, have in zip(self._reads, held[:2], strict=True))
        return lambda entries, b, solve: vectors @ solve(system, first(entries), second(b), iterated)

    def whole(self, size: int | None) -> Function:
        raise TypeError("a projection gives only some rows")


class ProjectedPlan:
    """`replaced` has an operation for each solve and each dense node. Only what `rows` need is kept."""

    def __init__(self, template: Template, replaced: Mapping[int, Operation], basis: Array, rows: Index) -> None:
        graph, values, inputs = template.program.graph, template.values, template.inputs
        self._result, solve = len(graph) - 1, len(graph)
        nodes = [node._replace(operation=replaced.get(i, node.operation)) for i, node in enumerate(graph)]
        needed = needed_rows(tuple(nodes), rows) | {solve: rows}
        self._fill = basis[needed[0]]
        nodes = [
            n._replace(arguments=(*n.arguments, solve)) if isinstance(n.operation, Projected) else n for n in nodes
        ]
        self._stages = Stages([*nodes, Node(None, (), None)], needed, values, {**inputs, SOLVE: solve}, [self._result])

    def for_samples(self, params: Mapping[str, Array], solve: Any) -> Callable[[float, Array], Array]:
        """A function of t and the samples' coefficients that gives the result's rows."""
        shared = self._stages.for_samples({**params, SOLVE: solve})
        return lambda t, coefficients: self._stages.for_call(shared, t, self._fill @ coefficients)[self._result]
