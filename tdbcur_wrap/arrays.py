"""Array type names, and one helper, that every layer shares."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Index = NDArray[np.intp]


def read_only(array: Array) -> Array:
    """A view of `array` that user code cannot write through."""
    view = array.view()
    view.flags.writeable = False
    return view
