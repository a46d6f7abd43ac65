"""The work of projected windows of explicit steps, in floating-point operations of a matrix product.

It sets the length of a window, and ends a run that is set to cost more than running every sample.
"""

import numpy as np

from tdbcur_wrap.base.arrays import Array
from tdbcur_wrap.base.memory import may_hold
from tdbcur_wrap.controllers.cost import FEW_COLUMNS, MANY_INPUTS, MOST_COLUMNS, WITH_NO_CHOICE, Cost
from tdbcur_wrap.errors import NoLowRank, OtherRows
from tdbcur_wrap.history import History, Plan
from tdbcur_wrap.methods.projected.explicit.draft import StepDraft
from tdbcur_wrap.methods.projected.explicit.long_steps import calls_in
from tdbcur_wrap.stepping.setup import Setup

# An entry of a whole sample in one call, an entry of the support in one of the row hook, and Python's part in a window.
PER_ENTRY, PER_ROW, PER_WINDOW = 150, 60, 4e9
# The algebra of a window, for each unknown, mode, and snapshot or row; and the snapshots that a column gives.
ALGEBRA, SNAPSHOTS = 24, 8
# The share of the full model's work that is spent before the growth of the work is extrapolated.
TRIAL = 0.05
# Up to so many modes, a run ends only if it would lose this much work, which takes some seconds.
FEW_MODES, AT_STAKE = 200, 2e11
# The most that the work is expected to grow from one window to the next.
MOST_GROWTH = 4
# The errors of the windows add up, so no window is cut below this share of the run just to save work.
SHORTEST = 1 / 8
# Rows that step the whole grid gain only if their long steps make less than this share of the calls. With fewer steps
# than these, the first window is too short to tell.
WHOLE_CALLS, LONG_RUN = 0.6, 500
# The calls that the end of a window adds, by cutting a long step short.
CUT_SHORT = 4
# Columns are added up to this share of the samples, however slowly they seem to help.
CHEAP_COLUMNS = 0.02
# The share of a pass that may go to further checks.
SPARE = 0.1
# With few inputs, projected rows beat interpolated ones only if they make this share of the calls.
FEW_CALLS = 0.25
# With more, they give way if interpolation is counted at this share of their work. Its rank may yet run away.
MUCH_CHEAPER = 0.6


