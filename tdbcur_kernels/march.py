"""Run a graph's loops: once, or through many Runge–Kutta steps without returning to Python.

`code` has a row for each loop: its address, its table and that table's length, its sources, its weights, and the row of
the *arena* at which it writes, or -1 for the result. The arena's first row is zero, and the state follows it.

Except in `run`, what comes from outside the graph is `given` as (which, values, places, constants). At call i,
`values[which[i]]` (len(places), k) goes to those rows of the arena, and the constants are `constants[which[i]]`.
"""

from typing import Any

from tdbcur_kernels import WIDTH
from tdbcur_kernels.jit import inlined, kernel
from tdbcur_kernels.lanes import address_of, call_at
from tdbcur_kernels.product import multiply_at, sort_rows
from tdbcur_kernels.update import SCHEDULE, copy_at, keep_at, spend_at

GIVEN = "Tuple((intp[::1], R3, intp[::1], R2))"
MARCH = f"intp[:, ::1], f8[::1], Tuple(({SCHEDULE})), f8[::1], {GIVEN}, f8[:, ::1]"


@inlined
def _run_at(code: Any, arena: int, constants: int, k: int, result: int) -> None:
    for i in range(len(code)):
        out = result if code[i, 5] < 0 else arena + 8 * k * code[i, 5]
        call_at(code[i, 0], (arena, constants, code[i, 1], code[i, 2], code[i, 3], code[i, 4], k, out))


@kernel("void(intp[:, ::1], f8[::1], f8[::1], intp, f8[::1])")
def run(code: Any, arena: Any, constants: Any, k: int, result: Any) -> None:
    _run_at(code, address_of(arena), address_of(constants), k, address_of(result))


@inlined
def _enter(given: Any, call: int, arena: int, first: int, k: int) -> int:
    """Copy in the values for k samples from `first`, and return the address of the constants."""
    which, values, places, constants = given
    own = which[call]
    if call == 0 or own != which[call - 1]:
        for i in range(len(places)):
            source = address_of(values) + 8 * ((own * len(places) + i) * values.shape[2] + first)
            copy_at(source, arena + 8 * k * places[i], k)
    return address_of(constants) + 8 * own * constants.shape[1]


@kernel(f"void({MARCH}, f8[:, ::1], f8[:, :, ::1])")
def march_whole(code: Any, arena: Any, plan: Any, dts: Any, given: Any, state: Any, work: Any, history: Any) -> None:
    """Advance `state` (n, k) in place, and keep it at each call unless `history` is empty.

    `work` has a row for the slope, and one for each buffer of the schedule after the first.
    """
    base, k, stages = address_of(arena), state.shape[1], len(plan[0]) - 1
    current, slope, stride = base + 8 * k, address_of(work), work.shape[1]
    copy_at(address_of(state), current, state.size)
    copy_at(current, slope + 8 * stride, state.size)
    for call in range(len(dts) * stages):
        if len(history):
            keep_at(current, history, call)
        _run_at(code, base, _enter(given, call, base, 0, k), k, slope)
        spend_at(plan, call % stages, dts[call // stages], slope, current, slope + 8 * stride, stride, state.size)
    copy_at(current, address_of(state), state.size)


@kernel(f"void({MARCH}, f8[:, ::1], R3)")
def march_filled(code: Any, arena: Any, plan: Any, dts: Any, given: Any, state: Any, work: Any, fills: Any) -> None:
    """Advance `state` (m, k) in place, where the graph reads `fills[call] @ state`.

    A panel of samples goes through every step while it is in the fastest cache. `work` has a row of one panel for the
    slope and for each buffer, and k is a whole number of panels.
    """
    base, (m, k), stages, stride = address_of(arena), state.shape, len(plan[0]) - 1, work.shape[1]
    slope, rows, panel = address_of(work), sort_rows(fills), (stride - WIDTH) // m
    current, start = slope + 8 * stride, slope + 16 * stride
    for first in range(0, k, panel):
        for i in range(m):
            copy_at(address_of(state) + 8 * (i * k + first), current + 8 * i * panel, panel)
        copy_at(current, start, m * panel)
        for call in range(len(fills)):
            fill = address_of(fills) + 8 * call * fills.shape[1] * m
            multiply_at(fill, m, rows, current, panel, base + 8 * panel, panel, panel)
            _run_at(code, base, _enter(given, call, base, first, panel), panel, slope)
            spend_at(plan, call % stages, dts[call // stages], slope, current, start, stride, m * panel)
        for i in range(m):
            copy_at(current + 8 * i * panel, address_of(state) + 8 * (i * k + first), panel)


@kernel(f"void(intp[:, ::1], f8[::1], {GIVEN}, R3, Array(f8, 2, 'A', readonly=True), f8[::1], f8[:, ::1])")
def run_filled(code: Any, arena: Any, given: Any, fill: Any, state: Any, near: Any, result: Any) -> None:
    """One call on `fill[0] @ state`, by panels, of which the last overlaps. `near` holds one of the result."""
    base, (height, k), rows = address_of(arena), result.shape, sort_rows(fill)
    panel, stride = (len(near) - WIDTH) // height, state.strides[0] // 8
    for start in range(0, k, panel):
        first = min(start, k - panel)
        multiply_at(
            address_of(fill), len(state), rows, address_of(state) + 8 * first, stride, base + 8 * panel, panel, panel
        )
        _run_at(code, base, _enter(given, 0, base, first, panel), panel, address_of(near))
        for i in range(height):
            copy_at(address_of(near) + 8 * i * panel, address_of(result) + 8 * (i * k + first), panel)
