"""A problem whose solver is sealed, checked and ready to run."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, Self

import numpy as np

from tdbcur_wrap.arguments.clock import kept_times, make_clock
from tdbcur_wrap.arguments.layout import Layout
from tdbcur_wrap.arguments.observer import Observer
from tdbcur_wrap.arguments.problem import Problem
from tdbcur_wrap.base.arrays import NO_INDICES, Array, Index, digest
from tdbcur_wrap.errors import InputError, TdbCurError
from tdbcur_wrap.hooks.binding import bind
from tdbcur_wrap.models.kinds.sealed import FINE, SealedModel, WholeRun
from tdbcur_wrap.models.meter import Meter
from tdbcur_wrap.models.solver import kind_of
from tdbcur_wrap.parallel.pool import InProcess, worker_pool
from tdbcur_wrap.sampling.samples import Samples, make_samples
from tdbcur_wrap.stepping.observed import Observed, step_times
from tdbcur_wrap.stepping.setup import NEVER_SKIPPED, Setup, Work

# The parts that runs go in, for each worker. More even out runs of unlike length.
PARTS = 4


def sealed_setup(
    problem: Problem, t_eval: Any, weights: Any = None, missing: float | None = None, observer: Observer | None = None
) -> "SealedSetup":
    """It is observed at the kept times, and also at steps of `dt` if that is given."""
    if problem.y0 is not None:
        raise InputError("A sealed solver makes its own initial state. Pass None for y0.")
    samples, times = make_samples(problem.samples, weights), kept_times(problem.t_span, t_eval)
    asked = times
    if observer and not (problem.dt is None or callable(problem.dt) or isinstance(problem.dt, str)):
        asked = step_times(make_clock(problem.t_span, problem.dt, times))
    span = [float(t) for t in problem.t_span]
    return SealedSetup(samples, times, span, problem.solver, missing=missing, observer=observer, asked=asked)


class SealedSetup:
    """It has those members of `Setup` that whole runs need."""

    def __init__(
        self,
        samples: Samples,
        times: Array,
        span: list[float],
        solver: Any,
        *,
        missing: float | None,
        observer: Observer | None,
        asked: Array,
    ) -> None:
        """The solver is `asked` for the kept `times` and for those of the observations."""
        self.observed = observer and Observed(observer, asked, samples.count)
        self._options: dict[str, Any] = {"missing": missing, "observer": observer, "asked": asked}
        self.missing, self.has_just_begun = missing, False
        self.model: SealedModel = kind_of(solver)(bind(solver), samples, Meter(), solver, asked)
        self.times, self.step_errors, self._span = times, np.zeros(len(times)), span
        self.pool, self.pilot_samples, self.tol_used = InProcess(self), NO_INDICES, 0.0

    @contextmanager
    def with_workers(self, solver: Any, workers: Any, executor: Any) -> Iterator[None]:
        make = partial(SealedSetup, self.model.samples, self.times, self._span, **self._options)
        with worker_pool(self, make, solver, workers, executor) as self.pool:
            yield

    def checked(self, *, thorough: bool, rows: bool) -> Self:
        """A test takes whole runs, which are too dear for any but the thorough one."""
        if thorough:
            self.model.check()
        return self

    def summary(self) -> str:
        return self.model.summary()

    def many(self, hook: str, samples: Index, skipping: bool) -> list[WholeRun | Exception]:
        parts = self.pool.over(_run_each, samples, None, hook, skipping, parts=PARTS * self.pool.count)
        return [run for part in parts for run in part]

    def identity(self, settings: dict[str, Any]) -> dict[str, Any]:
        samples = digest(self.model.samples.values)
        inputs = {"t_eval": digest({"t": self.times}), "samples": samples, "the kind of solver": "sealed"}
        seen = self.observed
        return inputs | ({"observe": seen.observer.digest + digest({"t": seen.times})} if seen else {})

    def run(self, hook: str, sample: int) -> WholeRun:
        run = self.model.run(hook, sample)
        if not self.observed:
            return run
        kept = run._replace(values=run.values[self.observed.times.searchsorted(self.times)])
        if hook != FINE:
            return kept
        observer, layout = self.observed.observer, run.layout
        observer.require_data_in(layout, run.values, self.missing)
        return kept._replace(observed=(observer.matrix(layout) @ run.values.T).T)

    def describe(self) -> dict[str, Any]:
        return {"t_span": self._span} | ({} if self.missing is None else {"missing": repr(self.missing)})

    def layout_at(self, t: float, layout: Layout) -> Layout:
        return layout

    def work(self, t: float, size: int) -> Work:
        return Work(0, size * len(self.times) * self.model.samples.count, self.model.meter.watch.per_call)


Source = Setup | SealedSetup  # of whole runs


def _run_each(setup: SealedSetup, samples: Index, _: None, hook: str, skipping: bool) -> list[WholeRun | Exception]:
    results: list[WholeRun | Exception] = []
    for sample in samples.tolist():
        try:
            results.append(setup.run(hook, sample))
        except Exception as error:
            if not skipping or isinstance(error, NEVER_SKIPPED):
                raise
            results.append(TdbCurError("\n".join(traceback.format_exception_only(error)).strip()))  # it must pickle
    return results
