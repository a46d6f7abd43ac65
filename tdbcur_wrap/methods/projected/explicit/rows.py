"""The change of the coefficients in one of the solver's steps, from a few rows: d(z) = W (step(B z) − B z)[p].

The true projection is blind to whatever a step puts outside the basis, its *spill*. W is made nearly so.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from tdbcur_wrap.arguments.clock import Step
from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.linalg.projection import pivot_rows
from tdbcur_wrap.methods.projected.explicit.bases import Piece, StackedBasis
from tdbcur_wrap.methods.projected.explicit.columns import GROUP, Group
from tdbcur_wrap.methods.projected.explicit.long_steps import Increment
from tdbcur_wrap.models.caller import Patch, make_patch
from tdbcur_wrap.models.model import Model
from tdbcur_wrap.sampling.samples import Batch
from tdbcur_wrap.stepping.stepper import Stepper

SPARE_ROWS = 8
# Examples for each row, and the calls that they are spread over.
EXAMPLES_PER_ROW, EXAMPLE_CALLS = 1.5, 12
# The noise in an example, over the cut of the basis; and the ridge of the fit.
NOISE, RIDGE = 3, 1e-4
# The products are made in single precision if the cut is this many times its round-off.
SINGLE = 100

Block = tuple[slice, slice, Array]  # of a matrix: its rows, its columns and its entries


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
        result = model.rebuilt_columns(*each.step, basis.lift(each.z), model.samples.batch(each.samples))[0]
        for (stack, modes), into in zip(basis.stacks, found, strict=True):
            signs = rng.choice([-1.0, 1.0], (len(stack), len(each.samples)))
            mixed = np.vstack(
                [_mixed(result, [basis.pieces[j] for j in own], signs) for own in zip(*stack, strict=True)]
            )
            into[:, call :: len(given)] = np.nan_to_num(mixed - modes @ (modes.conj().T @ mixed), False, 0, 0, 0)
    return found


def _mixed(values: Array, pieces: list[Piece], signs: Array) -> Array:
    total = values[pieces[0].rows] * (signs[0] / pieces[0].scale)
    for piece, sign in zip(pieces[1:], signs[1:], strict=True):
        total += values[piece.rows] * (sign / piece.scale)
    return total


def blind_to(spill: Array, modes: Array, count: int) -> tuple[Index, Array, float]:
    """Rows p and weights W with W modes[p] = I and W spill[p] ≈ 0, as for the true projection; and the misfit.

    This is generalised least squares. The misfit is the share of the examples held out that W lets through.
    """
    q, live = modes.shape[1], np.flatnonzero(modes.any(axis=1))
    if count >= len(live):
        return live, modes[live].conj().T, 0.0
    rows = np.sort(pivot_rows(np.hstack([modes, spill[:, : count - q]])))
    precise = np.result_type(modes, float)
    own, held = spill[rows, :-GROUP].astype(precise), spill[:, -GROUP:]
    gram = own @ own.conj().T
    sizes = gram.diagonal().real
    gram += np.diag(RIDGE * (sizes + 0.1 * sizes.mean()) + 1e-100)
    test = scipy.linalg.solve(gram, modes[rows], assume_a="pos", check_finite=False).conj().T
    weights = np.linalg.solve(test @ modes[rows], test)
    return rows, weights, float(np.linalg.norm(weights @ held[rows]) / (np.linalg.norm(held) or 1))


@dataclass(frozen=True, eq=False)
class StepRows:
    """`fills` lift the coefficients to the patch's support, and `fits` project its rows. Both are block sparse."""

    patch: Patch
    steps: list[Step]
    modes: int
    fills: list[Block]
    fits: list[Block]
    whole: bool  # whether the column hook serves for the rows
    misfit: float

    def increment(self, stepper: Stepper, batch: Batch) -> Increment:
        """A sample that has blown up stays NaN, and the solver is given zeros in its place."""
        model, patch, short = stepper.model, self.patch, self.fills[0][2].dtype
        lifted = np.empty((len(patch.support), len(batch.columns)), short)

        def change(call: int, t: float, dt: float, z: Array) -> Array:
            """The slope, or the change in a step. Only that is fitted, so round-off in the products does not add up."""
            few = z.astype(short, copy=False)
            if not np.isfinite(np.vdot(few, few)) and not (finite := np.isfinite(few).all(axis=0)).all():
                return np.where(finite, change(call, t, dt, np.where(finite, z, 0)), np.nan)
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
            return total.astype(z.dtype, copy=False)

        def increment(step: int, z: Array) -> Array:
            calls = itertools.count(step * stepper.stages)
            return model.increment(lambda t, dt, z: change(next(calls), t, dt, z), self.steps[step], z)

        return increment

    @property
    def products(self) -> int:
        """Multiplications for one sample in one call. One in single precision counts as half."""
        return sum(each.nbytes // 8 for _, _, each in [*self.fills, *self.fits])


def reduce_steps(
    stepper: Stepper, basis: StackedBasis, steps: list[Step], per_mode: float, groups: list[Group], cut: float
) -> StepRows:
    model, chosen, misfit = stepper.model, {}, 0.0
    count = max(int(EXAMPLES_PER_ROW * (per_mode * basis.rank + SPARE_ROWS)) + GROUP, EXAMPLE_CALLS * GROUP)
    given = examples(basis, steps, groups, count, NOISE * cut)
    found = spills(model, basis, given)
    for (stack, modes), spill in zip(basis.stacks, found, strict=True):
        rows, weights, let_through = blind_to(spill, modes, int(per_mode * modes.shape[1]) + SPARE_ROWS)
        misfit = max(misfit, let_through)
        for level in stack:
            first = 0
            for i in level:
                piece = basis.pieces[i]
                some = (rows >= first) & (rows < first + len(piece.modes))
                chosen[i] = rows[some] - first + piece.rows.start, weights[:, some] / piece.scale
                first += len(piece.modes)
    rows, whole = np.concatenate([chosen[i][0] for i in sorted(chosen)]), not model.row_hook
    patch = make_patch(rows, np.arange(model.size)) if whole else _patch(stepper, rows, steps, basis, given)
    fills, fits, short = [], [], _precision(basis, cut, model.dtype)
    for i, piece in enumerate(basis.pieces):
        ends = [piece.rows.start, piece.rows.stop]
        read, own = (slice(*np.searchsorted(each, ends)) for each in (patch.support, patch.rows))
        fills.append(
            (read, piece.place, _flushed(piece.scale * piece.modes[patch.support[read] - piece.rows.start], short))
        )
        fits.append((piece.place, own, _flushed(chosen[i][1], short)))
    return StepRows(patch, steps, len(basis.sizes), _merged(fills, 0), _merged(fits, 1), whole, misfit)


def _precision(basis: StackedBasis, cut: float, dtype: np.dtype[Any]) -> np.dtype[Any]:
    coarse = cut > SINGLE * np.finfo(np.float32).eps * np.linalg.norm(basis.sizes)
    in_range = all(1e-15 < each.scale < 1e15 for each in basis.pieces)
    return np.dtype(np.complex64 if dtype.kind == "c" else np.float32) if coarse and in_range else dtype


def _flushed(matrix: Array, dtype: np.dtype[Any]) -> Array:
    """Without its tiniest entries, whose products would be subnormal and slow."""
    return np.where(abs(matrix) > 1e-4 * np.finfo(dtype).eps * abs(matrix).max(initial=0), matrix, 0).astype(dtype)


def _patch(stepper: Stepper, rows: Index, steps: list[Step], basis: StackedBasis, given: list[Noisy]) -> Patch:
    """Global terms, such as an FFT, are fitted to the examples, which are the same at every call."""
    calls, model = stepper.calls(steps), stepper.model
    z, samples = given[0].z[:, :1], given[0].samples[:1]
    if model.patch(rows, calls[:1], basis.lift(z)[None], model.samples.batch(samples)).guidance:
        z = np.stack([each.z for each in given], axis=2).reshape(len(z), -1)
        samples = np.stack([each.samples for each in given], axis=1).ravel()
    states = basis.lift(z)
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
