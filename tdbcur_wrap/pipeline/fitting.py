"""The route through whole runs: add them to a fit until it meets `tol`."""

from collections.abc import Callable

import numpy as np

from tdbcur_wrap.base.arrays import NO_INDICES, Array, Index
from tdbcur_wrap.base.memory import may_hold, memory_limit
from tdbcur_wrap.estimators.validation import draw_validation
from tdbcur_wrap.methods.regression.earlier import with_runs
from tdbcur_wrap.methods.regression.fit import LIMIT, Fit
from tdbcur_wrap.methods.regression.store import Store
from tdbcur_wrap.models.kinds.sealed import FINE
from tdbcur_wrap.pipeline.reference import times_of
from tdbcur_wrap.pipeline.request import require_precision
from tdbcur_wrap.pipeline.run import Answer, Run
from tdbcur_wrap.results.lowrank import shaped
from tdbcur_wrap.results.record import Course

# The fewest runs in a fit that is believed, and the most in any: its algebra costs their cube.
LEAST_RUNS, MOST_RUNS = 6, 4000
# With less than this share of the samples left, they are all run.
LAST_FEW = 0.1
# The fit is searched for rare samples when its error is within this many times `tol`. The runs serve it too.
NEAR = 2
# The runs from which the fit's progress on the spread is extrapolated.
TRIAL = 64
# The share of `tol` at which the runs' singular values are cut off.
CUT = 0.03
# Copies of the runs that making the answer holds at its peak.
COPIES = 4
CAUSE = "The results may jump with the parameters, be noisy, or depend on too many."
REMEDY = "Loosen tol, keep fewer times, or write the results with more digits."


def by_fitting(name: str, run: Run) -> Answer:
    return Fitting(run, run.store(), name).answer()


class Fitting:
    """The validation samples may have been `drawn` already, with their strata. `name` is the method's, as stored."""

    def __init__(self, run: Run, store: Store, name: str, drawn: tuple[Index, Array] | None = None) -> None:
        self._run, self._store, self._name, settings, samples = run, store, name, run.settings, store.samples
        self._tol, self._fit = settings.tol_left(run.source.tol_used), None
        earlier = run.request.learning and run.request.learning.earlier.fitted
        self._earlier = earlier if earlier and self._tol and earlier.times == times_of(run.source) else None
        if samples.count > 2 * settings.witnesses + 1:
            drawn = drawn or draw_validation(samples.points(), settings.witnesses, settings.seed, samples.importance)
            self._fit = Fit(store, *drawn, settings.seed, self._tol or 0, settings.norm, self._earlier)

    def stopped_by(self, stops: Callable[[Fit], bool]) -> bool:
        """Add runs until the fit is done or can take no more, unless `stops` says so first."""
        run, store, fit, tol, rank = self._run, self._store, self._fit, self._tol, self._run.settings.rank
        while fit and fit.left and not self._is_done(fit):
            if stops(fit):
                return True
            if self._drops_the_spread(fit):
                fit.relax()
                continue
            if self._exhausted(fit):
                break
            if (
                tol
                and not fit.searched
                and len(fit.chosen) >= LEAST_RUNS
                and fit.judged.max() <= NEAR * tol
                and not fit.plan_the_edge()
            ):
                fit.search()
            else:
                fit.grow(rank or np.inf)
            if len(fit.chosen):
                require_precision(tol, store.one(FINE, fit.chosen[0]).dtype)
                fit.consider_cheap(tol, lambda share: run.show(share, "coarse runs"))
            share = np.log(max(fit.judged.max(), tol)) / np.log(tol) if tol else len(fit.chosen) / (rank or 1)
            run.show(float(np.clip(share, 0, 1)), f"{store.count(FINE)} runs, error {fit.judged.max():.1e}")
        return False

    def answer(self) -> Answer:
        run, store, fit = self._run, self._store, self._fit
        self.stopped_by(lambda _: False)
        if not fit or not fit.left:
            return run.in_full(store)
        if fit.cheap:
            fit.cheap.warn_if_misjudged(fit.used_cheap)
        if self._is_done(fit):
            if (learning := run.request.learning) and not fit.used_cheap:
                learning.now.fitted = with_runs(store, fit.own_runs, times_of(run.source), self._earlier)
            return self._fitted(fit)
        reason, size = f"{self._exhausted(fit)} {CAUSE}", store.one(FINE, fit.chosen[0]).nbytes * store.samples.count
        if not may_hold(size):
            worst = float(run.source.times[np.argmax(fit.judged)])
            raise run.out_of_reach(reason, REMEDY, self._fitted(fit), worst, len(fit.chosen) + 1)
        return run.fall_back(reason, store)

    def _is_done(self, fit: Fit) -> bool:
        if self._tol is None:
            return len(fit.chosen) >= (self._run.settings.rank or 1)
        accurate = len(fit.chosen) >= LEAST_RUNS and fit.judged.max() <= LIMIT * self._tol
        return accurate and not fit.plan_the_edge() and fit.searched

    def _drops_the_spread(self, fit: Fit) -> bool:
        """Whether the default bound on the spread is all that is lacking, and looks set to take every sample."""
        tol, count = self._tol or 0, len(fit.chosen)
        if (
            self._run.settings.relative_to
            or not fit.series_errors[0].max(initial=fit.errors.max()) <= LIMIT * tol < fit.judged.max()
        ):
            return False
        room = min(fit.left - LAST_FEW * self._store.samples.count, MOST_RUNS - count)
        return bool(self._exhausted(fit)) or (count >= TRIAL and fit.runs_to(tol) > room)

    def _exhausted(self, fit: Fit) -> str:
        """Why the fit can take no more runs, if so."""
        store, count = self._store, len(fit.chosen)
        if not self._tol or not count:
            return ""
        reached = f"After {count:,} runs the fit's error is {fit.judged.max():.1e}, too much for tol = {self._tol:g}"
        if fit.left < LAST_FEW * store.samples.count:
            return f"{reached}, and few samples are left."
        if COPIES * store.count(FINE) * store.one(FINE, fit.chosen[0]).nbytes > memory_limit():
            return f"{reached}, and more would not fit in memory."
        return f"{reached}, and a fit takes at most {MOST_RUNS:,}." if count >= MOST_RUNS else ""

    def _fitted(self, fit: Fit) -> Answer:
        settings, source, t = self._run.settings, self._run.source, self._run.source.times
        layouts = self._run.layouts(self._store.layouts[FINE], self._store.no_data[FINE])
        factors = fit.states(CUT * (settings.tol or 0), settings.rank)
        states = [shaped(*each.unscaled(), layout) for each, layout in zip(factors, layouts, strict=True)]
        errors, over_spread = (fit.errors, fit.over_spread) if settings.witnesses else np.full((2, len(t)), np.nan)
        spectra = [state.S for state in states]
        course = Course(t, spectra, errors + source.step_errors, [NO_INDICES] * len(t), [fit.own_runs] * len(t))
        described = {name: value for name, value in settings.described().items() if name != "options"}
        described, dropped = described | {"method": self._name}, fit.norm != settings.norm
        return Answer(
            self._name,
            described,
            t,
            errors,
            over_spread,
            states,
            course,
            self._store,
            tested=fit.tested(factors[-1]),
            dropped=dropped,
            series_errors=fit.series_errors if settings.witnesses else np.nan,
        )
