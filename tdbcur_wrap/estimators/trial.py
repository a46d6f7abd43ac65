"""Test the draft of an explicit window on its columns, and then find the samples that the columns do not vouch for.

Errors are over the window's accuracy. The cheapest tests come first.
"""

from dataclasses import replace
from typing import Protocol

import numpy as np

from tdbcur_wrap.base.arrays import Index
from tdbcur_wrap.errors import NoLowRank, TdbCurError
from tdbcur_wrap.estimators.rare import FEW, MISSED, ranking, unrepresented
from tdbcur_wrap.history import Outlook, StepShortfall
from tdbcur_wrap.linalg.extremes import Check
from tdbcur_wrap.methods.projected.explicit.columns import GROUP
from tdbcur_wrap.methods.projected.explicit.draft import UNSTABLE, StepDraft
from tdbcur_wrap.methods.projected.explicit.everyone import novelty
from tdbcur_wrap.models.caller import IN_A_HOOK

# The held-out columns' distance from the basis at which the rows are first tried, and the error that a window may add,
# whatever it has inherited.
NEAR, OWN = 0.7, 0.5
# A sample has blown up, or is unlike every column, if it is this many times further out than any column, among 1,000
# samples. Among more, one sample counts for less.
WILD = 5
# The checks of extreme samples in a window, and the share of it that each takes in full.
CHECKS, STRETCH = 24, 1 / 16


class Budget(Protocol):
    def require_pass(self, draft: StepDraft) -> None: ...

    def can_spare(self, draft: StepDraft, columns: int) -> bool: ...

    def next_window(self, draft: StepDraft) -> tuple[int, float]: ...


def tried(budget: Budget, draft: StepDraft) -> tuple[StepShortfall | Outlook, list[int]]:
    """Why the draft has failed, or else what it shows of the next window; and the rare samples that were run.

    A solver may refuse a state that is only approximate. If it refuses a true one, any other way of running says so.
    """
    modes = draft.stacked.rank
    try:
        return _tried(budget, draft)
    except Exception as error:
        if isinstance(error, TdbCurError) or not any(IN_A_HOOK in note for note in getattr(error, "__notes__", ())):
            raise
    raise NoLowRank(modes, unstable=True)


def _tried(budget: Budget, draft: StepDraft) -> tuple[StepShortfall | Outlook, list[int]]:
    basis, revision, (held, _, last) = draft.stacked, draft.plan.revision, draft.held
    share, outside = len(draft.steps) / draft.setup.clock.total, draft.distance(basis)

    def shortfall(**found: object) -> tuple[StepShortfall, list[int]]:
        errors = draft.snapshots.errors(basis.lift(basis.coefficients(last)), last).max(axis=0)
        errors[np.isin(held, draft.source.beside)] = 0
        further = tuple(draft.source.further(draft.samples, draft.start.Y))
        furthest = tuple({int(held[errors.argmax()])} - {*draft.samples, *draft.source.beside.tolist()})
        short = StepShortfall(
            len(draft.steps), basis.rank, len(draft.samples), further, outside=outside, furthest=furthest
        )
        return replace(short, **found), []  # type: ignore[arg-type]

    if not outside <= (revision.near or NEAR):
        hopeful = outside < 10 * revision.cut
        return shortfall(at_lower_cut=draft.distance(draft.snapshots.basis(draft.cut / 2)) if hopeful else np.inf)
    if missed := unrepresented(
        draft.start, draft.basis, draft.left, draft.accuracy * len(basis.pieces) ** 0.5, draft.samples
    ):
        return shortfall(missed=tuple(missed))
    trial = draft.trial
    allowed = OWN * min(1, 4 * share) ** 0.5 if trial.total > 1.2 else OWN  # errors inside the basis add up
    slight = trial.own <= np.clip(trial.total / 2, OWN, NEAR) and trial.inside <= allowed
    if not (trial.edge <= UNSTABLE and (trial.total <= 1 or slight)):
        sound = trial.inside <= min(trial.own / 1.5, allowed) and trial.edge <= UNSTABLE
        found = {"misfit": draft.reduced.misfit, "may_share": draft.snapshots.stacks != draft.all_shared}
        return shortfall(
            tried=True, unstable=not sound, inside=trial.inside, reached=1 / min(trial.own, trial.total), **found
        )
    budget.require_pass(draft)
    rare, complete, wild = _rare_samples(draft, budget)
    if not complete:
        return shortfall(missed=tuple(rare[: 2 * GROUP]), unstable=wild)
    draft.rare, (steps, rate) = tuple(rare), budget.next_window(draft)
    stride = max(*draft.schedule, 7)
    return Outlook(steps, stride, rate, trial.inside < OWN / 3, draft.reduced.misfit, tuple(rare)), rare


def _rare_samples(draft: StepDraft, budget: Budget) -> tuple[list[int], bool, bool]:
    """Those that were found, whether they are all that there are, and if not, whether they have blown up."""
    passed, columns, t = draft.passed, draft.samples, draft.ends[-1]
    scores, end, usual_error = passed.row_residual, passed.ends[-1], 0.0

    def wrong(samples: Index) -> list[int]:
        if not len(samples := samples[~np.isin(samples, columns)]):
            return []
        truth = draft.source.at(samples, t)
        errors = draft.snapshots.errors(draft.stacked.lift(end[:, samples]), truth).max(axis=0)
        return list(samples[~(errors <= MISSED * draft.accuracy) | ~np.isfinite(scores[samples])].tolist())

    def surprises(checks: list[Check]) -> list[int]:
        """The worst are run from the start: if they stand out, or if that costs little beside the rows."""
        nonlocal usual_error
        samples, looks = np.array(checks).T
        errors, spare = (
            draft.stretch_errors(samples, looks, STRETCH),
            not usual_error and budget.can_spare(draft, GROUP),
        )
        usual_error = usual_error or max(min(float(np.median(errors)), draft.accuracy), STRETCH * draft.accuracy)
        count = max(np.count_nonzero(~(errors <= MISSED * usual_error)), GROUP * spare)
        return while_wrong(
            np.array([*dict.fromkeys(samples[np.argsort(-errors, kind="stable")[:count]].tolist())], np.intp)
        )

    def while_wrong(samples: Index) -> list[int]:
        found: list[int] = []
        for some in np.split(samples, range(GROUP, len(samples), GROUP)):
            found += (new := wrong(some))
            if not new or len(found) > FEW:
                break
        return found

    usual = novelty(draft.stacked.coefficients(draft.source.at(np.array(columns), t)), draft.stacked.sizes).max(
        initial=1
    )
    wild = np.argsort(-scores, kind="stable")[
        : np.count_nonzero(scores > WILD**2 * (len(scores) / 1000) ** 0.5 * usual)
    ]
    if len(found := while_wrong(wild[~np.isin(wild, columns)])) > FEW:
        return found, False, True
    search = ranking(passed, draft.setup.points, draft.source.seed, columns).search
    return *search(surprises, CHECKS, FEW, found), False
