"""One attempt at a request. Whatever the route, its checks, progress, checkpoint and statistics are made here."""

import json
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from tdbcur_wrap.arguments.error_norm import OF_SPREAD
from tdbcur_wrap.arguments.layout import Layout
from tdbcur_wrap.arguments.markers import NoData
from tdbcur_wrap.base.arrays import NO_INDICES, Array
from tdbcur_wrap.base.values import to_json
from tdbcur_wrap.errors import ToleranceError, warn
from tdbcur_wrap.estimators.small_rows import warn_of_small_rows
from tdbcur_wrap.history import Saved
from tdbcur_wrap.methods.full import run_full, stepped_blocks
from tdbcur_wrap.methods.regression.store import Store
from tdbcur_wrap.models.kinds.sealed import COARSE, FINE
from tdbcur_wrap.pipeline.progress import Progress
from tdbcur_wrap.pipeline.request import Request
from tdbcur_wrap.results.lowrank import ALL, FullRank, LowRank, pieces
from tdbcur_wrap.results.observations import Observations
from tdbcur_wrap.results.record import Course, Stats
from tdbcur_wrap.results.solution import Solution
from tdbcur_wrap.stepping.sealed import Source
from tdbcur_wrap.stepping.setup import NEVER_SKIPPED, Setup

if TYPE_CHECKING:  # HDF5 is slow to import
    from tdbcur_wrap.checkpoints.file import Checkpoint

# A fixed rank asks for no accuracy, but an estimate above this is not left for the user to find.
USELESS_ERROR = 0.1


@dataclass(frozen=True, eq=False)
class Answer:
    """What a route has found. `errors` leave out that of the time stepping."""

    method: str
    settings: dict[str, Any]
    t: Array
    errors: Array
    over_spread: Array  # the same, relative to the spread
    states: list[LowRank]
    course: Course
    store: Store | None = None  # if it came from one
    windows: int = 0
    redone_windows: int = 0
    max_rank: int = 0  # in any window
    reached: float | None = None  # the time, if that is not the last in `t`
    choice: str = ""
    tested: tuple[Array, Array] | None = None  # some samples at the last time, (n, k): as run, and as predicted
    dropped: bool = False  # whether the default bound on the error over the spread was
    series_errors: Array | float = 0.0  # as in `Observations`

    def explained(self, reason: str) -> "Answer":
        return replace(self, choice=f"auto chose {self.method}, as {reason}".rstrip("."))


