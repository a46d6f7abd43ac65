"""The Runge–Kutta updates of a `Schedule`, and copies."""

from typing import Any

import numpy as np

from tdbcur_kernels import WIDTH
from tdbcur_kernels.jit import helper, inlined, kernel
from tdbcur_kernels.lanes import address_of, load, load_one, multiply_add, spread, store, store_past_cache
from tdbcur_kernels.schedule import CURRENT

SCHEDULE = "intp[::1], intp[:, ::1], f8[:, ::1]"
# Numbers in a history above which it is written past the cache. Little of it is ever read.
LARGE = 2**20


@inlined
def _place(buffer: int, current: int, work: int, stride: int) -> int:
    return current if buffer == CURRENT else work + 8 * stride * (buffer - 1)


@helper
def spend_at(plan: Any, stage: int, dt: float, slope: int, current: int, work: int, stride: int, count: int) -> None:
    """Spend `count` numbers of a stage's slope. The buffers after `current` lie at `work`, `stride` numbers apart."""
    firsts, buffers, weights = plan
    whole = count - count % WIDTH
    for i in range(firsts[stage], firsts[stage + 1]):
        a, to_a = _place(buffers[i, 0], current, work, stride), _place(buffers[i, 1], current, work, stride)
        b, to_b = _place(buffers[i, 2], current, work, stride), _place(buffers[i, 3], current, work, stride)
        u, v = weights[i, 0] * dt, weights[i, 1] * dt
        for j in range(0, whole, WIDTH):
            x, y, z = load(slope, j), load(a, j), load(b, j)
            store(to_a, j, multiply_add(spread(u), x, y))
            store(to_b, j, multiply_add(spread(v), x, z))
        for j in range(whole, count):
            p, q, r = load_one(slope, j), load_one(a, j), load_one(b, j)
            store(to_a, j, multiply_add(u, p, q))
            store(to_b, j, multiply_add(v, p, r))


@kernel(f"void({SCHEDULE}, intp, f8, R2, f8[:, ::1], f8[:, ::1])")
def spend(firsts: Any, buffers: Any, weights: Any, stage: int, dt: float, slope: Any, current: Any, work: Any) -> None:
    """`work` has a row for each buffer after `current`."""
    plan, stride = (firsts, buffers, weights), work.shape[1]
    spend_at(plan, stage, dt, address_of(slope), address_of(current), address_of(work), stride, slope.size)


@inlined
def copy_at(source: int, target: int, count: int) -> None:
    whole = count - count % WIDTH
    for j in range(0, whole, WIDTH):
        store(target, j, load(source, j))
    for j in range(whole, count):
        store(target, j, load_one(source, j))


@helper
def keep_at(source: int, history: Any, call: int) -> None:
    """Copy one state to `history[call]`."""
    count = history.shape[1] * history.shape[2]
    target = address_of(history) + 8 * call * count
    head = count if history.size < LARGE or target % 8 else min(count, -target // 8 % WIDTH)
    end = count - (count - head) % WIDTH
    copy_at(source, target, head)
    for j in range(head, end, WIDTH):
        store_past_cache(target, j, load(source, j))
    copy_at(source + 8 * end, target + 8 * end, count - end)


@kernel("void(R2, f8[:, :, ::1], intp)")
def keep(state: Any, history: Any, call: int) -> None:
    keep_at(address_of(state), history, call)


@kernel("intp(R1)")
def _skip(flat: Any) -> int:
    return -address_of(flat) // 8 % WIDTH


def empty(rows: int, columns: int) -> Any:
    """Like `np.empty`, starting on a line of the cache. A store across two lines takes twice as long."""
    flat = np.empty(rows * columns + WIDTH)
    return np.ndarray((rows, columns), float, flat, 8 * _skip(flat))
