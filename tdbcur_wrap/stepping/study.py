"""A user's problem, checked and ready to integrate."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from tdbcur_kernels import choice
from tdbcur_wrap.arguments.clock import Clock, make_clock
from tdbcur_wrap.arguments.layout import Layout
from tdbcur_wrap.arguments.problem import Problem
from tdbcur_wrap.arguments.scheme import Tableau, make_tableau
from tdbcur_wrap.base.arrays import Array
from tdbcur_wrap.base.memory import memory_limit
from tdbcur_wrap.errors import InputError
from tdbcur_wrap.hooks.checks import QUICK_SAMPLES, check_hooks, lasting_layout, some_samples
from tdbcur_wrap.hooks.initial import Initial, make_initial
from tdbcur_wrap.hooks.model import Model
from tdbcur_wrap.hooks.unread import require_all_read
from tdbcur_wrap.linalg.sparsity import Sparsity
from tdbcur_wrap.linalg.widen import kernel_modes
from tdbcur_wrap.parallel.pool import WorkerPool, worker_pool
from tdbcur_wrap.sampling.samples import Samples, make_samples
from tdbcur_wrap.stepping.pilots import Pilots
from tdbcur_wrap.stepping.residuals import check_residual, sparsity_of
from tdbcur_wrap.stepping.runs import Runs
from tdbcur_wrap.stepping.schemes import Scheme
from tdbcur_wrap.stepping.step_error import StepError
from tdbcur_wrap.stepping.step_limit import StepLimit
from tdbcur_wrap.stepping.stepper import Stepper
from tdbcur_wrap.stepping.whole import Levels, SchemeModel

# The share of the memory that an unasked-for n × s array may take.
FALLBACK_MEMORY = 0.5
# With more kept times than this, samples that were run on the side are not held for that array.
MOST_LASTING = 100
# Entries that take about as long as loading the compiled code does. They are reckoned at a usual rank, and Python's
# share of each call counts as a number of them.
LONG_RUN, USUAL_RANK, ENTRIES_PER_CALL = 5e7, 10, 10**4


@dataclass(frozen=True, eq=False)
class Study:
    model: Model
    stepper: Stepper
    initial: Initial
    clock: Clock
    given: tuple[Model, Initial]  # as the user gave them. An implicit scheme wraps both
    sparsity: Sparsity | None  # of the Jacobian, where Newton's method needs it
    pilots: Pilots
    added_pilots: tuple[int, ...]  # samples that earlier plans of the steps did not suit
    _kernel_modes: dict[int, Array] = field(default_factory=dict)

    @property
    def full_rank(self) -> int:
        return min(self.model.size, self.model.samples.count)

    @property
    def entries_per_step(self) -> int:
        """The entries that the column hook returns in one step of every sample."""
        return self.given[0].size * self.model.samples.count * self.stepper.stages

    @property
    def full_bytes(self) -> int:
        return self.model.size * self.model.samples.count * len(self.clock.kept) * self.model.dtype.itemsize

    @property
    def full_fits(self) -> bool:
        return self.full_bytes <= FALLBACK_MEMORY * memory_limit()

    @property
    def full_seconds(self) -> float:
        """What running every sample would take, as far as the calls so far have shown. Infinite before any."""
        pace = np.fmin(self.runs.pace, self.model.watch.per_call * self.stepper.stages / self.stepper.pool.count)
        one = float(pace) * self.clock.total
        return one * self.model.samples.count if one > 0 else np.inf

    @property
    def plain_run(self) -> float:
        """The seconds that the solver takes for one sample from start to end, as far as its calls have shown."""
        return self.model.watch.own_per_call * self.clock.total * self.stepper.stages

    def check(self, *, thorough: bool, rows: bool = True) -> str | None:
        """Test the hooks against each other. The result is what the solver has to say about itself."""
        model, initial = self.given
        description = check_hooks(model, initial, self.clock, thorough=thorough, rows=rows)
        if rows and model.row_hook == "residual_rows" and self.sparsity:
            check_residual(model, initial, self.clock, self.sparsity, thorough=thorough)
        if rows and model.implicit and model is not self.model:
            raise InputError(
                "The right-hand side solves a system that differs by sample, so an implicit scheme has no rows for it. "
                "Use an explicit scheme, or write the implicit step yourself and give it to Traced(step=...)."
            )
        return description

    def layout_at(self, t: float) -> Layout:
        """The first step may fill some of the cells that are NaN in y0."""
        return self.given[1].layout if t == self.clock.start else self.given[0].layout

    def describe(self) -> dict[str, Any]:
        """The time stepping, as it is stored with a result."""
        scheme = self.stepper.tableau.describe() if self.given[0].kind == "rhs" else None
        return {"t_span": (self.clock.start, self.clock.end), "dt": self.clock.dt, "scheme": scheme}

    @cached_property
    def runs(self) -> Runs:
        lasting = self.clock.kept.tolist() if self.full_fits and len(self.clock.kept) <= MOST_LASTING else []
        return Runs(self.stepper, self.initial, self.clock, lasting)

    @contextmanager
    def with_workers(self, solver: Any, workers: Any, executor: Any) -> Iterator[None]:
        """`solver` is as the user gave it: a `Factory` is built on each worker."""
        model, stepper, alone = self.model, self.stepper, self.stepper.pool
        if model.coupled and (workers != 1 or executor is not None):
            raise InputError("Samples that interact meet at every stage, so they run in one process. Drop the workers.")
        given = model.samples, self.given[0].layout, model.dtype
        make = partial(_stepper, *given, stepper.tableau, stepper.long, self.clock, self.sparsity)
        try:
            with worker_pool(stepper, make, solver, workers, executor) as stepper.pool:
                if isinstance(
                    stepper.pool, WorkerPool
                ):  # the checks run these here, so let any crash take a worker first
                    first = some_samples(model, QUICK_SAMPLES, np.random.default_rng(0)).columns
                    start = self.clock.start
                    self.runs.march(first, self.initial.columns(first), start, self.clock.after(start, 1))
                yield
        finally:
            stepper.pool = alone

    @cached_property
    def points(self) -> Array:
        return self.model.samples.points()

    def smooth_functions(self, count: int) -> Array:
        """About `count` smooth functions of the parameters, (s, q), the smoothest first."""
        # Rounding up spares a new factorisation each time that the rank grows by one.
        rounded = 1 << (count - 1).bit_length()
        if rounded not in self._kernel_modes:
            self._kernel_modes[rounded] = kernel_modes(self.points, rounded)
        return self._kernel_modes[rounded][:, :count]


def _stepper(
    samples: Samples,
    layout: Layout,
    dtype: np.dtype[Any],
    tableau: Tableau,
    long: bool,
    clock: Clock,
    sparsity: Sparsity | None,
    solver: Any,
) -> Stepper:
    return _stepping(Model(solver, samples, layout, dtype, need_rows=False), tableau, long, sparsity, clock.step_before)


def _stepping(
    model: Model, tableau: Tableau, long: bool, sparsity: Sparsity | None, before: Callable[..., float]
) -> Stepper:
    return Stepper(SchemeModel(model, Scheme(tableau, before), sparsity) if tableau.implicit else model, tableau, long)


def make_study(
    problem: Problem,
    t_eval: Any,
    scheme: Any,
    *,
    need_rows: bool = True,
    tol: float = 0.1,
    weights: Any = None,
    more: tuple[int, ...] = (),
) -> Study:
    """`tol` is for `dt="auto"`, and `more` are further pilots."""
    clock = make_clock(problem.t_span, problem.dt, t_eval)
    tableau = make_tableau(scheme)
    samples = make_samples(problem.samples, weights)
    given = make_initial(problem.y0, samples)
    bound = partial(Model, problem.solver, samples, dtype=given.dtype, need_rows=need_rows)
    model = bound(Layout(given.layout.shapes))
    if given.layout.unused:
        model = bound(lasting_layout(model, given, clock))
    _require_suited(model, tableau, clock)
    require_all_read(problem, model, given, clock.start)
    newton = (tableau.implicit and not model.coupled) or (model.implicit and need_rows)
    initial = Levels(given, Scheme(tableau, clock.step_before).levels) if tableau.implicit else given
    sparsity = sparsity_of(model, given, clock) if newton else None

    making = clock, initial, partial(_stepping, model, tableau, False, sparsity)
    pilots = Pilots(*making)
    if callable(problem.dt):
        (pilots := StepLimit(*making)).plan(problem.dt, more)
    elif isinstance(problem.dt, str):
        (pilots := StepError(*making)).plan(tol, more)
    clock = pilots.clock

    lines = model.size + samples.count if need_rows else model.size * samples.count / USUAL_RANK
    calls = clock.total * (len(tableau.b) if model.kind == "rhs" else 1)
    long = choice(InputError) == "always" or calls * (USUAL_RANK * lines + ENTRIES_PER_CALL) >= LONG_RUN
    stepper = _stepping(model, tableau, long, sparsity, clock.step_before)
    return Study(stepper.model, stepper, initial, clock, (model, given), sparsity, pilots, more)


def _require_suited(model: Model, tableau: Tableau, clock: Clock) -> None:
    if model.kind == "step" and tableau.implicit:
        raise InputError(
            "An implicit scheme needs a right-hand side, but this solver takes its own steps. Leave out scheme=, or "
            "give the right-hand side, as by Traced(rhs=...)."
        )
    if model.kind == "step" and clock.dt == "auto":
        raise InputError(
            "dt='auto' needs a right-hand side, but this solver takes its own steps. Give the right-hand side, as by "
            "Traced(rhs=...), or give dt as a number or as a function dt(t, u, params) that returns the stable step."
        )
    if model.coupled and isinstance(clock.dt, str):
        raise InputError("Samples that interact cannot be run alone to choose the steps. Give dt as a number.")