class StepCost(Cost):
    """As a `second` kind of rows, after another has failed, they have little benefit of the doubt.

    With interpolated rows as a `rival`, they give way to those if the first window shows them to be cheaper.
    """

    def __init__(self, setup: Setup, side_columns: int, *, second: bool, rival: bool) -> None:
        super().__init__(setup, side_columns, 1)
        self._rival = rival and not setup.model.seats
        self._stake = AT_STAKE / 8 if second and may_hold(setup.full_bytes) else AT_STAKE
        self._full = PER_ENTRY * setup.work(setup.clock.edges[-1], setup.model.size).entries
        self._spent, self._rates = 0.0, list[tuple[float, float]]()  # each at the middle of a window

    def require_gain(self, history: History, plan: Plan, spent: float, steps: int) -> None:
        """Only the columns can be judged before there is a draft.

        The held-out distance falls as a power once they outnumber the inputs. Before that it may fall off a cliff.
        """
        setup, curve = self._setup, plan.revision.curve
        self.require_room(plan.rank)
        if not curve:
            return
        (count, ratio), most = curve[-1], min(max(setup.model.samples.count / 2, FEW_COLUMNS), MOST_COLUMNS)
        earlier = [each for each in curve if 1.5 * each[0] <= count]
        if (
            earlier
            and ratio > 2
            and self._full > self._stake / 5
            and count >= max(FEW_COLUMNS, 1.5 * setup.points.shape[1], CHEAP_COLUMNS * setup.model.samples.count)
        ):
            slope = max(np.log(earlier[-1][1] / ratio) / np.log(count / earlier[-1][0]), 0.1)
            if count * ratio ** (1 / slope) > 2 * most:
                raise NoLowRank(count)

    def require_pass(self, draft: StepDraft) -> None:
        """Raise unless the rest of the run, from a `draft` that has passed, looks cheaper than every sample."""
        clock, modes, columns = self._setup.clock, draft.stacked.rank, len(draft.samples) / len(draft.start.Y)
        done, share = clock.position(draft.steps[0][0]) / clock.total, len(draft.steps) / clock.total
        if self._rival and not done and self._interpolation_is_cheaper(draft):
            raise OtherRows
        if modes >= self._setup.model.size:
            raise NoLowRank(modes)
        whole = draft.reduced.stepped >= self._setup.model.size and may_hold(self._setup.full_bytes)
        if whole and clock.total >= LONG_RUN and calls_in(draft.schedule) > WHOLE_CALLS * len(draft.steps):
            raise NoLowRank(modes)
        expected = rate = (work := sum(self._works(draft))) / share
        self._rates = [each for each in self._rates if each[0] < done]
        if modes > FEW_MODES or (self._spent + work > TRIAL * self._full and self._rates):
            middle = done + share / 2
            before = min(self._rates or [(0.0, 0.0)], key=lambda each: abs(each[0] - middle / 2))
            expected += max(rate - before[1], 0) / max(middle - before[0], share / 2) * (1 - done - share) / 2
        most = self._full * (1 - columns * done) * (1 if may_hold(self._setup.full_bytes) else WITH_NO_CHOICE)
        if (expected + columns * self._full) * (1 - done) > most + self._stake * (modes <= FEW_MODES):
            raise NoLowRank(modes)
        self._spent += work
        self._rates.append((done + share / 2, rate))

    def can_spare(self, draft: StepDraft, columns: int) -> bool:
        """Whether running so many more `columns` up to the end of the window is little beside its pass."""
        done = self._setup.clock.position(draft.ends[-1]) / self._setup.clock.total
        return columns * done * self._full / len(draft.start.Y) < SPARE * self._works(draft)[1]

    def next_window(self, draft: StepDraft) -> tuple[int, float]:
        """The steps that balance the work of a draft with that of the rows; and this window's work for each step.

        Only the modes beyond the rank at one time grow with the length of the window.
        """
        (drafting, marching), rows, before = self._works(draft), draft.reduced, draft.plan.revision.rate
        rate = (drafting + marching) / len(draft.steps)
        drafting += marching * CUT_SHORT / calls_in(draft.schedule) * (max(draft.schedule) > 1)
        share = float(np.clip(1 - _rank_at(draft.passed.ends[-1][:, :1024], draft.cut) / draft.stacked.rank, 0.05, 0.7))
        marching *= np.clip(rate / (before or rate), 1, MOST_GROWTH) * (
            2 * rows.products / self._per_call(draft) if rows.stepped >= self._setup.model.size else 1
        )
        stretch = float(np.clip(np.sqrt(drafting * (1 - share) / (2 * share * marching)), 0.5, 2))
        least = min(2 * len(draft.steps), int(SHORTEST * self._setup.clock.total))
        return max(round(stretch * len(draft.steps)), least, *map(len, draft.legs[1:]), 1), rate

    def _interpolation_is_cheaper(self, draft: StepDraft) -> bool:
        """It does not keep the energy of a wave whose time levels are fields, whatever the count says."""
        calls, patch = calls_in(draft.schedule) / len(draft.steps), draft.reduced.patch
        if self._setup.points.shape[1] < MANY_INPUTS:
            return calls > FEW_CALLS
        rank = (
            1.3
            * _rank_at(
                draft.stacked.coefficients(draft.source.at(np.array(draft.samples), draft.ends[-1])), draft.accuracy
            )
            + 5
        )
        work = (rank + 5) * len(patch.support) / len(patch.rows) * (2 * rank + PER_ROW)
        return all(
            len(stack) == 1 for stack, _ in draft.stacked.stacks
        ) and work < MUCH_CHEAPER * calls * self._per_call(draft)

    def _works(self, draft: StepDraft) -> tuple[float, float]:
        """What the window costs whatever its length, and the pass over the samples."""
        setup, modes = self._setup, draft.stacked.rank
        drafting = PER_WINDOW + ALGEBRA * setup.model.size * modes * (SNAPSHOTS * len(draft.samples) + 4 * modes)
        return drafting, len(draft.start.Y) * calls_in(draft.schedule) * setup.stepper.stages * self._per_call(draft)

    def _per_call(self, draft: StepDraft) -> float:
        rows = draft.reduced
        return 2 * rows.products + max(PER_ENTRY * rows.stepped, PER_ROW * len(rows.patch.support))


def _rank_at(coefficients: Array, error: float) -> int:
    """The modes that leave these columns such a root mean square `error`."""
    squares = np.linalg.svdvals(np.nan_to_num(coefficients))[::-1] ** 2 / coefficients.shape[1]
    return int(np.count_nonzero(np.cumsum(squares) > error**2))
