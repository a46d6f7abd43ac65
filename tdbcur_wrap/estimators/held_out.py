"""Measure the draft of a window on columns that were held out of it, before every sample is taken through it.

As with a spot check, their distance from the basis calls for more columns, and the rest of their error for more rows.
A draft that passes is measured again, in full, like any other window.
"""

from dataclasses import replace

import numpy as np

from tdbcur_wrap.arguments.clock import Step
from tdbcur_wrap.errors import NonFiniteError
from tdbcur_wrap.estimators.validation import Unchecked
from tdbcur_wrap.history import History, Measure, Shortfall, Window
from tdbcur_wrap.linalg.selection import select
from tdbcur_wrap.methods.projected.columns import EDGE_COLUMNS, HELD_OUT, TooLong, Track
from tdbcur_wrap.methods.projected.draft import Draft, samples_of
from tdbcur_wrap.stepping.setup import Setup

# How much further the rows may be from a column than the plan's accuracy.
SLACK = 1.3
# Spot checks for each step of a window, and how many times the usual error shows that the columns have missed one.
CHECKS_PER_STEP, MISSED = 4, 10


class HeldOut(Unchecked):
    def __init__(self, setup: Setup, inner: Unchecked) -> None:
        super().__init__(setup)
        self._inner, self.side_columns = inner, inner.side_columns + 2 * HELD_OUT + EDGE_COLUMNS

    def send_ahead(self, history: History, steps: list[Step]) -> None:
        self._inner.send_ahead(history, steps)

    def measure(self, history: History, window: Window) -> tuple[History, Measure]:
        draft: object = window.result
        if isinstance(draft, Draft):
            try:
                shortfall = _shortfall(draft)
            except TooLong as error:
                shortfall = Shortfall(len(draft.steps), error.modes, too_long=True)
            if shortfall:
                return history, Measure(history.now, np.nan, np.nan, shortfall=shortfall)
        return self._inner.measure(history, window)


def _shortfall(draft: Draft) -> Shortfall | None:
    """The cheapest tests come first."""
    plan, basis, snapshots = draft.plan, draft.basis, draft.snapshots
    columns = samples_of(tracks := snapshots.tracks)
    held = draft.tracks(draft.source.held_out(columns), tracks)
    found = Shortfall(len(draft.steps), snapshots.rank, len(columns), tuple(samples_of(held)), cut=snapshots.cut)
    if missed := _unrepresented(draft, plan.accuracy * snapshots.sizes[0], columns):
        return replace(found, missed=tuple(missed))
    found = replace(found, outside=snapshots.distance(basis, held) if held else 0)
    if not found.outside <= (plan.revision.near or plan.accuracy):
        return found
    if (error := _error(draft, held or tracks)) <= SLACK * plan.accuracy:
        return replace(found, missed=tuple(missed)) if (missed := _missed(draft, columns)) else None
    return replace(found, reached=SLACK * plan.accuracy / error, inside=_error(draft, tracks) if held else np.inf)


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
    """Of the rows, as a relative root mean square over `tracks`, at the end of the worst leg."""
    basis, rows, errors = draft.basis, draft.reduced, []
    start = basis.coefficients(np.array([track.states[0] for track in tracks]).T)
    try:
        ends = rows.march(draft.setup.stepper, start, draft.legs, np.array(samples_of(tracks)))[0]
    except NonFiniteError:
        return np.inf
    for ours, stop in zip(ends, draft.stops, strict=True):
        truth = np.array([track.states[stop] for track in tracks]).T
        errors.append(np.linalg.norm((basis.modes @ ours - truth / basis.scale) / draft.snapshots.sizes[stop]))
    return float(np.max(errors) / np.sqrt(len(tracks)))


def _missed(draft: Draft, columns: list[int]) -> list[int]:
    """Samples at the edge that feel something which the columns do not.

    Each takes the window's last step in full, and the whole window if that step is far worse than is usual.
    """
    setup, steps, basis, target = draft.setup, draft.steps, draft.basis, draft.plan.accuracy
    checked = np.array([j for j in draft.source.edge if j not in columns][: CHECKS_PER_STEP * len(steps)], np.intp)
    if not len(checked):
        return []
    start, last = draft.left @ draft.start.Y[checked].T, steps[-1][0]
    try:
        before, ours = draft.reduced.march(setup.stepper, start, [steps[:-1], steps[-1:]], checked)[0]
        state = (basis.vectors @ before).astype(setup.model.dtype)
        truth = setup.runs.march(checked, state, last, setup.clock.after(last, 1))
    except NonFiniteError as error:
        return [error.sample]
    errors = np.linalg.norm((basis.modes @ ours - truth / basis.scale) / draft.snapshots.sizes[-1], axis=0)
    usual = max(min(float(np.median(errors)), 3 * target), target / len(steps))
    worst = np.argsort(-errors)[:HELD_OUT]
    suspects = draft.tracks(checked[worst[errors[worst] > MISSED * usual]].tolist(), [])
    return [each.sample for each in suspects if _error(draft, [each]) > MISSED * target]
