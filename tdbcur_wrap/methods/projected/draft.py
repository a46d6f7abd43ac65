"""A projected window that can be tried on a few samples before all of them are taken through it.

A column is dear, and so is the pass over all the samples. So nothing here is computed until it is asked for.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import cloudpickle
import numpy as np

from tdbcur_wrap.arguments.clock import Step
from tdbcur_wrap.base.arrays import Array, Index, joined
from tdbcur_wrap.history import Plan
from tdbcur_wrap.linalg.cur import Rebuilt
from tdbcur_wrap.linalg.factors import Factors, from_basis, rank_for, round_off, scaled
from tdbcur_wrap.linalg.projection import Basis
from tdbcur_wrap.linalg.selection import select
from tdbcur_wrap.methods.projected.columns import EDGE_COLUMNS, Columns, TooLong, Track, tracks_from
from tdbcur_wrap.methods.projected.rows import Bases, Rows
from tdbcur_wrap.methods.projected.snapshots import MOST_MODES, Snapshots, fields_of
from tdbcur_wrap.methods.sweeps import row_parts
from tdbcur_wrap.parallel.pool import WorkerPool
from tdbcur_wrap.sampling.samples import runs
from tdbcur_wrap.stepping.setup import Setup
from tdbcur_wrap.stepping.stepper import Stepper

# The share of a window's accuracy that is cut from its bases. Less means more modes, and fewer columns.
CUT = 0.12
# The relative error of a projected matrix. Less means more rows; more loses accuracy suddenly.
MATRIX_ACCURACY = 0.02
# Entries of the projected matrices in a block of samples, and the limits of a block. Larger ones leave the cache.
BLOCK_ENTRIES, LEAST_BLOCK, MOST_BLOCK = 2**19, 32, 512


@dataclass(eq=False)
class Draft:
    """The window from `start`, whose results are wanted after each of its `legs`.

    It stands in for the `Rebuilt` of the first leg: reading any field of that makes the pass over all the samples.
    """

    setup: Setup
    reduce: Callable[[Bases], Rows]
    source: Columns
    start: Factors
    legs: list[list[Step]]
    plan: Plan
    inherited: Snapshots | None = None  # of the draft before, if this one only adds columns to it
    later: dict[float, Rebuilt] = field(default_factory=dict)  # after the pass: the further legs, by their start

    state = property(lambda self: self._first.state)
    rows = property(lambda self: self._first.rows)
    columns = property(lambda self: self._first.columns)
    row_residual = property(lambda self: self._first.row_residual)

    @cached_property
    def steps(self) -> list[Step]:
        return [step for leg in self.legs for step in leg]

    @cached_property
    def stops(self) -> Index:
        """The calls of the solver up to the end of each leg."""
        return np.cumsum([len(leg) for leg in self.legs]) * self.setup.stepper.stages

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
        cut = CUT * plan.accuracy / 4 ** (plan.revision.refinements - shared)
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

    @property
    def left(self) -> Array:
        """The factor that Yᵀ turns into the coefficients of `start`."""
        return self.basis.coefficients(self.start.scale * self.start.U * self.start.S)

    def tracks(self, samples: Sequence[int], others: list[Track]) -> list[Track]:
        """Of those `samples` that are not among the `others`."""
        done = samples_of(others)
        tracks = self.source.tracks([each for each in dict.fromkeys(samples) if each not in done], self.steps)
        self.source.require_room(others + tracks, self.steps)
        return tracks

    def results(self) -> list[Rebuilt]:
        """The ensemble at the end of each leg."""
        pool, count, rows = self.setup.pool, len(self.start.Y), self.reduced
        columns = np.sort(samples_of(self.snapshots.tracks))
        self.inherited = None
        del self.snapshots  # to free their memory
        sent = cloudpickle.dumps(rows) if isinstance(pool, WorkerPool) else rows  # it has closures
        shared = self.left, self.legs, sent
        parts = pool.over(_advance_rows, np.arange(count), self.start.Y.T, *shared, parts=row_parts(pool, count))
        row_residual = joined([part[1] for part in parts]) / (count * len(self.legs))
        ends = (joined([part[0].pop(0) for part in parts]) for _ in self.legs)
        return [Rebuilt(self._factors(each), rows.rows, columns, row_residual) for each in ends]

    def hand_on(self, results: list[Rebuilt]) -> Rebuilt:
        """The first of `results`. The others are kept for `later`."""
        self.later = {leg[0][0]: result for leg, result in zip(self.legs[1:], results[1:], strict=True)}
        return results[0]

    @cached_property
    def _first(self) -> Rebuilt:
        return self.hand_on(self.results())

    def _at_fixed_rank(self) -> Snapshots:
        """As many columns as the rank, and bases that reach well below the last of their singular values."""
        samples, layout = np.sort(select(self.start.Y, self.start.rank)), self.setup.model.layout
        tracks = tracks_from(self.setup, samples, self.start.columns(samples), self.steps)
        self.source.require_room(tracks, self.steps)
        final = np.array([track.states[-1] for track in tracks]).T
        S = np.linalg.svdvals(scaled(final, layout.scale(final)))
        cut = max(CUT * min(float(S[-1] / (S[0] or 1)), 0.1), 100 * round_off(final))
        return Snapshots(layout, tracks, tracks, self.stops, cut)

    def _factors(self, coefficients: Array) -> Factors:
        new, dtype = from_basis(self.basis.modes, coefficients, self.basis.scale), self.setup.model.dtype
        rank = max(1, rank_for(new.S, CUT * self.plan.accuracy)) if self.plan.accuracy else self.plan.rank
        new, real = new.truncated(rank), np.finfo(dtype).dtype
        return Factors(np.array(new.U, dtype), new.S.astype(real), np.array(new.Y, dtype), new.scale.astype(real))


def samples_of(tracks: list[Track]) -> list[int]:
    return [track.sample for track in tracks]


def _advance_rows(
    stepper: Stepper, samples: Index, right: Array, left: Array, legs: list[list[Step]], sent: Any
) -> tuple[list[Array], Array]:
    """The coefficients of `samples` start as `left @ right`."""
    rows: Rows = cloudpickle.loads(sent) if isinstance(sent, bytes) else sent
    ends, row_residual = [np.empty((len(left), len(samples)), left.dtype) for _ in legs], np.empty(len(samples))
    for block in runs(len(samples), int(np.clip(BLOCK_ENTRIES // rows.modes**2, LEAST_BLOCK, MOST_BLOCK)), 8):
        found, row_residual[block] = rows.march(stepper, left @ right[:, block], legs, samples[block])
        for end, own in zip(ends, found, strict=True):
            end[:, block] = own
    huge = float(np.finfo(np.float32).max)
    return ends, np.nan_to_num(row_residual, nan=huge, posinf=huge)
