"""A random field as a study file declares it: on a grid's cells or a mesh's points, as a function of a sample."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tdbcur_adapters.arguments import choice, existing_file, grid_shape, spacings
from tdbcur_adapters.graph.nodes import Array
from tdbcur_adapters.legacy.read_text import read_text
from tdbcur_wrap import InputError, RandomField

FIELD_KEYS = "cells", "spacing", "points", "inputs", "transform", "kernel", "length", "std", "mean", "variance", "terms"
BASES = {"none": None, "exp": np.e, "exp10": 10.0}


class GridField:
    """`inputs` names the parameter that holds the field's standard normal inputs. `more` is for `RandomField`."""

    def __init__(
        self,
        cells: Any = None,
        spacing: Any = None,
        points: Any = None,
        inputs: Any = "xi",
        transform: Any = "none",
        **more: Any,
    ) -> None:
        if (cells is None) == (points is None) or (cells is None) != (spacing is None):
            raise InputError("Give cells and spacing, for a grid; or points, a file with a line for each point.")
        self.inputs, self._base = str(inputs), BASES[choice("transform", transform, tuple(BASES))]
        self._field = RandomField(_centres(cells, spacing) if points is None else _points(points), **more)
        self.terms = self._field.terms

    def __call__(self, params: Mapping[str, Any]) -> Array:
        values = self._field(np.atleast_1d(params[self.inputs]))
        return values if self._base is None else self._base**values


def _centres(cells: Any, spacing: Any) -> tuple[Array, ...]:
    shape = grid_shape(cells)
    return tuple(
        step * (np.arange(size) + 0.5) for size, step in zip(shape, spacings(spacing, len(shape)), strict=True)
    )


def _points(name: Any) -> Array:
    rows = read_text(existing_file("points", name), 0, None, None, counted=False).rows
    if len({len(row) for row in rows}) > 1:
        raise InputError(f"The lines of {name} differ in length. Give one point's coordinates on each.")
    return np.array(rows)
