"""How `Tolerance` steers a method whose windows are *drafts*: each is tried on held-out columns, and revised until it
has the plan's accuracy. Their distance from the basis calls for more columns, and the rest of their error for more
modes or rows. A window that nothing else cures is halved.
"""

from dataclasses import dataclass, replace

import numpy as np

from tdbcur_wrap.controllers.steering import LIMIT, Control, Steering
from tdbcur_wrap.errors import NoLowRank
from tdbcur_wrap.history import History, Measure, Outlook, Plan, Revision, Shortfall, StepShortfall, Window
from tdbcur_wrap.linalg.factors import rank_for

# The share of `tol` that an implicit draft may add if its window is the only one. The rest covers its test's scatter.
ACCURACY = 0.3
# That share goes as the window's length to this power: one for errors that add up, and zero for those that die away.
SHARE_POWER = 1 / 4
# The least share of the squared limit that counts as left.
LEAST_LEFT = 0.05
# Times that a draft's bases and rows are refined before its window is halved: if it is implicit, and if not.
REFINEMENTS, STEP_REFINEMENTS = 3, 4
# The share of `tol` that explicit windows may have made by the end, and the power of time by which they get there.
TARGET, RAMP = 0.45, 0.25
# The share of `tol` for long steps, and the power of a window's length by which it is shared out.
LONG_SHARE, LONG_POWER = 0.25, 0.75
# The share of the run in the first explicit window, and the most steps in any. Its list of steps must fit in memory.
FIRST_WINDOW, LONGEST = 0.25, 20_000
# The most kept times in one. Every sample's coefficients are held at each until the window is done.
MOST_LEGS = 25
# If two groups of columns leave this share of the held-out distance, the furthest held-out sample becomes a column.
STALLED = 0.95
# The misfit of the rows from which a failure is put down to them, their growth then, and otherwise the fall of the cut.
MISFIT, MORE_ROWS, LOWER_CUT = 0.03, 1.5, 2.0
# Rows magnify if their error is this many times the distance from the basis, and have blown up if it is this large.
MAGNIFIED, BLOWN = 8, 10


@dataclass(frozen=True)
class DraftSteering(Steering):
    """For implicit steps. Each window's columns are chosen afresh."""

    def plan(self, state: Control, history: History) -> Plan:
        now, tol = history.now, self.tol / state.margin**2
        left = max(1 - (now.error / (LIMIT * self.tol)) ** 2, LEAST_LEFT)
        length = min(self.window, state.revision.longest) / max(self.clock.total - self.clock.position(now.t), 1)
        accuracy = ACCURACY * tol * min(1, length) ** SHARE_POWER * left**0.5
        return Plan(self._rank(state, history, tol), 0, state.pinned, accuracy, state.revision, self.norm)

    def error(self, window: Window, measure: Measure) -> float:
        return measure.point.error

    def revised(self, state: Control, t: float, plan: Plan, short: Shortfall) -> Control:
        revision = state.revision
        if short.too_long or not short.inside <= plan.accuracy / 2:  # more columns would not cure that
            revision = replace(revision, refinements=revision.refinements + 1)
        else:
            revision = replace(revision, columns=revision.columns + short.held + short.missed)
            if short.reached < 1:  # the rows are not tried again until the basis is nearer by what they lacked
                revision = replace(revision, near=max(short.outside * max(short.reached, 0.5), 3 * short.cut))
        if not short.too_long and revision.refinements <= REFINEMENTS:
            return replace(state, revision=revision)
        until = max(state.short_until, self.clock.after(t, short.steps))
        return replace(state, revision=Revision(longest=_half(short)), short_until=until)

    def finished(self, state: Control, end: float) -> Control:
        return replace(
            state, revision=Revision(longest=state.revision.longest) if end < state.short_until else Revision()
        )

    def retry(
        self, state: Control, history: History, window: Window, measure: Measure, error: float
    ) -> tuple[Control, bool]:
        return state, False

    def accepted(self, state: Control, history: History, window: Window, measure: Measure) -> Control:
        return state

    def restarted(self, state: Control, history: History, point: int, plan: Plan, window: Window | None) -> Control:
        return state

    def _rank(self, state: Control, history: History, tol: float) -> int:
        """That of the state which the window starts from."""
        now = history.now.state
        return (now.rank if len(history.points) > 1 else max(1, rank_for(now.S, tol / 1000))) + len(state.pinned)


