"""Decide whether going on at low rank is cheaper than running every sample. Costs are shares of the latter's.

A step at rank r, with m rows of oversampling and k samples run on the side, computes the share

    (r + k) / s + (r + m) / n

of the entries. The linear algebra adds about r operations for each of them, so at a high rank it can outweigh the
solver. All this is counted, so a run decides alike on every machine.
"""

import numpy as np

from tdbcur_wrap.base.memory import may_hold, memory_limit, require_memory
from tdbcur_wrap.errors import NoLowRank, OtherRows
from tdbcur_wrap.history import History, Plan
from tdbcur_wrap.linalg.factors import Factors, rank_for
from tdbcur_wrap.stepping.setup import Setup

# More redo less work in a rollback, and take more memory.
RESTORE_POINTS = 8
# Fewer are kept if they would take more bytes than this, but the first and the latest always are.
RESTORE_BYTES = 2**30
# Copies of the factors that one window holds at its peak, beside the columns' history.
WORKING_COPIES = 12
# The cost that is spent before the rank's growth is extrapolated. Less gives up on ranks that would have levelled off.
TRIAL = 0.1
# Up to this rank nothing is extrapolated, and the algebra is left out.
LOW_RANK = 32
# The rank at which the algebra costs as much as the entries of a usual NumPy solver. Less gives up on costly solvers
# that would have gained, and more goes on with cheap ones that lose.
EVEN_RANK = 100
# As that is a guess, the algebra ends a run only if it would lose this many entries: some ten seconds of such a solver.
AT_STAKE = 2.5e8
# The cost that is borne if every sample cannot be held in memory.
WITH_NO_CHOICE = 4
# A draft may have half of the samples as columns, or the first of these, but never more than the second.
FEW_COLUMNS, MOST_COLUMNS = 32, 400
# Sound rows need no more than so many times the modes that hold the state to a tenth of `tol`, and so many besides.
# Once half of the steps have been in vain, only those besides are allowed.
RUNAWAY, SPARE_MODES = 2, 20
# They need no more windows redone than this, and one for every two that are accepted.
MOST_REDONE = 3
# Projected rows are some times as many as the rank, so they gain only with this many unknowns for each mode.
ROOM = 5
# With fewer inputs than this, projected rows seldom win. So up to `LOW_RANK` no rank counts as running away, and twice
# `MOST_REDONE` windows may be redone.
MANY_INPUTS = 8


def require_room(setup: Setup, rank: int, restore_points: int) -> None:
    what = f"A run at rank {rank} that keeps {len(setup.clock.kept):,} times"
    require_memory(_bytes(setup, rank, restore_points), what, "Keep fewer times, or use fewer samples or a lower rank.")


def restore_points(state: Factors) -> int:
    """How many to keep of this size."""
    return int(np.clip(RESTORE_BYTES // max(state.U.nbytes + state.Y.nbytes, 1), 2, RESTORE_POINTS))


class Cost:
    def __init__(self, setup: Setup, side_columns: int, modes_per_column: int) -> None:
        self._setup, self._side_columns, self._modes_per_column = setup, side_columns, modes_per_column

    def rate(self, rank: float, oversampling: int = 0) -> float:
        model, rank = self._setup.model, rank / self._modes_per_column
        return (rank + self._side_columns) / model.samples.count + min((rank + oversampling) / model.size, 1)

    def require_start(self, rank: int) -> None:
        if _bytes(self._setup, rank, RESTORE_POINTS) > memory_limit() or self.rate(rank) >= self._most:
            raise NoLowRank(rank)

    def require_room(self, rank: int) -> None:
        if rank > self._setup.full_rank or _bytes(self._setup, rank, RESTORE_POINTS) > memory_limit():
            raise NoLowRank(rank)

    def require_columns(self, columns: int, modes: int) -> None:
        """For the next draft of a window."""
        if columns > min(max(self._setup.model.samples.count / 2, FEW_COLUMNS), MOST_COLUMNS):
            raise NoLowRank(max(columns, modes))

    def require_gain(self, history: History, plan: Plan, spent: float, steps: int) -> None:
        """Raise unless the rest of the run, at the rank that is to be expected, costs less than every sample."""
        setup, clock, t = self._setup, self._setup.clock, history.now.t
        self.require_room(plan.rank)
        done, passes = clock.position(t) / max(clock.total, 1), steps / max(clock.total, 1)
        rate = self.rate(plan.rank, plan.oversampling)
        if rate * max(1 - done, (passes - done) / 2) >= self._most:
            raise NoLowRank(plan.rank)
        if (highest := max(plan.rank, history.max_rank)) <= LOW_RANK:
            return
        # What rollbacks and the rank's growth have added so far, they are likely to add again.
        left, rise = (1 - done) * (passes + 1) / (done + 1), self._growth(history) * (clock.edges[-1] - t) / 2
        algebra, full = 1 + highest / EVEN_RANK, setup.work(clock.edges[-1], setup.given.size).entries
        for factor, most in (1, self._most), (algebra, self._most + AT_STAKE / max(full, 1)):
            expected = self.rate(plan.rank + rise, plan.oversampling) if factor * spent >= TRIAL else rate
            if factor * expected * left >= most:
                raise NoLowRank(plan.rank)

    def of_window(self, plan: Plan, steps: int) -> float:
        return steps / max(self._setup.clock.total, 1) * self.rate(plan.rank, plan.oversampling)

    def _growth(self, history: History) -> float:
        """The rank's rise in unit time, in whichever of the last two thirds it was less. So a jump is none."""
        start, now = self._setup.clock.start, history.now.t
        if len(history.trace) < 3:
            return 0
        times, ranks = zip(*((each.t, len(each.S)) for each in history.trace), strict=True)
        return max(0, 3 * float(np.diff(np.interp(np.linspace(start, now, 4)[1:], times, ranks)).min()) / (now - start))

    @property
    def _most(self) -> float:
        return 1 if may_hold(self._setup.full_bytes) else WITH_NO_CHOICE


class InterpolationCost(Cost):
    """For a run that projected rows could take over. They do if the rank runs away, or most windows are redone."""

    def __init__(self, setup: Setup, side_columns: int, tol: float) -> None:
        super().__init__(setup, side_columns, 1)
        self._tol, self._needed = tol, 0

    def require_gain(self, history: History, plan: Plan, spent: float, steps: int) -> None:
        self._needed = max(self._needed, rank_for(history.now.state.S, self._tol * history.now.strictness / 10))
        used, sound = plan.rank + plan.oversampling / 2 - len(plan.pinned), RUNAWAY * self._needed + SPARE_MODES
        sound = (
            min(sound, self._needed + SPARE_MODES) if steps > 2 * self._setup.clock.position(history.now.t) else sound
        )
        few = self._setup.points.shape[1] < MANY_INPUTS and plan.rank <= LOW_RANK
        runaway = history.windows and not few and used > max(sound, LOW_RANK)
        redone = history.redone_windows - len(plan.pinned) / 3 >= MOST_REDONE * (1 + few) + history.windows / 2
        if (runaway or redone) and ROOM * plan.rank < self._setup.model.size:
            raise OtherRows
        super().require_gain(history, plan, spent, steps)


def _bytes(setup: Setup, rank: int, restore_points: int) -> int:
    model, copies = setup.model, len(setup.clock.kept) + restore_points + WORKING_COPIES
    return copies * (model.size + model.samples.count) * rank * model.dtype.itemsize
