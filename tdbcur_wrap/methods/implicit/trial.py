"""Choose the columns of an implicit window, and make its rows from them.

A column is dear, and so is a pass over all the samples. So under `tol` a window is made good before that pass: columns
are added, a few at a time, until the rows reproduce some that were held out.
"""

from collections.abc import Sequence

import numpy as np

from tdbcur_wrap.arguments.clock import Step
from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.errors import NoLowRank, NonFiniteError
from tdbcur_wrap.linalg.factors import Factors, round_off, scaled
from tdbcur_wrap.linalg.projection import Basis
from tdbcur_wrap.linalg.selection import select
from tdbcur_wrap.methods.implicit.columns import Columns, Track, tracks_from
from tdbcur_wrap.methods.implicit.rows import Rows, Window, march, reduce
from tdbcur_wrap.methods.implicit.snapshots import MOST_MODES, Snapshots, fields_of
from tdbcur_wrap.stepping.study import Study

# The share of a window's target that is cut from its bases. Less means more modes, and fewer columns.
CUT = 0.12
# The relative error of a projected matrix. Less means more rows; more loses accuracy suddenly.
ACCURACY = 0.02
# How much further the rows may be from a column than the nearest point in the basis is.
SLACK = 1.3
# Columns that are held out to test the rest, at least.
HELD_OUT = 4
# The samples at the edge of parameter space that are columns from the start. The others are spot checks.
EDGE_COLUMNS = 4
# Spot checks for each step of a window, and how many times the usual error makes one a column.
CHECKS_PER_STEP, MISSED = 4, 10
# Times that the bases and the rows are refined for columns that they were made from, before the window is halved.
REFINEMENTS = 3


class TooLong(Exception):
    """The window must be halved."""


