"""What a run has left: the ensemble at each kept time, how good it is, and what it cost.

Files, exports and figures are made from a `Record`. `Solution` adds the methods that call them.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from tdbcur_wrap.arguments.error_norm import over_spread
from tdbcur_wrap.arguments.layout import Layout
from tdbcur_wrap.base.arrays import NO_INDICES, Array, Index
from tdbcur_wrap.base.values import real_number
from tdbcur_wrap.errors import InputError, NotObserved
from tdbcur_wrap.results.lowrank import FullRank, LowRank
from tdbcur_wrap.results.observations import Observations
from tdbcur_wrap.results.quantities import Function
from tdbcur_wrap.results.sobol import Sobol, sobol_indices
from tdbcur_wrap.sampling.saltelli import Saltelli, recognise

PLOTS = "spread", "bands", "sobol", "observations"


@dataclass(frozen=True, kw_only=True)
class Stats:
    """Work counters and times. An *entry* is one unknown of one sample, returned by one call of a hook."""

    method: str  # "windowed", "classic", "regression", "sealed", or "full" if every sample was run
    steps: int
    windows: int  # accepted
    redone_windows: int
    max_rank: int
    column_entries: int  # from the column hook: sampled columns, validation, checks and redone work alike
    row_entries: int  # from the row hook
    full_entries: int  # what running every sample takes
    seconds: float  # set-up included
    fine_runs: int = 0  # whole runs, validation included
    coarse_runs: int = 0
    # `seconds` in plain runs, each the solver's own time for one sample; and the number of samples over that.
    plain_runs: float = field(default=float("nan"), compare=False)
    speedup: float = field(default=float("nan"), compare=False)

    def measured(self, plain_run: float, samples: int) -> "Stats":
        """Given the seconds of one plain run."""
        runs = self.seconds / plain_run if plain_run > 0 else float("nan")
        return replace(self, plain_runs=runs, speedup=samples / runs)

    @property
    def work_saved(self) -> float:
        """How many times more entries running every sample would have computed."""
        return max(self.full_entries, 1) / max(self.column_entries + self.row_entries, 1)


@dataclass(frozen=True, eq=False)
class Course:
    """How the run went, for its figure: curves over `t`, and the indices sampled at each kept time."""

    t: Array
    singular_values: list[Array]
    errors: Array
    rows: list[Index]
    columns: list[Index]


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    t: Array
    error_estimates: Array
    stats: Stats
    samples: dict[str, Array]
    settings: dict[str, Any]
    _states: list[LowRank]
    _course: Course
    weights: Array | None = None
    failed: Index = field(default_factory=NO_INDICES.copy)
    _over_spread: Array | None = None
    _observed: Observations | None = None

    def __post_init__(self) -> None:
        for state, error in zip(self._states, np.nan_to_num(self.error_estimates), strict=True):
            state._weights, state._failed, state._error = self.weights, self.failed, float(error)

    @property
    def final(self) -> LowRank:
        """The ensemble at the last kept time."""
        return self._states[-1]

    @property
    def ranks(self) -> Index:
        """The rank at each kept time."""
        return np.array([state.rank for state in self._states])

    @property
    def observations(self) -> Array:
        """The series that `observe` asked for, (steps + 1, m, s). They are NaN for a skipped sample."""
        return self._series.values

    @property
    def observation_times(self) -> Array:
        """The first time, and the end of each step."""
        return self._series.times

    @property
    def observation_errors(self) -> Array:
        """The estimated error of each series: over its spread with `relative_to="spread"`, and else over its norm."""
        return self._series.errors[int(self.settings.get("relative_to") == "spread")]

    @property
    def _series(self) -> Observations:
        if not self._observed:
            raise NotObserved("This solution has no observations. Solve with observe=, such as a list of flat indices.")
        return self._observed

    @cached_property
    def errors_over_spread(self) -> Array:
        """The estimated error at each kept time, over the spread of the worst field.

        Where a run did not note it, each field is taken to have the worst one's error over the state.
        """
        errors = np.full(len(self.t), np.nan) if self._over_spread is None else self._over_spread.copy()
        for i in np.flatnonzero(np.isnan(errors)):
            state = self._states[i]
            errors[i] = over_spread(self.error_estimates[i], *state._norms_and_spreads(), state._dtype)
        return errors

    @cached_property
    def _design(self) -> Saltelli | None:
        return recognise(self.samples)

    def _state(self, t: float | None) -> LowRank:
        return self.final if t is None else self._states[_nearest(self.t, t, "kept", " Add it to t_eval.")]

    def _sobol(self, function: Function | str | None, t: float | None) -> Sobol:
        if not (isinstance(function, str) and function == "observations"):
            return sobol_indices(self._state(t), self._design, list(self.samples), cast(Function, function))
        series = self._series
        values = series.values if t is None else series.values[_nearest(series.times, t, "observed", "")]
        state = FullRank(values.reshape(-1, values.shape[-1]), Layout({None: values.shape[:-1]}))
        state._weights, state._failed = self.weights, self.failed
        state._error = float(np.nan_to_num(series.errors[0]).max())
        return sobol_indices(state, self._design, list(self.samples), None)


def _nearest(times: Array, t: float, what: str, remedy: str) -> int:
    distances = np.abs(times - real_number("t", t))
    nearest = int(np.argmin(distances))
    if distances[nearest] > 64 * np.spacing(np.abs(times).max()):
        raise InputError(f"t = {t} was not {what}; the nearest {what} time is {times[nearest]}.{remedy}")
    return nearest
