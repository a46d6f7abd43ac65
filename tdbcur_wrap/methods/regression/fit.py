"""Add whole runs to a regression, each where it takes the most from the posterior variance, and measure its error.

With v_j the posterior variance of sample j and v̄ its mean, the mean squared error of a field has two estimates:

- from the *validation samples*, outside the fit: the mean of the stratified Σ w_j e_j and of v̄ Σ e_j / Σ v_j;
- from the runs in the fit, each left out in turn: v̄ times the mean of e_j / v_j.

The greater counts. The second sees a jump or an effect at the edge that the few validation samples miss.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from tdbcur_kernels.svd import thin_svd
from tdbcur_wrap.base.arrays import NO_INDICES, Array, Index
from tdbcur_wrap.linalg.factors import Factors, from_product, rank_for, scaled
from tdbcur_wrap.linalg.regression import Kernel, Regression, likeliest
from tdbcur_wrap.methods.regression.cheap import Cheap
from tdbcur_wrap.methods.regression.sketch import Sketches
from tdbcur_wrap.methods.regression.store import Store
from tdbcur_wrap.models.kinds.sealed import COARSE, FINE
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


class Fit:
    """`validation` are samples from strata that have these `shares` of the weight."""

    def __init__(self, store: Store, validation: Index, shares: Array, seed: int) -> None:
        self._store, self._rng, samples = store, np.random.default_rng(seed), store.samples
        self._points = Coordinates(samples.values)(samples.values)
        self.inputs, self._radii = self._points.shape[1], (self._points**2).sum(axis=1)
        self._edge = edge(self._points, seed) if self.inputs else []
        self._searched = self._rng.permutation(samples.count)[:SEARCHED]
        self.cheap = Cheap(store) if COARSE in store.source.model.hooks else None
        self._kernels: list[Kernel] = []
        self.used_cheap, self.chosen, self.validation, self._shares = False, NO_INDICES, validation.copy(), shares
        self._planned = [int(np.argmin(self._radii)), *self._edge[:FIRST_AT_EDGE]]
        self._planned = [j for j in dict.fromkeys(self._planned) if j not in validation]
        self.errors = np.full(len(store.source.times), np.inf)
        self._curve: list[tuple[int, float]] = []
        self._validate()

    @property
    def runs(self) -> Index:
        return np.concatenate([self.chosen, self.validation])

    @property
    def left(self) -> int:
        """Samples that have not been run."""
        return self._store.samples.count - len({*self.runs, *self._store.failed})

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
            values, alone = self._relative(both).reshape(len(both), -1), self._points[both]
            errors = [self._left_out(each, values) for each in (alone, np.hstack([alone, cheap.of_some(both)]))]
            if errors[0] < HELPFUL * errors[1]:
                return
        self._points = np.hstack([self._points, cheap.of_all(report)])
        self.used_cheap, self._kernels, self._planned, self._curve = True, [], [], []
        self._measure(again=True)

    def spread_rank(self, tol: float) -> int:
        """The modes that the runs so far need about their mean, at the time that needs the most."""
        values = self._relative(runs := self.runs)
        centred = np.moveaxis(values - values.mean(axis=0), 1, 0).reshape(len(self.errors), len(runs), -1)
        return int((np.linalg.svdvals(centred) > tol * np.sqrt(len(runs))).sum(axis=1).max())

    def states(self, cut: float, rank: int | None) -> list[Factors]:
        """The validation samples join the fit, unless the rank is given. A sample that was run has its own values."""
        runs = self.chosen if rank else self.runs
        layout, bases, coefficients = self._store.layouts[FINE], [], []
        for values in self._store.values(FINE, runs):
            U, S, Wh = thin_svd(scaled(values, scale := layout.scale(values)))
            modes = max(1, rank_for(S, cut))
            bases.append((scale * U[:, :modes], scale))
            coefficients.append(Wh[:modes].T * S[:modes])
        known = np.hstack(coefficients)
        Y = Regression(self._kernels[0], self._points[runs]).predict(self._points, known).astype(known.dtype)
        Y[runs], Y[list(self._store.failed)] = known, 0
        parts = np.split(Y, np.cumsum([each.shape[1] for each in coefficients])[:-1], axis=1)
        return [from_product(left, right, scale) for (left, scale), right in zip(bases, parts, strict=True)]

    @cached_property
    def _sketches(self) -> Sketches:
        return Sketches(self._store)

    def _validate(self) -> None:
        """One that fails gives way to the next in distance from the centre."""
        store = self._store
        while len(store.run(FINE, self.validation)) < len(self.validation):
            for i in np.flatnonzero(np.isin(self.validation, list(store.failed)))[::-1]:
                gaps = np.abs(self._radii - self._radii[self.validation[i]])
                gaps[[*store.failed, *self.validation, *self._planned, *self.chosen]] = np.inf
                self.validation[i] = np.argmin(gaps)
                if np.isinf(gaps.min()):
                    self.validation, self._shares = np.delete(self.validation, i), np.delete(self._shares, i)

    def _open(self, samples: Index) -> Index:
        return samples[~np.isin(samples, [*self.runs, *self._store.failed])]

    def _relative(self, runs: Index) -> Array:
        # The runs in the fit lean to the edge, where norms may be far from the usual.
        weights = np.full(len(runs), 1e-2 / len(runs) if len(self.validation) else 1.0)
        weights[np.isin(runs, self.validation)] = 1
        return self._sketches.relative(self._sketches.of(runs), weights)

    def _left_out(self, points: Array, values: Array) -> float:
        return float(np.linalg.norm(Regression(likeliest(points, values, self.inputs)[0], points).left_out(values)[0]))

    def _measure(self, *, again: bool) -> None:
        """With `again`, the kernel is chosen anew."""
        samples, count, points = self._store.samples, len(self.chosen), self._points
        values = self._relative(self.runs)
        shape, (fitted, held_out) = values.shape[1:], np.split(values.reshape(len(values), -1), [count])
        if again:
            self._kernels = likeliest(points[self.chosen], fitted, self.inputs, self._kernels)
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
        self.errors = np.sqrt(squares.max(axis=1))
        self._curve.append((count, max(float(self.errors.max()), 1e-300)))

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
