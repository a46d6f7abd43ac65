"""Decide whether going on at low rank is cheaper than running every sample. Costs are shares of the latter's.

A step at rank r, with m rows of oversampling and k samples run on the side, computes the share

    (r + k) / s + (r + m) / n

of the entries. That is counted, so a run decides alike on every machine. The linear algebra is not in it, and at a high
rank can outweigh a cheap solver. So the clock is consulted too, but only where much time is at stake.
"""

import time
from collections import deque

import numpy as np

from tdbcur_wrap.base.memory import memory_limit, require_memory
from tdbcur_wrap.errors import NoLowRank
from tdbcur_wrap.history import History, Plan
from tdbcur_wrap.stepping.study import Study

# More redo less work in a rollback, and take more memory.
RESTORE_POINTS = 8
# Copies of the factors that one window holds at its peak, beside the columns' history.
WORKING_COPIES = 12
# The cost that is spent before the rank's growth is extrapolated. Less gives up on ranks that would have levelled off.
TRIAL = 0.1
# Up to this rank nothing is extrapolated. Above it, the algebra is believed to cost up to (rank / this)² times the
# entries, if that would lose more than these seconds.
LOW_RANK, AT_STAKE = 32, 10.0
# The cost that is borne if every sample cannot be held in memory.
WITH_NO_CHOICE = 4


def require_room(study: Study, rank: int, restore_points: int) -> None:
    what = f"A run at rank {rank} that keeps {len(study.clock.kept):,} times"
    require_memory(_bytes(study, rank, restore_points), what, "Keep fewer times, or use fewer samples or a lower rank.")


class Cost:
    def __init__(self, study: Study, side_columns: int) -> None:
        self._study, self._side_columns = study, side_columns
        self._began, self._paces = 0.0, deque[float](maxlen=3)  # seconds for each unit of counted cost

    def rate(self, rank: float, oversampling: int = 0) -> float:
        model = self._study.model
        rank /= 1 + model.implicit  # an implicit window has about half as many columns as modes
        return (rank + self._side_columns) / model.samples.count + min((rank + oversampling) / model.size, 1)

    def require_start(self, rank: int) -> None:
        if _bytes(self._study, rank, RESTORE_POINTS) > memory_limit() or self.rate(rank) >= self._most:
            raise NoLowRank(rank)

    def require_gain(self, history: History, plan: Plan, spent: float, steps: int) -> None:
        """Raise unless the rest of the run, at the rank that is to be expected, costs less than every sample."""
        study, clock, t, self._began = self._study, self._study.clock, history.now.t, time.perf_counter()
        if plan.rank > study.full_rank or _bytes(study, plan.rank, RESTORE_POINTS) > memory_limit():
            raise NoLowRank(plan.rank)
        done, passes = clock.position(t) / max(clock.total, 1), steps / max(clock.total, 1)
        rate, full = self.rate(plan.rank, plan.oversampling), study.full_seconds
        if rate * max(1 - done, (passes - done) / 2) >= self._most:
            raise NoLowRank(plan.rank)
        if (highest := max(plan.rank, history.max_rank)) <= LOW_RANK:
            return
        # What rollbacks and the rank's growth have added so far, they are likely to add again.
        left, rise = (1 - done) * (passes + 1) / (done + 1), self._growth(history) * (clock.edges[-1] - t) / 2
        algebra = float(np.clip(min(self._paces, default=0) / full, 1, (highest / LOW_RANK) ** 2))
        for factor, most in (1, self._most), (algebra, self._most + AT_STAKE / full):
            expected = self.rate(plan.rank + rise, plan.oversampling) if factor * spent >= TRIAL else rate
            if factor * expected * left >= most:
                raise NoLowRank(plan.rank)

    def of_window(self, plan: Plan, steps: int) -> float:
        """The counted cost of the window that has just been run."""
        if cost := steps / max(self._study.clock.total, 1) * self.rate(plan.rank, plan.oversampling):
            self._paces.append((time.perf_counter() - self._began) / cost)
        return cost

    def _growth(self, history: History) -> float:
        """The rank's rise in unit time, in whichever of the last two thirds it was less. So a jump is none."""
        start, now = self._study.clock.start, history.now.t
        if len(history.trace) < 3:
            return 0
        times, ranks = zip(*((each.t, len(each.S)) for each in history.trace), strict=True)
        return max(0, 3 * float(np.diff(np.interp(np.linspace(start, now, 4)[1:], times, ranks)).min()) / (now - start))

    @property
    def _most(self) -> float:
        return 1 if self._study.full_fits else WITH_NO_CHOICE


def _bytes(study: Study, rank: int, restore_points: int) -> int:
    model, copies = study.model, len(study.clock.kept) + restore_points + WORKING_COPIES
    return copies * (model.size + model.samples.count) * rank * model.dtype.itemsize
