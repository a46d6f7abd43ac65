"""A recorded graph with its constants, which needs only t and the parameters to run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdbcur_adapters.graph.nodes import Array, Node, Pointwise
from tdbcur_adapters.graph.program import Program, Recording, used_by

Inputs = dict[str | None, int]  # the positions of t, which is named None, and of each parameter
NO_STATE = np.empty((1, 1))


@dataclass(frozen=True, eq=False)
class Template:
    program: Program
    values: list[Any]
    inputs: Inputs
    moved: dict[int, int]  # the position of each node, by the one that it had in the recording

    def bound(self, t: float, params: Mapping[str, Array]) -> Recording:
        values = self.values.copy()
        for name, position in self.inputs.items():
            values[position] = t if name is None else as_node(params[name])
        return self.program, values

    def evaluate(self, t: float, params: Mapping[str, Array], state: Array = NO_STATE) -> Array:
        return self.program.whole(self.bound(t, params)[1], state)


def pruned(nodes: Sequence[Node], values: list[Any], inputs: Inputs, state: int | None, result: int) -> Template:
    """The `nodes` that `result` uses, with the state first."""
    order = [state, *(position for position in used_by(nodes, [result]) if position != state)]
    moved = {position: i for i, position in enumerate(order) if position is not None}
    kept = [Node(None, (), 1) if position is None else nodes[position] for position in order]
    graph = [node._replace(arguments=tuple(moved[each] for each in node.arguments)) for node in kept]
    given = [None if position is None else values[position] for position in order]
    if graph[moved[result]].operation is None:
        graph, given = [*graph, Node(Pointwise(np.asarray), (moved[result],), graph[-1].size)], [*given, None]
    return Template(Program(tuple(graph)), given, {name: moved[i] for name, i in inputs.items() if i in moved}, moved)


def as_node(values: Any) -> Any:
    """A parameter's values, with the samples last."""
    return values.reshape(len(values), -1).T if np.ndim(values) > 1 else values
