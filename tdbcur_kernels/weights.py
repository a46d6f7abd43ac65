"""C C[own]⁺ for many small matrices C, by Gram–Schmidt. Each lane of a vector holds another matrix.

With C[own] = Q R, the result is (C R⁻¹) Qᵀ. Offsets count doubles, so one entry of a matrix takes `WIDTH`.
"""

from typing import Any

import numpy as np

from tdbcur_kernels import WIDTH, aligned
from tdbcur_kernels.jit import helper, inlined, kernel
from tdbcur_kernels.lanes import (
    add,
    address_of,
    divide,
    load,
    load_one,
    multiply,
    multiply_add,
    negative,
    spread,
    sqrt,
    store,
)

GROUP = 4  # rows of C taken at once, so that no sum waits for the one before


@inlined
def _dot(first: int, second: int, count: int) -> Any:
    """`count` is even."""
    even = odd = spread(0.0)
    for i in range(0, count * WIDTH, 2 * WIDTH):
        even = multiply_add(load(first, i), load(second, i), even)
        odd = multiply_add(load(first, i + WIDTH), load(second, i + WIDTH), odd)
    return add(even, odd)


@helper
def _factorise(Q: int, R: int, rank: int, height: int) -> None:
    """Turn the columns at Q into Q. Column j of R gets its entries negated, and the inverse of its diagonal one."""
    for j in range(rank):
        column = Q + 8 * WIDTH * j * height
        for second in range(2):  # twice is enough for a matrix of full numerical rank
            for e in range(j):
                earlier, entry = Q + 8 * WIDTH * e * height, (j * rank + e) * WIDTH
                share = negative(_dot(earlier, column, height))
                store(R, entry, add(share, load(R, entry)) if second else share)
                for i in range(0, height * WIDTH, WIDTH):
                    store(column, i, multiply_add(share, load(earlier, i), load(column, i)))
        inverse = divide(spread(1.0), sqrt(_dot(column, column, height)))
        store(R, (j * rank + j) * WIDTH, inverse)
        for i in range(0, height * WIDTH, WIDTH):
            store(column, i, multiply(inverse, load(column, i)))


@inlined
def _combine(X: int, weights: int, stride: int, count: int, sums: Any) -> Any:
    """`sums` plus the first `count` columns of a group of rows X, each times its weight."""
    a, b, c, d = sums
    for e in range(count):
        weight, at = load(weights, e * stride), e * GROUP * WIDTH
        a, b = multiply_add(weight, load(X, at), a), multiply_add(weight, load(X, at + WIDTH), b)
        c, d = multiply_add(weight, load(X, at + 2 * WIDTH), c), multiply_add(weight, load(X, at + 3 * WIDTH), d)
    return a, b, c, d


@inlined
def _put(X: int, j: int, factor: Any, values: Any) -> None:
    for i in range(GROUP):
        store(X, (j * GROUP + i) * WIDTH, multiply(factor, values[i]))


@helper
def _divide(X: int, R: int, rank: int) -> None:
    """A group of rows, times R⁻¹."""
    for j in range(rank):
        at, column = j * GROUP * WIDTH, R + 8 * WIDTH * j * rank
        sums = load(X, at), load(X, at + WIDTH), load(X, at + 2 * WIDTH), load(X, at + 3 * WIDTH)
        _put(X, j, load(column, j * WIDTH), _combine(X, column, WIDTH, j, sums))


@kernel("void(R3, intp[::1], R1, R1, f8[:, :, ::1], f8[::1], f8[:, ::1])")
def weigh(C: Any, own: Any, scale: Any, inverse: Any, weights: Any, conditions: Any, work: Any) -> None:
    """Set `weights`, for rows measured in `scale`. `conditions` gets ‖C‖ ‖R⁻¹‖ in Frobenius's norm, or NaN."""
    calls, support, rank = C.shape
    height, zero = len(own) + len(own) % 2, spread(0.0)
    Q, R, X, W = address_of(work[0]), address_of(work[1]), address_of(work[2]), address_of(work[3])
    for first in range(0, calls, WIDTH):
        lanes, size, growth = min(WIDTH, calls - first), zero, zero
        for lane in range(lanes):
            for j in range(rank):
                store(Q, (j * height + height - 1) * WIDTH + lane, 0.0)
                for i in range(len(own)):
                    store(Q, (j * height + i) * WIDTH + lane, C[first + lane, own[i], j] * inverse[own[i]])
        _factorise(Q, R, rank, height)
        for top in range(0, rank, GROUP):
            for j in range(rank):
                for i in range(GROUP):
                    store(X, (j * GROUP + i) * WIDTH, spread(1.0 if top + i == j else 0.0))
            _divide(X, R, rank)
            growth = add(growth, _dot(X, X, GROUP * rank))
        for top in range(0, support, GROUP):
            for i in range(GROUP):
                row = min(top + i, support - 1)
                factor = inverse[row] if top + i < support else 0.0
                for lane in range(lanes):
                    source = address_of(C) + 8 * rank * ((first + lane) * support + row)
                    for j in range(rank):
                        store(X, (j * GROUP + i) * WIDTH + lane, factor * load_one(source, j))
            size = add(size, _dot(X, X, GROUP * rank))
            _divide(X, R, rank)
            for e in range(len(own)):
                sums = _combine(X, Q + 8 * WIDTH * e, height * WIDTH, rank, (zero, zero, zero, zero))
                _put(W, e, spread(inverse[own[e]]), sums)
            for i in range(min(GROUP, support - top)):
                for lane in range(lanes):
                    target = address_of(weights) + 8 * len(own) * ((first + lane) * support + top + i)
                    for e in range(len(own)):
                        store(target, e, scale[top + i] * load_one(W, (e * GROUP + i) * WIDTH + lane))
        store(W, 0, multiply(sqrt(size), sqrt(growth)))
        for lane in range(lanes):
            conditions[first + lane] = load_one(W, lane)


def weights_and_conditions(C: Any, own: Any, scale: Any, inverse: Any) -> tuple[Any, Any]:
    """C is (calls, support, r), and the weights are (calls, support, len(own))."""
    weights, conditions, side = (
        np.empty((*C.shape[:2], len(own))),
        np.empty(len(C)),
        max(len(own), C.shape[2], GROUP) + 1,
    )
    work = aligned(4 * side * side * WIDTH).reshape(4, -1)
    weigh(np.ascontiguousarray(C), own, scale, inverse, weights, conditions, work)
    return weights, conditions
