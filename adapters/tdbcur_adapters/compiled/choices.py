"""When compiled code is used."""

import math
from functools import partial

import numpy as np

from tdbcur_adapters.graph.nodes import Array, Function
from tdbcur_kernels import TILE, choice, wanted
from tdbcur_wrap import InputError

# A graph is compiled once NumPy has computed this many of its entries, which takes about as long as compiling does.
THRESHOLDS = {"auto": 5e7, "always": 0, "never": math.inf}
LEAST_PRODUCT = 10**6  # multiplications that make it worth loading Numba


def compile_threshold() -> float:
    return THRESHOLDS[choice(InputError)]


def compiles_product(left: Array, right: Array) -> bool:
    """The compiled product and BLAS round differently. So this rests on the sizes alone, and a resumed run agrees."""
    large = left.size * right.shape[1] >= LEAST_PRODUCT and right.shape[1] >= TILE
    return large and left.dtype == right.dtype == np.float64 and right.strides[1] == right.itemsize and wanted()


def product_for(left: Array, right: Array) -> Function:
    """The function that multiplies `left` into a block of the columns of `right`."""
    if not compiles_product(left, right):
        return partial(np.matmul, left)
    from tdbcur_kernels.product import multiply

    return partial(multiply, left)
