"""What the loop's parts pass to each other, and all that a run has done so far.

Everything here is immutable, so it is whole whenever the run is interrupted.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tdbcur_wrap.arguments.clock import MOST_STEPS, Clock, Step
from tdbcur_wrap.arguments.error_norm import STATE, ErrorNorm
from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.linalg.cur import Rebuilt
from tdbcur_wrap.linalg.factors import Factors

# Points on the curves of rank and error against time.
TRACE_POINTS = 400


@dataclass(frozen=True)
class Revision:
    """What a controller asks of the next draft of a window, for a method that makes drafts."""

    columns: tuple[int, ...] = ()  # beyond those of the first draft
    refinements: int = 0  # of the bases and the rows
    near: float = 0.0  # the held-out columns' distance from the basis at which to try the rows, if not `accuracy`
    longest: int = MOST_STEPS  # in the window
    # For explicit steps.
    cut: float = 0.25  # the share of the plan's accuracy that is cut from the basis
    rows_per_mode: float = 2.0
    shared: bool = False  # whether all the fields of one size share their modes, whatever the columns show
    stride: int = 15  # a long step to try first
    rate: float = 0.0  # the last window's work for each step
    curve: tuple[tuple[int, float], ...] = ()  # the held-out distance, for each count of columns that was tried
    stalls: int = 0  # times that more columns have not mended the rows


@dataclass(frozen=True)
class Shortfall:
    """Why the draft of a window is not worth taking every sample through."""

    steps: int
    modes: int
    columns: int = 0
    held: tuple[int, ...] = ()  # the samples that tested it
    missed: tuple[int, ...] = ()  # samples that are unlike any column
    outside: float = 0.0  # the distance of those `held` from the basis
    reached: float = 1.0  # the error that they were allowed over their error, if the rows were tried and failed
    inside: float = 0.0  # and then the error of the columns themselves
    cut: float = 0.0  # the error that the bases were cut at
    too_long: bool = False  # for the memory, or for one basis


@dataclass(frozen=True)
class StepShortfall(Shortfall):
    """Of an explicit window. Distances and errors are over its accuracy, and `held` is a group of columns to add."""

    furthest: tuple[int, ...] = ()  # the held-out sample that is furthest from the basis
    at_lower_cut: float = np.inf  # their distance from a basis with half the cut
    tried: bool = False  # whether the rows were
    unstable: bool = False  # whether they failed on the columns themselves, or blew up
    misfit: float = 0.0  # the share of a step's spill that they let through
    may_share: bool = False  # whether some fields of one size have modes of their own


@dataclass(frozen=True)
class Outlook:
    """What an explicit window that has passed shows of the next."""

    steps: int
    stride: int
    rate: float
    easy: bool  # whether the rows had accuracy to spare
    misfit: float
    columns: tuple[int, ...]  # rare samples, which the next basis must hold


@dataclass(frozen=True)
class Plan:
    """What a controller asks of the next window."""

    rank: int
    oversampling: int
    pinned: tuple[int, ...] = ()  # samples that must be columns. They count in the rank
    accuracy: float = 0.0  # for a method that finds its own rank: the relative error that it may add
    revision: Revision = Revision()
    norm: ErrorNorm = STATE  # what errors are relative to
    long_steps: float = 0.0  # the error that they may add
    guarded: bool = False  # whether a published algorithm may take further rows, to meet `tol`


@dataclass(frozen=True, eq=False)
class Window:
    """A method's proposal, from `start` through `steps` to the time `end`. With no steps it is the result at t₀."""

    plan: Plan
    start: Factors
    steps: list[Step]
    end: float
    result: Rebuilt


@dataclass(frozen=True, eq=False)
class RestorePoint:
    """A time that the run can go on from."""

    t: float
    state: Factors
    row_residual: Array  # (s,): each sample's squared residual on the sampled rows, summed since the start
    norms: Array  # (fields,): what each one's error is relative to, or a recent larger norm: it may pass through zero
    error: float = 0.0  # the upper estimate of the error, over `norms`
    reference: Array | None = None  # for samples that interact: the reference run's left factor above its right
    strictness: float = 1.0  # the least of `norms` over the field's own norm, and at most one


