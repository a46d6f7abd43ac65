"""A right-hand side whose samples interact, so that none can be run alone."""

from collections.abc import Callable, Collection, Sequence
from typing import Self

import numpy as np

from tdbcur_wrap.arguments.clock import Clock
from tdbcur_wrap.base.arrays import NO_INDICES, Array, Index
from tdbcur_wrap.hooks.binding import HOOKS
from tdbcur_wrap.linalg.newton import Residual
from tdbcur_wrap.models.checks.cross import check_cross, rough_factors
from tdbcur_wrap.models.checks.hooks import THOROUGH_TIMES
from tdbcur_wrap.models.initial import Initial
from tdbcur_wrap.models.jacobians import WholeJacobians, solve_together
from tdbcur_wrap.models.kinds.rhs import RhsModel
from tdbcur_wrap.models.kinds.scheme import TOLERANCE_POWER, SchemeModel
from tdbcur_wrap.models.model import Model
from tdbcur_wrap.sampling.samples import Batch

NOT_ALONE = "Samples that interact cannot be run alone"


class Interacting(Model):
    refusals = {
        "regression": f"{NOT_ALONE}. Leave out method= and on_failure=.",
        "--verify": f"{NOT_ALONE}, so --verify has none to run. Use --compare.",
        "workers": "Samples that interact meet at every stage, so they run in one process. Drop the workers.",
    } | dict.fromkeys(["dt=auto", "dt=function"], f"{NOT_ALONE} to choose the steps. Give dt as a number.")

    def alone(self, samples: Sequence[int] | Index) -> Index:
        return NO_INDICES

    def together(self, count: int) -> int:
        return self.samples.count


class CoupledModel(Interacting, RhsModel):
    precedence, row_hook, reach_hooks = 3, "rhs_cross", ()
    excluded = frozenset(HOOKS) - {"rhs_columns", "rhs_cross", "examine", "parameter_names"}
    advice = "For samples that interact, give rhs_cross and rhs_columns, and no other solver hook."
    methods = dict.fromkeys(["windowed", "classic"], "coupled")

    @classmethod
    def claims(cls, hooks: Collection[str]) -> bool:
        return "rhs_cross" in hooks

    def prepared(self, initial: Initial, clock: Clock, *, need_rows: bool) -> Self:
        return self

    def stepping(self, step_before: Callable[[float], float]) -> Model:
        return CoupledSchemeModel.around(self, step_before) if self.tableau.implicit else self

    def response(self, t: float, dt: float, batch: Batch, start: Array, rng: np.random.Generator) -> Array:
        return self.cross(t, *rough_factors(self, start, rng), np.arange(1), batch.columns)[1]

    def first_result(self, t: float, dt: float, state: Array, sample: int = 0) -> Array:
        """Every sample is given this state. Factors cannot hold NaN, so two numbers stand in for it in turn."""
        Y, first = np.ones((self.samples.count, 1), self.dtype), np.array([sample])
        states = (np.nan_to_num(state[:, None], nan=number) for number in (0, 1))
        one, other = (self.cross(t, each, np.ones(1), Y, first, first)[1][:, 0] for each in states)
        return np.where(one == other, one, np.nan)

    def idle_parameters(self, initial: Initial, clock: Clock) -> str:
        return ""

    def checked(self, initial: Initial, clock: Clock, *, thorough: bool, rows: bool) -> tuple[Model, str | None]:
        if rows:
            check_cross(self, initial, clock.spread(THOROUGH_TIMES if thorough else 1), thorough=thorough)
        return self, None


class CoupledSchemeModel(Interacting, SchemeModel):
    methods = dict.fromkeys(["windowed", "classic"], "coupled scheme")

    def cross(self, t: float, U: Array, S: Array, Y: Array, rows: Index, columns: Index) -> tuple[Array, Array]:
        self.meter.add(columns=self.given.size * len(columns), rows=len(rows) * self.samples.count)
        return self.given.cross(t, U, S, Y, rows, columns)

    def solve_stage(self, residual: Residual, guess: Array, jacobians: WholeJacobians) -> Array:
        everyone, tolerance = np.arange(guess.shape[1]), float(np.finfo(guess.dtype).eps) ** TOLERANCE_POWER
        return solve_together(lambda x: residual(x, everyone), guess, tolerance)
