"""A function of the parameters alone that a recording calls for each sample, and never looks into."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdbcur_adapters.graph.nodes import Array, Function, Index
from tdbcur_adapters.traced.stand_ins import as_array, fresh, has_stand_in, recording


@dataclass(frozen=True, eq=False)
class Unrecorded:
    """`function(params)` may be any code, and gives an array of this `shape` and `dtype`."""

    function: Callable[[Any], Array]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __call__(self, params: Any) -> Any:
        given = {name: as_array(each) for name, each in dict.items(params)}  # reading a text by name would fork
        if not has_stand_in([*given.values()]):
            return self.function(params)
        operation = _EachSample(self, {name: each.shape for name, each in given.items()})
        node = recording().add(operation, [each.rows() for each in given.values()], math.prod(self.shape))
        return fresh(node, self.shape, self.dtype)


@dataclass(frozen=True, eq=False)
class _EachSample:
    """The arguments are the parameters that `shapes` names. Only one sample's whole array exists at a time."""

    called: Unrecorded
    shapes: dict[str, tuple[int, ...]]

    def reads(self, rows: Index, argument: int) -> Index:
        return np.arange(math.prod([*self.shapes.values()][argument]) if len(rows) else 0)

    def kernel(self, rows: Index, held: list[Index | None]) -> Function:
        def compute(*values: Array) -> Array:
            count = max(each.shape[1] for each in values)
            result = np.empty((count, len(rows)), self.called.dtype)
            for sample in range(count if len(rows) else 0):
                own = {
                    name: each[:, sample % each.shape[1]].reshape(shape).copy()[()]
                    for (name, shape), each in zip(self.shapes.items(), values, strict=True)
                }
                result[sample] = self.called.function(own).ravel()[rows]
            return np.ascontiguousarray(result.T)

        return compute

    def whole(self, size: int | None) -> Function:
        return self.kernel(np.arange(size or 1), [])
