"""Add whole runs to a regression, each where it takes the most from the posterior variance, and measure its error.

With v_j the posterior variance of sample j and v̄ its mean, the mean squared error of a field has two estimates:

- from the *validation samples*, outside the fit: the mean of the stratified Σ w_j e_j and of v̄ Σ e_j / Σ v_j;
- from the runs in the fit, each left out in turn: v̄ times the mean of e_j / v_j.

The greater counts. The second sees a jump or an effect at the edge that the few validation samples miss. If few samples
have that effect, they are found, run, and kept out of the fit.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from tdbcur_kernels.svd import thin_svd
from tdbcur_wrap.arguments.error_norm import STATE, ErrorNorm, over_spread, spread_shares
from tdbcur_wrap.base.arrays import NO_INDICES, Array, Index
from tdbcur_wrap.linalg.extremes import Check
from tdbcur_wrap.linalg.factors import Factors, from_product, rank_for, scaled
from tdbcur_wrap.linalg.regression import Kernel, Regression, likeliest
from tdbcur_wrap.methods.learnt import LearntRuns
from tdbcur_wrap.methods.regression.cheap import Cheap
from tdbcur_wrap.methods.regression.earlier import adopted
from tdbcur_wrap.methods.regression.rare import HARMFUL, ranking, suspected, unexpected
from tdbcur_wrap.methods.regression.sketch import Sketches
from tdbcur_wrap.methods.regression.store import Store
from tdbcur_wrap.models.kinds.sealed import COARSE, FINE
from tdbcur_wrap.results.lowrank import pieces
from tdbcur_wrap.sampling.coordinates import Coordinates
from tdbcur_wrap.sampling.edge import edge

# The share of `tol` that the estimate may reach. The rest covers its scatter.
LIMIT = 0.65
# The first runs, and the share of all, that are from the edge of parameter space, where rare effects are.
FIRST_AT_EDGE, AT_EDGE = 4, 0.2
# No fit is believed before it has the extremes of each input and as many corners again, up to this many.
MOST_AT_EDGE = 20
# The growth of the runs between two choices of the kernel, and between two estimates.
REPLANNED, MEASURED = 0.25, 0.06
# The next runs are chosen among this many samples at random, and as many of the least certain from those searched.
CANDIDATES, SEARCHED = 350, 3000
# The cheap model must divide the error by this to be worth its runs.
HELPFUL = 2
# The samples whose predictions give the spread.
FOR_SPREAD = 200
# The checks of extreme samples: at least so many, and so many for each run in the fit.
LEAST_CHECKS, CHECKS_PER_RUN = 12, 0.12
# An effect is rare if it is in no more than this share of the samples, or this many.
RARE_SHARE, FEW = 0.05, 16
# The size of the blocks in which observations are predicted, over the usual. Each solves for the fit's weights again.
BLOCKS_AT_ONCE = 4


class Fit:
    """`validation` are samples from strata that have these `shares` of the weight. `tol` may be zero.

    At each kept time, `errors` are relative to the state, `over_spread` to the spread, and `judged` are in the `norm`.
    The fit starts from any `earlier` runs, whose indices lie past those of the samples.
    """

    def __init__(
        self,
        store: Store,
        validation: Index,
        shares: Array,
        seed: int,
        tol: float,
        norm: ErrorNorm,
        earlier: LearntRuns | None = None,
    ) -> None:
        self.norm, self.rare, self._seed, self._tol = norm, NO_INDICES, seed, tol
        self._most_rare = max(FEW, int(RARE_SHARE * store.samples.count)) if tol else 0
        self._searched_from: int | None = None  # the count of rare samples at the end of the last search
        self.strictness: Array = np.ones((1, 1))  # for each time and field
        self._store, self._rng, samples = store, np.random.default_rng(seed), store.samples
        self._points, known = (coordinates := Coordinates(samples.values))(samples.values), NO_INDICES
        if earlier:
            known, self._points = adopted(store, earlier, coordinates, self._points)
        self.inputs, self._radii = self._points.shape[1], (self._points**2).sum(axis=1)
        self._edge = edge(self._points, seed) if self.inputs else []
        self._searched = self._rng.permutation(samples.count)[:SEARCHED]
        self.cheap = Cheap(store) if COARSE in store.source.model.hooks and not len(known) else None
        self._kernels: list[Kernel] = []
        self.used_cheap, self.chosen, self.validation, self._shares = False, NO_INDICES, validation.copy(), shares
        self.chosen = np.setdiff1d(known, validation)
        self._planned = [int(np.argmin(self._radii)), *self._edge[:FIRST_AT_EDGE]]
        self._planned = [j for j in dict.fromkeys(self._planned) if j not in self.runs]
        self.errors = self.judged = self.over_spread = np.full(len(store.source.times), np.inf)
        self.series_errors = np.zeros((2, 0))
        self._curve: list[tuple[int, float]] = []
        self._validate()
        if len(self.chosen):
            self._measure(again=True)

    @property
    def runs(self) -> Index:
        return np.concatenate([self.chosen, self.validation])

    @property
    def own_runs(self) -> Index:
        """Without those of earlier calls."""
        return self.runs[self.runs < self._store.samples.count]

    @property
    def left(self) -> int:
        """Samples that have not been run."""
        return len(self._points) - len({*self.runs, *self.rare, *self._store.failed})

    def grow(self, most: float = np.inf) -> None:
        """Add a few runs, up to `most` in all, and measure the error again."""
        first = len(self.chosen)
        count = max(1, round(MEASURED * first)) if first else len(self._planned) or 1
        while len(self.chosen) == first and self.left:
            self._planned = self._planned or self._next_runs(max(2, round(REPLANNED * first)))
            count = int(min(count, most - first))
            self._store.run(FINE, self._planned[: max(count, self._store.source.pool.count)])  # to keep them all busy
            self.chosen = np.concatenate([self.chosen, self._store.run(FINE, self._planned[:count])])
            del self._planned[:count]
        if len(self.chosen) > first:
            self._measure(again=not self._planned or not self._kernels)
            if self._most_rare and self._set_aside(again=not self._planned):
                self._measure(again=False)

    def relax(self) -> None:
        """Judge the error by the state alone from now on."""
        self.norm, self._curve = STATE, []
        self._measure(again=False)

    @property
    def searched(self) -> bool:
        """Whether the samples that may be rare have been run."""
        return self._searched_from == len(self.rare) or not self._most_rare or not self.inputs

    def search(self) -> None:
        """Run the most extreme samples, the first time, and those that are like any rare ones."""
        store, regression, chosen, ordinary = self._store, self._regression, self.chosen, list[int]()
        fitted, before = self._in_norm(chosen), len(self.rare)

        def surprises(checks: list[Check]) -> list[int]:
            if not len(run := store.run(FINE, self._open(np.array([sample for sample, _ in checks], np.intp)))):
                return []
            found = unexpected(regression, fitted, self._points[run], self._in_norm(run), HARMFUL * self._tol)
            ordinary.extend(run[~found].tolist())
            return list(run[found].tolist())

        count = max(LEAST_CHECKS, int(CHECKS_PER_RUN * len(chosen))) if self._searched_from is None else 0
        ranked = ranking(store, regression, self._points, chosen, self.runs, self.rare, self._seed)
        found, complete = ranked.search(surprises, count, self._most_rare, self.rare.tolist())
        self.rare, self.chosen = np.array(found, np.intp), np.array([*dict.fromkeys([*chosen, *ordinary])], np.intp)
        self._planned, self._searched_from = self._open(np.array(self._planned, np.intp)).tolist(), before
        if not complete:
            self.rare, self.chosen, self._most_rare = NO_INDICES, np.concatenate([self.chosen, self.rare]), 0
        self._measure(again=not complete)

    def plan_the_edge(self) -> int:
        """Make the samples that it still lacks from the edge of parameter space the next runs, and count them."""
        lacking = self._open(np.array(self._edge[: min(4 * self.inputs + 2, MOST_AT_EDGE)], np.intp))
        self._planned = lacking.tolist() or self._planned
        return len(lacking)

    def runs_to(self, tol: float) -> float:
        """The further runs that `tol` is likely to take, if the error goes on falling a little faster than it has."""
        (count, error), earlier = self._curve[-1], [each for each in self._curve if each[0] <= 0.6 * len(self.chosen)]
        if not earlier or error <= LIMIT * tol:
            return 0
        power = 1.5 * np.log(earlier[-1][1] / error) / np.log(count / earlier[-1][0])
        return float(count * ((error / (LIMIT * tol)) ** (1 / max(power, 0.5)) - 1))

    def consider_cheap(self, tol: float | None, report: Callable[[float], None]) -> None:
        """Run the cheap model for every sample, if the fine runs that it should spare would cost more."""
        if not (cheap := self.cheap) or self.used_cheap:
            return
        store, both = self._store, self.runs
        store.run(COARSE, both if not store.count(COARSE) else ())
        if tol and not cheap.is_negligible:
            if cheap.cost > min(self.runs_to(tol), 2 * len(both), self.left) or self._planned:
                return
            both = store.run(COARSE, both)
            values, alone = self._in_norm(both), self._points[both]
            errors = [self._left_out(each, values) for each in (alone, np.hstack([alone, cheap.of_some(both)]))]
            if errors[0] < HELPFUL * errors[1]:
                return
        self._points = np.hstack([self._points, cheap.of_all(report)])
        self.used_cheap, self._kernels, self._planned, self._curve = True, [], [], []
        self._measure(again=True)

    def spread_rank(self, tol: float) -> int:
        """The modes that the runs so far need about their mean, at the time that needs the most."""
        values = self._sketches.over(self._relative(runs := self.runs), self.strictness)
        centred = np.moveaxis(values - values.mean(axis=0), 1, 0).reshape(len(self.errors), len(runs), -1)
        return int((np.linalg.svdvals(centred) > tol * np.sqrt(len(runs))).sum(axis=1).max())

    def states(self, cut: float, rank: int | None) -> list[Factors]:
        """The validation samples join the fit, unless the rank is given. A sample that was run has its own values."""
        runs = self.chosen if rank else self.runs
        layout, bases, coefficients, every = self._store.layouts[FINE], [], [], np.concatenate([runs, self.rare])
        for values, strictness in zip(
            self._store.values(FINE, every), self.strictness[:, : self._sketches.fields].min(axis=1), strict=True
        ):
            U, S, Wh = thin_svd(scaled(values, scale := layout.scale(values)))
            modes = max(1, rank_for(S, cut * strictness))
            bases.append((scale * U[:, :modes], scale))
            coefficients.append(Wh[:modes].T * S[:modes])
        known = np.hstack(coefficients)
        regression = Regression(self._kernels[0], self._points[runs])
        self._observe(regression, runs, every)
        Y = regression.predict(self._points, known[: len(runs)])
        Y = Y.astype(known.dtype)
        Y[every], Y[list(self._store.failed)] = known, 0
        Y = Y[: self._store.samples.count]
        parts = np.split(Y, np.cumsum([each.shape[1] for each in coefficients])[:-1], axis=1)
        return [from_product(left, right, scale) for (left, scale), right in zip(bases, parts, strict=True)]

    def tested(self, last: Factors) -> tuple[Array, Array] | None:
        """The validation samples at the last time: as run, and as the fit and the `last` state's modes give them."""
        if not len(self.validation):
            return None
        truth, known = (self._store.values(FINE, each)[-1] for each in (self.validation, self.chosen))
        predicted = self._regression.predict(self._points[self.validation], known.T).T
        return truth, predicted + last.columns(self.validation) - truth

    def _observe(self, regression: Regression, runs: Index, exact: Index) -> None:
        """Fill in the observations of the samples that were not run, from a `regression` on `runs`."""
        if observed := self._store.source.observed:
            known, values = self._store.observed(runs).reshape(len(runs), -1), observed.values
            unrun = np.setdiff1d(np.arange(values.shape[2]), exact)
            for some in pieces(unrun, max(known.shape[1] // BLOCKS_AT_ONCE, len(runs))):
                values[..., some] = regression.predict(self._points[some], known).T.reshape(*values.shape[:2], -1)

    @cached_property
    def _sketches(self) -> Sketches:
        return Sketches(self._store)

    def _validate(self) -> None:
        """One that fails, or is rare, gives way to the next in distance from the centre."""
        store = self._store
        while len(np.setdiff1d(store.run(FINE, self.validation), self.rare)) < len(self.validation):
            for i in np.flatnonzero(np.isin(self.validation, [*store.failed, *self.rare]))[::-1]:
                gaps = np.abs(self._radii - self._radii[self.validation[i]])
                gaps[[*store.failed, *self.rare, *self.validation, *self._planned, *self.chosen]] = np.inf
                self.validation[i] = np.argmin(gaps)
                if np.isinf(gaps.min()):
                    self.validation, self._shares = np.delete(self.validation, i), np.delete(self._shares, i)

    def _open(self, samples: Index) -> Index:
        return samples[~np.isin(samples, [*self.runs, *self.rare, *self._store.failed])]

    def _relative(self, runs: Index) -> Array:
        # The runs in the fit lean to the edge, where norms may be far from the usual.
        weights = np.full(len(runs), 1e-2 / len(runs) if len(self.validation) else 1.0)
        weights[np.isin(runs, self.validation)] = 1
        return self._sketches.relative(self._sketches.of(runs), weights)

    def _in_norm(self, runs: Index) -> Array:
        """(len(runs), any), with each field at each time over what its error is relative to."""
        every = np.concatenate([self.runs, runs])
        weights = np.where(np.isin(self.runs, self.validation), 1, 1e-2 / len(self.runs))
        values = self._sketches.relative(self._sketches.of(every), np.pad(weights, (0, len(runs))))
        return self._sketches.over(values[len(self.runs) :], self.strictness).reshape(len(runs), -1)

    def _set_aside(self, *, again: bool) -> bool:
        """Take any rare runs out of the validation samples and, with `again`, out of the fit. Were there any?"""
        if self.judged.max() <= LIMIT * self._tol or len(self.rare) >= self._most_rare:
            return False
        points, regression, kernels, ordinary = self._points, self._regression, self._kernels, self.chosen
        tested, fitted = self.validation, self._in_norm(self.chosen)
        if again and len(places := suspected(regression, fitted)):
            tested, ordinary, fitted = (
                np.append(tested, ordinary[places]),
                *(np.delete(each, places, axis=0) for each in (ordinary, fitted)),
            )
            kernels = likeliest(points[ordinary], fitted, self.inputs)
            regression = Regression(kernels[0], points[ordinary])
        if not len(tested):
            return False
        found = tested[unexpected(regression, fitted, points[tested], self._in_norm(tested), HARMFUL * self._tol)]
        if np.isin(self.chosen, found).any():
            self.chosen, self._kernels, self._planned = self.chosen[~np.isin(self.chosen, found)], kernels, []
        self.rare = np.append(self.rare, found)
        self._validate()
        return bool(len(found))

    def _left_out(self, points: Array, values: Array) -> float:
        return float(np.linalg.norm(Regression(likeliest(points, values, self.inputs)[0], points).left_out(values)[0]))

    def _measure(self, *, again: bool) -> None:
        """With `again`, the kernel is chosen anew."""
        samples, count, points = self._store.samples, len(self.chosen), self._points
        values = self._relative(self.runs)
        shape, (fitted, held_out) = values.shape[1:], np.split(values.reshape(len(values), -1), [count])
        if again:
            if not self._kernels:
                self._judge(values, values)
            self._kernels = likeliest(points[self.chosen], self._in_norm(self.chosen), self.inputs, self._kernels)
        self._regression = regression = Regression(self._kernels[0], points[self.chosen])
        if not len(unrun := self._open(self._searched)):
            unrun = self._searched = self._open(np.arange(samples.count))[:SEARCHED]
        self._unrun, self._variances = unrun, regression.variances(points[unrun]) * samples.importance[unrun]
        share = self.left / (samples.count - len(self._store.failed))
        mean = share * self._variances.sum() / max(len(unrun), 1)
        errors, expected = regression.left_out(fitted)
        squares = mean * (self._sketches.squares(errors.reshape(-1, *shape)) / expected[:, None, None]).mean(axis=0)
        if len(held_out):
            at = points[self.validation]
            own = self._sketches.squares((regression.predict(at, fitted) - held_out).reshape(-1, *shape))
            ratio = mean * own.sum(axis=0) / regression.variances(at).sum()
            squares = np.maximum(squares, (share * np.average(own, axis=0, weights=self._shares) + ratio) / 2)
        some = self._searched[:FOR_SPREAD]
        spreads = self._judge(
            values, regression.predict(points[some], fitted).reshape(-1, *shape), samples.importance[some]
        )
        errors, fields = np.sqrt(squares), self._sketches.fields
        self.errors, self.judged = errors[:, :fields].max(axis=1), (errors / self.strictness).max(axis=1)
        self.over_spread = over_spread(errors[:, :fields], np.ones(1), spreads[:, :fields], self._dtype)
        series = errors[-1, fields:]
        self.series_errors = np.array(
            [series, over_spread(series[:, None], np.ones(1), spreads[-1, fields:, None], self._dtype)]
        )
        self._curve = [each for each in self._curve if each[0] < count] + [
            (count, max(float(self.judged.max()), 1e-300))
        ]

    def _judge(self, runs: Array, typical: Array, importance: Array | None = None) -> Array:
        """Set the strictness from the spreads of some `typical` samples, and give those. The `runs` may show none."""
        sketches, weights = self._sketches, importance if importance is not None and importance.any() else None
        varies = spread_shares(np.ones(1), np.sqrt(sketches.squares(runs - runs[0]).mean(axis=0)), self._dtype) > 0
        centred = typical - np.average(typical, axis=0, weights=weights)
        spreads = np.sqrt(np.average(sketches.squares(centred), axis=0, weights=weights)) * varies
        self.strictness = self.norm.strictness(np.ones(1), spreads, self._dtype)
        return spreads

    @property
    def _dtype(self) -> np.dtype[Any]:
        return self._store.one(FINE, self.chosen[0]).dtype

    def _next_runs(self, count: int) -> list[int]:
        if not self._kernels:  # all the first have failed
            return self._open(np.argsort(self._radii, kind="stable"))[:count].tolist()
        if not len(unrun := self._unrun[still := np.isin(self._unrun, self._open(self._unrun))]):
            return self._open(np.arange(len(self._points)))[:count].tolist()
        wanted = max(FIRST_AT_EDGE, round(AT_EDGE * (len(self.chosen) + count)))
        due, width = self._open(np.array(self._edge[:wanted], np.intp))[:count], max(CANDIDATES, count)
        order = np.argsort(-self._variances[still], kind="stable")
        usual = unrun[np.sort(order[width:])[:width]]
        candidates = np.concatenate([due, unrun[order[:width]], usual])
        weights = np.ones(len(candidates))
        weights[len(candidates) - len(usual) :] = (len(unrun) - width) / max(len(usual), 1)
        unique = np.sort(np.unique(candidates, return_index=True)[1])
        candidates, weights = candidates[unique], (weights * self._store.samples.importance[candidates])[unique]
        return candidates[
            self._regression.most_telling(self._points[candidates], weights, count, range(len(due)))
        ].tolist()
