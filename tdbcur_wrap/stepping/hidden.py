"""Whole runs of a solver that may keep values between calls, such as a counter, a flag or the last tendency.

Samples that take their steps in turn would share those values. If the solver can put them back, as `Traced` can, each
sample runs alone from what the solver held at first. Any other solver whose results depend on them is refused.
"""

import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from tdbcur_wrap.arguments.clock import Step
from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.errors import HookError, TdbCurWarning, warn
from tdbcur_wrap.models.checks.hooks import QUICK_SAMPLES, rough_call, some_samples, unrepeatable
from tdbcur_wrap.models.meter import Meter
from tdbcur_wrap.parallel.pool import InProcess, WorkerPool
from tdbcur_wrap.parallel.worker import Task
from tdbcur_wrap.sampling.samples import Params
from tdbcur_wrap.stepping.setup import Setup
from tdbcur_wrap.stepping.stepper import Stepper

# The most times at which a call is repeated. A counter that first acts after twice as many calls goes unseen.
REPEATED_TIMES = 100
NO_WORKERS = (
    "The solver keeps values between calls, so its samples run one at a time, without workers. To use workers, put "
    "what is carried from step to step in y0, and make any scratch array inside the function."
)


class Restorable(Protocol):
    """What a solver held as the run began. It is `harmless` if a recording has shown that no result depends on it."""

    harmless: bool | None

    def look(self) -> bool:
        """Whether anything but the contents of an array has been seen to change."""

    def changed(self) -> bool:
        """Whether anything has."""

    def restore(self) -> None: ...

    def restored(self) -> AbstractContextManager[None]: ...


@dataclass
class Findings:
    tested: bool = False
    apart: bool = False
    runs: int = 0
    of_windows: bool = False  # whether rows were asked for. Their refusal has then been warned of


@dataclass(frozen=True, eq=False)
class Guarded(Setup):
    """Each whole run gives what it would from a new solver."""

    _found: Findings = field(default_factory=Findings)

    def runs_apart(self) -> bool:
        """Whether each sample must run alone. Raise `HookError` if that would not help."""
        found, originals = self._found, self._originals
        if found.apart:
            return True
        first, found.tested = not found.tested, True
        fault = first and _unrepeatable(self, originals.look if originals else bool)
        if originals and not fault:
            if originals.harmless is None and (self._has_workers or originals.changed()):  # theirs is not seen here
                _examine(self, originals)
            if originals.harmless is not False or not originals.changed():
                return False
        if fault := _unrepeatable(self, originals.restore) if originals else fault:
            raise HookError(
                f"{self.given.column_hook} is not repeatable: {fault} gave two results. It carries state from call to "
                "call, as in a counter or a COMMON block. Put random numbers in the samples, put anything carried from "
                "call to call in the state, and compute a count of steps from t."
            )
        if originals:
            originals.harmless, found.apart = False, True
        return found.apart

    def checked(self, *, thorough: bool, rows: bool) -> Setup:
        self._found.of_windows |= rows
        # A solver with originals is recorded for its rows, which names the line that keeps something.
        early = not rows if self._originals else rows and not self.given.row_hook
        if early and self.runs_apart():
            return self
        setup = super().checked(thorough=thorough, rows=rows)
        if thorough:
            self.runs_apart()
        return setup

    def whole(self, samples: Index) -> Array:
        self._found.runs += len(samples)
        if not self._originals and self._found.runs == 1 < self.model.samples.count:
            return super().whole(samples)  # as a finished checkpoint asks for no more, it is spared the test
        if not self.runs_apart():
            values = self._quickly(samples)
            if not self.runs_apart():
                return values
        if self._has_workers:
            self.stepper.pool = InProcess(self.stepper)
            if not self._found.of_windows:
                warn(NO_WORKERS)
        try:
            with suppress(_Stopped):
                self._afresh()
                return self._by_own_loop(self._each_in_one_march, samples)
            return np.concatenate([self._quickly(one) for one in samples[:, None]], axis=2)
        finally:
            self._afresh()

    @property
    def _originals(self) -> Restorable | None:
        return getattr(self.solver, "_originals", None)

    @property
    def _has_workers(self) -> bool:
        return isinstance(self.pool, WorkerPool)

    def _afresh(self) -> None:
        if self._found.apart and self._originals:
            self._originals.restore()
            self.runs.states.clear()

    def _quickly(self, samples: Index) -> Array:
        self._afresh()
        try:
            return self._by_own_loop(partial(_march, self.solver), samples)
        except _Stopped as stopped:
            error = stopped.__cause__
        self._afresh()
        values = super().whole(samples)  # call by call, which finds the sample and the time of a failure
        if error:
            raise error
        return values

    def _by_own_loop(self, task: Task, samples: Index) -> Array:
        """A solver that has no rows may take its steps in a loop of its own, which costs what the user's would."""
        has_loop = hasattr(self.solver, "_march") and self._originals and self._originals.harmless is False
        if not has_loop or self.model.layout.unused or self._has_workers:
            raise _Stopped
        before, self.runs.task = self.runs.task, task
        try:
            return super().whole(samples)
        finally:
            self.runs.task = before

    def _each_in_one_march(self, stepper: Stepper, samples: Index, state: Array, steps: list[Step]) -> Array:
        """If nothing is kept on the way, samples that run apart can share all the work around their steps."""
        if len(steps) < self.clock.total:
            raise _Stopped
        final = np.empty_like(state)
        for j in range(len(samples)):
            self._afresh()
            final[:, j : j + 1] = _march(self.solver, stepper, samples[j : j + 1], state[:, j : j + 1], steps)
        return final


