"""The methods whose samples stay in the basis of a window: for steps that solve a system, and for explicit ones.

A window runs on through kept times. Its bases, and any matrix that does not change, then serve them all.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, cast

from tdbcur_wrap.arguments.clock import MOST_STEPS, Step
from tdbcur_wrap.base.arrays import Index
from tdbcur_wrap.errors import NoLowRank
from tdbcur_wrap.history import Plan
from tdbcur_wrap.linalg.cur import Rebuilt
from tdbcur_wrap.linalg.factors import Factors, round_off
from tdbcur_wrap.methods.learnt import Learning, LearntWindow
from tdbcur_wrap.methods.projected.columns import Columns, TooLong
from tdbcur_wrap.methods.projected.draft import Draft
from tdbcur_wrap.methods.projected.explicit.columns import GroupedColumns
from tdbcur_wrap.methods.projected.explicit.draft import StepDraft
from tdbcur_wrap.methods.projected.reuse import StudyDraft
from tdbcur_wrap.methods.projected.reuse_steps import StudyStepDraft
from tdbcur_wrap.methods.projected.rows import Bases, Rows
from tdbcur_wrap.methods.windowed import Windowed
from tdbcur_wrap.stepping.setup import Setup


class ProjectedMethod:
    def __init__(
        self, reduce: Callable[[Bases], Rows], options: Windowed, setup: Setup, seed: int, learning: Learning | None
    ) -> None:
        self._options, self._clock, self._learning = options, setup.clock, learning
        self._earlier = dict(learning.earlier.windows) if learning else {}
        self._tried: set[float] = set()  # the earlier windows that have been tried as they were
        self._setup, self._given = setup, (reduce, Columns(setup, options.memory, seed))
        self._latest: Draft | None = None

    def longest_window(self, rank: int, t: float | None = None) -> int:
        earlier = None if t is None else self._earlier_at(t)
        return len(earlier.steps) if earlier else self._options.window

    def advance(self, state: Factors, steps: list[Step], plan: Plan) -> Rebuilt:
        t, before, revision = steps[0][0], self._latest, plan.revision
        if before and (leg := (steps[0], steps[-1])) in before.later:
            return before.later.pop(leg)
        legs = self._clock.legs(t, min(self.longest_window(plan.rank, t), revision.longest))
        self._latest = draft = self._draft(state, legs, plan)
        if not plan.accuracy:
            return draft.hand_on(self._at_fixed_rank(state, legs, plan))
        if plan.accuracy < round_off(state.S) / 16:
            raise NoLowRank(state.rank + 1)
        alike = before and before.plan.revision.refinements == draft.plan.revision.refinements
        alike = alike and before and before.plan.accuracy == plan.accuracy
        if before and alike and revision.columns and not getattr(before, "as_it_was", False):
            draft.inherited = before.snapshots
        return cast(Rebuilt, draft)

    def _earlier_at(self, t: float) -> LearntWindow | None:
        """Unless these samples have called for other steps."""
        earlier, clock = self._earlier.get(t), self._clock
        return earlier if earlier and earlier.steps == clock.steps(t, len(earlier.steps), clock.kept[-1]) else None

    def _draft(self, state: Factors, legs: list[list[Step]], plan: Plan) -> Draft:
        if not (self._learning and plan.accuracy):
            return Draft(self._setup, state, legs, plan, *self._given)
        t, revision = legs[0][0][0], plan.revision
        make = partial(StudyDraft, self._setup, state, legs, learnt=self._learning.now, memory=self._options.memory)
        given: dict[str, Any] = dict(zip(("reduce", "source"), self._given, strict=True))
        if (earlier := self._earlier_at(t)) and len(earlier.steps) == sum(map(len, legs)):
            refined = replace(plan, revision=replace(revision, refinements=revision.refinements + earlier.refinements))
            draft = make(refined, **given, earlier=earlier, as_it_was=t not in self._tried)
            self._tried.add(t)
            with suppress(TooLong):
                if not draft.as_it_was or draft.is_helped:
                    return draft
            del self._earlier[t]
        return make(plan, **given)

    def _at_fixed_rank(self, state: Factors, legs: list[list[Step]], plan: Plan) -> list[Rebuilt]:
        """The ensemble at the end of each leg. No draft is revised, so one that is too long is halved here."""
        try:
            return Draft(self._setup, state, legs, plan, *self._given).results()
        except TooLong:
            whole = len(legs) > 1
        units: Any = legs if whole else legs[0]
        early, late = (part if whole else [part] for part in (units[: len(units) // 2], units[len(units) // 2 :]))
        first = self._at_fixed_rank(state, early, plan)
        second = self._at_fixed_rank(first[-1].state, late, plan)
        if whole:
            return first + second
        return [replace(second[0], row_residual=first[0].row_residual + second[0].row_residual)]


class ProjectedSteps:
    """It serves only `tol`, whose controller sets the length of each window."""

    def __init__(self, options: Windowed, setup: Setup, seed: int, beside: Index, learning: Learning | None) -> None:
        self._draft: Callable[..., StepDraft] = StepDraft
        if learning:
            self._draft = partial(
                StudyStepDraft, learnt=learning.now, memory=options.memory, earlier=learning.earlier.modes
            )
        self._setup, self._source = setup, GroupedColumns(setup, options.memory, seed, beside)
        self._latest: StepDraft | None = None

    def longest_window(self, rank: int, t: float | None = None) -> int:
        return MOST_STEPS

    def advance(self, state: Factors, steps: list[Step], plan: Plan) -> Rebuilt:
        t, before = steps[0][0], self._latest
        if before and (leg := (steps[0], steps[-1])) in before.later:
            return before.later.pop(leg)
        if plan.accuracy < round_off(state.S) / 16:
            raise NoLowRank(state.rank + 1)
        self._latest = draft = self._draft(
            self._setup, state, self._setup.clock.legs(t, plan.revision.longest), plan, self._source
        )
        if (
            before
            and before.ends == draft.ends
            and before.steps[0] == steps[0]
            and draft.groups[: len(before.groups)] == before.groups
        ):
            draft.inherited = vars(before).get("snapshots")
        return cast(Rebuilt, draft)
