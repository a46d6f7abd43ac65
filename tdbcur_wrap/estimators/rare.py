"""Find the samples of a projected window that feel something which its columns do not, and run them in full.

They are sought beyond the columns: in the value of a cell, in a parameter, or in the residual on the rows. A check is
one step in full from the predicted state. If that is far worse than is usual, the sample is run through the window.
"""

import numpy as np

from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.errors import NonFiniteError
from tdbcur_wrap.linalg.extremes import Check, Ranking, beyond
from tdbcur_wrap.linalg.factors import Factors
from tdbcur_wrap.linalg.projection import Basis
from tdbcur_wrap.linalg.selection import select
from tdbcur_wrap.methods.projected.columns import HELD_OUT
from tdbcur_wrap.methods.projected.draft import Draft, samples_of
from tdbcur_wrap.methods.projected.everyone import Passed
from tdbcur_wrap.sampling.edge import along_ways
from tdbcur_wrap.stepping.stepper import Stepper

# Checks for each step of a window, and the fewest. One of a single step is a whole run, and has fewer for each column.
CHECKS_PER_STEP, LEAST_CHECKS, CHECKS_PER_COLUMN = 4, 16, 0.25
# How many times the usual error shows that the columns have missed a sample.
MISSED = 10
# The weights of all the parameters, and of the residual, beside that of all the cells.
PARAMETERS, RESIDUAL = 0.5, 0.1
# Rare samples that are simply run. Any more than this, and than the columns, are made columns of another draft.
FEW = 32


def rare_samples(draft: Draft) -> tuple[list[int], bool]:
    """Those that were found, and whether they are all that there are."""
    columns, steps = samples_of(draft.snapshots.tracks), len(draft.steps)
    count = max(CHECKS_PER_STEP * steps, LEAST_CHECKS, int(CHECKS_PER_COLUMN * len(columns)))
    wrong = wrong_samples(draft, np.array(columns))  # the rows may lack what one column has
    ordinary = [each for each in columns if each not in wrong]
    ranked = ranking(draft.passed, draft.setup.points, draft.source.seed, ordinary or columns)
    return ranked.search(_Checks(draft), count, max(FEW, len(columns)), wrong)


def wrong_samples(draft: Draft, samples: Index) -> list[int]:
    """Run these in full, and give those that the rows have far from the truth."""
    if not (tracks := draft.tracks(samples.tolist(), [])):
        return []
    errors = draft.errors([end[:, samples_of(tracks)] for end in draft.passed.ends], tracks).max(axis=0)
    return list(np.array(samples_of(tracks))[~(errors <= MISSED * draft.plan.accuracy)].tolist())


def ranking(passed: Passed, points: Array, seed: int, columns: list[int]) -> Ranking:
    """Of the samples beyond the `columns`. A check of a parameter or of the residual is at the last step."""
    assert passed.watch
    parts, weights = list(passed.beyond), [np.full(cells := len(passed.watch.steps), 1 / max(cells, 1))]
    first = cells + 1
    parts.append(beyond(passed.row_residual[None], passed.row_residual[None, columns].max(axis=1), np.array([cells])))
    for values in along_ways(points, seed):
        parts.append(beyond(values, values[:, columns].max(axis=1), first + np.arange(len(values))))
        first += len(values)
    weights += [np.array([RESIDUAL]), np.full(ways := first - cells - 1, PARAMETERS / max(ways, 1))]
    steps = np.concatenate([passed.watch.steps, np.full(ways + 1, passed.watch.last)])
    return Ranking(parts, np.concatenate(weights), steps)


def unrepresented(state: Factors, basis: Basis, left: Array, allowed: float, columns: list[int]) -> list[int]:
    """If the ensemble starts further than `allowed` from the basis, in the mean: samples to bring that nearer.

    The columns' true states are in the basis. So their distance is error, which no basis need hold.
    """
    outside = state.scale * state.U * state.S / basis.scale - basis.modes @ left
    outside /= max(allowed, 3 * float(np.linalg.norm(outside @ state.Y[columns].T)) / np.sqrt(len(columns)))
    squares, turn = np.linalg.eigh(outside.conj().T @ outside)
    count = min(int(np.count_nonzero(np.cumsum(squares) > len(state.Y))), HELD_OUT + len(columns) // 4)
    chosen = select(state.Y @ turn[:, -count:].conj(), count).tolist() if count else []
    return [sample for sample in chosen if sample not in columns]


class _Checks:
    """The first checks that it makes show what error is usual in one step."""

    def __init__(self, draft: Draft) -> None:
        self._draft, self._usual = draft, 0.0

    def __call__(self, checks: list[Check]) -> list[int]:
        draft, (samples, steps), target = self._draft, np.array(checks).T, self._draft.plan.accuracy
        if len(draft.steps) == 1:
            return wrong_samples(draft, samples)
        errors, found = self._step_errors(samples, steps), list[int]()
        self._usual = self._usual or max(min(float(np.median(errors)), 3 * target), target / len(draft.steps))
        worst = samples[np.argsort(-errors)[: np.count_nonzero(errors > MISSED * self._usual)]]
        for some in np.split(worst, range(HELD_OUT, len(worst), HELD_OUT)):
            found += (new := wrong_samples(draft, some))
            if not new:
                break
        return found

    def _step_errors(self, samples: Index, steps: Index) -> Array:
        draft, setup, errors = self._draft, self._draft.setup, np.zeros(len(samples))
        states = draft.reduced.march(setup.stepper, draft.left @ draft.start.Y[samples].T, draft.steps, samples)[0]
        for step in np.unique(steps):
            own, t = steps == step, draft.steps[step][0]
            before = (draft.basis.vectors @ states[step][:, own]).astype(setup.model.dtype)
            try:
                truth = setup.runs.march(samples[own], before, t, setup.clock.after(t, 1), Stepper.march_solving)
            except NonFiniteError as error:
                errors[samples == error.sample] = np.inf
            else:
                errors[own] = draft.distances(states[step + 1][:, own], truth, (step + 1) * setup.stepper.stages)
        return errors
