"""A projected window of explicit steps. Nothing here is computed until it is asked for."""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from tdbcur_wrap.arguments.error_norm import of_columns
from tdbcur_wrap.base.arrays import Array, Index, joined
from tdbcur_wrap.errors import NonFiniteError
from tdbcur_wrap.linalg.cur import Rebuilt
from tdbcur_wrap.linalg.projection import Basis
from tdbcur_wrap.methods.projected.columns import EDGE_COLUMNS, TooLong
from tdbcur_wrap.methods.projected.everyone import Passed, Watch
from tdbcur_wrap.methods.projected.explicit import long_steps
from tdbcur_wrap.methods.projected.explicit.bases import Stack, StackedBasis, StackedSnapshots, stacks_of
from tdbcur_wrap.methods.projected.explicit.columns import GROUP, Group, GroupedColumns, one_step
from tdbcur_wrap.methods.projected.explicit.everyone import Journey
from tdbcur_wrap.methods.projected.explicit.families import by_size, families
from tdbcur_wrap.methods.projected.explicit.long_steps import Increment, Schedule, trajectory
from tdbcur_wrap.methods.projected.explicit.rows import RowFitter, StepRows, hooked_rows
from tdbcur_wrap.methods.projected.explicit.seated import SeatedRows, seated_rows
from tdbcur_wrap.methods.projected.proposal import Proposal
from tdbcur_wrap.methods.projected.snapshots import MOST_MODES, fields_of
from tdbcur_wrap.stepping.runs import march_quickly

# The error of the extreme columns, over the window's accuracy, that shows the rows to be unstable.
UNSTABLE = 10
# The share of the trial's samples that a schedule must suit. Any like the others are taken again with shorter steps.
SUITED = 0.92
# How far a sample may move, over the window's accuracy, when it is taken again with shorter steps.
SETTLED = 3
# The most calls in the fine march that a schedule is checked against. Beyond it, that march takes long steps too.
# Calls on the whole grid cost more: there is one for so many samples, and the fewest.
FINE_CALLS, SAMPLES_PER_CALL, FEW_CALLS = 2048, 64, 256
# The times in a window at which the samples are ranked.
LOOKS = 12
# The share of the cut of the basis at which a result is cut in turn: at the end, and before. A wave magnifies the loss.
LAST_CUT, EARLIER_CUT = 0.5, 0.03


class Trial(NamedTuple):
    """Some columns taken through the window in short steps. Their errors at its end are over its accuracy."""

    increment: Increment
    states: dict[int, Array]  # by the steps taken
    edge: float  # of the extreme columns
    inside: float  # of the random ones
    own: float  # of those held out, from their true states
    total: float  # and from the ensemble's


