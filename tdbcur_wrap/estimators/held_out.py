"""Measure the draft of a window on columns that were held out of it, before every sample is taken through it.

As with a spot check, their distance from the basis calls for more columns, and the rest of their error for more rows.
A draft that passes is measured again, in full, like any other window.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from tdbcur_wrap.arguments.clock import Step
from tdbcur_wrap.arguments.error_norm import of_columns
from tdbcur_wrap.base.arrays import TINY, Array, Index
from tdbcur_wrap.errors import NonFiniteError, SeriesMissed
from tdbcur_wrap.estimators.jumps import run_those_near_a_jump
from tdbcur_wrap.estimators.rare import rare_samples, unrepresented
from tdbcur_wrap.estimators.series import Series
from tdbcur_wrap.estimators.validation import Unchecked
from tdbcur_wrap.history import History, Measure, Outlook, Shortfall, Window
from tdbcur_wrap.methods.projected.columns import TooLong, Track
from tdbcur_wrap.methods.projected.draft import Draft, samples_of
from tdbcur_wrap.methods.projected.proposal import Proposal
from tdbcur_wrap.methods.projected.reuse import StudyDraft
from tdbcur_wrap.stepping.setup import Setup

# How much further the rows may be from a column than the plan's accuracy.
SLACK = 1.3
# The same for a study's earlier window. It passed by little, so under the same bound it would fail half of the time.
SLACK_AS_IT_WAS = 2.2

RequireGain = Callable[[Draft, float, float], None]  # as in `DraftCost`
# Of a draft: why it has failed, or else anything that it shows of the next; and the rare samples that were run in full.
Test = Callable[[Any], tuple[Shortfall | Outlook | None, list[int]]]


class HeldOut(Unchecked):
    def __init__(self, setup: Setup, inner: Unchecked, limit: float, test: Test) -> None:
        """An earlier window is redone if it proves to have an error above the `limit`."""
        super().__init__(setup)
        self._inner, self._limit, self._test = inner, limit, test

    def send_ahead(self, history: History, steps: list[Step]) -> None:
        self._inner.send_ahead(history, steps)

    def measure(self, history: History, window: Window) -> tuple[History, Measure]:
        draft: object = window.result
        if not isinstance(draft, Proposal):
            return self._inner.measure(history, window)
        try:
            found, rare = self._test(draft)
        except TooLong as error:
            found, rare = Shortfall(len(draft.steps), error.modes, too_long=True), []
        if isinstance(found, Shortfall):
            return history, Measure(history.now, np.nan, np.nan, shortfall=found)
        history = self._inner.follow(history, rare if len(history.points) > 1 else [])
        history, measure = self._inner.measure(history, window)
        wrong_before = any(point.error > self._limit for point in history.points[1:])
        return history, replace(measure, blamed=measure.blamed + tuple(rare) * wrong_before, outlook=found)


def tested(
    require_gain: RequireGain, series: Series | None, validation: Unchecked, draft: Draft
) -> tuple[Shortfall | None, list[int]]:
    """The `Test` of an implicit window, in the plan's norm. The cheapest tests come first."""
    if isinstance(draft, StudyDraft) and draft.as_it_was:
        return _retested(series, validation, draft)
    plan, basis, snapshots, unit = draft.plan, draft.basis, draft.snapshots, draft.strictness
    columns = samples_of(tracks := snapshots.tracks)
    held = draft.tracks(draft.source.held_out(columns), tracks)
    found = Shortfall(len(draft.steps), snapshots.rank, len(columns), tuple(samples_of(held)), cut=snapshots.cut / unit)
    if missed := unrepresented(draft.start, basis, draft.left, draft.accuracy * snapshots.sizes[0], columns):
        return replace(found, missed=tuple(missed)), []
    found = replace(found, outside=snapshots.distance(basis, held) / unit if held else 0)
    require_gain(draft, lacking := max(found.outside / (plan.revision.near or plan.accuracy), TINY), 1)
    if not lacking <= 1:
        return found, []
    before = draft.setup.model.meter.factorisations
    error = _error(draft, held or tracks)
    require_gain(draft, lacking, (draft.setup.model.meter.factorisations - before) / len(held or tracks))
    if not error <= SLACK * plan.accuracy:
        inside = _error(draft, tracks) if held else np.inf
        return replace(found, reached=SLACK * plan.accuracy / error, inside=inside), []
    try:
        if series:
            _require_series(series, draft, held)
    except SeriesMissed as missed_series:
        missed_series.outside = max(found.outside, 3 * found.cut)  # no columns bring a basis nearer than its cut
        raise
    return _searched(draft, found, error)


