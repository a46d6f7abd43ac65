"""One call of `solve` or `solve_full`: its progress, its checkpoint and its answer."""

import json
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from tdbcur_wrap.base.arrays import NO_INDICES, Array
from tdbcur_wrap.errors import NoLowRank, ToleranceError, warn
from tdbcur_wrap.history import History, Kept, Plan, Reading, Saved, Window
from tdbcur_wrap.linalg.cur import Rebuilt
from tdbcur_wrap.linalg.selection import leverage
from tdbcur_wrap.loop import Loop
from tdbcur_wrap.methods.full import run_full
from tdbcur_wrap.pipeline.progress import Progress
from tdbcur_wrap.results.lowrank import ALL, FullRank, LowRank, shaped
from tdbcur_wrap.results.solution import Course, Solution, Stats
from tdbcur_wrap.stepping.study import Study
from tdbcur_wrap.stepping.whole import newest

if TYPE_CHECKING:  # HDF5 is slow to import
    from tdbcur_wrap.checkpoints.file import Checkpoint

# A fixed rank asks for no accuracy, but an estimate above this is not left for the user to find.
USELESS_ERROR = 0.1
# With no more samples or unknowns than this, an ensemble is merely small, and is run in full with no warning.
SMALL_ENSEMBLE = 40
# In machine epsilons, the round-off that a long run may gather.
NEAR_ROUND_OFF = 1000
# Samples whose step limits are looked at, from the rebuilt ensemble.
REVIEWED = 500