@dataclass(frozen=True)
class StepSteering(DraftSteering):
    """For explicit steps. The columns, and what a draft had to refine, last from window to window.

    The held-out columns are run from the start, so the accuracy is that of all the windows so far.
    """

    def plan(self, state: Control, history: History) -> Plan:
        clock, revision = self.clock, state.revision
        done, total = clock.position(history.now.t), max(clock.total, 1)
        wanted = min(revision.longest, LONGEST) if revision.rate else self._first(revision)
        ahead = [clock.position(t) - done for t in clock.kept[len(history.kept) :][: min(wanted, MOST_LEGS)].tolist()]
        if ahead[0] > wanted:  # evenly, so that no stub is left before the kept time
            parts = -(-ahead[0] // wanted) if history.now.t < state.short_until else int(ahead[0] / wanted + 0.7)
            steps = -(-ahead[0] // parts)
        else:
            steps = max(*(each for each in ahead if each <= wanted), 1)
        share = min((done + steps) / total, 1)
        accuracy = TARGET * self.tol * share**RAMP / state.margin ** (1 - share**2 / 2)
        long_steps = LONG_SHARE * self.tol / state.margin * (steps / total) ** LONG_POWER
        rank = self._rank(state, history, self.tol * 10 / state.margin)
        return Plan(rank, 0, state.pinned, accuracy, replace(revision, longest=steps), self.norm, long_steps)

    def revised(self, state: Control, t: float, plan: Plan, short: Shortfall) -> Control:
        revision = self._refined(state.revision, short) if isinstance(short, StepShortfall) else state.revision
        if not short.too_long and revision.refinements <= STEP_REFINEMENTS:
            return replace(state, revision=revision)
        lasting = replace(
            self.finished(state, t).revision,
            longest=_half(short),
            cut=Revision.cut if short.too_long else (Revision.cut * revision.cut) ** 0.5,
            rows_per_mode=Revision.rows_per_mode,
        )
        return replace(state, revision=lasting, short_until=self.clock.after(t, short.steps))

    def finished(self, state: Control, end: float) -> Control:
        return replace(state, revision=replace(state.revision, refinements=0, near=0.0, curve=(), stalls=0))

    def accepted(self, state: Control, history: History, window: Window, measure: Measure) -> Control:
        """What the window had to refine is eased if it then passed with ease."""
        revision, outlook = state.revision, measure.outlook
        if not isinstance(outlook, Outlook):
            return state
        cut = min(Revision.cut, revision.cut * LOWER_CUT**0.5) if outlook.easy else revision.cut
        fewer = max(Revision.rows_per_mode, revision.rows_per_mode / MORE_ROWS**0.5)
        rows = fewer if outlook.misfit < MISFIT / 10 else revision.rows_per_mode
        known = {"longest": outlook.steps, "stride": outlook.stride, "rate": outlook.rate}
        revision = replace(revision, columns=revision.columns + outlook.columns, cut=cut, rows_per_mode=rows, **known)  # type: ignore[arg-type]
        return replace(state, revision=revision, short_until=-np.inf)

    def _first(self, revision: Revision) -> int:
        return max(1, min(revision.longest, LONGEST, round(FIRST_WINDOW * self.clock.total)))

    def _refined(self, revision: Revision, short: StepShortfall) -> Revision:
        """Distances and errors are over the plan's accuracy."""
        curve, refined = (*revision.curve, (short.columns, short.outside)), revision.refinements + 1
        lower = replace(revision, cut=revision.cut / LOWER_CUT, refinements=refined)
        denser = replace(revision, rows_per_mode=MORE_ROWS * revision.rows_per_mode, refinements=refined)

        def with_columns(base: Revision, *first: int) -> Revision:
            group = tuple(dict.fromkeys(first + short.held))[: max(len(short.held), len(first))]
            return replace(base, columns=base.columns + group, refinements=base.refinements + (not group))

        if short.missed:
            return with_columns(denser if short.unstable else revision, *short.missed)
        if not short.tried:
            if short.at_lower_cut < short.outside / 1.6 and short.outside < 10 * revision.cut:
                return lower
            stalled = len(curve) > 2 and bool(short.outside > STALLED * curve[-3][1])
            return with_columns(replace(revision, curve=curve), *short.furthest * stalled)
        if not short.unstable:
            near, stalls = short.outside * max(short.reached, 0.5), revision.stalls + 1
            if stalls > 2:  # columns do not cure it: the rows magnify what lies outside the basis
                return with_columns(replace(lower, near=near, stalls=stalls), *short.furthest)
            return with_columns(replace(revision, near=near, stalls=stalls))
        if short.misfit > MISFIT:
            return denser
        if revision.refinements and short.inside > 3 and short.may_share:
            return replace(revision, shared=True)
        # An error that is far above the distance from the basis, and has not blown up, falls in step with the cut.
        magnified = short.inside < BLOWN and short.inside > MAGNIFIED * short.outside and revision.refinements
        return replace(lower, cut=lower.cut / LOWER_CUT) if magnified else lower


def _half(short: Shortfall) -> int:
    if short.steps == 1:
        raise NoLowRank(short.modes, unstable=not short.too_long)
    return (short.steps + 1) // 2
