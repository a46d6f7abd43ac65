"""Drafts of an implicit window that build on a study's earlier calls.

The earlier columns are not samples of this ensemble. They join the bases, and the matrices that the rows are fitted to,
but every test is made on the new samples. A window is first tried *as it was*, with the earlier bases and rows. If that
fails, it is drafted as usual, with the earlier columns beside the new ones.
"""

from collections.abc import Hashable, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from tdbcur_wrap.arguments.error_norm import of_columns
from tdbcur_wrap.base.arrays import read_only
from tdbcur_wrap.linalg.cur import Rebuilt
from tdbcur_wrap.linalg.projection import Projection
from tdbcur_wrap.methods.learnt import Learnt, LearntWindow, stacked, taken
from tdbcur_wrap.methods.projected.columns import HELD_OUT, Track
from tdbcur_wrap.methods.projected.draft import Draft, samples_of
from tdbcur_wrap.methods.projected.rows import Bases, Rows
from tdbcur_wrap.methods.projected.snapshots import Snapshots, fields_of
from tdbcur_wrap.sampling.samples import Samples

# The most tracks that are kept of one window. More serve samples that come back, and bring more modes.
MOST_TRACKS = 300
# Earlier columns help if new samples lie within this share of their own spread, or of their size, from the bases.
NEAR_SPREAD, NEAR_SIZE = 0.5, 1e-3


@dataclass(frozen=True, eq=False)
class KnownBases(Bases):
    """It gives the `known` projections in turn, makes any others, and notes them all as `made`."""

    known: Sequence[tuple[Hashable, Projection]] = ()
    made: list[tuple[Hashable, Projection]] = field(default_factory=list)

    def project(self, key: Hashable, matrices: Sequence[Any]) -> Projection:
        turn = len(self.made)
        if turn < len(self.known) and self.known[turn][0] == key:
            self.made.append(self.known[turn])
        else:
            self.made.append((key, super().project(key, matrices)))
        return self.made[-1][1]


@dataclass(eq=False)
class StudyDraft(Draft):
    """When all the samples have been taken through it, it is noted in `learnt`, as far as `memory` allows."""

    learnt: Learnt = field(default_factory=Learnt)
    memory: float = 0.0
    earlier: LearntWindow | None = None
    as_it_was: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._projections: list[tuple[Hashable, Projection]] = []
        self._plain_reduce, self.reduce = self.reduce, self._reduce

    @cached_property
    def typical(self) -> list[Track]:
        return self.tracks(self.source.held_out([]), [])

    @cached_property
    def snapshots(self) -> Snapshots:
        """Its `tracks` are those of this ensemble alone."""
        if self.as_it_was:
            found = copy(self._earlier_snapshots)
            found.tracks = self.typical
            return found
        fresh, found = not self.inherited, super().snapshots
        if self.earlier and fresh:
            own = found.tracks.copy()
            found.add(self.earlier.tracks)
            found.tracks = own
        return found

    @property
    def is_helped(self) -> bool:
        """Whether the earlier columns are enough like the new samples to be worth their modes."""
        layout, ends = self.setup.model.layout, np.array([track.states[-1] for track in self.typical]).T
        norms, spreads = of_columns(layout, ends)
        gaps = of_columns(layout, self.basis.vectors @ self.basis.coefficients(ends) - ends)[0]
        return bool((gaps <= np.maximum(NEAR_SPREAD * spreads, NEAR_SIZE * norms)).all())

    def results(self) -> list[Rebuilt]:
        windows = {t: each for t, each in self.learnt.windows.items() if t < self.steps[0][0]}
        window = self._as_learnt(self.memory - sum(each.nbytes for each in windows.values()))
        self.learnt.windows = windows | ({self.steps[0][0]: window} if window else {})
        return super().results()

    @cached_property
    def _earlier_snapshots(self) -> Snapshots:
        earlier, layout = self.earlier, self.setup.model.layout
        assert earlier
        if earlier.snapshots:
            return earlier.snapshots
        tracks, shared = list(compress(earlier.tracks, earlier.in_bases)), earlier.refinements > 0
        return Snapshots(
            layout, tracks, tracks[:HELD_OUT], self.stops, earlier.cut, shared and len(fields_of(layout)) > 1
        )

    def _reduce(self, bases: Bases) -> Rows:
        given = dict(vars(bases))
        if earlier := self.earlier:
            setup, own = self.setup, self.setup.model.samples
            values = {name: read_only(each) for name, each in stacked(own.values, earlier.params).items()}
            model = replace(setup.given, samples=Samples(values, own.count + len(earlier.tracks)))
            tracks = [replace(track, sample=own.count + i) for i, track in enumerate(earlier.tracks)]
            given["stepper"] = setup.stepper.with_model(model.stepping(setup.clock.step_before))
            given["snapshots"] = view = copy(bases.snapshots)
            view.tracks = view.tracks + (list(compress(tracks, earlier.in_bases)) if self.as_it_was else tracks)
        if bases.most_modes == 1:  # it only asks to see the matrices
            return self._plain_reduce(Bases(**given))
        self._projections = []
        known = earlier.projections if earlier and self.as_it_was else ()
        return self._plain_reduce(KnownBases(**given, known=known, made=self._projections))

    def _as_learnt(self, room: float) -> LearntWindow | None:
        """The tracks that tested this draft are kept too, as free columns for a later one."""
        earlier, columns = self.earlier, [] if self.as_it_was else self.snapshots.tracks
        tracks = columns + [each for each in self.source.known(self.steps) if each.sample not in samples_of(columns)]
        params = taken(self.setup.model.samples.values, np.array(samples_of(tracks), np.intp))
        in_bases = np.arange(len(tracks)) < len(columns)
        if earlier:
            tracks, params = tracks + earlier.tracks, stacked(params, earlier.params)
            in_bases = np.append(in_bases, earlier.in_bases | (not self.as_it_was))
        most = int(min(MOST_TRACKS, room // tracks[0].nbytes))
        if most < min(int(in_bases.sum()), MOST_TRACKS):
            return None
        kept = np.sort(np.argsort(~in_bases, kind="stable")[:most])
        given = self.steps, taken(params, kept), [tracks[i] for i in kept], in_bases[kept], self.snapshots.cut
        snapshots = copy(self.snapshots)
        snapshots.tracks = []
        return LearntWindow(*given, self.plan.revision.refinements, snapshots, tuple(self._projections))
