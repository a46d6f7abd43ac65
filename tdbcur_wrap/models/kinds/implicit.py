"""Steps that solve a system: one that gives its equations, and those inside which an adapter has found solves."""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Self

from tdbcur_wrap.arguments.clock import Clock
from tdbcur_wrap.errors import InputError
from tdbcur_wrap.models.checks.residuals import check_residual, sparsity_of
from tdbcur_wrap.models.initial import Initial
from tdbcur_wrap.models.kinds.rhs import RhsModel
from tdbcur_wrap.models.kinds.step import StepModel
from tdbcur_wrap.models.model import Implicit, Model
from tdbcur_wrap.models.solver import SOLVES


class ResidualModel(Implicit, StepModel):
    precedence, row_hook = 2, "residual_rows"
    excluded = SOLVES | {"step_rows", "rhs_columns", "rhs_rows", "guide_rows", "filled_rows"}
    advice = "For an implicit solver, give step_columns, residual_rows and adjacency, and no other row hook."
    methods = {"windowed": "projected residual"}
    refusals = {**StepModel.refusals, **Implicit.refusals}

    @classmethod
    def claims(cls, hooks: Collection[str]) -> bool:
        return "residual_rows" in hooks

    def prepared(self, initial: Initial, clock: Clock, *, need_rows: bool) -> Self:
        return replace(self, sparsity=sparsity_of(self, self.whole_residual, initial, clock)) if need_rows else self

    def checked(self, initial: Initial, clock: Clock, *, thorough: bool, rows: bool) -> tuple[Model, str | None]:
        found = super().checked(initial, clock, thorough=thorough, rows=rows)
        if rows:
            check_residual(self, initial, clock, thorough=thorough)
        return found


class SolvingStepModel(Implicit, StepModel):
    precedence, methods = 1, {"windowed": "projected solves"}

    @classmethod
    def claims(cls, hooks: Collection[str]) -> bool:
        return "solve_columns" in hooks and "step_columns" in hooks


class SolvingRhsModel(Implicit, RhsModel):
    precedence, methods = 1, {"windowed": "projected solves"}

    @classmethod
    def claims(cls, hooks: Collection[str]) -> bool:
        return "solve_columns" in hooks and "rhs_columns" in hooks

    def stepping(self, step_before: Callable[[float], float]) -> Model:
        if self.tableau.implicit:
            raise InputError(
                "The right-hand side solves a system that differs by sample, so an implicit scheme has no rows for it. "
                "Use an explicit scheme, or write the implicit step yourself and give it to Traced(step=...)."
            )
        return self
