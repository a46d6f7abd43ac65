"""A step that takes whole grids, on which an adapter seats the rows of many samples."""

from collections.abc import Collection
from functools import cached_property

from tdbcur_wrap.models.kinds.columns_only import ColumnsOnlyModel
from tdbcur_wrap.models.kinds.step import StepModel

NO_ROWS = "This kernel gives its rows only in a basis, so {}."


class SeatedModel(ColumnsOnlyModel):
    precedence, always_marches = 2, True
    refusals = {
        **StepModel.refusals,
        "classic": NO_ROWS.format("the classic method has no rows to advance. Leave out method="),
        "rank": NO_ROWS.format("its windows find their own rank. Give tol= in place of rank="),
    }

    @classmethod
    def claims(cls, hooks: Collection[str]) -> bool:
        return "seated_rows" in hooks and super().claims(hooks)

    @cached_property
    def marches(self) -> frozenset[str]:
        return frozenset(self.hooks.keys() & {"march_columns"})
