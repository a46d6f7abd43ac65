"""Evaluate a graph in three stages: once, once for each block of samples, and at each call."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tdbcur_adapters.graph.nodes import Function, Index, Node, locate
from tdbcur_adapters.graph.template import Inputs, as_node

CONSTANT, BY_SAMPLE, BY_CALL = range(3)
NOTHING = np.empty((0, 1), bool)  # for a node of which no row is needed. This type never widens another


class Line(NamedTuple):
    position: int
    kernel: Function
    arguments: tuple[int, ...]
    spent: list[int]  # the arguments that no later line reads


class Stages:
    """Each node is computed on the rows that it has in `held`, and only the `results` outlive their readers.

    `values` come from outside the graph, as do t (named None) and the parameters at `inputs`. Node 0 is the state.
    """

    def __init__(
        self,
        nodes: Sequence[Node],
        held: Mapping[int, Index],
        values: list[Any],
        inputs: Inputs,
        results: Collection[int],
    ) -> None:
        self._time = inputs.get(None, -1)
        self._params = {name: i for name, i in inputs.items() if name is not None and i in held}
        self._cut = {i: held[i] for i in self._params.values() if nodes[i].size}
        self.constants: dict[int, Any] = {}
        self.kinds = {0: BY_CALL, self._time: BY_CALL} | dict.fromkeys(self._params.values(), BY_SAMPLE)
        self._lines: dict[int, list[Line]] = {BY_SAMPLE: [], BY_CALL: []}
        for position in sorted(held.keys() - self.kinds.keys()):
            self.kinds[position] = self._prepare(position, nodes, held, values)
        last = {argument: line for kind in self._lines for line in self._lines[kind] for argument in line.arguments}
        for argument in last.keys() - set(results):
            last[argument].spent.append(argument)
        self.constants = {i: value for i, value in self.constants.items() if i in last or i in results}

    def for_samples(self, params: Mapping[str, Any]) -> dict[int, Any]:
        shared = self.constants.copy()
        for name, position in self._params.items():
            shared[position] = as_node(params[name])[self._cut[position]] if position in self._cut else params[name]
        return _run(self._lines[BY_SAMPLE], shared)

    def for_call(self, shared: dict[int, Any], t: float, state: Any = None) -> dict[int, Any]:
        return _run(self._lines[BY_CALL], shared | {0: state, self._time: t})

    def _prepare(self, position: int, nodes: Sequence[Node], held: Mapping[int, Index], values: list[Any]) -> int:
        (operation, arguments, size), rows = nodes[position], held[position]
        if size is not None and not len(rows):
            self.constants[position] = NOTHING
            return CONSTANT
        if operation is None:
            self.constants[position] = values[position] if size is None else values[position][rows]
            return CONSTANT
        kernel = operation.kernel(rows, [None if nodes[each].size is None else held[each] for each in arguments])
        kind = max(self.kinds[argument] for argument in arguments)
        if kind == CONSTANT:
            self.constants[position] = kernel(*[self.constants[argument] for argument in arguments])
        else:
            self._lines[kind].append(Line(position, kernel, arguments, []))
        return kind


def _run(lines: list[Line], values: dict[int, Any]) -> dict[int, Any]:
    for position, kernel, arguments, spent in lines:
        values[position] = kernel(*[values[argument] for argument in arguments])
        for argument in spent:
            del values[argument]
    return values


def picker(wanted: Index, held: Index | None) -> Function:
    """From a value on the rows `held` to that on those `wanted`."""
    assert held is not None
    if len(wanted) == len(held):
        return lambda value: value
    pick = locate(wanted, held)
    return lambda value: value[pick]
