"""The error of each observed series.

A series is judged as a field is, with all its times in one norm. Its spread is the norm of its deviations from the
ensemble's mean at each time. The error is estimated from the validation samples, which are observed in full before the
first window. Where a few samples hold much of a series' spread, they may hold its error too, so some of those are run.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from tdbcur_wrap.arguments.clock import Step
from tdbcur_wrap.arguments.error_norm import ErrorNorm, spread_shares
from tdbcur_wrap.base.arrays import NO_INDICES, TINY, Array, Index, joined
from tdbcur_wrap.errors import SeriesMissed
from tdbcur_wrap.estimators.validation import BY_OWN_CODE, CONFIDENCE, validation_for
from tdbcur_wrap.linalg.factors import Factors
from tdbcur_wrap.parallel.worker import Task
from tdbcur_wrap.sampling.samples import runs
from tdbcur_wrap.stepping.observed import Observed
from tdbcur_wrap.stepping.setup import Setup

# The share of `tol` that the upper estimate may reach.
LIMIT = 0.9
# The samples whose predictions give the norms, before every sample has been taken through a window.
FOR_NORMS = 128
# A draft is cheap to make again, and the worst of many series overstates what it lacks. So it is taken to lack only
# this power of that.
DRAFT_POWER = 0.4
# Values that stay in the cache.
IN_CACHE = 2**16
# A series has a long tail if the first of these shares of the samples holds the second of its squared spread. In a
# normal distribution it holds 0.08.
TAIL, LONG_TAIL = 0.01, 0.25
# The samples from such tails that are run, and as many suspects.
MOST_EXTREMES = 8


@dataclass(frozen=True)
class Sizes:
    """Each series' squared norm and squared spread, as means over the samples."""

    norms: Array
    spreads: Array

    def __add__(self, other: "Sizes") -> "Sizes":
        return Sizes(self.norms + other.norms, self.spreads + other.spreads)


