"""Form and eliminate many small projected systems, one in each lane of a vector register.

Lanes cannot take different pivots, so there is no pivoting. The caller is told the largest multiplier.
"""

from typing import Any

import numpy as np

from tdbcur_kernels import TILE, WIDTH
from tdbcur_kernels.jit import inlined, kernel
from tdbcur_kernels.lanes import (
    SPAN,
    absolute,
    add,
    divide,
    load,
    load_one,
    load_span,
    maximum,
    multiply,
    multiply_add,
    negative,
    spread,
    spread_span,
    store,
)

# The rows and the columns of a projected matrix that are summed at once. They fill the vector registers.
HEIGHT, MODES = 6, TILE // WIDTH


def panels(matrix: Any, width: int) -> Any:
    """`matrix` (m, q) as (q / width, m, width), filled up with zeros."""
    padded = np.pad(matrix.astype(float, copy=False), [(0, 0), (0, -matrix.shape[1] % width)])
    return np.ascontiguousarray(padded.reshape(len(matrix), -1, width).transpose(1, 0, 2))


@kernel("void(R2, intp[::1], R3, R3, f8[:, :, :, ::1])")
def project(entries: Any, starts: Any, vectors: Any, weights: Any, matrices: Any) -> None:
    """W A V into `matrices` (k / WIDTH, q, q, WIDTH), where A has the `entries` (stored, k) and the CSR `starts`.

    `vectors` are the `panels` of V at each entry's column, by `MODES`, and `weights` those of Wᵀ, by `HEIGHT`.
    """
    (stored, k), m, q = entries.shape, len(starts) - 1, matrices.shape[1]
    room = np.empty(stored * WIDTH + (m + HEIGHT) * TILE + WIDTH)
    own = -(np.intp(room.ctypes.data) // 8) % WIDTH  # the tile's entries, then some modes of A V, then the sums
    products = own + stored * WIDTH
    sums = products + m * TILE
    for tile in range(len(matrices)):
        for entry in range(stored):
            store(room, own + entry * WIDTH, load(entries, entry * k + tile * WIDTH))
        for across in range(len(vectors)):
            for row in range(m):
                first = second = third = fourth = spread(0.0)
                for entry in range(starts[row], starts[row + 1]):
                    value, at = load(room, own + entry * WIDTH), (across * stored + entry) * MODES
                    first = multiply_add(spread(load_one(vectors, at)), value, first)
                    second = multiply_add(spread(load_one(vectors, at + 1)), value, second)
                    third = multiply_add(spread(load_one(vectors, at + 2)), value, third)
                    fourth = multiply_add(spread(load_one(vectors, at + 3)), value, fourth)
                store(room, products + row * TILE, first)
                store(room, products + row * TILE + WIDTH, second)
                store(room, products + row * TILE + 2 * WIDTH, third)
                store(room, products + row * TILE + 3 * WIDTH, fourth)
            for down in range(len(weights)):
                for part in range(0, TILE, SPAN):
                    a = b = c = d = e = f = spread_span(0.0)
                    for row in range(m):
                        x, at = load_span(room, products + row * TILE + part), (down * m + row) * HEIGHT
                        a = multiply_add(spread_span(load_one(weights, at)), x, a)
                        b = multiply_add(spread_span(load_one(weights, at + 1)), x, b)
                        c = multiply_add(spread_span(load_one(weights, at + 2)), x, c)
                        d = multiply_add(spread_span(load_one(weights, at + 3)), x, d)
                        e = multiply_add(spread_span(load_one(weights, at + 4)), x, e)
                        f = multiply_add(spread_span(load_one(weights, at + 5)), x, f)
                    store(room, sums + part, a)
                    store(room, sums + TILE + part, b)
                    store(room, sums + 2 * TILE + part, c)
                    store(room, sums + 3 * TILE + part, d)
                    store(room, sums + 4 * TILE + part, e)
                    store(room, sums + 5 * TILE + part, f)
                for i in range(min(HEIGHT, q - down * HEIGHT)):
                    at = ((tile * q + down * HEIGHT + i) * q + across * MODES) * WIDTH
                    for j in range(min(MODES, q - across * MODES)):
                        store(matrices, at + j * WIDTH, load(room, sums + i * TILE + j * WIDTH))


@kernel("void(f8[:, :, :, ::1], f8[::1])")
def factorise(factors: Any, largest: Any) -> None:
    """Turn matrices (k / WIDTH, q, q, WIDTH) into their factors: −L below the diagonal, and U with 1 / U on it."""
    q, most = factors.shape[1], spread(0.0)
    for tile in range(len(factors)):
        own = factors[tile]
        for i in range(q):
            row, pivot = i * q * WIDTH, 0
            while pivot < i:  # four earlier rows at a time, so that this one is read and written once for them
                last = min(pivot + 4, i)
                for above in range(pivot, last):
                    factor = negative(multiply(load(own, row + above * WIDTH), load(own, above * (q + 1) * WIDTH)))
                    most = maximum(most, absolute(factor))
                    store(own, row + above * WIDTH, factor)
                    for j in range(above + 1, last if last == pivot + 4 else q):
                        upper = load(own, (above * q + j) * WIDTH)
                        store(own, row + j * WIDTH, multiply_add(factor, upper, load(own, row + j * WIDTH)))
                if last == pivot + 4:
                    a, b = load(own, row + pivot * WIDTH), load(own, row + (pivot + 1) * WIDTH)
                    c, d = load(own, row + (pivot + 2) * WIDTH), load(own, row + (pivot + 3) * WIDTH)
                    for j in range(last, q):
                        top = (pivot * q + j) * WIDTH
                        total = multiply_add(a, load(own, top), load(own, row + j * WIDTH))
                        total = multiply_add(b, load(own, top + q * WIDTH), total)
                        total = multiply_add(c, load(own, top + 2 * q * WIDTH), total)
                        store(own, row + j * WIDTH, multiply_add(d, load(own, top + 3 * q * WIDTH), total))
                pivot = last
            store(own, row + i * WIDTH, divide(spread(1.0), load(own, row + i * WIDTH)))
    store(largest, 0, most)


@kernel("void(f8[:, :, :, ::1], f8[:, ::1])")
def substitute(factors: Any, values: Any) -> None:
    """Turn the right-hand sides `values` (q, k) into the solutions."""
    q, k = values.shape
    x = np.empty(q * WIDTH)
    for tile in range(len(factors)):
        own = factors[tile]
        for i in range(q):
            store(x, i * WIDTH, _plus_products(load(values, i * k + tile * WIDTH), own, i * q, x, 0, i))
        for i in range(q - 1, -1, -1):
            total = _plus_products(negative(load(x, i * WIDTH)), own, i * q, x, i + 1, q)
            total = negative(multiply(total, load(own, i * (q + 1) * WIDTH)))
            store(x, i * WIDTH, total)
            store(values, i * k + tile * WIDTH, total)


@inlined
def _plus_products(total: Any, factors: Any, row: int, x: Any, start: int, stop: int) -> Any:
    """In two sums, so that one need not wait for the other."""
    other = spread(0.0)
    for j in range(start, stop - 1, 2):
        total = multiply_add(load(factors, (row + j) * WIDTH), load(x, j * WIDTH), total)
        other = multiply_add(load(factors, (row + j + 1) * WIDTH), load(x, (j + 1) * WIDTH), other)
    if (stop - start) % 2:
        other = multiply_add(load(factors, (row + stop - 1) * WIDTH), load(x, (stop - 1) * WIDTH), other)
    return add(total, other)
