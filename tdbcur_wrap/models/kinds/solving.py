"""A step or a right-hand side inside which an adapter has found linear solves."""

from collections.abc import Callable, Collection

from tdbcur_wrap.errors import InputError
from tdbcur_wrap.models.implicit import Implicit
from tdbcur_wrap.models.kinds.rhs import RhsModel
from tdbcur_wrap.models.kinds.step import StepModel
from tdbcur_wrap.models.model import Model

METHODS = {"windowed": "projected solves"}


class SolvingStepModel(Implicit, StepModel):
    precedence = 1
    methods = METHODS

    @classmethod
    def claims(cls, hooks: Collection[str]) -> bool:
        return "solve_columns" in hooks and "step_columns" in hooks


class SolvingRhsModel(Implicit, RhsModel):
    precedence = 1
    methods = METHODS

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