def _retested(series: Series | None, validation: Unchecked, draft: StudyDraft) -> tuple[Shortfall | None, list[int]]:
    """No sample of this ensemble is in the bases. So all that have to be run anyway serve to test them, once."""
    setup, plan, basis, typical = draft.setup, draft.plan, draft.basis, samples_of(draft.typical)
    found, model = Shortfall(len(draft.steps), draft.snapshots.rank), setup.model
    if plan.pinned or unrepresented(draft.start, basis, draft.left, draft.accuracy * draft.snapshots.sizes[0], typical):
        return found, []
    samples = np.concatenate([typical, validation.samples]).astype(np.intp)

    def truth(t: float, call: int) -> Array:
        return np.column_stack(
            [*(each.states[call] for each in draft.typical), validation.truth(validation.samples, t)]
        )

    error, start = 0.0, basis.coefficients(truth(draft.steps[0][0], 0))
    try:
        states = draft.reduced.march(setup.stepper, start, draft.steps, samples)[0]
    except NonFiniteError:
        return found, []
    for t, call in zip(draft.ends, draft.stops, strict=True):
        norms, spreads = of_columns(model.layout, exact := truth(t, call))
        gaps = of_columns(model.layout, basis.vectors @ states[call // setup.stepper.stages] - exact)[0]
        error = np.max(
            gaps / np.maximum(norms * plan.norm.strictness(norms, spreads, model.dtype), TINY), initial=error
        )
    if not error <= SLACK_AS_IT_WAS * plan.accuracy:
        return found, []
    try:
        if series:
            _require_series(series, draft, draft.typical)
    except SeriesMissed:
        return found, []
    return _searched(draft, found, error)


def _searched(draft: Draft, found: Shortfall, error: float) -> tuple[Shortfall | None, list[int]]:
    """For the samples that a draft with this `error` has far more wrong."""
    rare, complete = rare_samples(draft)
    if not complete:
        return replace(found, missed=tuple(rare)), []
    if not run_those_near_a_jump(draft, error):
        return replace(found, reached=0.5), []
    return None, rare


def _require_series(series: Series, draft: Draft, held: list[Track]) -> None:
    setup, gauge, samples = draft.setup, draft.gauge(draft.basis), np.array(samples_of(held), np.intp)
    observed, stages = setup.observed, setup.stepper.stages
    assert observed

    def predict(some: Index) -> Array:
        states = draft.reduced.march(setup.stepper, draft.left @ draft.start.Y[some].T, draft.steps, some)[0]
        return np.array([gauge @ each for each in states[1:]])

    truth = np.array([observed.of(track.states[stages::stages].T) for track in held]).T
    series.require_draft(draft.steps, predict, samples, truth)


def _error(draft: Draft, tracks: list[Track]) -> float:
    """Of the rows, as a root mean square over `tracks`, at the end of the worst leg."""
    start = draft.basis.coefficients(np.array([track.states[0] for track in tracks]).T)
    try:
        states = draft.reduced.march(draft.setup.stepper, start, draft.steps, np.array(samples_of(tracks)))[0]
    except NonFiniteError:
        return np.inf
    ends = [states[stop // draft.setup.stepper.stages] for stop in draft.stops]
    return float(np.linalg.norm(draft.errors(ends, tracks), axis=1).max() / np.sqrt(len(tracks)))
