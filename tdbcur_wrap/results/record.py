"""What a run has left: the ensemble at each kept time, how good it is, and what it cost.

Files, exports and figures are made from a `Record`. `Solution` adds the methods that call them.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from tdbcur_wrap.arguments.error_norm import over_spread
from tdbcur_wrap.base.arrays import NO_INDICES, Array, Index
from tdbcur_wrap.base.values import real_number
from tdbcur_wrap.errors import InputError
from tdbcur_wrap.results.lowrank import LowRank
from tdbcur_wrap.results.quantities import Function
from tdbcur_wrap.results.sobol import Sobol, sobol_indices
from tdbcur_wrap.sampling.saltelli import Saltelli, recognise

PLOTS = "spread", "bands", "sobol"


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
        if t is None:
            return self.final
        distances = np.abs(self.t - real_number("t", t))
        nearest = int(np.argmin(distances))
        if distances[nearest] > 64 * np.spacing(np.abs(self.t).max()):
            raise InputError(f"t = {t} was not kept; the nearest kept time is {self.t[nearest]}. Add it to t_eval.")
        return self._states[nearest]

    def _sobol(self, function: Function | None, t: float | None) -> Sobol:
        return sobol_indices(self._state(t), self._design, list(self.samples), function)
