"""When compiled code is used."""

import math
from functools import partial

import numpy as np

from tdbcur_adapters.errors import AdapterError
from tdbcur_adapters.graph.nodes import Array, Kernel
from tdbcur_kernels import choice, wanted

# A graph is compiled once NumPy has computed this many of its entries, which takes about as long as compiling does.
PATIENCE = {"auto": 5e7, "always": 0, "never": math.inf}
LEAST_PRODUCT = 10**6  # multiplications that make it worth loading Numba


def patience() -> float:
    return PATIENCE[choice(AdapterError)]


def product_for(left: Array, right: Array) -> Kernel:
    """The function that multiplies `left` into a block of the columns of `right`.

    The compiled one and BLAS round differently. So the choice rests on the sizes alone, and a resumed run makes the
    same.
    """
    if left.size * right.shape[1] < LEAST_PRODUCT or not left.dtype == right.dtype == np.float64 or not wanted():
        return partial(np.matmul, left)
    from tdbcur_kernels.product import multiply

    return partial(multiply, left)