class Series:
    """`norm` and `tol` are as the user asked for them. With no `tol`, errors are only measured."""

    def __init__(
        self,
        setup: Setup,
        observed: Observed,
        witnesses: int,
        seed: int,
        tol: float,
        norm: ErrorNorm,
        short_cut: Task | None,
    ) -> None:
        self._setup, self._observed, self._tol, self._seed, self.norm = setup, observed, tol, seed, norm
        self.samples, strata = validation_for(setup, witnesses, seed)
        self._shares, self._importance = strata / strata.sum(), setup.model.samples.importance
        self._alone = len(setup.model.alone(self.samples)) > 0
        self._first = int(setup.clock.total == 1)  # before a single step, the state may be just a guess
        self.excess = 1.0  # the latest error of the worst series, over what it is allowed
        self._short_cut = short_cut
        self._extremes: dict[int, Array] = {}
        if self._alone:
            parts = (
                zip(np.split(self.samples, [BY_OWN_CODE]), (None, short_cut), strict=True)
                if short_cut
                else [(self.samples, None)]
            )
            found = [setup.watched(some, task, held=True) for some, task in parts if len(some)]
            self._truth, last = map(joined, zip(*found, strict=True))
        else:
            self._truth, last = np.zeros_like(observed.values[..., self.samples]), setup.initial.columns(self.samples)
            self._truth[0] = observed.of(last)
        noise = observed.round_off(setup.model.layout, last)
        self._unit = np.maximum(np.abs(self._truth).max(axis=(0, 2)), np.maximum(noise, TINY**0.5))[:, None]
        self._floor = noise / self._unit[:, 0] * np.sqrt(len(self._truth))

    def see_reference(self, step: Step, state: Factors) -> None:
        """Where samples interact, a run at a higher rank stands in for the truth."""
        self._truth[self._observed.positions([step])] = self._observed.of_factors(state, self.samples)

    @property
    def strictness(self) -> float:
        return float(self._strictness(self._sizes(self._truth, self._shares)).min())

    def require_draft(self, steps: list[Step], predict: Callable[[Index], Array], held: Index, truth: Array) -> None:
        """Before all the samples are taken through `steps`. Some that are `held` out have this `truth` in them."""
        count, within = len(self._importance), self._observed.positions(steps)
        some = np.random.default_rng([self._seed, 2]).permutation(count)[:FOR_NORMS]
        ours, theirs, typical = np.split(
            predict(np.concatenate([self.samples, held, some])), np.cumsum([len(self.samples), len(held)]), axis=2
        )
        sizes = self._sizes(typical, self._importance[some] + TINY)
        for outside in self._truth[self._first : within.start], self._truth[within.stop :]:
            sizes += self._sizes(outside, self._shares)
        upper = self._upper(self._so_far(within.start) + self._squares(ours - self._truth[within]))
        if len(held):
            upper = np.maximum(upper, np.sqrt(self._squares(theirs - truth).mean(axis=1)) / LIMIT)
        self._require(upper, sizes, within.stop - 1, DRAFT_POWER)

    def require_so_far(self, t: float) -> None:
        """It ends a run that has used up the error of the whole, even if the few samples have understated a norm."""
        if self._alone:
            steps, sizes = self._setup.clock.position(t), self._sizes(self._truth[self._first :], self._shares)
            self._require(self._upper(self._so_far(steps + 1)), sizes + sizes, steps)

    def errors(self, suspects: Sequence[int]) -> Array:
        """At the end: each series' error, relative to its norm and to its spread, (2, m)."""
        values = self._observed.values
        sizes, deviations = self._moments(values[self._first :], self._importance)
        own = self._so_far(len(values))
        squares, upper = own @ self._shares, self._upper(own)
        self._require(upper, sizes, len(values) - 1)
        if self._tol and len(extremes := self._in_tails(deviations, suspects)):
            truth = self._of_extremes(extremes)
            found, run = self._squares(values[..., extremes] - truth), np.concatenate([self.samples, extremes])
            ratios = np.hstack([own, found]).sum(axis=1) / np.maximum(deviations[:, run].sum(axis=1), TINY)
            known = found @ self._importance[extremes] / len(self._importance)
            squares = np.maximum(squares + known, ratios * sizes.spreads * (deviations[:, run].sum(axis=1) > TINY))
            self._require(np.sqrt(squares) / LIMIT, sizes, len(values) - 1)
            values[..., extremes] = truth
        norms, spreads = np.sqrt(sizes.norms), np.sqrt(sizes.spreads)
        shares = spread_shares(norms, spreads, self._setup.model.dtype) * self._varies
        errors = np.sqrt(squares) / np.maximum(norms, np.maximum(self._floor, TINY))
        return np.array([errors, errors / np.where(shares > 0, shares, 1)])

    @property
    def _varies(self) -> Array:
        """A prediction has some spread even where the truth has none."""
        return np.asarray(np.sqrt(self._sizes(self._truth, self._shares).spreads) > self._floor) | (
            len(self.samples) < 2
        )

    def _strictness(self, sizes: Sizes) -> Array:
        spreads = np.sqrt(sizes.spreads) * self._varies
        return self.norm.strictness(np.sqrt(sizes.norms), spreads, self._setup.model.dtype)

    def _require(self, upper: Array, sizes: Sizes, steps: int, power: float = 1) -> None:
        allowed = np.maximum(LIMIT * self._tol * np.sqrt(sizes.norms) * self._strictness(sizes), self._floor)
        excess = np.nan_to_num(upper / np.maximum(allowed, TINY), nan=np.inf)
        self.excess = float(excess.max())
        if self._tol and self.excess > 1:
            ahead = np.sqrt(max(self._setup.clock.total, 1) / max(steps, 1))
            raise SeriesMissed(self._observed.names[int(excess.argmax())], float(self.excess * ahead) ** power)

    def _so_far(self, stop: int) -> Array:
        return self._squares(self._observed.values[:stop, :, self.samples] - self._truth[:stop])

    def _squares(self, values: Array) -> Array:
        """(m, k), over all the times. Each series is in a unit that keeps them in range."""
        return np.asarray((np.abs(values / self._unit) ** 2).sum(axis=0))

    def _upper(self, squares: Array) -> Array:
        scatter = (squares / np.maximum(squares.mean(axis=1, keepdims=True), TINY)).std(axis=1)
        return np.asarray(np.sqrt(squares @ self._shares * (1 + CONFIDENCE * scatter / np.sqrt(len(self.samples)))))

    def _sizes(self, values: Array, weights: Array) -> Sizes:
        return self._moments(values, weights)[0]

    def _moments(self, values: Array, weights: Array) -> tuple[Sizes, Array]:
        """With each sample's squared distance from the mean, (m, k). It takes one pass, a few times at once."""
        weights, deviations, means = weights / weights.sum(), np.zeros(values.shape[1:]), np.zeros(values.shape[1])
        for block in runs(len(values), max(1, IN_CACHE // values[0].size)) if len(values) else ():
            centred = values[block] - values[block, :, :1]
            centred -= (shift := (centred @ weights)[..., None])
            centred /= self._unit
            deviations += np.einsum("tmk,tmk->mk", centred, centred.conj()).real
            means += self._squares(values[block, :, :1] + shift)[:, 0]
        spreads = deviations @ weights
        return Sizes(spreads + means, spreads), deviations

    def _in_tails(self, deviations: Array, suspects: Sequence[int]) -> Index:
        shares = deviations * self._importance * self._varies[:, None]
        shares /= np.maximum(shares.sum(axis=1, keepdims=True), TINY)
        count = int(TAIL * shares.shape[1])
        long = np.sort(shares, axis=1)[:, ::-1][:, :count].sum(axis=1) > LONG_TAIL
        furthest = np.argsort(-shares[long].max(axis=0), kind="stable")[:MOST_EXTREMES] if long.any() else NO_INDICES
        found = np.array([*suspects[:MOST_EXTREMES], *furthest], np.intp)
        return self._setup.model.alone(np.setdiff1d(found, self.samples))

    def _of_extremes(self, samples: Index) -> Array:
        if len(new := np.setdiff1d(samples, list(self._extremes)).astype(np.intp)):
            self._extremes |= dict(
                zip(new.tolist(), np.moveaxis(self._setup.watched(new, self._short_cut)[0], 2, 0), strict=True)
            )
        return np.stack([self._extremes[j] for j in samples.tolist()], axis=2)
