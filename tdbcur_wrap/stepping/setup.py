"""A problem whose solver takes steps, checked and ready to integrate."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from tdbcur_kernels import choice
from tdbcur_wrap.arguments.clock import Clock, make_clock
from tdbcur_wrap.arguments.error_norm import error_norm
from tdbcur_wrap.arguments.layout import Layout
from tdbcur_wrap.arguments.markers import as_shown
from tdbcur_wrap.arguments.observer import Observer
from tdbcur_wrap.arguments.problem import Problem
from tdbcur_wrap.arguments.scheme import make_tableau
from tdbcur_wrap.base.arrays import NO_INDICES, Array, Index
from tdbcur_wrap.base.memory import may_hold
from tdbcur_wrap.base.values import to_json
from tdbcur_wrap.errors import HookError, InputError, MissingNameError, ObservationError, WorkerError
from tdbcur_wrap.linalg.factors import Factors
from tdbcur_wrap.linalg.sparsity import Sparsity
from tdbcur_wrap.linalg.widen import kernel_modes
from tdbcur_wrap.models.checks.hooks import QUICK_SAMPLES, ROUGHNESS, some_samples
from tdbcur_wrap.models.checks.lasting import lasting_layouts
from tdbcur_wrap.models.checks.unread import require_all_read
from tdbcur_wrap.models.identity import identity
from tdbcur_wrap.models.initial import Initial, make_initial, unused_by
from tdbcur_wrap.models.kinds.sealed import WholeRun
from tdbcur_wrap.models.meter import Meter
from tdbcur_wrap.models.model import EXAMINED_TIMES, Model, make_model
from tdbcur_wrap.parallel.pool import InProcess, WorkerPool, worker_pool
from tdbcur_wrap.parallel.worker import Task
from tdbcur_wrap.results.lowrank import LowRank
from tdbcur_wrap.sampling.samples import make_samples
from tdbcur_wrap.stepping.marches import check_marches
from tdbcur_wrap.stepping.observed import Observed, step_times
from tdbcur_wrap.stepping.pilots import Pilots, StepTooLong
from tdbcur_wrap.stepping.runs import Runs
from tdbcur_wrap.stepping.step_error import StepError
from tdbcur_wrap.stepping.step_limit import StepLimit
from tdbcur_wrap.stepping.stepper import Stepper

# With more kept times than this, samples that were run on the side are not held in case every sample must be run.
MOST_LASTING = 100
# Entries that take about as long as loading the compiled code does. They are reckoned at a usual rank, and Python's
# share of each call counts as a number of them.
LONG_RUN, USUAL_RANK, ENTRIES_PER_CALL = 5e7, 10, 10**4
# Bytes for the states that samples which are run ahead of the windows leave at the kept times.
AHEAD_BYTES = 2**26
# Faults of the set-up, which no sample is skipped for.
NEVER_SKIPPED = HookError, ObservationError, MissingNameError, WorkerError, MemoryError


class Work(NamedTuple):
    """Of running every sample."""

    steps: int
    entries: int
    plain_run: float  # the seconds of one sample from start to end, as far as the solver's calls have shown


@dataclass(frozen=True, eq=False)
class Setup:
    given: Model  # as the user gave them. An implicit scheme wraps both, as `model` and `initial`
    y0: Initial
    stepper: Stepper
    pilots: Pilots
    solver: Any
    missing: float | None
    observed: Observed | None = None
    _kernel_modes: dict[int, Array] = field(default_factory=dict)
    _first_factors: list[Factors] = field(default_factory=list)

    @property
    def model(self) -> Model:
        return self.stepper.model

    @cached_property
    def initial(self) -> Initial:
        return self.model.start(self.y0)

    @property
    def pool(self) -> InProcess:
        return self.stepper.pool

    @property
    def clock(self) -> Clock:
        return self.pilots.clock

    @property
    def times(self) -> Array:
        return self.clock.kept

    @property
    def step_errors(self) -> Array:
        """Of the time stepping at each kept time, where that is estimated, and otherwise zero."""
        return np.resize(self.pilots.errors, len(self.times))

    @property
    def tol_used(self) -> float:
        return self.pilots.tol_used

    @property
    def pilot_samples(self) -> Index:
        return self.pilots.samples

    @property
    def full_rank(self) -> int:
        return min(self.model.size, self.model.samples.count)

    @property
    def full_bytes(self) -> int:
        return self.model.size * self.model.samples.count * len(self.times) * self.model.dtype.itemsize

    @cached_property
    def runs(self) -> Runs:
        lasting = self.times.tolist() if may_hold(self.full_bytes) and len(self.times) <= MOST_LASTING else []
        return Runs(self.stepper, self.initial, self.clock, lasting)

    @cached_property
    def points(self) -> Array:
        return self.model.samples.points()

    def first_factors(self, keep: Callable[[Array], int]) -> Factors:
        """As `Initial.factors`. That takes a pass over all the samples, so a run that starts again reuses them."""
        if not self._first_factors:
            self._first_factors.append(self.initial.factors(keep))
        return self._first_factors[0]

    def forget_first_factors(self) -> None:
        self._first_factors.clear()

    def smooth_functions(self, count: int) -> Array:
        """About `count` smooth functions of the parameters, (s, q), the smoothest first."""
        # Rounding up spares a new factorisation each time that the rank grows by one.
        rounded = 1 << (count - 1).bit_length()
        if rounded not in self._kernel_modes:
            self._kernel_modes[rounded] = kernel_modes(self.points, rounded)
        return self._kernel_modes[rounded][:, :count]

    @contextmanager
    def with_workers(self, solver: Any, workers: Any, executor: Any) -> Iterator[None]:
        """`solver` is as the user gave it: a `Factory` is built on each worker."""
        given, stepper, start = self.given, self.stepper, self.clock.start
        if workers != 1 or executor is not None:
            given.require("workers")
        bind = partial(make_model, samples=given.samples, layout=given.layout, dtype=given.dtype, tableau=given.tableau)
        make = partial(_on_worker, bind, given.sparsity, self.clock, stepper.long)
        with worker_pool(stepper, make, solver, workers, executor) as stepper.pool:
            if isinstance(stepper.pool, WorkerPool):  # the checks run these here, so let any crash take a worker first
                first = some_samples(given, QUICK_SAMPLES, np.random.default_rng(0)).columns
                self.runs.march(first, self.initial.columns(first), start, self.clock.after(start, 1))
            yield

    def checked(self, *, thorough: bool, rows: bool) -> "Setup":
        """Test the solver. The result takes this one's place, as a test may show what kind of solver it is."""
        setup = self._with(self.given.checked(self.y0, self.clock, thorough=thorough, rows=rows)[0])
        check_marches(setup.stepper, setup.initial, setup.clock, thorough=thorough, rows=rows)
        return setup

    def examined(self) -> "Setup":
        """In place of `checked`, for a solver that has passed it before. Each of its calls may be a whole run."""
        batch, calls = some_samples(self.given, 1, np.random.default_rng(0)), self.clock.spread(EXAMINED_TIMES)
        with np.errstate(all="ignore"):
            return self._with(self.given.examined(calls, *calls[0], self.y0.columns(batch.columns), batch)[0])

    def _with(self, given: Model) -> "Setup":
        if given is self.given:
            return self
        setup = replace(self, given=given, stepper=self.stepper.with_model(given.stepping(self.clock.step_before)))
        setup.runs.states, setup.runs.awaited = self.runs.states, self.runs.awaited
        return setup

    def summary(self) -> str:
        given, description = self.given.checked(self.y0, self.clock, thorough=False, rows=True)
        return "\n".join(filter(None, [description, given.idle_parameters(self.y0, self.clock)]))

    def whole(self, samples: Index) -> Array:
        """`samples` at every kept time: (times, n, k). Their observations are put in `observed`."""
        runs, reviews, observed = self.runs, self.pilots.reviews, self.observed
        seen = (
            np.empty_like(observed.values, shape=(*observed.values.shape[:2], len(samples))) if observed else NO_INDICES
        )
        kept = np.empty((len(self.times), self.model.size, len(samples)), self.model.dtype)
        state, start, own = self.initial.columns(samples), self.clock.start, np.isin(samples, self.runs.remembered)
        early = [self.clock.after(start, 1)] if observed else []  # which shows the cells with no data
        for t in sorted({*self.times.tolist(), *reviews, *early, *(runs.awaited if own.any() else ())}):
            if observed:
                state, start = observed.march(runs, self.clock, samples, state, (start, t), seen), t
                observed.observer.require_data_in(self.given.layout, state[: self.given.size].T, self.missing)
            else:
                state, start = runs.onward(samples, state, start, t), t
            if t in reviews:
                self.pilots.review(t, samples, partial(_columns_of, samples, state))
            if own.any() and t in runs.awaited:
                runs.put(samples[own], t, state[:, own])
            if t in self.times:
                kept[self.times.searchsorted(t)] = state
        if observed:
            observed.values[..., samples] = seen
        return kept

    def watched(self, samples: Index, task: Task | None, *, held: bool = False) -> tuple[Array, Array]:
        """The true observations of `samples`, (times, m, k), and their last states, which may be `held` in `runs`."""
        observed, state, start = self.observed, self.initial.columns(samples), self.clock.start
        assert observed
        seen = np.empty_like(observed.values, shape=(*observed.values.shape[:2], len(samples)))
        for t in self.times.tolist():
            state, start = observed.march(self.runs, self.clock, samples, state, (start, t), seen, task), t
            if held and len(self.times) * state.nbytes <= AHEAD_BYTES:
                self.runs.put(samples, t, state)
                self.runs.awaited.add(t)
        return seen, state

    def many(self, hook: str, samples: Index, skipping: bool) -> list[WholeRun | Exception]:
        """With `skipping`, a run that fails gives its error. Otherwise that is raised."""
        try:
            began, values = time.perf_counter(), self.whole(samples)[:, : self.given.size]
            seconds = (time.perf_counter() - began) / len(samples)
            seen = [self.observed.values[..., j].copy() if self.observed else None for j in samples]
            return [WholeRun(self.given.layout, values[..., i].copy(), seconds, own) for i, own in enumerate(seen)]
        except Exception as error:
            if not skipping or isinstance(error, (*NEVER_SKIPPED, StepTooLong)):
                raise
            if len(samples) == 1:
                return [error]
        return [run for half in np.array_split(samples, 2) for run in self.many(hook, half, skipping)]

    def identity(self, settings: dict[str, Any]) -> dict[str, Any]:
        """What a checkpoint of a run with these `settings` must match."""
        exact = {name: to_json(value) for name, value in (settings | self.describe()).items()}
        return exact | identity(self.given, self.y0, self.clock)

    def describe(self) -> dict[str, Any]:
        """The time stepping and any marker, as they are stored with a result."""
        span = self.clock.start, self.clock.end
        described = {"t_span": span, "dt": self.clock.dt, "scheme": self.given.describe_scheme()}
        described |= {"observe": self.observed.observer.digest} if self.observed else {}
        return described | ({} if self.missing is None else {"missing": repr(self.missing)})

    @property
    def has_just_begun(self) -> bool:
        """Whether the solver has had no more calls than the first of the checks makes."""
        return self.given.meter.column_entries <= 3 * len(ROUGHNESS) * QUICK_SAMPLES * self.given.size

    def layout_at(self, t: float, layout: Layout) -> Layout:
        """The first step may fill some of the cells that have no data in y0, or empty others."""
        return as_shown(self.y0.layout if t == self.clock.start else self.given.layout, self.missing)

    def work(self, t: float, size: int) -> Work:
        """Up to the time t, for a result of `size` unknowns."""
        steps, stages, model = self.clock.position(t), self.stepper.stages, self.model
        plain_run = model.meter.watch.plain_run(self.clock.total * stages)
        return Work(steps, size * model.samples.count * stages * steps, plain_run)


