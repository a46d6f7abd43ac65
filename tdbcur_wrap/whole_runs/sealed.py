"""The one place that calls a sealed solver."""

import time
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from tdbcur_wrap.arguments.clock import kept_times
from tdbcur_wrap.arguments.layout import Layout, layout_of
from tdbcur_wrap.arguments.problem import Problem
from tdbcur_wrap.base.arrays import Array, Index, digest, read_only
from tdbcur_wrap.errors import HookError, InputError, NonFiniteError, TdbCurError, warn
from tdbcur_wrap.hooks.agreement import AGREEMENT_POWER
from tdbcur_wrap.hooks.binding import WHOLE_RUNS, bind
from tdbcur_wrap.hooks.effects import idle_parameters, no_effect
from tdbcur_wrap.hooks.stopwatch import Stopwatch
from tdbcur_wrap.parallel.pool import InProcess, worker_pool
from tdbcur_wrap.sampling.samples import Params, Samples, make_samples
from tdbcur_wrap.whole_runs.store import COARSE, FINE, NAMES, NEVER_SKIPPED, WholeRun

# The parts that runs go in, for each worker. More even out runs of unlike length.
PARTS = 4


def sealed_runs(problem: Problem, t_eval: Any, weights: Any = None) -> "SealedRuns":
    if problem.y0 is not None:
        raise InputError("A sealed solver makes its own initial state. Pass None for y0.")
    samples, times = make_samples(problem.samples, weights), kept_times(problem.t_span, t_eval)
    return SealedRuns(problem.solver, samples, times, [float(t) for t in problem.t_span])