class Run:
    """`attempt` tells apart the plans of the steps, each of which has its own log of whole runs."""

    def __init__(self, request: Request, source: Source, show: Progress, file: "Checkpoint | None", attempt: int):
        self.request, self.settings, self.source, self.show = request, request.settings, source, show
        self.latest = Saved()
        self._file, self._attempt, self._started = file, attempt, request.started
        self._resumed: dict[str, Any] = {}
        self._unrecorded = False

    @property
    def setup(self) -> Setup:
        """For a route that takes steps."""
        return cast(Setup, self.source)

    def check(self, *, rows: bool) -> None:
        try:
            self.source = self.source.checked(thorough=False, rows=rows)
        except Exception as error:  # the samples that it tries may be among those to skip
            if not self.request.skipping or isinstance(error, NEVER_SKIPPED):
                raise

    def store(self, suffix: str = "") -> Store:
        """For whole runs. Their log is the checkpoint's path with `suffix`."""
        self.source.model.require("regression")
        self.check(rows=False)
        source, path, log = self.source, self.request.checkpoint, None
        if path is not None and not source.model.keeps_runs:
            from tdbcur_wrap.checkpoints.log import RunLog

            suffix += f".{self._attempt}" * bool(self._attempt)
            log = RunLog(f"{path}{suffix}" if suffix else path, source.identity({}))
        return Store(source, self.request.skipping, log)

    def resume(self, settings: dict[str, Any]) -> None:
        """Take `latest` from any checkpoint, which must have been made with these `settings`."""
        self._resumed = settings
        if self._file:
            self.latest, (seconds, columns, rows) = self._file.resume(self.setup, self._described(settings))
            self._started -= seconds
            self.source.model.meter.add(columns=columns, rows=rows)

    def report(self, latest: Saved, share: float, note: str) -> None:
        self.latest = latest
        if self._resumed and self._file and self._file.due:
            self._save()
        self.show(share, note)

    @contextmanager
    def saving(self) -> Iterator[None]:
        """Save at the end of the block, however it ends, if the run has moved on."""
        before = self.latest
        try:
            yield
        finally:
            if self.latest is not before:
                self._save()

    def in_full(self, store: Store | None = None, reason: str = "") -> Answer:
        """Run every sample that is not in the `store` already, or without one, in the checkpoint."""
        source, count, done = self.source, self.source.model.samples.count, self.latest.done
        blocks = store.blocks(FINE) if store else stepped_blocks(self.setup, 0 if done is None else done.shape[2])

        def report(done: Array) -> None:
            self.report(Saved(done=done, reason=reason), done.shape[2] / count, f"sample {done.shape[2]:,}")

        with self.saving():
            values = run_full(blocks, count, done, report)
        t, layout = source.times, store.layouts[FINE] if store else self.setup.given.layout
        values, ran = values[:, : layout.size], np.delete(np.arange(count), list(store.failed) if store else [])
        no_data = NoData(layout, source.missing, values[..., ran[0]])
        for some in pieces(ran, values[..., 0].size) if source.missing is not None or no_data.flags.any() else ():
            no_data.add(values[..., some])
        if no_data.flags.any():
            values[no_data.flags] = 0
        states: list[LowRank] = list(map(FullRank, values, self.layouts(layout, no_data)))
        course = Course(t, [np.empty(0)] * len(t), np.zeros(len(t)), [NO_INDICES] * len(t), [NO_INDICES] * len(t))
        return Answer(
            "full", self._resumed or {"method": "full"}, t, np.zeros(len(t)), np.zeros(len(t)), states, course, store
        )

    def layouts(self, layout: Layout, no_data: NoData) -> list[Layout]:
        """Of whole runs, at each kept time."""
        if no_data.differs:
            warn(
                f"Some cells hold missing = {self.source.missing:g} in some samples and not in others. A cell has NaN "
                "statistics if it has no data in any sample that was run."
            )
        return no_data.layouts([self.source.layout_at(t, layout) for t in self.source.times.tolist()])

    def out_of_reach(self, reason: str, remedy: str, so_far: Answer | None, t: float, rank: int) -> ToleranceError:
        return ToleranceError(
            f"{reason} Every sample does not fit in memory either. {remedy} This error's .solution holds the results "
            "so far.",
            self.solution(so_far, finished=False) if so_far else None,
            t,
            rank,
        )

    def fall_back(self, reason: str, store: Store | None = None) -> Answer:
        if reason and not self._unrecorded:
            warn(f"{reason} Running every sample instead.")
        return self.in_full(store, reason)

    def unrecorded(self, reason: str, long_steps: Callable[[], Answer] | None) -> Answer:
        """For a solver that has refused its rows. `long_steps` runs windows that need none."""
        if long_steps and not self._resumed:
            warn(f"Trying long steps on the whole grid, or else every sample, as the solver gives no rows. {reason}")
            self._unrecorded = True
            return long_steps()
        warn(f"Running every sample, as the solver gives no rows. {reason}")
        return self.in_full_instead()

    def in_full_instead(self) -> Answer:
        if self._resumed:  # the checkpoint keeps its windows, so that a resumed run comes here too
            self._file = None
        else:
            self.resume({"method": "full"})
        return self.in_full()

    def solution(self, answer: Answer, *, finished: bool = True) -> Solution:
        source, store, states, samples = self.source, answer.store, answer.states, self.source.model.samples
        if not store:
            self.setup.pilots.review_result(partial(states[-1]._block, ALL))
        work = source.work(answer.t[-1] if answer.reached is None else answer.reached, states[-1]._layout.size)
        seconds, columns, rows = self._spent()
        stats = Stats(
            method=answer.method,
            steps=work.steps,
            windows=answer.windows,
            redone_windows=answer.redone_windows,
            max_rank=max(answer.max_rank, *(state.rank for state in states)),
            column_entries=columns,
            row_entries=rows,
            full_entries=work.entries,
            seconds=seconds,
            fine_runs=store.count(FINE) if store else 0,
            coarse_runs=store.count(COARSE) if store else 0,
        ).measured(work.plain_run, samples.count)
        errors = answer.errors + np.resize(source.step_errors, len(answer.errors))
        settings = self._described(answer.settings) | ({"choice": answer.choice} if answer.choice else {})
        failed = np.array(sorted(store.failed) if store else [], np.intp)
        if store and len(failed):
            warn(_skipped(store, failed, everyone=answer.method == "full"))
        # The error of the time stepping is known only for the worst field, so the solution then bounds the sum.
        over_spread = np.where(errors == answer.errors, answer.over_spread, np.nan)
        given = dict(samples.values), settings, states, answer.course, samples.weights, failed, over_spread
        solution = Solution(answer.t, errors, stats, *given, self._observations(answer, failed) if finished else None)
        if finished and answer.method != "full":
            self._warn_unless_vouched_for(errors.max())
            self._warn_of_spread(answer)
            if answer.tested and self.settings.tol:
                warn_of_small_rows(states[-1]._layout, *answer.tested, self.settings.tol, self.settings.norm)
        return solution

    def _observations(self, answer: Answer, failed: Array) -> Observations | None:
        if not (seen := self.source.observed):
            return None
        layout = answer.states[-1]._layout
        seen.observer.require_data(layout, np.any([each._layout.unused_flags[:, 0] for each in answer.states], axis=0))
        seen.values[..., failed] = np.nan
        errors = np.broadcast_to(answer.series_errors, (2, len(seen.names))).copy()
        return Observations(seen.times, seen.values, seen.names, errors, seen.observer.digest)

    def _warn_of_spread(self, answer: Answer) -> None:
        tol, relative_to, worst = self.settings.tol, self.settings.relative_to, float(answer.over_spread.max())
        error = f"The estimated error is {worst:.2g} of the spread, so the standard deviation may be off by as much."
        if answer.dropped:
            warn(
                f"The error is within tol of the state, but the bound of {OF_SPREAD:.0%} of the spread was dropped, as "
                f"it would have taken a run of every sample. {error} To insist, give relative_to='spread' and "
                f"tol={OF_SPREAD:g} or less. To accept it, give relative_to='state'."
            )
        elif tol and relative_to != "state" and worst > (tol if relative_to else OF_SPREAD):
            warn(f"{error} The spread is too near the round-off of the state. Give y0 in higher precision, if you can.")

    def _warn_unless_vouched_for(self, worst: float) -> None:
        if self.settings.tol and not self.settings.witnesses:
            warn("With witnesses=0 nothing has checked that tol is met. Leave it out, for validation samples.")
        elif not self.settings.tol and worst > USELESS_ERROR:
            warn(f"The estimated relative error is {worst:.2g}. Raise the rank, or give tol=.")

    def _described(self, settings: dict[str, Any]) -> dict[str, Any]:
        """With the time stepping, and as they are read back from a file."""
        return json.loads(to_json(settings | self.source.describe()))

    def _spent(self) -> tuple[float, int, int]:
        meter = self.source.model.meter
        return time.perf_counter() - self._started, meter.column_entries, meter.row_entries

    def _save(self) -> None:
        if self._resumed and self._file:
            self._file.write(self.latest, self._spent())


def _skipped(store: Store, failed: Array, *, everyone: bool) -> str:
    shown = ", ".join(map(str, failed[:10])) + (", ..." if len(failed) > 10 else "")
    others = "" if everyone else " Samples that were not run may be ones that would fail too."
    return (
        f"{len(failed):,} of the runs failed. Those samples are skipped, and left out of every statistic: {shown}. "
        f".failed lists them.{others} The first error was: {store.failed[int(failed[0])]}"
    )
