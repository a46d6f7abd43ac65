"""A solver that takes its own explicit steps."""

from collections.abc import Collection

from tdbcur_wrap.models.model import Model

MIXED = "That mixes the two kinds of solver. Keep either step_columns and step_rows, or rhs_columns and rhs_rows."


class StepModel(Model):
    column_hook, row_hook = "step_columns", "step_rows"
    excluded, advice = frozenset({"rhs_columns", "rhs_rows"}), MIXED
    methods = {"windowed": "windowed", "classic": "classic", "projected": "projected steps"}
    refusals = {
        "an implicit scheme": "An implicit scheme needs a right-hand side, but this solver takes its own steps. Leave "
        "out scheme=, or give the right-hand side, as by Traced(rhs=...).",
        "dt=auto": "dt='auto' needs a right-hand side, but this solver takes its own steps. Give the right-hand side, "
        "as by Traced(rhs=...), or give dt as a number or as a function dt(t, u, params) that returns the stable step.",
    }

    @classmethod
    def claims(cls, hooks: Collection[str]) -> bool:
        return "step_columns" in hooks or "step_rows" in hooks