@dataclass(eq=False)
class StepDraft(Proposal):
    source: GroupedColumns
    inherited: StackedSnapshots | None = None  # of an earlier draft of this window
    rare: tuple[int, ...] = ()  # samples that have been run in full, to replace their rows

    @cached_property
    def groups(self) -> list[list[int]]:
        first, pinned, more = self.source.first, self.plan.pinned, self.plan.revision.columns
        parts = [j for j in pinned if j not in (*first, *more)], list(more)
        return [first, *(part[i : i + GROUP] for part in parts for i in range(0, len(part), GROUP))]

    @cached_property
    def samples(self) -> list[int]:
        """The columns."""
        return [j for group in self.groups for j in group]

    @cached_property
    def held(self) -> tuple[Index, Array, Array]:
        """The samples that test the columns, and their true first and last states. With none left, the first group."""
        samples = self.source.held_out(self.samples)
        samples = samples if len(samples) else np.array(self.source.first)
        return samples, self.source.at(samples, self.steps[0][0]), self.source.at(samples, self.ends[-1])

    @property
    def accuracy(self) -> float:
        """The plan's, since the fields are scaled to its norm."""
        return self.plan.accuracy

    @property
    def cut(self) -> float:
        return self.plan.revision.cut * self.accuracy

    @cached_property
    def snapshots(self) -> StackedSnapshots:
        snapshots, shared = self.inherited, self.plan.revision.shared
        if not snapshots or snapshots.floor > self.cut / 1.9 or (shared and snapshots.stacks != self.all_shared):
            layout, (before, after) = self.setup.model.layout, one_step(self.setup, self._group(0), self.steps)
            stacks = self.all_shared if shared else stacks_of(families(fields_of(layout), before, after))
            strictness = self.plan.norm.strictness(*of_columns(layout, last := self.held[2]), last.dtype)
            snapshots = StackedSnapshots(layout, stacks, self._group(0), last, after - before, self.cut / 4, strictness)
        self.inherited = None
        while snapshots.groups < len(self.groups):
            snapshots.add(self._group(snapshots.groups))
        return snapshots

    @property
    def all_shared(self) -> list[Stack]:
        """The stacks in which all the fields of one size share their modes."""
        return stacks_of(by_size(fields_of(self.setup.model.layout)))

    @cached_property
    def stacked(self) -> StackedBasis:
        if (basis := self.snapshots.basis(self.cut)).rank > MOST_MODES:
            raise TooLong(basis.rank)
        return basis

    @cached_property
    def basis(self) -> Basis:
        return self.stacked.whole()

    @cached_property
    def left(self) -> Array:
        return self.stacked.coefficients(self.start.scale * self.start.U * self.start.S)

    def distance(self, basis: StackedBasis) -> float:
        """Of the held-out samples from `basis`, over the window's accuracy."""
        errors = (self.snapshots.error(basis.lift(basis.coefficients(each)), each) for each in self.held[1:])
        return max(errors) / self.accuracy

    @cached_property
    def reduced(self) -> StepRows | SeatedRows:
        groups, revision = [*self.source.kept.values()], self.plan.revision
        fitter = RowFitter(self.setup.stepper, self.stacked, self.steps, revision.rows_per_mode, groups, self.cut)
        if self.setup.model.seats:
            return seated_rows(fitter, max(revision.refinements - 1, 0))
        return hooked_rows(fitter)

    @cached_property
    def trial(self) -> Trial:
        calls = (
            np.clip(len(self.start.Y) // SAMPLES_PER_CALL, FEW_CALLS, FINE_CALLS)
            if self.reduced.stepped
            else FINE_CALLS
        )
        fine = long_steps.fine_schedule(self._breaks, int(calls) // self.setup.stepper.stages)
        trial = self._tried(fine)
        if max(fine) > 1 and not (trial.inside <= 1 and trial.edge <= UNSTABLE):  # its long steps may be at fault
            return self._tried([1] * len(self.steps))
        return trial

    @cached_property
    def schedule(self) -> Schedule:
        trial, fields = self.trial, len(self.stacked.pieces)

        def gap(gaps: Array) -> float:
            squares = np.sort(np.einsum("ij,ij->j", gaps, gaps.conj()).real)[: int(SUITED * gaps.shape[1])]
            return float(np.nan_to_num(np.sqrt(squares.mean() / fields), nan=np.inf))

        per_step = self.plan.long_steps / len(self.steps)
        return long_steps.chosen(trial.increment, trial.states, self._breaks, gap, per_step, self.plan.revision.stride)

    @cached_property
    def passed(self) -> Passed:
        """Its `row_residual` says how unusual each sample's coefficients are."""
        looks = self._looks
        known = [self.trial.states[each] for each in looks]
        watch = Watch.of(self.basis, [np.nan_to_num(each) for each in known], len(self.start.Y), self.source.seed)
        observing = self.gauge(self.basis), [*accumulate(self.schedule, initial=0)]
        journey = Journey(self.setup.pool, self.reduced, self.left, self.start.Y, self._stops, *observing)
        return journey.take_all(self.schedule, watch, looks, self.stacked.sizes, SETTLED * self.accuracy)

    def stretch_errors(self, samples: Index, looks: Index, share: float) -> Array:
        """For each of `samples`: the rows' error in a `share` of the window that ends at its own of the `looks`."""
        stepper, marks, errors = self.setup.stepper, np.array([*self.trial.states]), np.zeros(len(samples))
        stops = np.array(self._looks)[looks]
        starts = marks[np.maximum(np.searchsorted(marks, stops - share * len(self.steps), side="right") - 1, 0)]
        increment, z = (
            self.reduced.increment(stepper, stepper.model.samples.batch(samples)),
            self.left @ self.start.Y[samples].T,
        )
        states = trajectory(increment, np.diff(marks).tolist(), z, {*starts.tolist(), *stops.tolist()})
        for start, stop in {*zip(starts.tolist(), stops.tolist(), strict=True)}:
            own, steps = stops == stop, self.steps[start:stop]
            before, after = (self.stacked.lift(states[each][:, own]) for each in (start, stop))
            try:
                truth = joined(self.setup.pool.over(march_quickly, samples[own], before, steps, False))
            except NonFiniteError:
                errors[own] = np.inf
            else:
                errors[own] = self.snapshots.errors(after, truth).max(axis=0)
        return errors

    def results(self) -> list[Rebuilt]:
        passed, rows, columns, found = self.passed, self.reduced.patch.rows, np.sort(self.samples), []
        basis, exact, cut = self.basis, np.union1d(columns, self.rare).astype(np.intp), self.cut
        cut /= max(float(np.linalg.norm(basis.sizes)), 1)  # as it is relative to the scaled state
        alone = np.union1d(self.rare, self.plan.pinned).astype(np.intp)
        self.observe([*accumulate(self.schedule, initial=0)], passed.observed, alone)
        del self.snapshots, self.passed, self.trial  # to free their memory
        self.source.kept.clear()
        passed.row_residual[exact] = 0
        residual = passed.row_residual * self.cut**2 / (len(basis.sizes) * len(self.start.Y) * len(self.legs))
        for t in self.ends:  # the columns have been run to the last of these only
            own = exact if t == self.ends[-1] else np.array([*self.rare, *self.plan.pinned], np.intp)
            share = LAST_CUT if t == self.setup.clock.kept[-1] else EARLIER_CUT
            state = self.factors(basis, _finite(passed.ends.pop(0)), own, self.source.at(own, t), share * cut)
            found.append(Rebuilt(state, rows, columns, residual))
        return found

    @cached_property
    def _looks(self) -> tuple[int, ...]:
        """The steps after which the samples are ranked."""
        marks = [each for each in accumulate(self.schedule) if each in self.trial.states]
        return tuple(marks[i] for i in np.unique(np.linspace(len(marks) - 1, 0, LOOKS).astype(int)))

    @cached_property
    def _stops(self) -> list[int]:
        return list(accumulate(map(len, self.legs)))

    @cached_property
    def _breaks(self) -> list[int]:
        """No long step passes a kept time, or a change of dt."""
        steps = self.steps
        return sorted({*self._stops, *(i for i in range(1, len(steps)) if steps[i][1] != steps[i - 1][1])})

    def _group(self, number: int) -> Group:
        return self.source.group(self.groups[number], number, self.steps)

    def _tried(self, fine: Schedule) -> Trial:
        """The trial also has some further columns. They are unusual samples, so some are among the stiffest."""
        (held, before, after), first, basis, stepper = self.held, self._group(0), self.stacked, self.setup.stepper
        others = np.array([*held, *self.samples[len(first.samples) :][-GROUP:]])
        z = np.hstack(
            [basis.coefficients(first.states[0]), basis.coefficients(before), self.left @ self.start.Y[others].T]
        )
        increment = self.reduced.increment(
            stepper, stepper.model.samples.batch(np.concatenate([first.samples, held, others]))
        )
        states, edge = trajectory(increment, fine, z), min(EDGE_COLUMNS, len(first.samples))
        ends = np.hsplit(basis.lift(states[len(self.steps)]), [edge, *(len(first.samples) + len(held) * np.arange(3))])
        truths = *np.hsplit(first.states[-1], [edge]), after, after
        errors = [self.snapshots.error(ours, truth) / self.accuracy for ours, truth in zip(ends, truths, strict=False)]
        return Trial(increment, states, *errors)


def _finite(values: Array) -> Array:
    """In place, and row by row, which spares masks of their whole size."""
    for row in values:
        np.nan_to_num(row, copy=False)
    return values