def guarded(setup: Setup) -> Guarded:
    return Guarded(**{each.name: getattr(setup, each.name) for each in fields(setup)})


def _unrepeatable(setup: Setup, between: Callable[[], Any]) -> str:
    """The call that is not repeatable, if there is one. The test takes about as many calls as one sample does."""
    model, clock = replace(setup.given, meter=Meter()), setup.clock
    sample = model.alone(some_samples(model, QUICK_SAMPLES, np.random.default_rng(0)).columns[-1:])
    if not len(sample) or not clock.total:
        return ""
    batch, times = model.samples.batch(sample), clock.spread(min(REPEATED_TIMES, -(-clock.total // 2)))
    if isinstance(setup.pool, WorkerPool):  # they have tried the first call, and a later one might crash this process
        times = times[:1] * len(times)
    with np.errstate(all="ignore"), suppress(Exception):  # the run reports an error where it arises
        between()
        state = rough_call(model, *times[0], batch, setup.y0.columns(sample), np.random.default_rng(0))[0].state
        for t, dt in times:
            if unrepeatable(model, t, dt, state, batch, between):
                return f"the same call at t = {t:.10g}"
    return ""


def _examine(setup: Setup, originals: Restorable) -> None:
    """Have the solver recorded, as for windows. It then says whether what it keeps is harmless."""
    model, clock, rng = replace(setup.given, meter=Meter()), setup.clock, np.random.default_rng(0)
    originals.harmless, batch = False, some_samples(model, QUICK_SAMPLES, rng)
    with originals.restored(), np.errstate(all="ignore"), suppress(Exception):
        call, _ = rough_call(model, *clock.spread(1)[0], batch, setup.y0.columns(batch.columns), rng)
        with warnings.catch_warnings(action="ignore", category=TdbCurWarning):  # of the speed of rows
            model.examined(clock.spread(2 * REPEATED_TIMES), call.t, call.dt, call.state, batch)


class _Stopped(Exception):
    """The solver's own loop cannot serve, or has failed."""


def _march(solver: Any, stepper: Stepper, samples: Index, state: Array, steps: list[Step]) -> Array:
    model = stepper.model
    params = Params(model.samples.batch(samples).params)
    params.ensemble = model.samples.values
    try:
        final: Array | None = solver._march(
            steps, state, params, model.layout.shapes.get(None, dict(model.layout.shapes))
        )
    except Exception as error:
        raise _Stopped from error
    if final is None:
        raise _Stopped
    model.meter.add(columns=state.size * len(steps))
    return final
