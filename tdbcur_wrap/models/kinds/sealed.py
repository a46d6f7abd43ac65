"""A solver that gives only whole runs."""

import time
from collections.abc import Collection, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tdbcur_wrap.arguments.layout import Layout, layout_of
from tdbcur_wrap.arguments.markers import marked
from tdbcur_wrap.base.arrays import Array, read_only
from tdbcur_wrap.errors import HookError, NonFiniteError, TdbCurError, warn
from tdbcur_wrap.hooks.binding import HOOKS
from tdbcur_wrap.models.checks.agreement import AGREEMENT_POWER
from tdbcur_wrap.models.checks.effects import idle_parameters, no_effect
from tdbcur_wrap.models.solver import Solver
from tdbcur_wrap.sampling.samples import Params

FINE, COARSE = "run_fine", "run_coarse"
NAMES = {COARSE: "coarse", FINE: "fine"}


class WholeRun(NamedTuple):
    layout: Layout
    values: Array  # (times, n)
    seconds: float
    observed: Array | None = None  # (observation times, m)


class SealedModel(Solver):
    solver: Any
    times: Array

    precedence, takes_steps = 4, False
    column_hook = FINE
    excluded = frozenset(HOOKS) - {FINE, COARSE}
    advice = "For a sealed solver, give run_fine, perhaps run_coarse, and no other solver hook."

    @classmethod
    def claims(cls, hooks: Collection[str]) -> bool:
        return FINE in hooks or COARSE in hooks

    @property
    def keeps_runs(self) -> bool:
        return bool(getattr(self.solver, "keeps_runs", False))

    @property
    def coarse_cost(self) -> float | None:
        return getattr(self.solver, "coarse_cost", None)

    @property
    def _cheapest_first(self) -> list[str]:
        return [hook for hook in NAMES if hook in self.hooks]

    def one(self, hook: str, params: Any, about: str, sample: int = -1) -> WholeRun:
        what = f"The {NAMES[hook]} run of {about}"
        started = time.perf_counter()
        try:
            states = _by_time(what, self.hooks[hook](params=params, times=read_only(self.times)), len(self.times))
        except Exception as error:
            if isinstance(error, TdbCurError) and not isinstance(error, HookError) and error.args:
                error.args = f"{what} failed. {error.args[0]}", *error.args[1:]
            else:
                error.add_note(f"Raised in {what.lower()}.")
            raise
        seconds = time.perf_counter() - started
        if hook == FINE:
            self.meter.watch.add(seconds, 1)
        layout = layout_of(what, states[0])
        values = np.array([layout.flatten(what, state) for state in states])
        empty = [np.isnan(values[:, rows]).all(axis=1) for rows in layout.slices]  # any less may be cells with no data
        for t in self.times[np.isinf(values).any(axis=1) | np.any(empty, axis=0)].tolist():
            raise not_finite(what, sample, t)
        self.meter.add(columns=values.size * (hook == FINE), rows=values.size * (hook == COARSE))
        return WholeRun(layout, values, seconds)

    def summary(self) -> str:
        shapes = {NAMES[hook]: self.run(hook, 0).layout.shapes for hook in self._cheapest_first}
        return "\n".join(f"{k:<16} {v.get(None, v)} at each of {len(self.times)} times" for k, v in shapes.items())

    def check(self) -> None:
        """Runs must repeat, whatever came between. A parameter that they ignore is named in a warning."""
        for hook in self._cheapest_first:
            run, _, again = (self.run(hook, j) for j in (0, self.samples.count - 1, 0))
            first, empty = run.values, np.array([marked(run.layout, state, None) for state in run.values])
            allowed = np.finfo(first.dtype).eps ** AGREEMENT_POWER * np.abs(first[~empty]).max()
            if not np.allclose(again.values, first, rtol=0, atol=allowed, equal_nan=True):
                raise HookError(
                    f"The {NAMES[hook]} run is not repeatable: sample 0 gave two results, with another sample in "
                    "between. Put random numbers in the samples, and reset any COMMON, SAVE or global state each time."
                )
            if idle := list(idle_parameters(self.samples, partial(self._acts, hook, first))):
                warn(f"In the {NAMES[hook]} run: {no_effect(idle)}")
        if check_run := getattr(self.solver, "check_run", None):  # small numbers are the likeliest to be misread
            numbers = [each.reshape(len(each), -1) for each in self.samples.values.values() if each.dtype.kind == "f"]
            sizes = np.abs(np.hstack([np.ones((self.samples.count, 1)), *numbers]))
            for sample in {0, int(np.argmin(np.where(sizes > 0, sizes, 1).min(axis=1)))}:
                check_run(self.samples.one(sample), read_only(self.times))

    def run(self, hook: str, sample: int) -> WholeRun:
        return self.one(hook, self.samples.one(sample), self.samples.describe(sample), sample)

    def _acts(self, hook: str, first: Array, name: str, other: int) -> bool:
        params = Params(self.samples.one(0) | {name: self.samples.one(other)[name]})
        run = self.one(hook, params, f"sample 0 with the {name} of sample {other}")
        return not np.array_equal(run.values, first, equal_nan=True)


def not_finite(what: str, sample: int, t: float, remedy: str = "") -> NonFiniteError:
    message = f"{what} is NaN or infinite at t = {t:.10g}. Correct that sample or leave it out.{remedy}"
    return NonFiniteError(message, sample, t)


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
