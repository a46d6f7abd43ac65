"""Newton's method for many independent systems, one in each column.

A Jacobian is kept for as long as the corrections shrink quickly. A step is taken only if the next correction is
smaller, and is otherwise halved (Deuflhard's natural monotonicity test). Each system makes its own choices, so its
result does not depend on the others.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from tdbcur_wrap.base.arrays import Array, Index

# The residuals at `x` (unknowns, len(which)) of the systems `which`.
Residual = Callable[[Array, Index], Array]

# A Jacobian is renewed when a correction is more than this share of the one before. Less means more Jacobians.
SLOW = 0.2
MOST_ITERATIONS = 60
LEAST_STEP = 2.0**-12


class Jacobians(Protocol):
    def renew(self, residual: Residual, x: Array, which: Index) -> None:
        """Linearise the systems `which` at `x`."""

    def solve(self, residuals: Array, which: Index) -> Array:
        """Their corrections, to be subtracted. NaN where there is no Jacobian yet, or it is singular."""

    def sizes(self, corrections: Array, x: Array) -> Array:
        """The relative size of each."""


def newton(
    residual: Residual, guess: Array, jacobians: Jacobians, tolerance: float, noise: float
) -> tuple[Array, Array]:
    """The solutions, which are NaN where the iteration failed, and the last residuals.

    An iteration that stalls with a correction below `noise` has met round-off, and counts as converged.
    """
    count = guess.shape[1]
    x, active = guess.copy(), np.arange(count)
    residuals = residual(x.copy(), active).copy()
    corrections = jacobians.solve(residuals, active)
    step, fresh = np.ones(count), np.zeros(count, bool)
    stale = np.asarray(~np.isfinite(corrections).all(axis=0))
    for _ in range(MOST_ITERATIONS):
        if (due := active[stale[active]]).size:
            jacobians.renew(residual, x[:, due], due)
            corrections[:, due], fresh[due], stale[due] = jacobians.solve(residuals[:, due], due), True, False
        if not (usable := np.isfinite(corrections[:, active]).all(axis=0)).all():
            x[:, active[~usable]], active = np.nan, active[usable]
        if not active.size:
            break
        trial = (x[:, active] - step[active] * corrections[:, active]).astype(x.dtype, copy=False)
        found = residual(trial.copy(), active)
        following = jacobians.solve(found, active)
        before, after = jacobians.sizes(corrections[:, active], trial), jacobians.sizes(following, trial)
        rate = after / np.maximum(before, np.finfo(float).tiny)
        better = rate < 1
        moved = active[better]
        x[:, moved], residuals[:, moved], corrections[:, moved] = (
            trial[:, better],
            found[:, better],
            following[:, better],
        )
        # The first rate under a Jacobian often flatters it, so none is believed to be below `SLOW`.
        done = better & (after * np.maximum(rate, SLOW) <= tolerance * (1 - rate))
        x[:, active[done]] -= following[:, done]
        done |= ~(rate < 0.5) & (before <= np.where(fresh[active], noise, tolerance))
        stale[active] = np.where(better, rate > SLOW, ~fresh[active])
        step[active] = np.where(better, np.minimum(2 * step[active], 1), step[active] / np.where(fresh[active], 2, 1))
        fresh[moved] = False
        lost = ~done & (step[active] < LEAST_STEP)
        x[:, active[lost]], active = np.nan, active[~(done | lost)]
    x[:, active] = np.nan
    return x, residuals
