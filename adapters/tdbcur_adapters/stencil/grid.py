"""A grid's sparse matrices: its stencils, and the maps that pad it with ghost cells.

A *depth* gives, for each axis, the ghost cells at either end. A periodic axis needs none.
"""

import math
from collections.abc import Callable
from functools import reduce, wraps
from typing import Any, TypeVar

import numpy as np
import scipy.sparse

from tdbcur_adapters.graph.nodes import Linear
from tdbcur_adapters.stencil.boundaries import Neumann, Sides, Wall
from tdbcur_wrap import InputError

Depth = tuple[int, ...]
Offsets = tuple[tuple[tuple[int, ...], complex], ...]
Boundary = tuple[Sides, ...]
T = TypeVar("T")
MIRROR = Neumann(), Neumann()


def _remembered(method: Callable[..., T]) -> Callable[..., T]:
    """A graph recognises a matrix by its identity, so each is made once."""

    @wraps(method)
    def remembering(self: "StencilGrid", *arguments: Any) -> T:
        key = method.__name__, *arguments
        if key not in self.made:
            self.made[key] = method(self, *arguments)
        return self.made[key]

    return remembering


class StencilGrid:
    def __init__(self, shape: tuple[int, ...], spacing: tuple[float, ...] | None, periodic: tuple[bool, ...]) -> None:
        self.shape, self.size, self._spacing, self._periodic = shape, math.prod(shape), spacing, periodic
        self.mirrored: Boundary = tuple(None if wraps else MIRROR for wraps in periodic)
        self.made: dict[Any, Any] = {}

    def padded_size(self, depth: Depth) -> int:
        return math.prod(points + 2 * ghosts for points, ghosts in zip(self.shape, depth, strict=True))

    @_remembered
    def deeper(self, offsets: Offsets, depth: Depth) -> Depth:
        """The depth of the argument, for a result of `depth`."""
        reach = np.abs([offset for offset, _ in offsets]).max(axis=0) * np.logical_not(self._periodic)
        return tuple((reach + depth).tolist())

    @_remembered
    def stencil(self, offsets: Offsets, depth: Depth, fields: int) -> Linear:
        """From `fields` grids of depth `deeper(offsets, depth)` to as many of `depth`."""
        axes = list(zip(self.shape, depth, self.deeper(offsets, depth), self._periodic, strict=True))

        def shift(by: int, points: int, own: int, wider: int, wraps: bool) -> Any:
            rows = np.arange(points + 2 * own)
            columns = (rows + by) % points if wraps else rows + by + wider - own
            return scipy.sparse.coo_array((np.ones(len(rows)), (rows, columns)), shape=(len(rows), points + 2 * wider))

        terms = [
            weight * _kron([shift(by, *axis) for by, axis in zip(offset, axes, strict=True)])
            for offset, weight in offsets
        ]
        return _linear([sum(terms[1:], terms[0])] * fields)

    @_remembered
    def padding(self, boundaries: tuple[Boundary, ...], depth: Depth) -> Linear:
        """From one grid for each of `boundaries` to those grids padded, were every wall's value zero."""
        return _linear([_kron(self._pads(boundary, depth)) for boundary in boundaries])

    @_remembered
    def lifting(self, boundaries: tuple[Boundary, ...], depth: Depth) -> tuple[Linear, list[tuple[Wall, Depth]]] | None:
        """What the walls' values add to `padding`: a matrix, and each wall in its argument with its side's shape.

        The axes are padded in turn, as by `np.pad`. A side's values are mirrored into the corners of earlier axes.
        """
        blocks, walls = [], []
        for boundary in boundaries:
            earlier, later = self._pads(self.mirrored, depth), self._pads(boundary, depth)
            parts = [scipy.sparse.coo_array((self.padded_size(depth), 0))]
            for axis, sides in enumerate(boundary):
                for end, wall in enumerate(sides or () if depth[axis] else ()):
                    if not wall.is_zero:
                        parts.append(_kron([*earlier[:axis], self._lift(wall, axis, end, depth), *later[axis + 1 :]]))
                        walls.append((wall, self.shape[:axis] + self.shape[axis + 1 :]))
            blocks.append(scipy.sparse.hstack(parts))
        return (_linear(blocks), walls) if walls else None

    @_remembered
    def product(self, outer: Linear, inner: Linear) -> Linear:
        return _linear([outer.matrix @ inner.matrix])

    def _pads(self, boundary: Boundary, depth: Depth) -> list[Any]:
        matrices = []
        for sides, points, ghosts in zip(boundary, self.shape, depth, strict=True):
            source, factors = np.arange(-ghosts, points + ghosts), np.ones(points + 2 * ghosts)
            for end, wall in enumerate(sides or ()):
                for layer in range(1, ghosts + 1):
                    mirror, factor, _ = wall.ghost(layer)
                    if mirror >= points:
                        raise InputError(
                            f"The stencils reach {ghosts} cells beyond a wall, but that axis has only {points} points. "
                            "Use more points or narrower stencils."
                        )
                    place = layer - ghosts - 1 if end else ghosts - layer
                    source[place], factors[place] = points - 1 - mirror if end else mirror, factor
            entries = factors, (np.arange(len(source)), source)
            matrices.append(scipy.sparse.coo_array(entries, shape=(len(source), points)))
        return matrices

    def _lift(self, wall: Wall, axis: int, end: int, depth: Depth) -> Any:
        column = np.zeros((self.shape[axis] + 2 * depth[axis], 1))
        column[: depth[axis], 0] = [wall.ghost(layer)[2] for layer in range(depth[axis], 0, -1)]
        if isinstance(wall, Neumann):
            if self._spacing is None:
                raise InputError("A Neumann value that is not zero needs the grid's spacing. Pass spacing=.")
            column *= self._spacing[axis]
        return scipy.sparse.coo_array(column[::-1] if end else column)


def _kron(matrices: list[Any]) -> Any:
    return reduce(lambda left, right: scipy.sparse.kron(left, right, format="csr"), matrices)


def _linear(blocks: list[Any]) -> Linear:
    matrix = scipy.sparse.csr_array(scipy.sparse.block_diag(blocks))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return Linear(matrix)
