"""Loops compiled by Numba, an SVD and a sparse LU, which the framework and the adapters share. Nothing here is public.

This module, `schedule`, `sparse_lu`, `svd` and `ufuncs` load without Numba.
Import any other only where `wanted()` holds.
"""

import os
from functools import cache

import numpy as np
from numpy.typing import NDArray

SWITCH = "TDBCUR_COMPILE"
CHOICES = "auto", "always", "never"
WIDTH = 8  # numbers computed at once
TILE = 4 * WIDTH  # the fewest columns of a compiled product, and the unit of a panel's width


def aligned(count: int) -> NDArray[np.float64]:
    """`count` zeros that start on a line of the cache."""
    flat = np.zeros(count + WIDTH)
    return flat[-flat.ctypes.data // flat.itemsize % WIDTH :][:count]


def choice(error: type[Exception] | None = None) -> str:
    """The user's setting. One that is not known raises `error`, if that is given."""
    setting = os.environ.get(SWITCH) or "auto"
    if error and setting not in CHOICES:
        raise error(f"{SWITCH} is {setting!r}. Set it to one of {', '.join(CHOICES)}.")
    return setting


def wanted() -> bool:
    return choice() != "never" and available()


@cache
def available() -> bool:
    try:
        import numba
    except ImportError:
        return False
    return not numba.config.DISABLE_JIT
