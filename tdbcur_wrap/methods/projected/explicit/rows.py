"""The change of the coefficients in one of the solver's steps, from a few rows: d(z) = W (step(B z) − B z)[p].

The true projection is blind to whatever a step puts outside the basis, its *spill*. W is made nearly so.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from tdbcur_wrap.arguments.clock import Step
from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.linalg.projection import pivot_rows
from tdbcur_wrap.linalg.span import subtract_product
from tdbcur_wrap.methods.projected.explicit.bases import SINGLE, Piece, StackedBasis, in_single
from tdbcur_wrap.methods.projected.explicit.columns import GROUP, Group
from tdbcur_wrap.methods.projected.explicit.long_steps import Increment
from tdbcur_wrap.models.caller import Patch, make_patch
from tdbcur_wrap.models.model import Model
from tdbcur_wrap.sampling.samples import Batch, runs
from tdbcur_wrap.stepping.stepper import Stepper

SPARE_ROWS = 8
# Examples for each row, and the calls that they are spread over.
EXAMPLES_PER_ROW, EXAMPLE_CALLS = 1.5, 12
# The noise in an example, over the cut of the basis; and the ridge of the fit.
NOISE, RIDGE = 3, 1e-4
# Entries of the support in a block of samples, and the limits of a block. Larger ones leave the cache.
BLOCK_ENTRIES, LEAST_BLOCK, MOST_BLOCK = 2**17, 16, 1024

Block = tuple[slice, slice, Array]  # of a matrix: its rows, its columns and its entries
# At a call's number, t and dt: the slope of coefficients (q, k), or their change in a step. Only that is fitted, so
# round-off in the products does not add up.
Change = Callable[[int, float, float, Array], Array]


@dataclass(frozen=True, eq=False)
class Noisy:
    """Some snapshots as coefficients, with noise in every mode: that shows what would make the last modes unstable."""

    step: Step
    samples: Index
    z: Array


def examples(basis: StackedBasis, steps: list[Step], groups: list[Group], count: int, noise: float) -> list[Noisy]:
    """Of `count` states or a few more, spread over the window and the columns."""
    rng, found, calls = np.random.default_rng(0), [], min(EXAMPLE_CALLS, -(-count // GROUP))
    width = GROUP * -(-count // (calls * GROUP))
    for call in range(calls):
        own = groups[call % len(groups)]
        i = round((call + 0.5) / calls * len(own.marks) - 0.5)
        copies = np.arange(width) % len(own.samples)
        z = basis.coefficients(own.states[i])[:, copies]
        z += noise / len(z) ** 0.5 * rng.standard_normal(z.shape)
        found.append(Noisy(steps[min(own.marks[i], len(steps) - 1)], own.samples[copies], z))
    return found


def spills(model: Model, basis: StackedBasis, given: list[Noisy]) -> list[Array]:
    """For each stack, what one call of the solver puts outside the basis: (rows, examples)."""
    rng, count = np.random.default_rng(0), sum(len(each.samples) for each in given)
    found = [np.empty((len(modes), count), modes.dtype, order="F") for _, modes in basis.stacks]
    for call, each in enumerate(given):
        old = basis.lift(each.z)
        change = model.rebuilt_columns(*each.step, old, model.samples.batch(each.samples))[0] - model.at_rest(old)
        for (stack, _), into in zip(basis.stacks, found, strict=True):
            signs, first = rng.choice([-1.0, 1.0], (len(stack), len(each.samples))), 0
            for own in zip(*stack, strict=True):
                mixed = _mixed(change, [basis.pieces[j] for j in own], signs)
                into[first : (first := first + len(mixed)), call :: len(given)] = mixed
    for (_, modes), spill in zip(basis.stacks, found, strict=True):
        subtract_product(spill, modes, inside := modes.conj().T @ spill)
        spill[:, ~np.isfinite(inside).all(axis=0)] = 0
    return found


def _mixed(values: Array, pieces: list[Piece], signs: Array) -> Array:
    total = values[pieces[0].rows] * (signs[0] / pieces[0].scale)
    for piece, sign in zip(pieces[1:], signs[1:], strict=True):
        total += values[piece.rows] * (sign / piece.scale)
    return total


def blind_to(spill: Array, modes: Array, count: int, among: Index | None = None) -> tuple[Index, Array, float]:
    """Rows p and weights W with W modes[p] = I and W spill[p] ≈ 0, as for the true projection; and the misfit.

    This is generalised least squares. The misfit is the share of the examples held out that W lets through.
    """
    q, live = modes.shape[1], np.flatnonzero(modes.any(axis=1))
    live = live if among is None else np.intersect1d(live, among, assume_unique=True)
    if count >= len(live):
        return live, modes[live].conj().T.astype(np.result_type(modes, float)), 0.0 if among is None else np.inf
    both = np.empty((q + min(count - q, spill.shape[1]), len(live)), modes.dtype)
    both[:q] = (modes if len(live) == len(modes) else modes[live]).T
    spill.T[: count - q].take(live, axis=1, out=both[q:], mode="wrap")
    rows = np.sort(live[pivot_rows(both.T)])
    precise = np.result_type(modes, float)
    own, held = spill[rows, :-GROUP].astype(precise), spill[:, -GROUP:]
    gram = own @ own.conj().T
    sizes = gram.diagonal().real
    gram += np.diag(RIDGE * (sizes + 0.1 * sizes.mean()) + 1e-100)
    test = scipy.linalg.solve(gram, modes[rows].astype(precise), assume_a="pos", check_finite=False).conj().T
    try:
        weights = np.linalg.solve(test @ modes[rows], test)
    except np.linalg.LinAlgError:  # a mode is zero on all the rows `among`
        return rows, test, np.inf
    return rows, weights, float(np.linalg.norm(weights @ held[rows]) / (np.linalg.norm(held) or 1))


@dataclass(frozen=True, eq=False)
class StepRows:
    """`fills` lift the coefficients to the patch's support, and `fits` project its rows. Both are block sparse."""

    patch: Patch
    steps: list[Step]
    fills: list[Block]
    fits: list[Block]
    whole: bool  # whether the column hook serves for the rows
    misfit: float

    def increment(self, stepper: Stepper, batch: Batch) -> Increment:
        model, patch, short = stepper.model, self.patch, self.precision
        lifted = np.empty((len(patch.support), len(batch.columns)), short)

        def change(call: int, t: float, dt: float, few: Array) -> Array:
            for rows, place, fill in self.fills:
                np.matmul(fill, few[place], out=lifted[rows])
            state, old = lifted.astype(model.dtype, copy=False), model.at_rest(lifted[patch.own])
            if self.whole:
                result = model.rebuilt_columns(t, dt, state, batch)[0][patch.rows]
            else:
                result = model.rows(t, dt, state, batch, patch, call)
            result, total = (
                np.subtract(result, old, out=np.empty(result.shape, short), casting="same_kind"),
                np.zeros_like(few),
            )
            for place, rows, fit in self.fits:
                total[place] += fit @ result[rows]
            return total

        return increment_from(change, stepper, self.steps, short)

    @property
    def precision(self) -> np.dtype[Any]:
        return self.fills[0][2].dtype

    @property
    def products(self) -> int:
        """Multiplications for one sample in one call. One in single precision counts as half."""
        return sum(each.nbytes // 8 for _, _, each in [*self.fills, *self.fits])

    @property
    def stepped(self) -> float:
        """The unknowns that the solver advances in whole samples, for one sample in one call."""
        return len(self.patch.support) * self.whole

    @property
    def block(self) -> int:
        """The samples to take at once."""
        return int(np.clip(BLOCK_ENTRIES // len(self.patch.support), LEAST_BLOCK, MOST_BLOCK))

    def blocks(self, count: int) -> list[slice]:
        return runs(count, self.block, 8)


def increment_from(change: Change, stepper: Stepper, steps: list[Step], precision: np.dtype[Any]) -> Increment:
    """A sample that has blown up stays NaN, and the solver is given zeros in its place."""

    def guarded(call: int, t: float, dt: float, z: Array) -> Array:
        few = z.astype(precision, copy=False)
        if not np.isfinite(np.vdot(few, few)) and not (finite := np.isfinite(few).all(axis=0)).all():
            return np.where(finite, guarded(call, t, dt, np.where(finite, z, 0)), np.nan)
        return change(call, t, dt, few).astype(z.dtype, "C", copy=False)

    def increment(step: int, z: Array) -> Array:
        calls = itertools.count(step * stepper.stages)
        return stepper.model.increment(lambda t, dt, z: guarded(next(calls), t, dt, z), steps[step], z)

    return increment


class RowWeights(NamedTuple):
    rows: Index
    by_field: list[Array]  # the columns of W
    misfit: float


class RowFitter:
    """Chooses rows and fits their weights, for one basis."""

    def __init__(
        self, stepper: Stepper, basis: StackedBasis, steps: list[Step], per_mode: float, groups: list[Group], cut: float
    ) -> None:
        self.stepper, self.basis, self.steps = stepper, basis, steps
        self._counts = [int(per_mode * modes.shape[1]) + SPARE_ROWS for _, modes in basis.stacks]
        self.count = sum(self._counts)  # of rows, with those of all the levels as one
        count = max(int(EXAMPLES_PER_ROW * (per_mode * basis.rank + SPARE_ROWS)) + GROUP, EXAMPLE_CALLS * GROUP)
        self.examples, self._short = (
            examples(basis, steps, groups, count, NOISE * cut),
            _precision(basis, cut, stepper.model.dtype),
        )
        self._spills = spills(stepper.model, basis, self.examples)

    def weights(self, candidates: Index | None = None) -> RowWeights:
        """Every level of a stack has the same rows, so `candidates` must hold them for all or none."""
        basis, chosen, misfit = self.basis, {}, 0.0
        for (stack, modes), spill, count in zip(basis.stacks, self._spills, self._counts, strict=True):
            among = None
            if candidates is not None:
                allowed = np.zeros(basis.pieces[-1].rows.stop, bool)
                allowed[candidates] = True
                levels = [np.concatenate([allowed[basis.pieces[i].rows] for i in level]) for level in stack]
                among = np.flatnonzero(np.all(levels, axis=0))
            rows, weights, let_through = blind_to(spill, modes, count, among)
            misfit = max(misfit, np.nan_to_num(let_through, nan=np.inf))
            for level in stack:
                first = 0
                for i in level:
                    piece = basis.pieces[i]
                    some = (rows >= first) & (rows < first + len(piece.modes))
                    chosen[i] = rows[some] - first + piece.rows.start, weights[:, some] / piece.scale
                    first += len(piece.modes)
        rows, by_field = zip(*(chosen[i] for i in sorted(chosen)), strict=True)
        return RowWeights(np.concatenate(rows), list(by_field), misfit)

    def step_rows(self, weights: RowWeights, patch: Patch, *, whole: bool = False) -> StepRows:
        fills, fits = [], []
        for piece, own_weights in zip(self.basis.pieces, weights.by_field, strict=True):
            ends = [piece.rows.start, piece.rows.stop]
            read, own = (slice(*np.searchsorted(each, ends)) for each in (patch.support, patch.rows))
            fill = piece.scale * piece.modes[patch.support[read] - piece.rows.start].astype(self.basis.dtype)
            fills.append((read, piece.place, _flushed(fill, self._short)))
            fits.append((piece.place, own, _flushed(own_weights, self._short)))
        return StepRows(patch, self.steps, _merged(fills, 0), _merged(fits, 1), whole, weights.misfit)


def hooked_rows(fitter: RowFitter) -> StepRows:
    """By the row hook, or with none, by the column hook."""
    model, weights = fitter.stepper.model, fitter.weights()
    if not model.row_hook:
        return fitter.step_rows(weights, make_patch(weights.rows, np.arange(model.size)), whole=True)
    return fitter.step_rows(weights, _patch(fitter.stepper, weights.rows, fitter.steps, fitter.basis, fitter.examples))


def _precision(basis: StackedBasis, cut: float, dtype: np.dtype[Any]) -> np.dtype[Any]:
    coarse = cut > SINGLE * np.finfo(np.float32).eps * np.linalg.norm(basis.sizes)
    in_range = all(1e-15 < each.scale < 1e15 for each in basis.pieces)
    return in_single(dtype) if coarse and in_range else dtype


def _flushed(matrix: Array, dtype: np.dtype[Any]) -> Array:
    """Without its tiniest entries, whose products would be subnormal and slow."""
    return np.where(abs(matrix) > 1e-4 * np.finfo(dtype).eps * abs(matrix).max(initial=0), matrix, 0).astype(dtype)


def _patch(stepper: Stepper, rows: Index, steps: list[Step], basis: StackedBasis, given: list[Noisy]) -> Patch:
    """Global terms, such as an FFT, are fitted to the examples, which are the same at every call."""
    calls, model = stepper.calls(steps), stepper.model
    states, samples = basis.lift(given[0].z[:, :1]), given[0].samples[:1]
    if model.patch(rows, calls[:1], states[None], model.samples.batch(samples)).guidance:
        z = np.stack([each.z for each in given], axis=2).reshape(len(basis.sizes), -1)
        samples = np.stack([each.samples for each in given], axis=1).ravel()
        states = basis.lift(z, exactly=True)  # a fit takes rows for every direction that it sees
    return model.patch(rows, calls, np.broadcast_to(states, (len(calls), *states.shape)), model.samples.batch(samples))


def _merged(blocks: list[Block], axis: int) -> list[Block]:
    """Join neighbours along `axis` that have the same coefficients."""
    result = blocks[:1]
    for block in blocks[1:]:
        if (last := result[-1])[1 - axis] != block[1 - axis]:
            result.append(block)
            continue
        both, entries = slice(last[:2][axis].start, block[:2][axis].stop), np.concatenate([last[2], block[2]], axis)
        result[-1] = (both, last[1], entries) if axis == 0 else (last[0], both, entries)
    return result
