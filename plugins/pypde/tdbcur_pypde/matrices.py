"""Read a py-pde operator, with its boundary conditions, as a sparse matrix and an offset."""

import itertools
from typing import Any

import numpy as np
import pde
import scipy.sparse

from tdbcur_wrap import TdbCurError


class Affine:
    """The operator `name` is `matrix @ v + offset(t)`, where a vector's components lie one above the other."""

    def __init__(self, grid: Any, name: str, bc: Any, vector: bool, dtype: Any) -> None:
        self._name = name
        self._field = (pde.VectorField if vector else pde.ScalarField)(grid, dtype=dtype)
        self._bc = grid.get_boundary_conditions(bc, rank=int(vector))
        self._offsets: dict[float, Any] = {}
        self._steady = not any(
            isinstance(side, pde.grids.boundaries.local.ExpressionBC) for axis in self._bc for side in axis
        )
        self.matrix = self._read(grid, self._field.data.size // grid.num_cells)
        self.components = self.matrix.shape[0] // grid.num_cells

    def offset(self, t: float) -> Any:
        """A column, or None if it is always zero."""
        t = 0.0 if self._steady else t
        if t not in self._offsets:
            if len(self._offsets) > 256:
                self._offsets.clear()
            offset = self._apply(0, t)[:, None]
            self._offsets[t] = None if self._steady and not offset.any() else offset
        return self._offsets[t]

    def _apply(self, values: Any, t: float) -> Any:
        self._field.data[...] = values
        try:
            result = self._field.apply_operator(self._name, self._bc, args={"t": t})
        except (NotImplementedError, ValueError) as error:
            raise TdbCurError(f"py-pde cannot apply {self._name!r} here: {error}. Check the equation.") from error
        if result.rank > 1:
            raise TdbCurError(f"{self._name!r} gives a tensor. Write the equation with scalars and vectors.")
        self.vector = result.rank == 1
        return result.data.ravel()

    def _read(self, grid: Any, components: int) -> Any:
        """A stencil reaches one cell, so cells three apart can be probed at once.

        Probing them with ones gives the weights, and probing with their numbers then shows whose each weight is.
        """
        offset, numbers = self._apply(0, 0.0), np.arange(self._field.data.size).reshape(self._field.data.shape)
        # Cells left over at the end of an axis get colours of their own, as it may be periodic.
        colours = [np.where(np.arange(n) < n - n % 3, 0, 3) + np.arange(n) % 3 for n in grid.shape]
        entries = []
        for component, *chosen in itertools.product(range(components), *map(np.unique, colours)):
            probe = np.zeros((components, *grid.shape))
            probe[component][np.ix_(*(own == colour for own, colour in zip(colours, chosen, strict=True)))] = 1
            probe = probe.reshape(numbers.shape)
            weights = self._apply(probe, 0.0) - offset
            rows = np.flatnonzero(np.abs(weights) > 1e-9 * np.abs(weights).max())
            whose = np.rint(((self._apply(probe * numbers, 0.0) - offset)[rows] / weights[rows]).real)
            entries.append((weights[rows], rows, np.clip(whose, 0, numbers.size - 1).astype(int)))
        weights, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return scipy.sparse.csr_array((weights, (rows, columns)), shape=(len(offset), numbers.size))
