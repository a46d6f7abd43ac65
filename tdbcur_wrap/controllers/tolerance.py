"""The controller that meets `tol`, for every method: accept a window, revise its draft, or roll back.

Error that has been made cannot be repaired. So a run that passes the limit goes back to a restore point, with a lower
target. Each failure in a row goes back further and lowers it more, so that no stretch is run many times.
"""

from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from tdbcur_wrap.base.arrays import Array
from tdbcur_wrap.controllers.cost import Cost, restore_points
from tdbcur_wrap.controllers.steering import GREAT_MARGIN, LIMIT, Control, Steering, inherited
from tdbcur_wrap.errors import NoLowRank, NonFiniteError
from tdbcur_wrap.history import History, Measure, Plan, Shortfall, Window
from tdbcur_wrap.linalg.factors import rank_for
from tdbcur_wrap.linalg.selection import unusual

# For each failure in a row: the share of the limit that its restore point may have used, and the target's divisor.
# After the last, no rank is expected to help.
ROLLBACKS = (0.6, 1.5), (0.2, 2.5), (0, 4), (0, 10), (0, 30)
# That share when a sample is pinned, which may be cure enough.
USED_IF_PINNED = 0.85
# The share of the run beyond a failure for which its lower target and its pinned samples are held.
HOLD = 0.1
# The most that an error which is growing by itself is expected to grow yet.
MOST_GROWTH = 100


class Tolerance:
    def __init__(self, steering: Steering, cost: Cost) -> None:
        self._clock, self._tol, self._steering, self._cost = steering.clock, steering.tol, steering, cost
        self.state = Control(steering.least_oversampling)

    def initial_modes(self, S: Array) -> int:
        """Far more than `tol` needs, since a mode that is tiny at the start may grow."""
        self._cost.require_start(rank_for(S, self._tol))
        norm, spread = (np.hypot.reduce(each, keepdims=True, initial=0) for each in (S, S[1:]))  # at least
        return 2 * rank_for(S, self._tol / 4 * float(self._steering.norm.strictness(norm, spread, S.dtype)[0])) + 20

    def plan(self, history: History) -> Plan:
        plan = self._steering.plan(self.state, history)
        if self.state.failures > len(ROLLBACKS):
            raise NoLowRank(plan.rank, unstable=True)
        self._cost.require_gain(history, plan, self.state.work, self.state.steps)
        return plan

    def decide(self, history: History, window: Window, measure: Measure) -> History:
        now, limit, plan = history.now, LIMIT * self._tol, window.plan
        if measure.shortfall:
            return self._revise(history, plan, measure.shortfall)
        if window.steps:
            self._finish(plan, now.t, window.end)
        error = self._steering.error(window, measure)
        # A result is judged by its own norm, however small. A new suspect may also have put the last point in doubt.
        failed = window.end == self._clock.kept[len(history.kept)] and measure.upper > limit
        failed |= max(error, now.error * (len(history.points) > 1)) > limit
        blamed = measure.missed + (measure.blamed if failed else ())
        if new := tuple(dict.fromkeys(each for each in blamed if each not in plan.pinned)):
            self._set(pinned=plan.pinned + new, hold=self._hold(window.end, window.end))
            return self._roll_back(history, USED_IF_PINNED, plan, window)
        if failed and (amplified := self._amplified(history, window, measure)):
            self._set(failures=max(self.state.failures, 1), margin=self.state.margin * amplified)
            return self._failed(history, plan, window.end, window, to_start=True)
        error = float(np.fmax(error, measure.upper * failed))
        self.state, again = self._steering.retry(self.state, history, window, measure, error)
        if again:
            return history.rolled_back(len(history.points) - 1)
        if failed or measure.missed:
            return self._failed(history, plan, window.end, window)
        if window.end > self.state.hold:
            margin = self.state.margin
            self._set(failures=0, margin=max(margin / 2, GREAT_MARGIN if margin >= GREAT_MARGIN else 1))
            stay = unusual(window.result.state.Y, np.array(plan.pinned, np.intp))
            self._set(pinned=tuple(compress(plan.pinned, stay)))
        if window.steps:
            self.state = self._steering.accepted(self.state, history, window, measure)
        return history.accepted(window, measure, self._clock, restore_points(measure.point.state))

    def blown_up(self, history: History, plan: Plan, end: float, error: NonFiniteError) -> History:
        """Unstable rows are the usual cause."""
        self._finish(plan, history.now.t, end)
        self._set(oversampling=max(2 * plan.oversampling, 20))
        return self._failed(history, plan, end, None)

    def _revise(self, history: History, plan: Plan, shortfall: Shortfall) -> History:
        self.state = self._steering.revised(self.state, history.now.t, plan, shortfall)
        added = len(self.state.revision.columns) - len(plan.revision.columns)
        self._cost.require_columns(shortfall.columns + added, shortfall.modes)
        return history

    def _amplified(self, history: History, window: Window, measure: Measure) -> float:
        """If the error is growing by itself: the factor by which it is set to pass the limit in the end."""
        now, error, clock = history.now, measure.point.error, self._clock
        if not inherited(history, measure):
            return 0
        windows = clock.share(window.end, clock.edges[-1]) / clock.share(now.t, window.end)
        growth = min(windows * np.log(error / now.error), np.log(MOST_GROWTH))
        return max(1, float(np.exp(growth) * error / (LIMIT * self._tol)))

    def _failed(
        self, history: History, plan: Plan, end: float, window: Window | None, *, to_start: bool = False
    ) -> History:
        used, divisor = ROLLBACKS[min(self.state.failures, len(ROLLBACKS) - 1)]
        self._set(head_start=0.0, failures=self.state.failures + 1, margin=self.state.margin * divisor)
        history = self._roll_back(history, 0 if to_start else used, plan, window)
        self._set(hold=self._hold(history.now.t, end))
        return history

    def _roll_back(self, history: History, used: float, plan: Plan, window: Window | None) -> History:
        """To the latest point that has `used` no more of the limit, before any that is above it."""
        shares = np.array([0, *(point.error for point in history.points[1:])]) / (LIMIT * self._tol)
        point = int(np.flatnonzero((shares <= used) & (np.maximum.accumulate(shares) <= 1))[-1]) if used else 0
        self.state = self._steering.restarted(self.state, history, point, plan, window)
        return history.rolled_back(point)

    def _hold(self, start: float, end: float) -> float:
        return max(self.state.hold, end + max((end - start) / 2, HOLD * (self._clock.edges[-1] - self._clock.start)))

    def _finish(self, plan: Plan, start: float, end: float) -> None:
        """Count a window's work, and forget its drafts."""
        self.state = self._steering.finished(self.state, end)
        steps = self._clock.position(end) - self._clock.position(start)
        self._set(work=self.state.work + self._cost.of_window(plan, steps), steps=self.state.steps + steps)

    def _set(self, **changes: Any) -> None:
        self.state = replace(self.state, **changes)
