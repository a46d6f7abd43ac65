"""A state has one type, so a real field is stored as complex beside a complex one. `rfft`, for one, refuses that."""

from collections.abc import Callable, Collection
from contextlib import suppress
from itertools import chain, combinations, islice
from typing import Any

import numpy as np

from tdbcur_adapters.graph.nodes import Array
from tdbcur_adapters.states import Fields
from tdbcur_wrap import InputError

# The imaginary part that a real field may have gained at low rank, as a share of its size.
NEARLY_REAL = 0.1
MOST_TRIED = 1024


def with_real(state: dict[str, Any], names: Collection[str]) -> dict[str, Any]:
    return state | {name: state[name].real.copy() for name in names}


def require_still_real(result: dict[Any, Any], names: Collection[str]) -> None:
    for name in (name for name in names if np.iscomplexobj(result[name])):
        raise InputError(f"The function needs the field {name!r} real, but returns it complex. Return its real part.")


def real_fields(call: Callable[[Any], list[Any]], fields: Fields, flat: Array) -> tuple[str, ...]:
    """The fewest fields that `call` accepts as real and gives back real, once it has refused the state `flat`."""
    if flat.dtype.kind != "c" or None in fields.shapes:
        return ()
    state = fields.split(flat)
    names = [name for name, each in state.items() if not np.linalg.norm(each.imag) > NEARLY_REAL * np.linalg.norm(each)]
    choices = chain.from_iterable(combinations(names, count) for count in range(1, len(state)))
    for chosen in islice(choices, MOST_TRIED):
        with suppress(TypeError):
            result = dict(zip(state, call(with_real(fields.split(flat.copy()), chosen)), strict=True))
            if not any(np.iscomplexobj(result[name]) for name in chosen):
                return chosen
    return ()
