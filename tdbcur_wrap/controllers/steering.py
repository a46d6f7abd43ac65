"""How `Tolerance` steers the rank and the rows: error outside the span of the columns calls for more of them, and
error inside it for more rows. Each rule takes the controller's state and gives the next.

*Rank.* The target rises with time. What the error so far leaves of it, some way ahead, is shared among the windows
until then, as if their errors added in squares. A window's own error is a multiple of its last singular value: the
*gain*, which the spot checks measure. So the next window keeps the modes down to its share over the gain.

*Oversampling* follows the ratio of a window's own error inside the span of its columns to that outside it.
"""

from dataclasses import dataclass, replace

import numpy as np

from tdbcur_wrap.arguments.clock import Clock
from tdbcur_wrap.arguments.error_norm import STATE, ErrorNorm
from tdbcur_wrap.base.arrays import Array
from tdbcur_wrap.history import History, Measure, Plan, RestorePoint, Revision, Shortfall, Window
from tdbcur_wrap.linalg.factors import last_mode, round_off

# The share of `tol` that the upper estimate may reach.
LIMIT = 0.9
# A divisor this large has shown that errors grow. It is never halved below this, as they would catch the run out again.
GREAT_MARGIN = 4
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


@dataclass(frozen=True)
class Control:
    """The state of the controller."""

    oversampling: int
    rank: int = 0  # of the next window, without the pinned samples. Zero leaves it to the singular values
    gain: float = 10.0  # a window's own error over its last singular value
    head_start: float = 0.0  # of the target, as a share of the run. Errors that die away earn it
    retried: float = np.inf  # the error of the last try at this window
    work: float = 0.0  # so far, as a share of running every sample
    steps: int = 0  # taken so far, whether they were kept or not
    # What failures have changed, until the time `hold`.
    hold: float = -np.inf
    failures: int = 0
    margin: float = 1.0  # divides the target
    pinned: tuple[int, ...] = ()
    # For a method that makes drafts.
    revision: Revision = Revision()
    short_until: float = -np.inf  # the end of the window that had to be halved


def inherited(history: History, measure: Measure) -> bool:
    """Whether the error grew by far more than the window made, and yet too smoothly for that to be something new."""
    before = history.now.error
    own = np.hypot(measure.outside, measure.inside) / measure.point.strictness
    return bool(0 < 2 * own < measure.point.error - before < 30 * before)


