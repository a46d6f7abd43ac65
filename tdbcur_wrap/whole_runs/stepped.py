"""Whole runs of a solver that takes steps."""

import time
from typing import Any

import numpy as np

from tdbcur_wrap.arguments.layout import Layout
from tdbcur_wrap.base.arrays import Index
from tdbcur_wrap.errors import InputError
from tdbcur_wrap.stepping.pilots import StepTooLong
from tdbcur_wrap.stepping.study import Study
from tdbcur_wrap.whole_runs.store import FINE, NEVER_SKIPPED, WholeRun


class SteppedRuns:
    """The study's own runs keep the states of `remembered` samples at the times `stops`, for windows to use."""

    models: tuple[str, ...] = (FINE,)

    def __init__(self, study: Study) -> None:
        if study.model.coupled:
            raise InputError("Samples that interact cannot be run alone. Leave out method= and on_failure=.")
        self._study, self.samples, self.times = study, study.model.samples, study.clock.kept
        self.remembered: set[int] = set()
        self.stops: list[float] = []

    @property
    def workers(self) -> int:
        return self._study.stepper.pool.count

    def many(self, model: str, samples: Index, skipping: bool) -> list[WholeRun | Exception]:
        try:
            return [*self._together(samples)]
        except Exception as error:
            if not skipping or isinstance(error, (*NEVER_SKIPPED, StepTooLong)):
                raise
            if len(samples) == 1:
                return [error]
        return [run for half in np.array_split(samples, 2) for run in self.many(model, half, skipping)]

    def identity(self) -> dict[str, Any]:
        from tdbcur_wrap.checkpoints.file import identity  # HDF5 is slow to import

        return identity(self._study, self._study.describe())

    def layout_at(self, t: float, layout: Layout) -> Layout:
        return self._study.layout_at(t)

    def work(self, layout: Layout) -> tuple[dict[str, int], float]:
        study, steps = self._study, self._study.clock.total
        entries = {"column_entries": study.model.column_entries, "row_entries": study.model.row_entries}
        return entries | {"full_entries": study.entries_per_step * steps, "steps": steps}, study.plain_run

    def describe(self) -> dict[str, Any]:
        return self._study.describe()

    def _together(self, samples: Index) -> list[WholeRun]:
        study, given, began = self._study, self._study.given[0], time.perf_counter()
        state, start, kept = study.initial.columns(samples), study.clock.start, []
        own, order = np.isin(samples, [*self.remembered]), np.argsort(samples)
        for t in sorted({*self.times.tolist(), *study.pilots.reviews, *(self.stops if own.any() else ())}):
            state, start = study.runs.march(samples, state, start, t), t
            if t in study.pilots.reviews:
                states = state[:, order]
                study.pilots.review(t, samples, lambda some, at=states: at[:, samples[order].searchsorted(some)])  # type: ignore[misc]
            if own.any() and t in self.stops:
                study.runs.put(samples[own], t, state[:, own])
            if t in self.times:
                kept.append(state[: given.size].T)
        seconds = (time.perf_counter() - began) / len(samples)
        return [WholeRun(given.layout, values, seconds) for values in np.stack(kept, axis=1)]
