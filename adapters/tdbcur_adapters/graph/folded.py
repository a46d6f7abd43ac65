"""Evaluate a graph with solves on a few rows, for samples whose states are coefficients in a basis.

Each solve reads only the rows of its projection. What is the same for all samples is computed once, and what depends
on the parameters alone once for each block of samples. That includes a matrix's factorisation, or a whole solve.

The state and each solution are *sources*: a basis times coefficients. A right-hand side or a result that is linear in
the sources, with constant factors, is *folded*. It is handed on as offset + matrix @ coefficients, and the matrix is
formed once. Then a step such as A x = M u + f forms no row of u, of M u or of x.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdbcur_adapters.graph.nodes import MOVES, Array, Function, Index, Linear, Node, Operation, Pointwise, stacked
from tdbcur_adapters.graph.plan import needed_by, needed_rows
from tdbcur_adapters.graph.solves import Solve
from tdbcur_adapters.graph.stages import BY_CALL, BY_SAMPLE, CONSTANT, NOTHING, Stages, picker
from tdbcur_adapters.graph.template import Template

SOLVE = "\0solve"  # the framework's `solve` enters as a parameter of this name
SUMS = np.add, np.subtract, np.negative, np.positive, np.asarray
ANY_ROW = np.zeros(1, np.intp)  # what is read of a value that has no rows


class OnRows:
    def whole(self, size: int | None) -> Function:
        raise TypeError("a projection gives only some rows")


@dataclass(frozen=True, eq=False)
class FittedRows(OnRows):
    """A dense operation, by its `fit` from the `picks` of its argument to any rows of its result."""

    picks: Index
    fit: Callable[[Index], Function]

    def reads(self, rows: Index, argument: int) -> Index:
        return self.picks if len(rows) else rows

    def kernel(self, rows: Index, held: list[Index | None]) -> Function:
        fit, pick = self.fit(rows), picker(self.picks, held[0])
        return lambda value: fit(pick(value))


@dataclass(frozen=True, eq=False)
class Expanded(OnRows):
    """The rows of a source, from its coefficients."""

    vectors: Array

    def reads(self, rows: Index, argument: int) -> Index:
        return ANY_ROW[: len(rows)]

    def kernel(self, rows: Index, held: list[Index | None]) -> Function:
        return self.vectors[rows].__matmul__


@dataclass(frozen=True, eq=False)
class Handed(OnRows):
    """Some `rows` of a value, in the form that the framework takes. With a `matrix`, the first argument is the offset.

    The others are then the coefficients of the sources.
    """

    rows: Index
    matrix: Array | None = None

    def reads(self, rows: Index, argument: int) -> Index:
        return (ANY_ROW if argument else self.rows) if len(rows) else rows

    def kernel(self, rows: Index, held: list[Index | None]) -> Function:
        if not len(rows):
            return lambda *_: None
        pick, matrix = picker(self.rows, held[0]), self.matrix
        if matrix is None:
            return pick
        return lambda offset, *parts: (pick(offset), matrix, stacked(*parts) if len(parts) > 1 else parts[0])


class ProjectedSolve(OnRows):
    """The coefficients of a `Solve`, from the entries of its matrix, its `Handed` side and the framework's `solve`."""

    def __init__(self, solve: Solve, projection: Any, iterated: bool) -> None:
        self._entries, starts = Linear(solve.pattern).entries(projection.rows)
        self._system = projection.system(starts, solve.pattern.indices[self._entries])
        self.rows, self.vectors, self._iterated = projection.rows, projection.basis.vectors, iterated

    def reads(self, rows: Index, argument: int) -> Index:
        return (ANY_ROW if argument else self._entries) if len(rows) else rows

    def kernel(self, rows: Index, held: list[Index | None]) -> Function:
        if not len(rows):
            return lambda *_: None
        system, pick, iterated = self._system, picker(self._entries, held[0]), self._iterated
        return lambda entries, b, solve: solve(system, pick(entries), b, iterated)


