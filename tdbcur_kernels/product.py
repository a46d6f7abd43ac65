"""The product of a small matrix and a few long rows. BLAS spends longer packing those than multiplying them."""

from typing import Any

import numpy as np

from tdbcur_kernels import TILE, WIDTH
from tdbcur_kernels.jit import helper, inlined, kernel
from tdbcur_kernels.lanes import SPAN, address_of, load, load_one, load_span, multiply_add, spread, spread_span, store
from tdbcur_kernels.update import empty

PANEL = 8 * TILE  # columns of the right factor that stay in cache


@helper
def sort_rows(lefts: Any) -> tuple[Any, Any]:
    """The rows of `lefts` (calls, height, depth) that need sums; and pairs (i, e) where row i only ever picks row e."""
    calls, height, depth = lefts.shape
    summed, picked = np.empty(height, np.intp), np.empty((height, 2), np.intp)
    sums = picks = 0
    for i in range(height):
        one = 0
        for e in range(depth):
            one = e if lefts[0, i, e] == 1 else one
        call, plain = 0, True
        while plain and call < calls:
            for e in range(depth):
                plain &= lefts[call, i, e] == (e == one)
            call += 1
        if plain:
            picked[picks, 0], picked[picks, 1] = i, one
            picks += 1
        else:
            summed[sums] = i
            sums += 1
    return summed[:sums], picked[:picks]


@inlined
def multiply_at(left: int, depth: int, rows: Any, right: int, stride: int, out: int, out_stride: int, k: int) -> None:
    """`k` is at least a tile, and the last span overlaps the one before. `rows` is from `sort_rows`."""
    summed, picked = rows
    last = len(summed) - 1
    for top in range(0, len(summed), 4):
        a, b, c, d = summed[top], summed[min(top + 1, last)], summed[min(top + 2, last)], summed[min(top + 3, last)]
        for first in range(0, k, SPAN):
            j = min(first, k - SPAN)
            sum_a = sum_b = sum_c = sum_d = spread_span(0.0)
            for e in range(depth):
                x = load_span(right, e * stride + j)
                sum_a = multiply_add(spread_span(load_one(left, a * depth + e)), x, sum_a)
                sum_b = multiply_add(spread_span(load_one(left, b * depth + e)), x, sum_b)
                sum_c = multiply_add(spread_span(load_one(left, c * depth + e)), x, sum_c)
                sum_d = multiply_add(spread_span(load_one(left, d * depth + e)), x, sum_d)
            store(out, a * out_stride + j, sum_a)
            store(out, b * out_stride + j, sum_b)
            store(out, c * out_stride + j, sum_c)
            store(out, d * out_stride + j, sum_d)
    for i in range(len(picked)):
        for first in range(0, k, SPAN):
            j = min(first, k - SPAN)
            store(out, picked[i, 0] * out_stride + j, load_span(right, picked[i, 1] * stride + j))


@kernel("void(R3, Array(f8, 2, 'A', readonly=True), f8[:, ::1])")
def _multiply(lefts: Any, right: Any, out: Any) -> None:
    rows, k, stride = sort_rows(lefts), out.shape[1], right.strides[0] // 8
    for first in range(0, k, PANEL):
        j = min(first, k - TILE)
        source, target = address_of(right) + 8 * j, address_of(out) + 8 * j
        multiply_at(address_of(lefts), len(right), rows, source, stride, target, k, min(PANEL, k - j))


def multiply(left: Any, right: Any, out: Any = None) -> Any:
    """`left @ right`, for doubles. It rounds otherwise than BLAS does."""
    out = empty(len(left), right.shape[1]) if out is None else out
    if out.shape[1] < TILE or right.strides[1] != right.itemsize or not left.size:
        return np.matmul(left, right, out=out)
    _multiply(np.ascontiguousarray(left)[None], right, out)
    return out


@kernel("void(f8[::1], intp[::1], intp[::1], R3, f8[:, :, ::1])")
def sparse_times_each(data: Any, columns: Any, starts: Any, rights: Any, out: Any) -> None:
    """`out[i]` is a CSR matrix times `rights[i]`."""
    (calls, height, width), depth = out.shape, rights.shape[1]
    for call in range(calls):
        right = address_of(rights) + 8 * call * depth * width
        for i in range(height):
            row = address_of(out) + 8 * (call * height + i) * width
            for first in range(0, width, WIDTH if width >= WIDTH else 1):
                j, total, one = min(first, width - WIDTH), spread(0.0), 0.0
                for entry in range(starts[i], starts[i + 1]):
                    if width >= WIDTH:
                        total = multiply_add(spread(data[entry]), load(right, columns[entry] * width + j), total)
                    else:
                        one = multiply_add(data[entry], load_one(right, columns[entry] * width + first), one)
                if width >= WIDTH:
                    store(row, j, total)
                else:
                    store(row, first, one)
