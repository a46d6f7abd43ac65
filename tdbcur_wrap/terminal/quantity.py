"""Turn `--quantity` into a function of the state: `max`, `3,4`, `h:mean` or `file.py:name`."""

import re
from typing import Any

import numpy as np

from tdbcur_wrap.arguments.layout import Layout
from tdbcur_wrap.errors import InputError, suggest
from tdbcur_wrap.results.lowrank import fields_of
from tdbcur_wrap.results.quantities import Function
from tdbcur_wrap.terminal.targets import defined_in_file, file_of

REDUCTIONS: dict[str, Any] = {
    "max": np.nanmax,
    "min": np.nanmin,
    "mean": np.nanmean,
    "sum": np.nansum,
    "rms": lambda values: np.sqrt(np.nanmean(np.abs(values) ** 2)),
}
CELL = r"[0-9]{1,18}(, ?[0-9]{1,18})*"
FORMS = f"{', '.join(REDUCTIONS)} or a cell such as 3,4, after FIELD: if there are several; or file.py:name"


def make_quantity(text: str, layout: Layout) -> Function:
    if file_of(text):
        if not callable(function := defined_in_file(text, "a function of one sample's state")):
            raise InputError(f"{text} is a {type(function).__name__}. Name a function of one sample's state.")
        return function
    prefix, colon, what = text.rpartition(":")
    field = prefix if colon else next(iter(layout.shapes))
    if field not in layout.shapes or (not colon and len(layout.shapes) > 1):
        names = [name for name in layout.shapes if name is not None]
        remedy = f"Start it with one of {', '.join(f'{name}:' for name in names)}" if names else f"Give just {what}."
        raise InputError(f"--quantity {text} names no field of the state.{suggest(prefix, names)} {remedy}")
    reduce = REDUCTIONS.get(what) or _cell(what, layout.shapes[field])

    def quantity(state: Any) -> Any:
        values = fields_of(state)[field]
        if what in ("max", "min") and values.dtype.kind == "c":
            raise InputError(f"Complex values have no {what}. Use rms, or a function of your own as file.py:name.")
        if np.isnan(value := reduce(values)):
            raise InputError(f"--quantity {text} is an unused cell, which is NaN. Choose another.")
        return value

    quantity.__name__ = title_of(text)
    return quantity


def title_of(text: str) -> str:
    """A heading of digits alone would pass for a number."""
    return f"cell {text}" if re.fullmatch(CELL, text) else text


def _cell(what: str, shape: tuple[int, ...]) -> Function:
    if not re.fullmatch(CELL, what):
        raise InputError(f"--quantity has {what!r}.{suggest(what, REDUCTIONS)} Give {FORMS}.")
    place = tuple(map(int, what.split(",")))
    if len(place) != len(shape) or any(index >= size for index, size in zip(place, shape, strict=True)):
        raise InputError(f"There is no cell {what} in a field of shape {shape}. Give an index from 0 for each axis.")
    return lambda values: values[place]