@dataclass(frozen=True)
class Steering:
    clock: Clock
    tol: float
    least_oversampling: int
    window: int  # the most steps in one
    norm: ErrorNorm = STATE

    def plan(self, state: Control, history: History) -> Plan:
        now = history.now
        rank = state.rank or _rank_for(np.append(now.state.S, 0), self._cut(state, now)) + 2
        return Plan(rank + len(state.pinned), state.oversampling, state.pinned, norm=self.norm, guarded=True)

    def error(self, window: Window, measure: Measure) -> float:
        """The columns may show an effect that no validation sample feels."""
        last = last_mode(window.result.state.S) * bool(window.steps) / measure.point.strictness
        return UNCHECKED_GAIN * last if np.isnan(measure.upper) else max(measure.point.error, last)

    def revised(self, state: Control, t: float, plan: Plan, short: Shortfall) -> Control:
        """After a draft of the window from t has fallen `short`."""
        raise NotImplementedError

    def finished(self, state: Control, end: float) -> Control:
        """After the window to `end` has been measured, whatever is to become of it."""
        return state

    def retry(
        self, state: Control, history: History, window: Window, measure: Measure, error: float
    ) -> tuple[Control, bool]:
        """Whether to run this window again from its own start.

        It is if it has made most of the error and used the share of those to come, for as long as that helps.
        """
        plan, S, retried = window.plan, window.result.state.S, state.retried
        state = self._learnt(state, window, measure)
        allowed = min(2 * self._target(state, window.end), LIMIT * self.tol)
        own = (
            allowed < error < retried / 1.2 and not error < 1.5 * history.now.error and not inherited(history, measure)
        )
        if not own:
            return replace(state, retried=np.inf if window.steps else retried), False
        rank = plan.rank
        if measure.inside < 3 * measure.outside or state.oversampling <= 2 * plan.oversampling:
            cut = last_mode(S) * self._share(state, history.now) / error
            rank, retried = max(_rank_for(S, cut), rank + 1 + rank // 10), error
        return replace(state, rank=rank - len(plan.pinned), retried=retried), True

    def accepted(self, state: Control, history: History, window: Window, measure: Measure) -> Control:
        before, S = window.start, window.result.state.S[: window.plan.rank - len(window.plan.pinned)]
        if measure.point.error < 0.93 * history.now.error and state.margin == 1:
            state = replace(state, head_start=state.head_start + HEAD_START)
        modes = 1 + 3 * before.numerical_rank // 4
        growth = np.clip(last_mode(S[:modes]) / last_mode(before.S[:modes]), 1, MOST_GROWTH)
        growth = MOST_GROWTH if 2 * before.numerical_rank <= len(S) and modes < len(S) else growth
        cut = max(self._cut(state, measure.point), last_mode(S) / DEEPER)
        return replace(state, rank=max(_rank_for(S, cut / growth), 7 * len(S) // 8))

    def restarted(self, state: Control, history: History, point: int, plan: Plan, window: Window | None) -> Control:
        """After a rollback. The singular values that followed that point are known."""
        start, rank = history.points[point], state.rank
        later = [each.S for each in history.trace if each.t > start.t] + ([window.result.state.S] if window else [])
        if later:
            rank = _rank_for(later[0], self._cut(state, start, *history.points[point:]))
            rank = max(rank, len(later[0]) - len(plan.pinned) + state.failures)
        return replace(state, rank=rank, retried=np.inf)

    def _learnt(self, state: Control, window: Window, measure: Measure) -> Control:
        """The gain and the oversampling, from the spot checks. Both rise faster than they fall."""
        plan, own = window.plan, np.hypot(measure.outside, measure.inside)
        if not 0 < own < np.inf or measure.missed:
            return state
        gain = max(own / last_mode(window.result.state.S[: plan.rank - len(plan.pinned)]), LEAST_GAIN)
        gain = state.gain * min(gain / state.gain, 100) ** (0.5 if gain > state.gain else 0.3)
        ratio, rows = (
            measure.inside / max(measure.outside, self.tol * measure.point.strictness / 1000),
            plan.oversampling,
        )
        wanted = min(plan.rank * (ratio - BALANCED) / (DOUBLED - BALANCED), 2 * plan.rank + 30)
        rows += int((wanted - rows) * (0.6 if wanted > rows else 0 if state.failures else 0.2))
        return replace(state, gain=float(gain), oversampling=max(rows, self.least_oversampling))

    def _target(self, state: Control, t: float) -> float:
        """For a time somewhat after t. A great margin is for errors that grow, so it fades as their time runs out."""
        share, margin = self.clock.share(self.clock.start, t), state.margin
        ramp = min(share + HORIZON + state.head_start, 1) ** RAMP
        return float(TARGET * self.tol * ramp / max(min(margin, GREAT_MARGIN), margin ** (1 - share**2)))

    def _cut(self, state: Control, start: RestorePoint, *later: RestorePoint) -> float:
        """The relative singular value at which to truncate the window from `start`."""
        return self._share(state, start) * min(each.strictness for each in (start, *later)) / state.gain

    def _share(self, state: Control, start: RestorePoint) -> float:
        """The error that the window from `start` may make. With nothing left, it is as if all errors added up."""
        clock, end = self.clock, self.clock.after(start.t, self.window)
        length, target = clock.share(start.t, end) or 1, self._target(state, end)
        ahead = min(length + HORIZON, clock.share(start.t, clock.edges[-1])) or 1
        return float(max(np.sqrt(max(target**2 - start.error**2, 0) * length / ahead), target * min(length, 0.1)))


def _rank_for(S: Array, cut: float) -> int:
    """The modes above `cut` times the norm, and the spare ones. Past the last of S, its decay is extrapolated."""
    relative, cut = S / (np.hypot.reduce(S) or 1), max(cut, round_off(S))
    if relative[-1] <= cut:
        return int(np.count_nonzero(relative > cut)) + SPARE
    first = 2 * (len(S) - 1) // 3
    decay = np.log(relative[first] / relative[-1]) / max(len(S) - 1 - first, 1)
    return len(S) + int(min(np.log(relative[-1] / cut) / max(decay, 1e-3), 1.5 * len(S))) + SPARE
