"""Call a ufunc's own inner loop from compiled code, since NumPy's transcendental functions are the fastest."""

import ctypes
import platform
from functools import cache

import numpy as np

# Row i of its table is as for any loop of a graph. `sources` holds the number of arguments, and for each whether it
# varies by sample. `weights` holds the words of `inner_loop`, and then room for the arguments of that loop.
SOURCE = """\
def loop(arena, constants, table, length, sources, weights, k, out):
    count = sources[0]
    words = carray(as_words(weights), 2 * count + 5)
    places, steps = address_of(weights) + 24, address_of(weights) + 8 * (count + 4)
    for i in range(length):
        row = i * (count + 2)
        for e in range(count):
            at = intp(table[row + 2 + e])
            words[3 + e] = address_of(arena) + 8 * k * at if sources[1 + e] else address_of(constants) + 8 * at
            words[count + 4 + e] = 8 * sources[1 + e]
        words[2], words[3 + count], words[2 * count + 4] = k * table[row + 1], address_of(out) + 8 * k * table[row], 8
        call_at(words[0], (places, places - 8, steps, words[1]))
"""


class _Head(ctypes.Structure):
    """The first fields of `PyUFuncObject`, which are part of NumPy's stable C interface."""

    _fields_ = (
        *((name, ctypes.c_int) for name in ("nin", "nout", "nargs", "identity")),
        *((name, ctypes.POINTER(ctypes.c_ssize_t)) for name in ("functions", "data")),
        ("ntypes", ctypes.c_int),
    )


@cache
def inner_loop(function: np.ufunc) -> tuple[int, int] | None:
    """The addresses of the loop for doubles and of its data. None if `function` is not one of NumPy's with such a loop.

    Other libraries' loops may call back into Python.
    """
    if not any(function is each for each in vars(np).values()):
        return None
    wanted, counts = "d" * function.nin + "->d", (function.nin, function.nout, function.nargs, function.ntypes)
    if wanted not in function.types or function.signature or platform.python_implementation() != "CPython":
        return None
    head, i = _Head.from_address(id(function) + object.__basicsize__), function.types.index(wanted)
    if (head.nin, head.nout, head.nargs, head.ntypes) != counts or not head.functions or not head.functions[i]:
        return None
    return head.functions[i], head.data[i] if head.data else 0