class Trial:
    """A window from `state`, whose results are wanted after each of its `legs`."""

    def __init__(self, study: Study, state: Factors, legs: list[list[Step]], columns: Columns, memory: float) -> None:
        self._study, self._state, self._legs, self._columns, self._memory = study, state, legs, columns, memory
        self._steps = [step for leg in legs for step in leg]
        self._stops = np.cumsum([len(leg) for leg in legs]) * study.stepper.stages
        self._upcoming: list[int] = []  # samples in the order in which they are likely to become columns

    def start(self, basis: Basis) -> Array:
        """The factor that Yᵀ turns into the coefficients of the state."""
        return basis.coefficients(self._state.scale * self._state.U * self._state.S)

    def at_fixed_rank(self) -> tuple[Window, Rows]:
        """As many columns as the rank, and bases that reach well below the last of their singular values."""
        samples, layout = np.sort(select(self._state.Y, self._state.rank)), self._study.model.layout
        tracks = tracks_from(self._study, samples, self._state.columns(samples), self._steps)
        self._require_room(tracks)
        final = np.array([track.states[-1] for track in tracks]).T
        S = np.linalg.svdvals(scaled(final, layout.scale(final)))
        cut = max(CUT * min(float(S[-1] / (S[0] or 1)), 0.1), 100 * round_off(final))
        snapshots = Snapshots(layout, tracks, tracks, self._stops, cut)
        window = self._window(snapshots, self._basis(snapshots), 0)
        return window, reduce(window)

    def validated(self, target: float, pinned: Sequence[int], edge: Sequence[int], seed: int) -> tuple[Window, Rows]:
        """Rows whose relative error is about `target`."""
        count, layout = len(self._state.Y), self._study.model.layout
        if target < round_off(self._state.S) / 16:
            raise NoLowRank(self._state.rank + 1)
        queue = np.random.default_rng([seed, 0]).permutation(count)
        self._upcoming = [*pinned, *edge[:EDGE_COLUMNS], *queue[: 2 * MOST_MODES].tolist()]
        typical = self._run(queue[:HELD_OUT].tolist(), [])
        tracks = typical + self._run([*pinned, *edge[:EDGE_COLUMNS]], typical)
        snapshots, refinements, near = Snapshots(layout, tracks, typical, self._stops, CUT * target), 0, target
        while True:
            tracks, basis = snapshots.tracks, self._basis(snapshots)
            if len(tracks) > max(count / 2, 8 * HELD_OUT) or max(len(tracks), snapshots.rank) > MOST_MODES:
                raise NoLowRank(max(len(tracks), snapshots.rank))
            held = self._run(_held_out(queue, tracks), tracks)
            more = self._unrepresented(basis, target * snapshots.sizes[0], _samples(tracks))
            if not more and (distance := snapshots.distance(basis, held) if held else 0) <= near:
                window = self._window(snapshots, basis, refinements)
                rows = reduce(window)
                if (error := self._error(window, rows, held or tracks)) <= SLACK * target:
                    if not (more := self._missed(window, rows, edge, target)):
                        return window, rows
                elif (
                    not held or not self._error(window, rows, tracks) <= target / 2
                ):  # more columns would not cure that
                    if (refinements := refinements + 1) > REFINEMENTS:
                        raise TooLong if len(self._steps) > 1 else NoLowRank(len(basis.sizes))
                    shared = len(fields_of(layout)) > 1  # that is tried first
                    cut = snapshots.cut if shared and refinements == 1 else snapshots.cut / 4
                    snapshots = Snapshots(layout, tracks, typical, self._stops, cut, shared)
                    continue
                else:  # the next try waits until the basis is nearer by what this one lacked
                    near = max(distance * max(SLACK * target / error, 0.5), 3 * snapshots.cut)
            added = held + self._run(more, tracks + held)
            self._columns.begin(_held_out(queue, tracks + added), self._steps, self._upcoming)  # to run meanwhile
            snapshots.add(added)

    def _run(self, samples: list[int], others: list[Track]) -> list[Track]:
        """The tracks of those `samples` that are not among the `others`."""
        done = _samples(others)
        wanted = [each for each in dict.fromkeys(samples) if each not in done]
        tracks = self._columns.tracks(wanted, self._steps, self._upcoming)
        self._require_room(others + tracks)
        return tracks

    def _require_room(self, tracks: list[Track]) -> None:
        if len(self._steps) > 1 and sum(track.nbytes for track in tracks) > 2 * self._memory:
            self._columns.drop_tracks()
            raise TooLong

    def _basis(self, snapshots: Snapshots) -> Basis:
        if len(self._steps) > 1 and snapshots.rank > MOST_MODES:
            raise TooLong
        return snapshots.basis()

    def _window(self, snapshots: Snapshots, basis: Basis, refinements: int) -> Window:
        study = self._study
        most = (2 * len(basis.sizes) + 32) << refinements  # late Newton corrections are mostly noise
        tolerance = max(snapshots.cut / 100, 100 * float(np.finfo(study.model.dtype).eps))
        accuracy = ACCURACY / 4**refinements
        return Window(
            study.stepper, self._steps, snapshots, basis, study.sparsity, most, accuracy, refinements > 0, tolerance
        )

    def _unrepresented(self, basis: Basis, allowed: float, columns: list[int]) -> list[int]:
        """If the ensemble starts further than `allowed` from the basis, in the mean: samples to bring that nearer.

        The columns' true states are in the basis. So their distance is error, which no basis need hold.
        """
        state = self._state
        outside = state.scale * state.U * state.S / basis.scale - basis.modes @ self.start(basis)
        outside /= max(allowed, 3 * float(np.linalg.norm(outside @ state.Y[columns].T)) / np.sqrt(len(columns)))
        squares, turn = np.linalg.eigh(outside.conj().T @ outside)
        count = min(int(np.count_nonzero(np.cumsum(squares) > len(state.Y))), HELD_OUT + len(columns) // 4)
        chosen = select(state.Y @ turn[:, -count:].conj(), count).tolist() if count else []
        return [sample for sample in chosen if sample not in columns]

    def _error(self, window: Window, rows: Rows, tracks: list[Track]) -> float:
        """Of the rows, as a relative root mean square over `tracks`, at the end of the worst leg."""
        samples, basis, errors = np.array(_samples(tracks)), window.basis, []
        start = basis.coefficients(np.array([track.states[0] for track in tracks]).T)
        try:
            ends = march(rows, window.stepper, start, self._legs, samples)[0]
        except NonFiniteError:
            return np.inf
        for ours, stop in zip(ends, self._stops, strict=True):
            truth = np.array([track.states[stop] for track in tracks]).T
            errors.append(np.linalg.norm((basis.modes @ ours - truth / basis.scale) / window.snapshots.sizes[stop]))
        return float(np.max(errors) / np.sqrt(len(tracks)))

    def _missed(self, window: Window, rows: Rows, edge: Sequence[int], target: float) -> list[int]:
        """Samples at the edge that feel something which the columns do not.

        Each takes the window's last step in full, and the whole window if that step is far worse than is usual.
        """
        study, steps, basis, columns = self._study, self._steps, window.basis, _samples(window.snapshots.tracks)
        checked = np.array([each for each in edge if each not in columns][: CHECKS_PER_STEP * len(steps)], np.intp)
        if not len(checked):
            return []
        start, last = self.start(basis) @ self._state.Y[checked].T, steps[-1][0]
        try:
            before, ours = march(rows, study.stepper, start, [steps[:-1], steps[-1:]], checked)[0]
            state = (basis.vectors @ before).astype(study.model.dtype)
            truth = study.runs.march(checked, state, last, study.clock.after(last, 1))
        except NonFiniteError as error:
            return [error.sample]
        errors = np.linalg.norm((basis.modes @ ours - truth / basis.scale) / window.snapshots.sizes[-1], axis=0)
        usual = max(min(float(np.median(errors)), 3 * target), target / len(steps))
        worst = np.argsort(-errors)[:HELD_OUT]
        suspects = self._run(checked[worst[errors[worst] > MISSED * usual]].tolist(), [])
        return [each.sample for each in suspects if self._error(window, rows, [each]) > MISSED * target]


def _held_out(queue: Index, tracks: list[Track]) -> list[int]:
    """The samples that test the bases of `tracks`."""
    return queue[~np.isin(queue, _samples(tracks))][: HELD_OUT + len(tracks) // 10].tolist()


def _samples(tracks: list[Track]) -> list[int]:
    return [track.sample for track in tracks]
