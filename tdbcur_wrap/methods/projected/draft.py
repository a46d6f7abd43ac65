"""A projected window of steps that solve a system.

A column is dear, and so is the pass over all the samples. So nothing here is computed until it is asked for.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tdbcur_wrap.arguments.error_norm import of_columns
from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.linalg.cur import Rebuilt
from tdbcur_wrap.linalg.factors import round_off, scaled
from tdbcur_wrap.linalg.projection import Basis, factor_entries
from tdbcur_wrap.linalg.selection import select
from tdbcur_wrap.methods.projected.columns import EDGE_COLUMNS, Columns, TooLong, Track, tracks_from
from tdbcur_wrap.methods.projected.everyone import Passed, Watch, second_differences, take_all
from tdbcur_wrap.methods.projected.proposal import Proposal
from tdbcur_wrap.methods.projected.rows import Bases, Rows
from tdbcur_wrap.methods.projected.snapshots import MOST_MODES, Snapshots, fields_of

# The share of a window's accuracy that is cut from its bases. Less means more modes, and fewer columns.
CUT = 0.12
# The relative error of a projected matrix. Less means more rows; more loses accuracy suddenly.
MATRIX_ACCURACY = 0.02


@dataclass(eq=False)
class Draft(Proposal):
    reduce: Callable[[Bases], Rows]
    source: Columns
    inherited: Snapshots | None = None  # of the draft before, if this one only adds columns to it

    @cached_property
    def stops(self) -> Index:
        """The calls of the solver up to the end of each leg."""
        return np.cumsum([len(leg) for leg in self.legs]) * self.setup.stepper.stages

    @cached_property
    def strictness(self) -> float:
        """Of the plan's norm at the ends of the legs, as far as some typical columns show."""
        model, typical = self.setup.model, self.tracks(self.source.held_out([]), [])
        ends = (np.array([track.states[stop] for track in typical]).T for stop in self.stops)
        return float(np.min([self.plan.norm.strictness(*of_columns(model.layout, end), model.dtype) for end in ends]))

    @property
    def accuracy(self) -> float:
        """The plan's, relative to the state."""
        return self.plan.accuracy and self.plan.accuracy * self.strictness

    @cached_property
    def snapshots(self) -> Snapshots:
        plan, source, layout = self.plan, self.source, self.setup.model.layout
        if not plan.accuracy:
            return self._at_fixed_rank()
        typical = self.tracks(source.held_out([]), [])
        tracks = typical + self.tracks([*plan.pinned, *source.edge[:EDGE_COLUMNS]], typical)
        tracks += self.tracks(plan.revision.columns, tracks)
        source.begin(source.held_out(samples_of(tracks)), self.steps)  # any workers run these meanwhile
        if snapshots := self.inherited:
            snapshots.add(tracks[len(snapshots.tracks) :])
            return snapshots
        # The first refinement of several fields is to share their modes. Any other cuts the bases lower.
        shared = plan.revision.refinements > 0 and len(fields_of(layout)) > 1
        cut = CUT * self.accuracy / 4 ** (plan.revision.refinements - shared)
        return Snapshots(layout, tracks, typical, self.stops, cut, shared)

    @cached_property
    def basis(self) -> Basis:
        if self.snapshots.rank > MOST_MODES and (self.plan.accuracy or len(self.steps) > 1):
            raise TooLong(self.snapshots.rank)
        return self.snapshots.basis()

    @cached_property
    def reduced(self) -> Rows:
        refinements, dtype = self.plan.revision.refinements, self.setup.model.dtype
        most = (2 * len(self.basis.sizes) + 32) << refinements  # late Newton corrections are mostly noise
        tolerance = max(self.snapshots.cut / 100, 100 * float(np.finfo(dtype).eps))
        given = self.setup.stepper, self.steps, self.snapshots, self.basis
        return self.reduce(Bases(*given, most, MATRIX_ACCURACY / 4**refinements, refinements > 0, tolerance))

    def factor_entries(self) -> int:
        """In the largest factors of the solver's own systems. One mode is enough to be shown its matrices."""
        found, given = [1], (self.setup.stepper, self.steps, self.snapshots, self.basis)
        self.reduce(Bases(*given, 1, 1.0, False, 1.0, lambda matrices: found.append(factor_entries(matrices))))
        return max(found)

    @cached_property
    def passed(self) -> Passed:
        """Every sample, taken through the window."""
        watch, stages = None, self.setup.stepper.stages
        if self.accuracy:
            known = np.array([self.basis.coefficients(each.states[stages::stages].T) for each in self.snapshots.tracks])
            watch = Watch.of(self.basis, list(known.T), len(self.start.Y), self.source.seed)
        return take_all(
            self.setup.pool, self.reduced, self.left, self.start.Y, self.legs, watch, self.gauge(self.basis)
        )

    def second_differences(self, nudge: float) -> Array:
        given = self.reduced, self.left, self.start.Y, self.steps, nudge, self.step_sizes
        return second_differences(self.setup.pool, *given)

    @property
    def step_sizes(self) -> Array:
        """Of a typical sample's coefficients, after each step."""
        return self.snapshots.sizes[self.setup.stepper.stages :: self.setup.stepper.stages]

    @cached_property
    def left(self) -> Array:
        """The factor that Yᵀ turns into the coefficients of `start`."""
        return self.basis.coefficients(self.start.scale * self.start.U * self.start.S)

    def tracks(self, samples: Sequence[int], others: list[Track]) -> list[Track]:
        """Of those `samples` that are not among the `others`."""
        done = samples_of(others)
        tracks = self.source.tracks([each for each in dict.fromkeys(samples) if each not in done], self.steps)
        self.source.require_room(others + tracks, self.steps)
        return tracks

    def errors(self, ends: list[Array], tracks: list[Track]) -> Array:
        """(legs, tracks), in the plan's norm, of these coefficients at the end of each leg."""
        truths = (np.array([track.states[stop] for track in tracks]).T for stop in self.stops)
        return np.array([self.distances(*each) for each in zip(ends, truths, self.stops, strict=True)])

    def distances(self, coefficients: Array, truth: Array, call: int) -> Array:
        """Of each column from the `truth` at this call, over the size of a typical sample in the plan's norm."""
        gaps = (self.basis.modes @ coefficients - truth / self.basis.scale) / self.snapshots.sizes[call]
        return np.asarray(np.linalg.norm(gaps, axis=0) / self.strictness)

    def results(self) -> list[Rebuilt]:
        """The ensemble at the end of each leg. Under `tol`, a sample that has been run in full has its true values."""
        columns, passed, rows = np.sort(samples_of(self.snapshots.tracks)), self.passed, self.reduced.rows
        exact = self.source.known(self.steps) if self.plan.accuracy else []
        self.inherited = None
        del self.snapshots, self.passed  # to free their memory
        passed.row_residual[samples_of(exact)] = 0
        samples, truths = (
            np.array(samples_of(exact), np.intp),
            (np.array([each.states[stop] for each in exact]).T for stop in self.stops),
        )
        whole = [each.states[:: self.setup.stepper.stages] for each in exact]
        self.observe(range(len(self.steps) + 1), passed.observed, samples, whole)
        ends = (self.factors(self.basis, passed.ends.pop(0), samples, truth, CUT * self.accuracy) for truth in truths)
        return [Rebuilt(each, rows, columns, passed.row_residual) for each in ends]

    def _at_fixed_rank(self) -> Snapshots:
        """As many columns as the rank, and bases that reach well below the last of their singular values."""
        samples, layout = np.sort(select(self.start.Y, self.start.rank)), self.setup.model.layout
        tracks = tracks_from(self.setup, samples, self.start.columns(samples), self.steps)
        self.source.require_room(tracks, self.steps)
        final = np.array([track.states[-1] for track in tracks]).T
        S = np.linalg.svdvals(scaled(final, layout.scale(final)))
        cut = max(CUT * min(float(S[-1] / (S[0] or 1)), 0.1), 100 * round_off(final))
        return Snapshots(layout, tracks, tracks, self.stops, cut)


def samples_of(tracks: list[Track]) -> list[int]:
    return [track.sample for track in tracks]
