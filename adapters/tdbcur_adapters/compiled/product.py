"""The product of a small matrix and a few long rows. BLAS spends longer packing those than multiplying them."""

from functools import partial

import numpy as np

from tdbcur_adapters.compiled.groups import WIDTH
from tdbcur_adapters.compiled.loops import compiled, wanted
from tdbcur_adapters.graph.nodes import Array, Kernel

# A tile of this many rows and vectors is summed in registers. The last tiles overlap those before them.
TILE_ROWS, VECTORS = 3, 4
TILE_WIDTH = VECTORS * WIDTH
LEAST_WORK = 10**6  # multiplications that make it worth loading Numba
PANEL = 1024  # columns of the right factor that stay in cache
_TILE = [(i, part) for i in range(TILE_ROWS) for part in range(VECTORS)]
SOURCE = "\n".join(
    [
        "def loop(left, right, out):",
        "    stride, (height, k) = right.strides[0] // 8, out.shape",
        f"    for panel in range(0, k, {PANEL}):",
        f"        for top in range(0, height, {TILE_ROWS}):",
        f"            for first in range(panel, min(panel + {PANEL}, k), {TILE_WIDTH}):",
        f"                i, j = min(top, height - {TILE_ROWS}), min(first, k - {TILE_WIDTH})",
        "                " + "".join(f"sum{i}{part} = " for i, part in _TILE) + "spread(0.0)",
        "                for e in range(len(right)):",
        *(f"                    x{part} = load(right, e * stride + j + {part * WIDTH})" for part in range(VECTORS)),
        *(f"                    w{i} = spread(left[uintp(i + {i}), e])" for i in range(TILE_ROWS)),
        *(f"                    sum{i}{part} = multiply_add(w{i}, x{part}, sum{i}{part})" for i, part in _TILE),
        *(f"                store(out, (i + {i}) * k + j + {part * WIDTH}, sum{i}{part})" for i, part in _TILE),
        "",
    ]
)
SIGNATURE = "void(f8[:, ::1], Array(f8, 2, 'A', readonly=True), f8[:, ::1])"


def product_for(left: Array, right: Array) -> Kernel:
    """The function that multiplies `left` into a block of the columns of `right`.

    This loop and BLAS round differently. So the choice rests on the sizes alone, and a resumed run makes the same.
    """
    large = left.size * right.shape[1] >= LEAST_WORK and left.dtype == right.dtype == np.float64
    return partial(multiply if large and wanted() else np.matmul, left)


def multiply(left: Array, right: Array, out: Array | None = None) -> Array:
    out = np.empty((len(left), right.shape[1])) if out is None else out
    if len(out) < TILE_ROWS or out.shape[1] < TILE_WIDTH or right.strides[1] != right.itemsize:
        return np.matmul(left, right, out=out)
    compiled(SOURCE, SIGNATURE)(np.ascontiguousarray(left), right, out)
    return out
