"""Hooks for a right-hand side built from finite-difference weights."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tdbcur_adapters.arguments import grid_shape, numbers, spacings, whole
from tdbcur_adapters.compiled.marching import Scheme, Steps
from tdbcur_adapters.compiled_steps import CompiledSteps, is_stock
from tdbcur_adapters.form import Form, Rhs, broadcast
from tdbcur_adapters.graph.nodes import Array, Index, Params
from tdbcur_adapters.operators import by_name, operand_shape
from tdbcur_adapters.stencil.boundaries import sides_by_axis
from tdbcur_adapters.stencil.ghosts import GhostTape
from tdbcur_adapters.stencil.grid import Boundary, Offsets, StencilGrid
from tdbcur_wrap import InputError, hookimpl


class Stencil:
    """A solver for finite differences on a regular grid.

    Parameters
    ----------
    rhs : callable
        As for `Sparse`. The state is one grid or several.
    shape : int or tuple of int
        The grid, of 1 to 3 dimensions.
    operators : dict, optional
        Each is a dict of weights by offset, as from `central`, `upwind` or `laplacian`. `ops.NAME(v)` at point i is the
        sum of weight · v[i + offset].
    boundary : str, Dirichlet, Neumann, list or dict
        One kind for every side: "periodic", a `Dirichlet`, a `Neumann`, or "dirichlet" or "neumann" for zero.
        Or a list with a kind, or a (low, high) pair, for each axis. Or a dict of those, by the fields of `y0`.
    fields : dict of arrays of shape `shape`, optional
        `ops.NAME` is one of these. They are mirrored at a wall.
    spacing : float or tuple of float, optional
        One for each axis. It is needed only for a Neumann value that is not zero.

    Raises
    ------
    InputError
        If an argument cannot be used, or an axis is periodic for only some of the fields.

    Examples
    --------
    >>> import tdbcur_wrap as tw
    >>> from tdbcur_adapters import laplacian
    >>> heat = Stencil(lambda t, u, ops, params: params["nu"] * ops.lap(u), 3, {"lap": laplacian(1.0)}, "neumann")
    >>> tw.solve_full(heat, (0, 1), np.array([0.0, 4.0, 0.0]), {"nu": [0.25]}, dt=1, scheme="euler").final.sample(0)
    array([1., 2., 1.])
    """

    def __init__(
        self,
        rhs: Rhs,
        shape: Any,
        operators: Mapping[str, Any] | None = None,
        boundary: Any = "periodic",
        fields: Mapping[str, Any] | None = None,
        *,
        spacing: Any = None,
    ) -> None:
        shape = grid_shape(shape)
        named = boundary if isinstance(boundary, Mapping) else {None: boundary}
        self._boundaries = {name: sides_by_axis(each, len(shape)) for name, each in named.items()}
        periodic = {tuple(sides is None for sides in each) for each in self._boundaries.values()}
        if len(periodic) != 1:
            raise InputError("boundary must make an axis periodic for every field, or for none. Give each the same.")
        self._walled = not all(*periodic)
        self._grid = StencilGrid(shape, None if spacing is None else spacings(spacing, len(shape)), *periodic)
        stencils = {name: _Operator(name, each, self._grid) for name, each in by_name("operators", operators).items()}
        self._form = Form(
            rhs, stencils, {name: _on_grid(name, each, shape) for name, each in by_name("fields", fields).items()}
        )

    @hookimpl
    def rhs_columns(self, t: float, state: Array, params: Params, y0_shape: Any) -> Any:
        tape = self._tape(t, params, state.shape[1], y0_shape)
        if not self._walled:
            return self._form.columns(t, state, params, lambda: tape)
        program, values = self._form.record(t, params, tape)
        return broadcast(program.whole(values, state), state.shape)

    @hookimpl
    def rhs_rows(self, t: float, state: Array, params: Params, rows: Index, support: Index, y0_shape: Any) -> Any:
        return self._form.rows(t, state, None, params, rows, support, self._tape(t, params, state.shape[1], y0_shape))

    @hookimpl
    def filled_rows(
        self, t: float, fill: Array, values: Array, params: Params, rows: Index, support: Index, y0_shape: Any
    ) -> Any:
        return self._form.rows(t, values, fill, params, rows, support, self._tape(t, params, values.shape[1], y0_shape))

    @hookimpl
    def march_columns(
        self, steps: Steps, scheme: Scheme, state: Array, params: Params, history: Any, y0_shape: Any
    ) -> Any:
        compiled = CompiledSteps(self._form, state, params, lambda t: self._tape(t, params, state.shape[1], y0_shape))
        return compiled.columns(steps, scheme, history, compare=not self._walled) if is_stock(self, Stencil) else None

    @hookimpl
    def march_rows(
        self,
        steps: Steps,
        scheme: Scheme,
        fills: Array,
        values: Array,
        params: Params,
        rows: Index,
        support: Index,
        y0_shape: Any,
    ) -> Any:
        compiled = CompiledSteps(self._form, values, params, lambda t: self._tape(t, params, values.shape[1], y0_shape))
        return compiled.rows(steps, scheme, fills, rows, support) if is_stock(self, Stencil) else None

    @hookimpl
    def adjacency(self, rows: Index, times: tuple[float, ...], params: Params, y0_shape: Any) -> Index:
        return self._form.reads(rows, times, params, lambda: self._tape(times[0], params, 1, y0_shape))

    def _tape(self, t: float, params: Params, width: int, y0_shape: Any) -> GhostTape:
        shapes = y0_shape if isinstance(y0_shape, dict) else {None: y0_shape}
        if None not in self._boundaries and self._boundaries.keys() != shapes.keys():
            raise InputError(
                f"boundary names the fields {list(self._boundaries)}, but y0 has {[*filter(None, shapes)]}. "
                "Make y0 a dict with those names, and give each a boundary."
            )
        boundaries: list[Boundary] = []
        for name, shape in shapes.items():
            boundaries += [self._boundaries.get(name) or self._boundaries[None]] * self._grids_in(shape)
        return GhostTape(self._grid, tuple(boundaries), t, params, width)

    def _grids_in(self, shape: tuple[int, ...]) -> int:
        own, size = self._grid.shape, self._grid.size
        if shape[-len(own) :] == own or shape[-1:] == (size,) or (len(shape) == 1 and shape[0] % size == 0):
            return int(np.prod(shape)) // size
        raise InputError(
            f"y0 has shape {shape}, but the grid has shape {own}. Give each field the grid's shape; "
            "several may be stacked along a first axis, or named in a dict."
        )


class _Operator:
    def __init__(self, name: str, weights: Any, grid: StencilGrid) -> None:
        self._name, self._grid, self._offsets = name, grid, _offsets(name, weights, len(grid.shape))

    def __call__(self, tape: GhostTape | None, operand: Any) -> Any:
        rows, grid = operand_shape(self._name, operand)[0], self._grid
        if rows % grid.size or not rows:
            raise InputError(
                f"Operator {self._name!r} is applied to {rows} rows, but the grid has {grid.size} points. "
                "Apply it to one field, or to several stacked whole."
            )
        if tape is None:
            return grid.stencil(self._offsets, (0,) * len(grid.shape), rows // grid.size).matrix @ operand
        return tape.stencil(self._offsets, operand)


def _offsets(name: str, weights: Any, dimensions: int) -> Offsets:
    if not isinstance(weights, Mapping) or not weights:
        raise InputError(f"Operator {name!r} is not a dict of weights by offset. Give one such as {{(0, 1): 1.0}}.")
    pairs = []
    for key, weight in weights.items():
        offset = tuple(whole(f"An offset of operator {name!r}", i) for i in (key if isinstance(key, tuple) else [key]))
        if len(offset) != dimensions:
            raise InputError(
                f"Operator {name!r} has the offset {key!r}, but the grid has {dimensions} axes. Give one number for "
                "each; central, upwind and laplacian take one spacing for each."
            )
        if not isinstance(weight, int | float | complex | np.number) or not np.isfinite(weight):
            raise InputError(
                f"Operator {name!r} has the weight {weight!r} at {key!r}. Give a finite number, and put any "
                "coefficient that varies in `fields`."
            )
        pairs.append((offset, np.asarray(weight).item()))
    return tuple(pairs)


def _on_grid(name: str, values: Any, shape: tuple[int, ...]) -> Array:
    field = numbers(f"Field {name!r}", values, "Give one value for each point.")
    if field.shape == (np.prod(shape),) or field.shape[1:] == shape:
        return field
    if field.ndim != len(shape) or any(size not in (1, own) for size, own in zip(field.shape, shape, strict=True)):
        raise InputError(f"Field {name!r} has shape {field.shape}, but the grid has {shape}. Give it that shape.")
    return np.broadcast_to(field, shape)