class SealedRuns:
    """A sealed solver bound to its samples and times."""

    def __init__(self, solver: Any, samples: Samples, times: Array, span: list[float]) -> None:
        self._solver, self._hooks, self._span = solver, bind(solver), span
        self.samples, self.times = samples, times
        self.models = tuple(model for model in WHOLE_RUNS if model in self._hooks)
        self.column_entries = self.row_entries = 0
        self.watch = Stopwatch()  # of the fine runs
        self._pool = InProcess(self)

    @property
    def model(self) -> "SealedRuns":
        """Where a pool counts the work, and finds the samples."""
        return self

    @property
    def workers(self) -> int:
        return self._pool.count

    @property
    def are_kept(self) -> bool:
        """By the solver, which can tell when its program has changed, as a checkpoint cannot."""
        return bool(getattr(self._solver, "keeps_runs", False))

    @contextmanager
    def with_workers(self, solver: Any, workers: Any, executor: Any) -> Iterator[None]:
        make = partial(SealedRuns, samples=self.samples, times=self.times, span=self._span)
        with worker_pool(self, make, solver, workers, executor) as self._pool:
            yield

    def many(self, model: str, samples: Index, skipping: bool) -> list[WholeRun | Exception]:
        parts = self._pool.over(_run_each, samples, None, model, skipping, parts=PARTS * self.workers)
        return [run for part in parts for run in part]

    def one(self, model: str, params: Any, about: str, sample: int = -1) -> WholeRun:
        what = f"The {NAMES[model]} run of {about}"
        started = time.perf_counter()
        try:
            states = _by_time(what, self._hooks[model](params=params, times=read_only(self.times)), len(self.times))
        except Exception as error:
            if isinstance(error, TdbCurError) and not isinstance(error, HookError) and error.args:
                error.args = f"{what} failed. {error.args[0]}", *error.args[1:]
            else:
                error.add_note(f"Raised in {what.lower()}.")
            raise
        seconds = time.perf_counter() - started
        if model == FINE:
            self.watch.add(seconds, 1)
        layout = layout_of(what, states[0])
        values = np.array([layout.flatten(what, state) for state in states])
        for t in self.times[~np.isfinite(values).all(axis=1)].tolist():
            message = f"{what} is NaN or infinite at t = {t:.10g}. Correct that sample or leave it out."
            raise NonFiniteError(message, sample, t)
        self.column_entries += values.size * (model == FINE)
        self.row_entries += values.size * (model == COARSE)
        return WholeRun(layout, values, seconds)

    def identity(self) -> dict[str, Any]:
        return {
            "t_eval": digest({"t": self.times}),
            "samples": digest(self.samples.values),
            "the kind of solver": "sealed",
        }

    def layout_at(self, t: float, layout: Layout) -> Layout:
        return layout

    def work(self, layout: Layout) -> tuple[dict[str, int], float]:
        full = layout.size * len(self.times) * self.samples.count
        entries = {"column_entries": self.column_entries, "row_entries": self.row_entries, "full_entries": full}
        return entries | {"steps": 0}, self.watch.per_call

    def describe(self) -> dict[str, Any]:
        return {"t_span": self._span}

    def summary(self) -> str:
        shapes = {NAMES[model]: self._sample(model, 0).layout.shapes for model in self.models[::-1]}
        return "\n".join(f"{k:<16} {v.get(None, v)} at each of {len(self.times)} times" for k, v in shapes.items())

    def check(self) -> None:
        """Runs must repeat, whatever came between. A parameter that they ignore is named in a warning."""
        for model in self.models[::-1]:
            first, _, again = (self._sample(model, j).values for j in (0, self.samples.count - 1, 0))
            if np.abs(again - first).max() > np.finfo(first.dtype).eps ** AGREEMENT_POWER * np.abs(first).max():
                raise HookError(
                    f"The {NAMES[model]} run is not repeatable: sample 0 gave two results, with another sample in "
                    "between. Put random numbers in the samples, and reset any COMMON, SAVE or global state each time."
                )
            if idle := list(idle_parameters(self.samples, partial(self._acts, model, first))):
                warn(f"In the {NAMES[model]} run: {no_effect(idle)}")
        if check_run := getattr(self._solver, "check_run", None):  # small numbers are the likeliest to be misread
            numbers = [each.reshape(len(each), -1) for each in self.samples.values.values() if each.dtype.kind == "f"]
            sizes = np.abs(np.hstack([np.ones((self.samples.count, 1)), *numbers]))
            for sample in {0, int(np.argmin(np.where(sizes > 0, sizes, 1).min(axis=1)))}:
                check_run(self.samples.one(sample), read_only(self.times))

    def _sample(self, model: str, sample: int) -> WholeRun:
        return self.one(model, self.samples.one(sample), self.samples.describe(sample), sample)

    def _acts(self, model: str, first: Array, name: str, other: int) -> bool:
        params = Params(self.samples.one(0) | {name: self.samples.one(other)[name]})
        return not np.array_equal(self.one(model, params, f"sample 0 with the {name} of sample {other}").values, first)


def _run_each(runs: SealedRuns, samples: Index, _: None, model: str, skipping: bool) -> list[WholeRun | Exception]:
    results: list[WholeRun | Exception] = []
    for sample in samples.tolist():
        try:
            results.append(runs._sample(model, sample))
        except Exception as error:
            if not skipping or isinstance(error, NEVER_SKIPPED):
                raise
            results.append(TdbCurError("\n".join(traceback.format_exception_only(error)).strip()))  # it must pickle
    return results


def _by_time(what: str, result: Any, count: int) -> list[Any]:
    """One state for each time, from an array, a list of states, or a dict of fields that are either."""
    parts = result.values() if isinstance(result, Mapping) else [result]
    lengths = {len(part) if isinstance(part, list | tuple) or np.ndim(part) else None for part in parts}
    if lengths != {count}:
        got = "None" if result is None else f"a first axis of length {', '.join(map(str, lengths))}"
        raise HookError(
            f"{what} returned {got} for {count} times. Return one state for each of `times`, along the first axis; "
            "if only the last is known, pass t_eval=[that time]."
        )
    if isinstance(result, Mapping):
        return [{name: field[i] for name, field in result.items()} for i in range(count)]
    return list(result)
