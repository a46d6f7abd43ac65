"""Estimate the error where samples interact, so that none can be run alone.

The *reference run* is a second low-rank run from the start, at a higher rank and never reset:

    ‖V − V_full‖ ≈ ‖V − V_reference‖.

It also samples every column in turn, to find what neither run has seen.
"""

from dataclasses import replace

import numpy as np

from tdbcur_wrap.arguments.error_norm import of_factors, over_spread
from tdbcur_wrap.base.arrays import TINY, Array
from tdbcur_wrap.estimators.validation import Unchecked, judged, moved
from tdbcur_wrap.history import History, Measure, Plan, RestorePoint, Window
from tdbcur_wrap.linalg.factors import Factors, from_product
from tdbcur_wrap.linalg.widen import widen
from tdbcur_wrap.methods.classic import Classic
from tdbcur_wrap.methods.coupled import CoupledMethod
from tdbcur_wrap.stepping.setup import Setup

# The reference's rank over the run's, before the columns in turn. More makes the estimate sharper, and dearer.
RICHER = 1.5
# The upper estimate over the estimate, for the error that the two runs share.
MARGIN = 2
# An estimate that grows this many times in one window means that the reference has found something.
SUDDEN = 30
# Steps for which a turn's columns are held. Fewer cover the columns sooner, and cost more factorisations.
TURN_STEPS = 3


class Reference(Unchecked):
    """It takes `count` columns in each turn."""

    def __init__(self, method: type[CoupledMethod], setup: Setup, count: int, seed: int, tol: float) -> None:
        super().__init__(setup)
        self._method, self._tol = method(Classic(), setup.stepper, lambda step, state: self.see(step, state)), tol
        self.side_columns = min(count, setup.model.samples.count)
        groups = np.array_split(np.arange(setup.model.samples.count), self.side_columns)
        self._groups = [np.random.default_rng([seed, i]).permutation(group) for i, group in enumerate(groups)]

    def start(self, state: Factors) -> RestorePoint:
        return replace(super().start(state), reference=_stacked(state))

    def measure(self, history: History, window: Window) -> tuple[History, Measure]:
        now, state, richer = history.now, window.result.state, self._advanced(history, window)
        reference = _stacked(richer)
        left, right = np.vsplit(np.hstack([_stacked(state), reference]), [self._layout.size])
        left[:, state.rank :] *= -1
        right = right * np.sqrt(self._setup.model.samples.importance)[:, None]
        parts = [left[:, first:] @ _triangle(right[:, first:]).T for first in (0, state.rank)]
        errors, norms = (np.hypot.reduce(self._layout.norms(part), axis=1) for part in parts)
        norms, point = np.maximum(norms, np.maximum(errors, TINY)), moved(now, window, self._setup.clock)
        spreads = of_factors(self._layout, richer, self._setup.model.samples.importance)[1]
        spreads *= spreads > errors / MARGIN  # any less is the reference's own error
        point, strictness = judged(point, window.plan.norm, norms, spreads)
        point = replace(point, error=MARGIN * float((errors / point.norms).max()), reference=reference)
        errors, past = errors / norms, history.past_suspects
        upper, of_spread = MARGIN * (errors / strictness).max(), over_spread(errors, norms, spreads, state.S.dtype)
        measure = Measure(point, float(errors.max()), float(upper), float(of_spread))
        if not self._tol or point.error < max(SUDDEN * now.error, self._tol / SUDDEN) or len(history.points) == 1:
            return history, measure
        worst = int(np.argmax(np.linalg.norm(right @ _triangle(left).T, axis=1)))
        if worst in past or len(past) >= self.side_columns:
            return history, measure
        # The reference may have found that column late, so no restore point but the first can be trusted.
        points = history.points[0], *(replace(each, error=max(each.error, self._tol)) for each in history.points[1:])
        return replace(history, points=points, past_suspects=(*past, worst)), replace(measure, missed=(worst,))

    def _advanced(self, history: History, window: Window) -> Factors:
        setup, steps, stacked = self._setup, window.steps, history.now.reference
        assert stacked is not None
        left, right = np.vsplit(stacked, [self._layout.size])
        state, modes = from_product(left, right, self._layout.scale(left)), int(RICHER * window.result.state.rank) + 2
        for first in range(0, len(steps), TURN_STEPS):
            turn = setup.clock.position(steps[first][0]) // TURN_STEPS
            wanted = dict.fromkeys([*window.plan.pinned, *(int(group[turn % len(group)]) for group in self._groups)])
            pinned = tuple(wanted)[: max(0, setup.full_rank - modes)]
            plan = Plan(min(modes + len(pinned), setup.full_rank), Classic().extra_rows, pinned)
            state = widen(state, plan.rank, setup.smooth_functions, pinned)
            state = self._method.advance(state, steps[first : first + TURN_STEPS], plan).state
        return state


def _triangle(factor: Array) -> Array:
    """R of its QR, which has the same norms in a product."""
    return np.asarray(np.linalg.qr(factor, mode="r"))


def _stacked(state: Factors) -> Array:
    return np.vstack([state.scale * state.U * state.S, state.Y])
