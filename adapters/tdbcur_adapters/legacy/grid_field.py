"""A random field as a study file declares it: on a grid's cells or a mesh's points, as a function of a sample."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tdbcur_adapters.arguments import choice, existing_file, listed, spacings, whole
from tdbcur_adapters.graph.nodes import Array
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
        where = _centres(cells, spacing) if points is None else existing_file("points", points)
        self._field = RandomField(where, **more)
        self.terms = self._field.terms

    def __call__(self, params: Mapping[str, Any]) -> Array:
        xi = np.atleast_1d(params.get(self.inputs, []))
        if xi.shape != (self.terms,):
            raise InputError(
                f"A random field of {self.terms} terms needs that many values of {self.inputs!r} in each sample, and "
                f"has {xi.size}. Give the sample file the columns {self.inputs}[0] to {self.inputs}[{self.terms - 1}], "
                "or change the field's terms or inputs."
            )
        values = self._field(xi)
        return values if self._base is None else self._base**values


def _centres(cells: Any, spacing: Any) -> tuple[Array, ...]:
    shape = [whole("A size in cells", size, 1) for size in listed(cells)]
    if not 1 <= len(shape) <= 3:
        raise InputError(f"cells is {cells!r}. Give 1 to 3 sizes.")
    return tuple(
        step * (np.arange(size) + 0.5) for size, step in zip(shape, spacings(spacing, len(shape)), strict=True)
    )
