"""One step of an implicit scheme for du/dt = f(t, u), in any space that can solve a stage.

Every stage has the form x − h f(t, x) = known.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from tdbcur_wrap.arguments.scheme import Bdf2, Tableau
from tdbcur_wrap.base.arrays import Array

# BDF2 starts afresh when a step is this many times the one before. It would magnify any error by half that ratio.
MOST_RATIO = 100


class Space(Protocol):
    def slope(self, t: float, x: Array) -> Array: ...

    def stage(self, t: float, h: float, known: Array, guess: Array) -> Array: ...


class Scheme:
    """A step takes and gives `levels` states, the newest first."""

    def __init__(self, tableau: Tableau, step_before: Callable[[float], float]) -> None:
        self.tableau, self._step_before = tableau, step_before
        self.levels = 2 if isinstance(tableau, Bdf2) else 1

    def step(self, space: Space, t: float, dt: float, states: list[Array]) -> list[Array]:
        if self.levels == 1:
            return [self._runge_kutta(space, t, dt, states[0])]
        (now, before), (lean, h) = states, self._bdf2(t, dt)
        return [space.stage(t + dt, h, now + lean * (now - before), now), now]

    def stages(self, t: float, dt: float) -> list[tuple[float, float]]:
        """The t and h of each stage of a step. h is zero for an explicit one."""
        if self.levels == 2:
            return [(t + dt, self._bdf2(t, dt)[1])]
        pairs = zip(self.tableau.c.tolist(), np.diag(self.tableau.A).tolist(), strict=True)
        return [(t + node * dt, weight * dt) for node, weight in pairs]

    def _runge_kutta(self, space: Space, t: float, dt: float, start: Array) -> Array:
        slopes: list[Array] = []

        def after(weights: Array) -> Array:
            return sum((dt * weight * slope for weight, slope in zip(weights.tolist(), slopes, strict=False)), start)

        x = start
        for (time, h), weights in zip(self.stages(t, dt), self.tableau.A, strict=True):
            known = after(weights)
            x = space.stage(time, h, known, x) if h else known
            slopes.append((x - known) / h if h else space.slope(time, x))  # f(x) would magnify the error in x
        return x if np.array_equal(self.tableau.A[-1], self.tableau.b) else after(self.tableau.b)

    def _bdf2(self, t: float, dt: float) -> tuple[float, float]:
        """The weight of the last change, and h. With a ratio of zero this is backward Euler."""
        last = self._step_before(t)
        ratio = dt / last if MOST_RATIO * last >= dt else 0.0
        return ratio**2 / (1 + 2 * ratio), dt * (1 + ratio) / (1 + 2 * ratio)
