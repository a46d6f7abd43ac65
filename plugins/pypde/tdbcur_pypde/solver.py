"""The solver that `from_pde` returns: an adapter, behind checks of the initial state and the samples."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from tdbcur_pypde.equation import Equation
from tdbcur_pypde.rhs import is_uniform, make_adapter
from tdbcur_wrap import InputError, hookimpl

PASSED_ON = "rhs_rows", "filled_rows", "adjacency", "guide_rows", "march_columns", "march_rows"


class PdeSolver:
    """Every run calls `rhs_columns` first, so the checks are made there. The other hooks are the adapter's own."""

    def __init__(self, equation: Equation, grid: Any) -> None:
        self._adapter = make_adapter(equation, grid)
        self._fields, self._shape = list(equation.rates), tuple(grid.shape)
        self._uniform = {name: is_uniform(value) for name, value in equation.constants.items()}
        self._checked: Any = None
        vars(self).update({name: getattr(self._adapter, name) for name in PASSED_ON if hasattr(self._adapter, name)})

    @hookimpl
    def parameter_names(self) -> list[str]:
        return list(self._uniform)

    @hookimpl
    def rhs_columns(self, t: float, state: Any, params: Mapping[str, Any], **offered: Any) -> Any:
        given = offered.get("y0_shape", (len(state),)), [(name, np.ndim(each)) for name, each in params.items()]
        if given != self._checked:
            self._check_layout(given[0])
            self._check_samples(params)
            self._checked = given
        return self._adapter.rhs_columns(t, state, params)

    def _check_layout(self, y0_shape: Any) -> None:
        fields, shape = self._fields, self._shape
        named = isinstance(y0_shape, dict)
        shapes = list(y0_shape.values()) if named else [y0_shape]
        wanted = (len(fields), *shape) if len(shapes) < len(fields) else shape
        if sum(map(math.prod, shapes)) != len(fields) * math.prod(shape) or any(
            math.prod(each) != math.prod(wanted) or (each != wanted and sorted(each) == sorted(wanted))
            for each in shapes
        ):
            raise InputError(f"y0 has shape {y0_shape}. Give the fields {fields}, each of shape {shape}.")
        if named and any(name in fields and fields.index(name) != i for i, name in enumerate(y0_shape)):
            raise InputError(f"y0 has the fields {list(y0_shape)}. Give them in the equation's order, {fields}.")

    def _check_samples(self, params: Mapping[str, Any]) -> None:
        for name, values in params.items():
            if name not in self._uniform:
                continue
            if not self._uniform[name]:
                raise InputError(
                    f"{name!r} varies over the grid, so a sample cannot replace it. Multiply it by a constant, and "
                    "sample that."
                )
            if np.ndim(values) > 1 or np.asarray(values).dtype.kind not in "biufc":
                raise InputError(f"The samples' {name!r} replaces a constant. Give one number for each sample.")
