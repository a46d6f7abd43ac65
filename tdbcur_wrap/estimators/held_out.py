"""Measure the draft of a window on columns that were held out of it, before every sample is taken through it.

As with a spot check, their distance from the basis calls for more columns, and the rest of their error for more rows.
A draft that passes is measured again, in full, like any other window.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tdbcur_wrap.arguments.clock import Step
from tdbcur_wrap.base.arrays import TINY
from tdbcur_wrap.errors import NonFiniteError
from tdbcur_wrap.estimators.jumps import run_those_near_a_jump
from tdbcur_wrap.estimators.rare import rare_samples
from tdbcur_wrap.estimators.validation import Unchecked
from tdbcur_wrap.history import History, Measure, Shortfall, Window
from tdbcur_wrap.linalg.selection import select
from tdbcur_wrap.methods.projected.columns import EDGE_COLUMNS, HELD_OUT, TooLong, Track
from tdbcur_wrap.methods.projected.draft import Draft, samples_of
from tdbcur_wrap.stepping.setup import Setup

# How much further the rows may be from a column than the plan's accuracy.
SLACK = 1.3

RequireGain = Callable[[Draft, float, float], None]  # as in `DraftCost`


class HeldOut(Unchecked):
    def __init__(self, setup: Setup, inner: Unchecked, limit: float, require_gain: RequireGain) -> None:
        """An earlier window is redone if it proves to have an error above the `limit`."""
        super().__init__(setup)
        self._limit, self._require_gain = limit, require_gain
        self._inner, self.side_columns = inner, inner.side_columns + 2 * HELD_OUT + EDGE_COLUMNS

    def send_ahead(self, history: History, steps: list[Step]) -> None:
        self._inner.send_ahead(history, steps)

    def measure(self, history: History, window: Window) -> tuple[History, Measure]:
        draft: object = window.result
        if not isinstance(draft, Draft):
            return self._inner.measure(history, window)
        try:
            shortfall, rare = _tested(draft, self._require_gain)
        except TooLong as error:
            shortfall, rare = Shortfall(len(draft.steps), error.modes, too_long=True), []
        if shortfall:
            return history, Measure(history.now, np.nan, np.nan, shortfall=shortfall)
        history = self._inner.follow(history, rare if len(history.points) > 1 else [])
        history, measure = self._inner.measure(history, window)
        wrong_before = any(point.error > self._limit for point in history.points[1:])
        return history, replace(measure, blamed=measure.blamed + tuple(rare) * wrong_before)


def _tested(draft: Draft, require_gain: RequireGain) -> tuple[Shortfall | None, list[int]]:
    """Any shortfall, in the plan's norm, or else the rare samples that were run in full. Cheap tests come first."""
    plan, basis, snapshots, unit = draft.plan, draft.basis, draft.snapshots, draft.strictness
    columns = samples_of(tracks := snapshots.tracks)
    held = draft.tracks(draft.source.held_out(columns), tracks)
    found = Shortfall(len(draft.steps), snapshots.rank, len(columns), tuple(samples_of(held)), cut=snapshots.cut / unit)
    if missed := _unrepresented(draft, draft.accuracy * snapshots.sizes[0], columns):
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
    rare, complete = rare_samples(draft)
    if not complete:
        return replace(found, missed=tuple(rare)), []
    if not run_those_near_a_jump(draft, error):
        return replace(found, reached=0.5), []
    return None, rare


def _unrepresented(draft: Draft, allowed: float, columns: list[int]) -> list[int]:
    """If the ensemble starts further than `allowed` from the basis, in the mean: samples to bring that nearer.

    The columns' true states are in the basis. So their distance is error, which no basis need hold.
    """
    state, basis = draft.start, draft.basis
    outside = state.scale * state.U * state.S / basis.scale - basis.modes @ draft.left
    outside /= max(allowed, 3 * float(np.linalg.norm(outside @ state.Y[columns].T)) / np.sqrt(len(columns)))
    squares, turn = np.linalg.eigh(outside.conj().T @ outside)
    count = min(int(np.count_nonzero(np.cumsum(squares) > len(state.Y))), HELD_OUT + len(columns) // 4)
    chosen = select(state.Y @ turn[:, -count:].conj(), count).tolist() if count else []
    return [sample for sample in chosen if sample not in columns]


def _error(draft: Draft, tracks: list[Track]) -> float:
    """Of the rows, as a root mean square over `tracks`, at the end of the worst leg."""
    start = draft.basis.coefficients(np.array([track.states[0] for track in tracks]).T)
    try:
        states = draft.reduced.march(draft.setup.stepper, start, draft.steps, np.array(samples_of(tracks)))[0]
    except NonFiniteError:
        return np.inf
    ends = [states[stop // draft.setup.stepper.stages] for stop in draft.stops]
    return float(np.linalg.norm(draft.errors(ends, tracks), axis=1).max() / np.sqrt(len(tracks)))
