"""A solver that has `step_columns` alone. It gains by long steps, each of a few calls on the whole grid."""

from collections.abc import Collection

import numpy as np

from tdbcur_wrap.base.arrays import Array
from tdbcur_wrap.models.checks.agreement import Call
from tdbcur_wrap.models.kinds.step import StepModel

NO_ROWS = "This solver lacks the hooks step_rows and adjacency, so {}. Give those hooks, or {}."


class ColumnsOnlyModel(StepModel):
    precedence, row_hook, meant_hooks = 1, "", ("step_rows", "adjacency")
    methods = {"projected": "projected steps"}
    refusals = {
        **StepModel.refusals,
        "classic": NO_ROWS.format("the classic method has no rows to advance", "leave out method="),
        "rank": NO_ROWS.format("its windows find their own rank", "give tol= in place of rank="),
    }

    @classmethod
    def claims(cls, hooks: Collection[str]) -> bool:
        others = {"step_rows", "adjacency", "guide_rows", "filled_rows", "residual_rows", "solve_columns"}
        return "step_columns" in hooks and others.isdisjoint(hooks)

    def check_rows(self, call: Call, other: Array, thorough: bool, rng: np.random.Generator) -> None:
        """It has none."""