@dataclass(frozen=True, eq=False)
class Measure:
    """An estimator's verdict on a window. Errors are relative, for the worst field, and NaN if unmeasured."""

    point: RestorePoint
    estimate: float  # relative to the state
    upper: float  # in the plan's norm, with the estimate's own scatter added
    over_spread: float = np.nan  # the estimate, relative to the spread
    outside: float = 0.0  # the error that this window made, outside the span of its columns
    inside: float = 0.0  # and inside it
    blamed: tuple[int, ...] = ()  # samples that carry much of the error
    missed: tuple[int, ...] = ()  # samples that felt something in this window which no column did
    shortfall: Shortfall | None = None  # if a draft has failed its test, and nothing else was measured
    outlook: Outlook | None = None


@dataclass(frozen=True, eq=False)
class Kept:
    """The result at a time of `t_eval`, and the indices sampled to reach it."""

    t: float
    state: Factors
    estimate: float
    rows: Index
    columns: Index
    over_spread: float = np.nan


@dataclass(frozen=True, eq=False)
class Reading:
    """A point on the curves."""

    t: float
    S: Array
    estimate: float


@dataclass(frozen=True, eq=False)
class History:
    points: tuple[RestorePoint, ...]  # oldest first
    kept: tuple[Kept, ...] = ()
    trace: tuple[Reading, ...] = ()
    suspects: tuple[int, ...] = ()  # samples that are now run in full on suspicion
    past_suspects: tuple[int, ...] = ()  # all that ever were
    windows: int = 0
    redone_windows: int = 0
    max_rank: int = 0

    @property
    def now(self) -> RestorePoint:
        return self.points[-1]

    def accepted(self, window: Window, measure: Measure, clock: Clock, most_points: int) -> "History":
        result, kept, trace = window.result, self.kept, self.trace
        if window.end == clock.kept[len(kept)]:
            kept += (
                Kept(window.end, result.state, measure.estimate, result.rows, result.columns, measure.over_spread),
            )
        if not window.steps:  # the first restore point keeps the modes that this result has dropped
            return replace(self, kept=kept)
        if not trace or window.end == clock.kept[-1] or clock.share(trace[-1].t, window.end) * TRACE_POINTS >= 1:
            trace += (Reading(window.end, result.state.S, measure.estimate),)
        points, max_rank = _thinned((*self.points, measure.point), most_points), max(self.max_rank, result.state.rank)
        return replace(self, points=points, kept=kept, trace=trace, windows=self.windows + 1, max_rank=max_rank)

    def rolled_back(self, point: int) -> "History":
        t = self.points[point].t
        return replace(
            self,
            points=self.points[: point + 1],
            # The result at the start is redone with the first window, as it has that window's rank.
            kept=tuple(kept for kept in self.kept if point and kept.t <= t),
            trace=tuple(reading for reading in self.trace if reading.t <= t),
            redone_windows=self.redone_windows + 1,
        )


@dataclass(frozen=True, eq=False)
class Saved:
    """What a run can go on from: its `history` and its controller's state, or the samples that are `done` in full."""

    history: History | None = None
    control: Any = None
    done: Array | None = None
    reason: str = ""  # for running every sample
    relaxed: bool = False  # whether the default bound on the error over the spread has been dropped
    tried: tuple[str, ...] = ()  # the kinds of rows, of which the last is in use
    failed: tuple[str, ...] = ()  # those of them that gave up
    tightening: float = 1.0  # what the state's `tol` is multiplied by, for the sake of the observations


def _thinned(points: tuple[RestorePoint, ...], most: int) -> tuple[RestorePoint, ...]:
    """At most `most` points: the last, the first, and others whose gaps grow with their age."""
    if len(points) <= most or most == 1:
        return points[-most:]
    times = np.array([point.t for point in points])
    drop = 1 + int(np.argmin((times[2:] - times[:-2]) / (times[-1] - times[1:-1])))
    return points[:drop] + points[drop + 1 :]