class Run:
    def __init__(
        self,
        study: Study,
        settings: dict[str, Any],
        checkpoint: "Checkpoint | None",
        progress: Progress,
        started: float,
    ) -> None:
        self._study, self._progress, self._started = study, progress, started
        plain = json.dumps(settings | study.describe(), default=lambda value: value.tolist())
        self._settings = json.loads(plain)
        self._checkpoint, self._latest = checkpoint, Saved()
        if checkpoint:
            self._latest, (seconds, column_entries, row_entries) = checkpoint.resume(study, self._settings)
            self._started -= seconds
            study.model.column_entries += column_entries
            study.model.row_entries += row_entries

    def low_rank(self, loop: Loop) -> Solution:
        study, clock, tol = self._study, self._study.clock, self._settings["tol"]
        if self._latest.done is not None:
            return self._fall_back(self._latest.reason)

        def report(history: History) -> None:
            now = history.now
            self._review_steps(self._latest.history or history, history)
            note = f"t = {now.t:.4g}, rank {now.state.rank}"
            self._report(Saved(history, loop.controller.state), clock.share(clock.start, now.t), note)

        loop.controller.state = self._latest.control or loop.controller.state
        try:
            with self._saving():
                history = loop.run(self._latest.history or loop.start(), report)
        except NoLowRank as exhausted:
            rank, reached = exhausted.rank, self._latest.history
        else:
            return warned(self._from_history(history, history.kept))

        t = reached.now.t if reached else clock.start
        reason = f"The ensemble has no low rank: tol = {tol:g} needs rank {rank} or more after t = {t:.6g}."
        if tol < NEAR_ROUND_OFF * np.finfo(study.model.dtype).eps:
            reason += " Round-off may be the cause, as tol is near the precision of the state."
        if not study.full_fits:
            raise ToleranceError(
                f"{reason} Going on would not fit in memory or would not pay, and every sample does not fit either "
                f"({study.full_bytes / 1e9:,.1f} GB). Loosen tol, shorten t_span, narrow the parameters' range, give "
                "rank=, or call solve_full on fewer samples. This error's .solution holds the results so far.",
                reached and self._so_far(loop, reached),
                t,
                rank,
            )
        return self._fall_back(reason if study.full_rank > SMALL_ENSEMBLE else "")

    def full(self, reason: str = "") -> Solution:
        study, count = self._study, self._study.model.samples.count

        def report(done: Array) -> None:
            self._report(Saved(done=done, reason=reason), done.shape[2] / count, f"sample {done.shape[2]:,}")

        with self._saving():
            values = run_full(study, self._latest.done, report)
        t, nothing = study.clock.kept, [NO_INDICES] * len(values)
        course = Course(t, [np.empty(0)] * len(t), np.zeros(len(t)), nothing, nothing)
        states: list[LowRank] = [
            FullRank(each[: study.given[0].size], study.layout_at(time)) for each, time in zip(values, t, strict=True)
        ]
        counts = {"method": "full", "windows": 0, "redone_windows": 0, "max_rank": study.full_rank}
        return self._solution(t, np.zeros(len(t)), states, course, steps=study.clock.total, **counts)

    def _review_steps(self, before: History, history: History) -> None:
        """Whether the steps suit the samples that are least like the others, and after a rollback those run in full."""
        now, pilots, runs = history.now, self._study.pilots, self._study.runs
        if any(before.now.t < t <= now.t for t in pilots.reviews):
            pilots.review(now.t, np.argsort(-leverage(now.state.Y))[:REVIEWED], now.state.columns)
        if history.redone_windows > before.redone_windows and runs.states:
            t = max(runs.states)
            pilots.review(t, np.array([*runs.states[t]], np.intp), partial(runs.at, t=t))

    def _fall_back(self, reason: str) -> Solution:
        if reason:
            warn(f"{reason} Running every sample instead, which is cheaper.")
        return self.full(reason)

    def _so_far(self, loop: Loop, history: History) -> Solution | None:
        """The kept results, and the last state as well if it is within `tol`."""
        now, kept = history.now, history.kept
        result = Rebuilt(now.state, NO_INDICES, NO_INDICES, np.zeros(len(now.row_residual)))
        _, measure = loop.estimator.measure(history, Window(Plan(now.state.rank, 0), now.state, [], now.t, result))
        if not measure.upper > self._settings["tol"] and not (kept and kept[-1].t == now.t):
            kept += (Kept(now.t, now.state, measure.estimate, NO_INDICES, NO_INDICES),)
        return self._from_history(history, kept) if kept else None

    def _from_history(self, history: History, kept: tuple[Kept, ...]) -> Solution:
        layout = self._study.given[0].layout
        trace = history.trace or (Reading(kept[0].t, kept[0].state.S, kept[0].estimate),)
        course = Course(
            np.array([each.t for each in trace]),
            [each.S for each in trace],
            np.array([each.estimate for each in trace]),
            [each.rows[each.rows < layout.size] for each in kept],
            [each.columns for each in kept],
        )
        return self._solution(
            np.array([each.t for each in kept]),
            np.array([each.estimate for each in kept]),
            [shaped(*newest(each.state, layout.size).unscaled(), self._study.layout_at(each.t)) for each in kept],
            course,
            method=self._settings["method"],
            steps=self._study.clock.position(history.now.t),
            windows=history.windows,
            redone_windows=history.redone_windows,
            max_rank=max(history.max_rank, kept[0].state.rank),
        )

    def _solution(self, t: Array, errors: Array, states: list[LowRank], course: Course, **counts: Any) -> Solution:
        self._study.pilots.review_result(partial(states[-1]._block, ALL))
        errors = errors + np.resize(self._study.pilots.errors, len(errors))
        seconds, columns, rows = self._spent()
        full = self._study.entries_per_step * counts["steps"]
        stats = Stats(column_entries=columns, row_entries=rows, full_entries=full, seconds=seconds, **counts)
        stats = stats.measured(self._study.plain_run, self._study.model.samples.count)
        samples = self._study.model.samples
        return Solution(t, errors, stats, dict(samples.values), self._settings, states, course, samples.weights)

    def _spent(self) -> tuple[float, int, int]:
        model = self._study.model
        return time.perf_counter() - self._started, model.column_entries, model.row_entries

    def _report(self, latest: Saved, share: float, note: str) -> None:
        self._latest = latest
        if self._checkpoint and self._checkpoint.due:
            self._save()
        self._progress(share, note)

    @contextmanager
    def _saving(self) -> Iterator[None]:
        """Save at the end of the block, however it ends, if the run has moved on."""
        before = self._latest
        try:
            yield
        finally:
            if self._latest is not before:
                self._save()

    def _save(self) -> None:
        if self._checkpoint:
            self._checkpoint.write(self._latest, self._spent())


def warned(solution: Solution) -> Solution:
    """`solution`, after a warning if nothing vouches for it."""
    worst, settings = solution.error_estimates.max(), solution.settings
    if settings["tol"] and not settings["witnesses"]:
        doubt = "With witnesses=0 nothing has checked that tol is met. Leave it out, for validation samples."
    elif not settings["tol"] and worst > USELESS_ERROR:
        doubt = f"The estimated relative error is {worst:.2g}. Raise the rank, or give tol=."
    else:
        return solution
    warn(doubt)
    return solution
