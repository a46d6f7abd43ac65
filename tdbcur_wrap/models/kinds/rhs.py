"""A right-hand side, which a scheme of ours advances."""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from tdbcur_wrap.arguments.clock import Clock, Step
from tdbcur_wrap.base.arrays import Array
from tdbcur_wrap.models.checks.hooks import rough_call
from tdbcur_wrap.models.checks.residuals import sparsity_of
from tdbcur_wrap.models.initial import Initial
from tdbcur_wrap.models.integrators import CompiledRungeKutta, Hook, Integrator, RungeKutta
from tdbcur_wrap.models.kinds.scheme import SchemeModel
from tdbcur_wrap.models.kinds.step import MIXED
from tdbcur_wrap.models.model import Model
from tdbcur_wrap.sampling.samples import Batch


class RhsModel(Model):
    column_hook, row_hook = "rhs_columns", "rhs_rows"
    excluded, advice = frozenset({"step_columns", "step_rows"}), MIXED
    methods = {"windowed": "windowed", "classic": "classic", "projected": "projected steps"}
    gives_slopes = True

    @classmethod
    def claims(cls, hooks: Collection[str]) -> bool:
        return "rhs_columns" in hooks or "rhs_rows" in hooks

    @cached_property
    def nodes(self) -> list[float]:
        return self.tableau.c.tolist()

    @cached_property
    def marches(self) -> frozenset[str]:
        return frozenset(() if self.layout.unused else self.hooks.keys() & {"march_columns", "march_rows"})

    def prepared(self, initial: Initial, clock: Clock, *, need_rows: bool) -> Self:
        if not self.tableau.implicit:
            return self
        return replace(self, sparsity=sparsity_of(self, self._of_one_sample, initial, clock))

    def stepping(self, step_before: Callable[[float], float]) -> Model:
        return SchemeModel.around(self, step_before) if self.tableau.implicit else self

    def integrator(self, dtype: np.dtype[Any], compiled: Callable[[], bool]) -> Integrator:
        return (
            CompiledRungeKutta(self.tableau) if dtype == self.dtype and compiled() else RungeKutta(self.tableau, dtype)
        )

    def at_rest(self, rows: Array) -> Array | float:
        return 0.0

    def increment(self, change: Hook, step: Step, z: Array) -> Array:
        return self._scheme.march(change, z, [step], lambda *_: None, True) - z

    @cached_property
    def _scheme(self) -> RungeKutta:
        return RungeKutta(self.tableau, self.dtype)

    def whole_hook(self, call: Callable[..., Array], batch: Batch) -> tuple[Hook, bool]:
        return lambda t, dt, stage: call(t, dt, stage, batch), False

    def describe_scheme(self) -> Any:
        return self.tableau.describe()

    def is_stable(self, jacobian: Array, dt: float, steps: int, most: float) -> bool:
        return bool(np.linalg.eigvalsh(jacobian + jacobian.conj().T)[-1] / 2 * dt * steps <= most)

    def response(self, t: float, dt: float, batch: Batch, start: Array, rng: np.random.Generator) -> Array:
        return rough_call(self, t, dt, batch, start, rng)[0].result

    def _of_one_sample(self, t: float, dt: float, sample: int, state: Array, x: Array) -> Array:
        return self.columns(t, dt, x, self.samples.batch(np.full(x.shape[1], sample))).copy()
