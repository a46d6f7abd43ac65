"""Steer the rank and the oversampling, each by its own measure.

*Rank.* The target rises with time. What the error so far leaves of it, some way ahead, is shared among the windows
until then, as if their errors added in squares. A window's own error is a multiple of its last singular value: the
*gain*, which the spot checks measure. So the next window keeps the modes down to its share over the gain.

*Oversampling* follows the ratio of a window's own error inside the span of its columns to that outside it.
"""

import numpy as np

from tdbcur_wrap.base.arrays import Array
from tdbcur_wrap.controllers.tolerance import GREAT_CAUTION, LIMIT, Tolerance, inherited
from tdbcur_wrap.history import History, Measure, Plan, RestorePoint, Window
from tdbcur_wrap.linalg.factors import last_mode, round_off

# The share of `tol` that the upper estimate is steered to by the end. The error itself is then about half of `tol`.
TARGET = 0.76
# The target goes as the time to this power. More leaves room for errors that grow, at a cost if they die away.
RAMP = 0.75
# What the target gains, as a share of the run, from each window in which the error clearly falls.
HEAD_START = 0.2
# The share of the run that is planned ahead. Less makes the rank jump about.
HORIZON = 0.13
# The gain is at least the first. With nothing to measure it, the error is taken to be the second times the last mode.
LEAST_GAIN, UNCHECKED_GAIN = 2.0, 30.0
# How far the cut may fall in one window. Where singular values fall slowly, more would double the rank for little.
DEEPER = 1.7
# Small singular values are expected to grow as they last did, by up to this much. New ones grow fastest.
MOST_GROWTH = 4
# Modes beyond the cut, in which something new shows up before it matters.
SPARE = 1
# The ratio of the errors at which no oversampling is needed, and the ratio at which it equals the rank.
BALANCED, DOUBLED = 0.8, 2.3


class ExplicitTolerance(Tolerance):
    def _plan(self, history: History) -> Plan:
        state, now = self.state, history.now
        rank = state.rank or self._rank_for(np.append(now.state.S, 0), self._share(now) / state.gain) + 2
        return Plan(rank + len(state.pinned), state.oversampling, state.pinned)

    def _error(self, window: Window, measure: Measure) -> float:
        """The columns may show an effect that no validation sample feels."""
        last = last_mode(window.result.state.S) * bool(window.steps)
        return UNCHECKED_GAIN * last if np.isnan(measure.upper) else max(measure.point.error, last)

    def _retries(self, history: History, window: Window, measure: Measure, error: float) -> bool:
        """It does if it has made most of the error and used the share of those to come, for as long as that helps."""
        plan, S, retried = window.plan, window.result.state.S, self.state.retried
        self._learn(window, measure)
        allowed = min(2 * self._target(window.end), LIMIT * self._tol)
        if not allowed < error < retried / 1.2 or error < 1.5 * history.now.error or inherited(history, measure):
            self._set(retried=np.inf if window.steps else retried)
            return False
        rank = plan.rank
        if measure.inside < 3 * measure.outside or self.state.oversampling <= 2 * plan.oversampling:
            rank = max(self._rank_for(S, last_mode(S) * self._share(history.now) / error), rank + 1 + rank // 10)
            self._set(retried=error)
        self._set(rank=rank - len(plan.pinned))
        return True

    def _steer(self, history: History, window: Window, measure: Measure) -> None:
        before, S = window.start, window.result.state.S[: window.plan.rank - len(window.plan.pinned)]
        if measure.point.error < 0.93 * history.now.error and self.state.caution == 1:
            self._set(head_start=self.state.head_start + HEAD_START)
        modes = 1 + 3 * before.numerical_rank // 4
        growth = np.clip(last_mode(S[:modes]) / last_mode(before.S[:modes]), 1, MOST_GROWTH)
        growth = MOST_GROWTH if 2 * before.numerical_rank <= len(S) and modes < len(S) else growth
        cut = max(self._share(measure.point) / self.state.gain, last_mode(S) / DEEPER)
        self._set(rank=max(self._rank_for(S, cut / growth), 7 * len(S) // 8))

    def _restart(self, history: History, point: int, plan: Plan, window: Window | None) -> None:
        """The singular values that followed that point are known."""
        start = history.points[point]
        later = [each.S for each in history.trace if each.t > start.t] + ([window.result.state.S] if window else [])
        if later:
            rank = self._rank_for(later[0], self._share(start) / self.state.gain)
            self._set(rank=max(rank, len(later[0]) - len(plan.pinned) + self.state.failures))
        self._set(retried=np.inf)

    def _learn(self, window: Window, measure: Measure) -> None:
        """The gain and the oversampling, from the spot checks. Both rise faster than they fall."""
        state, plan, own = self.state, window.plan, np.hypot(measure.outside, measure.inside)
        if not 0 < own < np.inf or measure.missed:
            return
        gain = max(own / last_mode(window.result.state.S[: plan.rank - len(plan.pinned)]), LEAST_GAIN)
        gain = state.gain * min(gain / state.gain, 100) ** (0.5 if gain > state.gain else 0.3)
        ratio, rows = measure.inside / max(measure.outside, self._tol / 1000), plan.oversampling
        wanted = min(plan.rank * (ratio - BALANCED) / (DOUBLED - BALANCED), 2 * plan.rank + 30)
        rows += int((wanted - rows) * (0.6 if wanted > rows else 0 if state.failures else 0.2))
        self._set(gain=float(gain), oversampling=max(rows, self._least_oversampling))

    def _target(self, t: float) -> float:
        """For a time somewhat after t. Great caution is for errors that grow, so it fades as their time runs out."""
        share, caution = self._clock.share(self._clock.start, t), self.state.caution
        ramp = min(share + HORIZON + self.state.head_start, 1) ** RAMP
        return float(TARGET * self._tol * ramp / max(min(caution, GREAT_CAUTION), caution ** (1 - share**2)))

    def _share(self, start: RestorePoint) -> float:
        """The error that the window from `start` may make. With nothing left, it is as if all errors added up."""
        clock, end = self._clock, self._clock.after(start.t, self._window)
        length, target = clock.share(start.t, end) or 1, self._target(end)
        ahead = min(length + HORIZON, clock.share(start.t, clock.edges[-1])) or 1
        return float(max(np.sqrt(max(target**2 - start.error**2, 0) * length / ahead), target * min(length, 0.1)))

    def _rank_for(self, S: Array, cut: float) -> int:
        """The modes above `cut` times the norm, and the spare ones. Past the last of S, its decay is extrapolated."""
        relative, cut = S / (np.hypot.reduce(S) or 1), max(cut, round_off(S))
        if relative[-1] <= cut:
            return int(np.count_nonzero(relative > cut)) + SPARE
        first = 2 * (len(S) - 1) // 3
        decay = np.log(relative[first] / relative[-1]) / max(len(S) - 1 - first, 1)
        return len(S) + int(min(np.log(relative[-1] / cut) / max(decay, 1e-3), 1.5 * len(S))) + SPARE
