"""What the framework adds to the time spent in hand-written hooks."""

import functools
import time
from dataclasses import replace
from typing import Any

import numpy as np
from paper.plots import claim

import tdbcur_wrap as tw
from problems.plain import NU, PlainBurgers, rk4
from speed.timing import seconds, solve
from tdbcur_problems import burgers

SIZE, STEPS, ROUNDS = 6401, 500, 3
MODEL, DX = PlainBurgers(SIZE), 1 / (SIZE - 1)


def timed_hook(method: Any) -> Any:
    @functools.wraps(method)
    def hook(self: Any, *arguments: Any) -> Any:
        start = time.perf_counter()
        result = method(self, *arguments)
        self.inside += time.perf_counter() - start
        return result

    return tw.hookimpl(hook)


def slope_on(t: float, state: Any, xi: Any, rows: Any, support: Any) -> Any:
    left, u, right = (state[np.minimum(np.searchsorted(support, rows + i), len(support) - 1)] for i in (-1, 0, 1))
    slope = (left * left - right * right) / (4 * DX) + NU / DX**2 * (left - 2 * u + right)
    slope[(rows == 0) | (rows == SIZE - 1)] = 0
    if rows[0] == 0:
        slope[0] = MODEL.inflow(t, xi)
    return slope


class Rhs:
    inside = 0.0

    @timed_hook
    def rhs_columns(self, t: float, state: Any, params: Any) -> Any:
        return MODEL.slope(t, state, params["xi"], None)

    @timed_hook
    def rhs_rows(self, t: float, state: Any, params: Any, rows: Any, support: Any) -> Any:
        return slope_on(t, state, params["xi"], rows, support)

    @timed_hook
    def adjacency(self, rows: Any) -> Any:
        return np.clip(rows[:, None] + np.arange(-1, 2), 0, SIZE - 1)


class Step:
    inside = 0.0

    @timed_hook
    def step_columns(self, t: float, dt: float, state: Any, params: Any) -> Any:
        return rk4(lambda since, u: MODEL.slope(t + since, u, params["xi"], None), state, dt, 1)

    @timed_hook
    def step_rows(self, t: float, dt: float, state: Any, params: Any, rows: Any, support: Any) -> Any:
        stepped = rk4(lambda since, u: slope_on(t + since, u, params["xi"], support, support), state, dt, 1)
        return stepped[np.searchsorted(support, rows)]

    @timed_hook
    def adjacency(self, rows: Any) -> Any:
        return np.clip(rows[:, None] + np.arange(-4, 5), 0, SIZE - 1)


def overhead() -> list[bool]:
    """Hand-written hooks for Burgers, n = s = 6401, rank 6, no witnesses."""
    claims = []
    for kind, steps in (Rhs, STEPS), (Step, STEPS // 5):
        shares = []
        for solver in (kind() for _ in range(ROUNDS)):
            total = seconds(solve, replace(burgers(SIZE, points=SIZE), solver=solver), steps, rank=6, witnesses=0)
            shares.append(total / solver.inside - 1)
        share = np.median(shares)
        claims.append(
            claim(share <= 0.25, f"{kind.__name__.lower()}_ hooks: the framework adds {share:.0%}; the target is 25%")
        )
    return claims
