"""Take out of a graph what does not depend on the state, and compute each part only as often as it changes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tdbcur_adapters.graph.dense import Dense
from tdbcur_adapters.graph.nodes import MOVES, Graph, Index, Node
from tdbcur_adapters.graph.plan import needed_by
from tdbcur_adapters.graph.program import Program, used_by
from tdbcur_adapters.graph.stages import BY_CALL, BY_SAMPLE, CONSTANT, Stages, picker
from tdbcur_adapters.graph.tables import TABLES
from tdbcur_adapters.graph.template import Template


class Hoisted:
    """`program` is the rest of the graph, in which every node keeps its position."""

    def __init__(self, template: Template) -> None:
        self._template, graph = template, template.program.graph
        hoisted = _hoisted(graph, template.inputs)
        self.program = Program(tuple(Node(None, (), n.size) if i in hoisted else n for i, n in enumerate(graph)))
        self._given = [i for i in self.program.used[1:] if self.program.graph[i].operation is None]
        self._latest: dict[bool, _Given] = {}

    def values(self, t: float, params: Mapping[str, Any], needed: dict[int, Index] | None = None) -> list[Any]:
        """What `program` takes from outside: on the rows `needed`, or whole."""
        given = self._latest.get(whole := needed is None)
        if given is None or given.needed is not needed:
            wanted = {
                i: np.arange(self.program.graph[i].size or 1) if needed is None else needed[i] for i in self._given
            }
            wanted = {i: rows if len(rows) else np.zeros(1, np.intp) for i, rows in wanted.items()}  # for its type
            given = self._latest[whole] = _Given(self._template, wanted, needed)
        return given.at(t, params)


class _Given:
    """The `wanted` rows of some nodes. It remembers those of the last block of samples."""

    def __init__(self, template: Template, wanted: dict[int, Index], needed: Any) -> None:
        graph, inputs = template.program.graph, template.inputs
        self.needed, held = needed, needed_by(graph, wanted)
        self._stages = Stages(graph, held, template.values, inputs, wanted)
        self._cuts = {i: picker(rows, held[i]) if graph[i].size else lambda value: value for i, rows in wanted.items()}
        self._of_kind = [[i for i in wanted if self._stages.kinds[i] == kind] for kind in range(3)]
        self._names = [name for name in inputs if name is not None]
        self._values: list[Any] = [None] * len(graph)
        self._put(CONSTANT, self._stages.constants)
        self._params: list[Any] | None = None

    def at(self, t: float, params: Mapping[str, Any]) -> list[Any]:
        own = [params[name] for name in self._names]
        if self._params is None or any(a is not b or a.flags.writeable for a, b in zip(own, self._params, strict=True)):
            self._shared, self._params = self._stages.for_samples(params), own
            self._put(BY_SAMPLE, self._shared)
        if self._of_kind[BY_CALL]:
            self._put(BY_CALL, self._stages.for_call(self._shared, t))
        return self._values.copy()

    def _put(self, kind: int, found: dict[int, Any]) -> None:
        for position in self._of_kind[kind]:
            value = self._values[position] = self._cuts[position](found[position])
            if kind == BY_SAMPLE and type(value) is np.ndarray:  # which tells a plan that it need not be copied again
                self._values[position] = value.view()
                self._values[position].flags.writeable = False


def _hoisted(graph: Graph, inputs: Mapping[str | None, int]) -> set[int]:
    """What is the same at all times, and the tables read by t, which no compiled loop holds."""
    on_state, on_time = {0, len(graph) - 1}, {inputs.get(None)}
    for position, (operation, arguments, _) in enumerate(graph):
        if isinstance(operation, Dense) or not on_state.isdisjoint(arguments):
            on_state.add(position)
        elif not on_time.isdisjoint(arguments):
            on_time.add(position)
    stateless = set(range(len(graph))) - on_state
    hoisted = set(used_by(graph, [i for i in stateless if i not in on_time or isinstance(graph[i].operation, TABLES)]))
    read = {argument for position in hoisted for argument in graph[position].arguments}
    for position in hoisted - read:  # a broadcast is free where it is read, and would fill memory here
        operation, arguments, size = graph[position]
        if isinstance(operation, MOVES) and (size or 1) > sum(graph[each].size or 1 for each in arguments):
            hoisted.remove(position)
    return hoisted
