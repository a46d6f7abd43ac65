"""Store nested dicts and tuples of arrays and numbers exactly, with no pickle.

The arrays of each type lie end to end in one variable. A JSON outline holds everything else, and says where
each array starts.
"""

import json
from typing import Any

import numpy as np

from tdbcur_wrap.base.arrays import Array
from tdbcur_wrap.base.values import to_json
from tdbcur_wrap.storage.netcdf import File, create, get, put, storable


def write_records(file: File, contents: dict[str, Any]) -> None:
    arrays: dict[int, tuple[Array, dict[str, Any]]] = {}  # by identity, since records share arrays
    lengths: dict[str, int] = {}

    def outline(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            if id(value) not in arrays:
                # The order in memory is kept, because it decides how later products round.
                order = "F" if value.ndim == 2 and value.strides[0] < value.strides[1] else "C"
                start = lengths.get(value.dtype.name, 0)
                lengths[value.dtype.name] = start + value.size
                place = {"array": value.dtype.name, "start": start, "shape": value.shape, "order": order}
                arrays[id(value)] = value, place
            return arrays[id(value)][1]
        if isinstance(value, dict):
            return {"fields": {name: outline(part) for name, part in value.items()}}
        return [outline(item) for item in value] if isinstance(value, tuple) else value

    text = to_json({name: outline(value) for name, value in contents.items()})
    put(file, "outline", ("outline_byte",), np.frombuffer(text.encode(), np.uint8))
    variables = {
        name: create(file, name, {f"{name}_value": max(size, 1)}, np.dtype(name)) for name, size in lengths.items()
    }
    for array, place in arrays.values():
        if array.size:
            span = slice(place["start"], place["start"] + array.size)
            variables[place["array"]][span] = storable(array.ravel(place["order"]))


def read_records(file: File) -> dict[str, Any]:
    def build(outline: Any) -> Any:
        if isinstance(outline, list):
            return tuple(build(item) for item in outline)
        if not isinstance(outline, dict):
            return outline
        if "fields" in outline:
            return {name: build(part) for name, part in outline["fields"].items()}
        span = slice(outline["start"], outline["start"] + int(np.prod(outline["shape"])))
        return get(file, outline["array"], span).reshape(outline["shape"], order=outline["order"])

    return {name: build(part) for name, part in json.loads(get(file, "outline").tobytes()).items()}