class FoldedPlan:
    """`replaced` has an operation for each solve and each dense node. Only what `rows` need is kept."""

    def __init__(self, template: Template, replaced: Mapping[int, Operation], basis: Array, rows: Index) -> None:
        graph = [
            node._replace(operation=replaced.get(i, node.operation)) for i, node in enumerate(template.program.graph)
        ]
        vectors = {0: basis} | {i: each.vectors for i, each in replaced.items() if isinstance(each, ProjectedSolve)}
        linear = LinearParts(graph, template, vectors)
        nodes, values = [Node(None, (), None)] * 2, list[Any]([None, None])  # the coefficients, and `solve`
        moved, offsets, coefficients = dict[int, int](), dict[int, int](), {0: 0}

        def add(operation: Any, arguments: Sequence[int], size: int | None, value: Any = None) -> int:
            nodes.append(Node(operation, tuple(arguments), size))
            values.append(value)
            return len(nodes) - 1

        def handed(position: int, rows: Index) -> int:
            if position not in offsets:
                return add(Handed(rows), [moved[position]], None)
            sources, matrix = linear.matrix(position, rows)
            return add(Handed(rows, matrix), [offsets[position], *(coefficients[each] for each in sources)], None)

        for position, (operation, arguments, size) in enumerate(graph):
            if isinstance(operation, ProjectedSolve):
                side = handed(arguments[1], operation.rows)
                coefficients[position] = add(operation, [moved[arguments[0]], side, 1], None)
            if position in vectors:
                moved[position] = add(Expanded(vectors[position]), [coefficients[position]], size)
                offsets[position] = add(None, (), size, np.zeros((size or 1, 1), basis.dtype))
                continue
            moved[position] = add(operation, [moved[each] for each in arguments], size, template.values[position])
            if position in linear.factors:
                offsets[position] = add(operation, [offsets.get(each, moved[each]) for each in arguments], size)
        self._result = handed(len(graph) - 1, rows)
        inputs = {name: moved[i] for name, i in template.inputs.items()} | {SOLVE: 1}
        self._stages = Stages(nodes, needed_rows(tuple(nodes), ANY_ROW), values, inputs, [self._result])

    def for_samples(self, params: Mapping[str, Array], solve: Any) -> Callable[[float, Array], Any]:
        """A function of t and the samples' coefficients that gives the result's rows."""
        shared = self._stages.for_samples({**params, SOLVE: solve})
        return lambda t, coefficients: self._stages.for_call(shared, t, coefficients)[self._result]


class LinearParts:
    """The nodes that can be folded. `factors` has, for each, the places of the arguments that are constant factors.

    Any other argument is such a node itself, or a term that depends on no source.
    """

    def __init__(self, graph: Sequence[Node], template: Template, vectors: Mapping[int, Array]) -> None:
        self._graph = tuple(Node(None, (), n.size) if i in vectors else n for i, n in enumerate(graph))
        self._values, self._vectors = template.values, vectors
        self.factors: dict[int, tuple[int, ...]] = dict.fromkeys(vectors, ())
        kinds = dict.fromkeys(template.inputs.values(), BY_SAMPLE) | dict.fromkeys(vectors, BY_CALL)
        for position, (operation, arguments, _) in enumerate(self._graph):
            kinds.setdefault(position, max((kinds[each] for each in arguments), default=CONSTANT))
            if kinds[position] == BY_CALL and all(each in self.factors or kinds[each] < BY_CALL for each in arguments):
                for factors in _forms(operation):
                    if all(kinds[arguments[place]] == CONSTANT for place in factors):
                        self.factors[position] = factors
        self._kinds = kinds

    def matrix(self, position: int, rows: Index) -> tuple[list[int], Array]:
        """The sources of a node, and the matrix that takes their coefficients to its `rows`."""
        held = needed_by(self._graph, {position: rows})
        sources = [each for each in self._vectors if each in held]
        ends, found = np.cumsum([0, *(self._vectors[each].shape[1] for each in sources)]), dict[int, Any]()
        for source, start, stop in zip(sources, ends, ends[1:], strict=False):
            found[source] = np.pad(self._vectors[source][held[source]], [(0, 0), (start, ends[-1] - stop)])
        for i in sorted(i for i in held.keys() - found.keys() if i in self.factors or self._kinds[i] == CONSTANT):
            operation, arguments, size = self._graph[i]
            have = [None if self._graph[each].size is None else held[each] for each in arguments]
            if size is not None and not len(held[i]):
                found[i] = NOTHING
            elif operation is None:
                found[i] = self._values[i] if size is None else self._values[i][held[i]]
            else:
                terms = [
                    i in self.factors and place not in self.factors[i] and each not in self.factors
                    for place, each in enumerate(arguments)
                ]
                given = [
                    _zero(own) if term else found[each] for each, own, term in zip(arguments, have, terms, strict=True)
                ]
                found[i] = operation.kernel(held[i], have)(*given)
        return sources, np.broadcast_to(found[position], (len(rows), ends[-1])).copy()


def _forms(operation: Operation | None) -> list[tuple[int, ...]]:
    """Each way in which it is linear, by the arguments that must then be constant."""
    if not isinstance(operation, Pointwise):
        return [()] * isinstance(operation, (*MOVES, Linear))
    forms: dict[Any, list[tuple[int, ...]]] = {np.multiply: [(0,), (1,)], np.divide: [(1,)], np.where: [(0,)]}
    return [()] if operation.function in SUMS else forms.get(operation.function, [])


def _zero(rows: Index | None) -> Any:
    return 0.0 if rows is None else np.zeros((len(rows), 1))
