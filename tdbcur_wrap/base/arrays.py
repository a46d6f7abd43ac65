"""Array type names, and a few helpers, that every layer shares."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Index = NDArray[np.intp]

NO_INDICES = np.empty(0, np.intp)
TINY = float(np.finfo(float).tiny)


def read_only(array: Array) -> Array:
    """A view of `array` that user code cannot write through."""
    view = array.view()
    view.flags.writeable = False
    return view


def joined(parts: Sequence[Array]) -> Array:
    """The parts side by side, with no copy if there is only one."""
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)


def padded(lists: list[Array]) -> Array:
    """Lists of values that are never negative, as the rows of one array filled up with −1."""
    width = max(1, *map(len, lists))
    return np.array([np.pad(values, (0, width - len(values)), constant_values=-1) for values in lists])


def digest(arrays: Mapping[str, Array]) -> str:
    found = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        found.update(json.dumps([name, array.dtype.str, array.shape]).encode() + array.tobytes())
    return found.hexdigest()


def repeated(states: Any) -> bool:
    """Whether `states` is one array, broadcast along its first axis."""
    return isinstance(states, np.ndarray) and len(states) > 1 and not states.strides[0]