def make_setup(
    problem: Problem,
    t_eval: Any,
    scheme: Any,
    *,
    need_rows: bool = True,
    tol: float = 0.1,
    relative_to: str | None = None,
    weights: Any = None,
    more: tuple[int, ...] = (),
    missing: float | None = None,
    probe: bool = False,
    observer: Observer | None = None,
) -> Setup:
    """`tol` and `relative_to` are for `dt="auto"`, and `more` are further pilots.

    With `probe`, the first step is searched for markers even if y0 has none. Only rows need numbers set aside as such.
    """
    clock, tableau = make_clock(problem.t_span, problem.dt, t_eval), make_tableau(scheme)
    samples = make_samples(problem.samples, weights)
    y0 = make_initial(problem.y0, samples, unused_by(missing, numbers=need_rows))
    if y0.layout.unused and not y0.layout.marks and missing is not None and isinstance(problem.y0, LowRank):
        y0.layout = y0.layout.without(y0.layout.unused_flags[:, 0], np.full(y0.layout.size, missing))  # as it was run
    model = make_model(problem.solver, samples, Layout(y0.layout.shapes), y0.dtype, tableau, need_rows=need_rows)
    if y0.layout.unused or probe:
        first, later = lasting_layouts(model, y0, clock, missing, numbers=need_rows or bool(y0.layout.marks))
        y0 = y0 if first is y0.layout else make_initial(problem.y0, samples, lambda *_: first)
        model = replace(model, layout=later, meter=Meter())
    if observer:
        observer.matrix(model.layout)
        observer.require_data(model.layout, (y0.layout.unused_flags | model.layout.unused_flags)[:, 0])
    if tableau.implicit:
        model.require("an implicit scheme")
    model.require(f"dt={clock.dt}")
    require_all_read(problem, model, y0, clock.start)
    model = model.prepared(y0, clock, need_rows=need_rows)

    pilots = Pilots(clock, model, y0)
    if callable(problem.dt):
        (pilots := StepLimit(clock, model, y0)).plan(problem.dt, more)
    elif isinstance(problem.dt, str):
        (pilots := StepError(clock, model, y0)).plan(tol, error_norm(relative_to, tol), more)

    lines = model.size + samples.count if need_rows else model.size * samples.count / USUAL_RANK
    calls = pilots.clock.total * len(model.nodes)
    long = choice(InputError) == "always" or calls * (USUAL_RANK * lines + ENTRIES_PER_CALL) >= LONG_RUN
    if observed := Observed(observer, step_times(pilots.clock), samples.count) if observer else None:
        observed.begin(model.layout, model.dtype)
    stepper = Stepper(model.stepping(pilots.clock.step_before), long)
    return Setup(model, y0, stepper, pilots, problem.solver, missing, observed)


def _on_worker(
    bind: Callable[[Any], Model], sparsity: Sparsity | None, clock: Clock, long: bool, solver: Any
) -> Stepper:
    return Stepper(replace(bind(solver), sparsity=sparsity).stepping(clock.step_before), long)


def _columns_of(samples: Index, state: Array, some: Index) -> Array:
    order = np.argsort(samples)
    return state[:, order[samples[order].searchsorted(some)]]
