"""Carry the boundary conditions through a recording.

The conditions describe the state alone. A stencil that is applied to u², or to another stencil's result, needs that
quantity beyond the wall, and the right value is the same expression of the state's ghost cells. So the expression is
recorded again on a padded grid.
"""

from collections.abc import Mapping
from typing import Any

from tdbcur_adapters.graph.nodes import Array, Concatenate, Gather, Linear, Pointwise
from tdbcur_adapters.graph.record import Recorded, Tape
from tdbcur_adapters.stencil.grid import Boundary, Depth, Offsets, StencilGrid
from tdbcur_wrap import InputError


class GhostTape(Tape):
    """A tape for a state that is one grid for each of `boundaries`."""

    def __init__(
        self, grid: StencilGrid, boundaries: tuple[Boundary, ...], t: float, params: Mapping[str, Array], width: int
    ) -> None:
        super().__init__(grid.size * len(boundaries), width)
        self._grid, self._boundaries, self._t, self._params = grid, boundaries, t, params
        self._stencils: dict[int, tuple[Offsets, int]] = {}  # the nodes that a stencil made, and from what
        self._padded: dict[tuple[int, Depth], int] = {}

    def stencil(self, offsets: Offsets, operand: Any) -> Recorded:
        node = self.with_rows(operand)
        result = self._differenced(offsets, node, (0,) * len(self._grid.shape))
        self._stencils[result] = offsets, node
        return Recorded(self, result)

    def _differenced(self, offsets: Offsets, node: int, depth: Depth) -> int:
        wider = self._grid.deeper(offsets, depth)
        matrix = self._grid.stencil(offsets, depth, self._fields(node))
        if any(wider) and (boundaries := self._state_boundaries(node)):
            return self._from_state(node, boundaries, wider, matrix)
        return self._times(matrix, self._pad(node, wider))

    def _pad(self, node: int, depth: Depth) -> int:
        if not any(depth) or (self.nodes[node].size or 1) < max(2, self._grid.size):
            return node
        if (node, depth) not in self._padded:
            self._padded[node, depth] = self._pad_anew(node, depth)
        return self._padded[node, depth]

    def _pad_anew(self, node: int, depth: Depth) -> int:
        operation, arguments, _ = self.nodes[node]
        cells, fields = self._grid.padded_size(depth), self._fields(node)
        if boundaries := self._state_boundaries(node):
            return self._from_state(node, boundaries, depth, None)
        if node in self._stencils:
            return self._differenced(*self._stencils[node], depth)
        if operation is None:
            return self._times(self._grid.padding((self._grid.mirrored,) * fields, depth), node)
        if isinstance(operation, Pointwise) or operation == Gather(None):
            return self.add(operation, tuple(self._pad(each, depth) for each in arguments), cells * fields).node
        if isinstance(operation, Concatenate) and not any(bound % self._grid.size for bound in operation.bounds):
            return self.concatenate([Recorded(self, self._pad(each, depth)) for each in arguments]).node
        if (first := self._first_field(node)) is not None:
            rows = range(first * cells, (first + fields) * cells)
            return self.add(Gather(rows), (self._pad(arguments[0], depth),), len(rows)).node
        raise InputError(
            "rhs applies a stencil to rows that it has shifted or pieced together, which have no values beyond a "
            "wall. Write the shift as a stencil, and slice out whole fields only."
        )

    def _from_state(self, node: int, boundaries: tuple[Boundary, ...], depth: Depth, then: Linear | None) -> int:
        """Fields of the state, padded, and multiplied by `then` if given. The matrices are multiplied out."""

        def applied(matrix: Linear, operand: int) -> Recorded:
            return Recorded(self, self._times(self._grid.product(then, matrix) if then else matrix, operand))

        result = applied(self._grid.padding(boundaries, depth), node)
        if lifting := self._grid.lifting(boundaries, depth):
            values = [wall.values(self._t, self._params, side, self.width) for wall, side in lifting[1]]
            result = result + applied(lifting[0], self.concatenate(values).node)
        return result.node

    def _state_boundaries(self, node: int) -> tuple[Boundary, ...]:
        """The boundary of each field, if the node is whole fields of the state."""
        if node == 0:
            return self._boundaries
        first = self._first_field(node)
        return (
            () if first is None else self._state_boundaries(self.nodes[node].arguments[0])[first:][: self._fields(node)]
        )

    def _first_field(self, node: int) -> int | None:
        """Where the node starts in its argument, if it is a slice of whole fields."""
        operation, arguments, _ = self.nodes[node]
        if not (isinstance(operation, Gather) and isinstance(rows := operation.source, range) and rows.step == 1):
            return None
        whole = not any(
            count % self._grid.size for count in (rows.start, len(rows), self.nodes[arguments[0]].size or 1)
        )
        return rows.start // self._grid.size if whole else None

    def _fields(self, node: int) -> int:
        return (self.nodes[node].size or 1) // self._grid.size

    def _times(self, matrix: Linear, node: int) -> int:
        return self.add(matrix, (node,), matrix.matrix.shape[0]).node
