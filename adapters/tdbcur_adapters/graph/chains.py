"""Make one dense operation of a long chain of linear ones, such as Jacobi's sweeps for a pressure.

A few rows of such a chain read most of the grid, and every sweep would be computed there for every sample.
"""

from collections.abc import Collection
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from tdbcur_adapters.graph.dense import Dense
from tdbcur_adapters.graph.nodes import MOVES, Array, Concatenate, Gather, Graph, Linear, Node, Pointwise
from tdbcur_adapters.graph.program import Program, used_by
from tdbcur_adapters.graph.template import Template, pruned

# The moves of entries, one after another, that make a chain long. A shorter one is exact, and not much dearer.
LONG = 60
SUMS = np.add, np.subtract, np.negative, np.asarray


def collapsed(template: Template) -> Template | None:
    """The same with its first long chain made dense, if it has one."""
    graph, values, inputs = template.program.graph, template.values, template.inputs
    if not (chain := _long_chain(graph, inputs.values())):
        return None
    (end, starts), size = chain, graph[chain[0]].size
    stack, dense, constant = _as_dense(graph, values, end, starts)
    example = dense.apply(np.ones((stack.bounds[-1], 1)))
    if example.dtype != np.float64 or not np.isfinite(example).all():
        return None
    new = [
        Node(stack, tuple(starts), stack.bounds[-1]),
        Node(dense, (end,), size),
        Node(None, (), size),
        Node(Pointwise(np.add), (end + 1, end + 2), size),
    ]
    later = [node._replace(arguments=tuple(i + 3 * (i >= end) for i in node.arguments)) for node in graph[end + 1 :]]
    nodes, given = [*graph[:end], *new, *later], [*values[:end], None, None, constant, *values[end:]]
    return pruned(nodes, given, {name: i + 3 * (i >= end) for name, i in inputs.items()}, 0, len(nodes) - 1)


def _long_chain(graph: Graph, inputs: Collection[int]) -> tuple[int, list[int]] | None:
    """The end of the first long chain, and the nodes that it is linear in."""
    varying, depths, starts = {0, *inputs}, dict[int, int](), dict[int, frozenset[int]]()
    for position, (operation, arguments, _) in enumerate(graph):
        if not (own := [each for each in arguments if each in varying]):
            continue
        varying.add(position)
        function = operation.function if isinstance(operation, Pointwise) else None
        scales = (function is np.multiply and len(own) == 1) or (function is np.divide and own == [arguments[0]])
        linear = isinstance(operation, (*MOVES, Linear)) or function in SUMS or scales
        if linear and all(graph[each].size for each in own):
            depths[position] = max(depths.get(each, 0) for each in own) + (function is None)
            starts[position] = frozenset().union(*(starts.get(each, {each}) for each in own))
    deep = [position for position, depth in depths.items() if depth >= LONG]
    if not deep:
        return None
    # Every path from the middle of the chain to the result must pass its end. Paths are counted from both sides.
    behind, ahead = [0] * len(graph), [0] * (len(graph) - 1) + [1]
    for position, node in enumerate(graph):
        middle = depths.get(position) == LONG // 2 and starts[position] <= starts[deep[0]]
        behind[position] = middle + sum(behind[each] for each in node.arguments)
    for position in reversed(range(len(graph))):
        for each in graph[position].arguments:
            ahead[each] += ahead[position]
    ends = [at for at in deep if behind[at] * ahead[at] == behind[-1] and starts[at] == starts[deep[0]]]
    return (ends[-1], sorted(starts[ends[-1]])) if ends else None


def _as_dense(graph: Graph, values: list[Any], end: int, starts: list[int]) -> tuple[Concatenate, Dense, Array]:
    """What stacks the `starts`, the linear map from there to `end`, and the constant that is added to it."""
    bounds = (0, *accumulate(graph[each].size or 1 for each in starts))
    total, size = bounds[-1], graph[end].size or 1
    nodes = [Node(None, (), total), *(node._replace(arguments=tuple(i + 1 for i in node.arguments)) for node in graph)]
    for start, rows in zip(starts, pairwise(bounds), strict=True):
        nodes[start + 1] = Node(Gather(range(*rows)), (0,), graph[start].size)
    height = max(total, size)  # only a graph that keeps its size is compiled
    nodes[end + 2 :] = [Node(Gather((np.arange(height) % size).tobytes()), (end + 1,), height)]
    used = set(used_by(nodes, [end + 2]))
    program, given = (
        Program(tuple(nodes)),
        [values[i - 1] if i in used and 0 < i <= end else None for i in range(end + 3)],
    )
    constant = program.whole(given.copy(), np.zeros((total, 1)))[:size]

    def linear(stacked: Array) -> Array:
        return program.whole(given.copy(), stacked)[:size] - constant

    return Concatenate(bounds), Dense(linear, "a long chain of linear operations", total), constant
