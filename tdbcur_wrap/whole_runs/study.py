"""What `solve` and `solve_full` do with whole runs."""

import json
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from tdbcur_wrap.base.arrays import NO_INDICES, Array
from tdbcur_wrap.base.memory import memory_limit, require_memory
from tdbcur_wrap.errors import ToleranceError, warn
from tdbcur_wrap.estimators.validation import draw_validation
from tdbcur_wrap.pipeline.progress import Progress
from tdbcur_wrap.pipeline.run import warned
from tdbcur_wrap.pipeline.settings import Settings, require_precision
from tdbcur_wrap.results.lowrank import FullRank, LowRank, shaped
from tdbcur_wrap.results.solution import Course, Solution, Stats
from tdbcur_wrap.stepping.study import FALLBACK_MEMORY
from tdbcur_wrap.whole_runs.fit import LIMIT, Fit
from tdbcur_wrap.whole_runs.store import COARSE, FINE, Store

# The fewest runs in a fit that is believed, and the most in any: its algebra costs their cube.
LEAST_RUNS, MOST_RUNS = 6, 4000
# With less than this share of the samples left, they are all run.
LAST_FEW = 0.1
# The share of `tol` at which the runs' singular values are cut off.
CUT = 0.03
# Copies of the runs that making the answer holds at its peak.
COPIES = 4


class WholeStudy:
    def __init__(self, store: Store, show: Progress, started: float, step_errors: Any = 0.0) -> None:
        self._store, self._show, self._started, self._step_errors = store, show, started, step_errors
        self.fit: Fit | None = None

    def low_rank(self, settings: Settings, method: str) -> Solution:
        solution = self.unless(settings, method, lambda _: False)
        assert solution
        return solution

    def begin(self, settings: Settings, drawn: tuple[Array, Array] | None = None) -> Fit:
        """Run the validation samples, which may have been `drawn` already, with their strata."""
        samples = self._store.samples
        chosen, strata = drawn or draw_validation(
            samples.points(), settings.witnesses, settings.seed, samples.importance
        )
        self.fit = Fit(self._store, chosen, strata, settings.seed)
        return self.fit

    def unless(self, settings: Settings, method: str, stops: Callable[[Fit], bool]) -> Solution | None:
        """None once `stops` says so. It may then be called again."""
        store, tol = self._store, settings.tol and settings.tol - float(np.max(self._step_errors))
        if store.samples.count <= 2 * settings.witnesses + 1:
            return self.full()
        fit = self.fit or self.begin(settings)
        described = {name: getattr(settings, name) for name in ("tol", "rank", "witnesses", "seed")} | {
            "method": method
        }
        while fit.left and not self._is_done(fit, tol, settings.rank):
            if stops(fit):
                return None
            if tol and len(fit.chosen) and (reason := self._exhausted(fit, tol)):
                return self._fall_back(fit, reason, described)
            fit.grow(settings.rank or np.inf)
            if len(fit.chosen):
                require_precision(tol, store.one(FINE, fit.chosen[0]).dtype)
                fit.consider_cheap(tol, lambda share: self._show(share, "coarse runs"))
            error = max(fit.errors.max(), tol or 0)
            share = np.log(error) / np.log(tol) if tol else len(fit.chosen) / (settings.rank or 1)
            self._show(float(np.clip(share, 0, 1)), f"{store.count(FINE)} runs, error {fit.errors.max():.1e}")
        return warned(self._from_fit(fit, described)) if fit.left else self.full()

    def full(self) -> Solution:
        store, values, count = self._store, None, self._store.samples.count
        for samples, block in store.blocks(FINE):
            if values is None:
                size = block[..., 0].nbytes * count
                require_memory(size, "Keeping every fine run", "Keep fewer times, run fewer samples, or use solve.")
                values = np.zeros((*block.shape[:2], count), block.dtype)
            values = values.astype(np.result_type(values, block), copy=False)
            values[..., samples] = block
            self._show((samples[-1] + 1) / count, "fine runs")
        assert values is not None
        states: list[LowRank] = [FullRank(*pair) for pair in zip(values, self._layouts(), strict=True)]
        return self._solution(states, np.zeros(len(states)), NO_INDICES, {"method": "full"})

    def _is_done(self, fit: Fit, tol: float | None, rank: int | None) -> bool:
        if tol is None:
            return len(fit.chosen) >= (rank or 1)
        return len(fit.chosen) >= LEAST_RUNS and fit.errors.max() <= LIMIT * tol and not fit.plan_the_edge()

    def _exhausted(self, fit: Fit, tol: float) -> str:
        """Why the fit can take no more runs, if so."""
        store, count = self._store, len(fit.chosen)
        reached = f"After {count:,} runs the fit's error is {fit.errors.max():.1e}, too much for tol = {tol:g}"
        if fit.left < LAST_FEW * store.samples.count:
            return f"{reached}, and few samples are left."
        if COPIES * store.count(FINE) * store.one(FINE, fit.chosen[0]).nbytes > memory_limit():
            return f"{reached}, and more would not fit in memory."
        return f"{reached}, and a fit takes at most {MOST_RUNS:,}." if count >= MOST_RUNS else ""

    def _fall_back(self, fit: Fit, reason: str, described: dict[str, Any]) -> Solution:
        store = self._store
        cause = "The results may jump with the parameters, be noisy, or depend on too many."
        if store.one(FINE, fit.chosen[0]).nbytes * store.samples.count <= FALLBACK_MEMORY * memory_limit():
            warn(f"{reason} {cause} Running every sample instead.")
            return self.full()
        raise ToleranceError(
            f"{reason} {cause} Every sample does not fit in memory either. Loosen tol, keep fewer times, or write the "
            "results with more digits. This error's .solution holds the results so far.",
            self._from_fit(fit, described),
            float(store.source.times[np.argmax(fit.errors)]),
            len(fit.chosen) + 1,
        )

    def _layouts(self) -> list[Any]:
        source = self._store.source
        return [source.layout_at(t, self._store.layouts[FINE]) for t in source.times.tolist()]

    def _from_fit(self, fit: Fit, settings: dict[str, Any]) -> Solution:
        factors = fit.states(CUT * (settings["tol"] or 0), settings["rank"])
        states = [shaped(*each.unscaled(), layout) for each, layout in zip(factors, self._layouts(), strict=True)]
        errors = fit.errors if settings["witnesses"] else np.full(len(states), np.nan)
        return self._solution(states, errors, fit.runs, settings)

    def _solution(self, states: list[LowRank], errors: Array, columns: Array, settings: dict[str, Any]) -> Solution:
        store, t = self._store, self._store.source.times
        counts, plain_run = store.source.work(store.layouts[FINE])
        stats = Stats(
            method=settings["method"],
            windows=0,
            redone_windows=0,
            max_rank=max(state.rank for state in states),
            seconds=time.perf_counter() - self._started,
            fine_runs=store.count(FINE),
            coarse_runs=store.count(COARSE),
            **counts,
        ).measured(plain_run, store.samples.count)
        errors = errors + np.resize(self._step_errors, len(errors))
        spectra = [state.S if len(columns) else np.empty(0) for state in states]
        course = Course(t, spectra, errors, [NO_INDICES] * len(t), [columns] * len(t))
        settings = json.loads(json.dumps(settings | store.source.describe(), default=lambda value: value.tolist()))
        failed = np.array(sorted(store.failed), np.intp)
        if len(failed):
            warn(_skipped(store, failed, everyone=not len(columns)))
        return Solution(
            t, errors, stats, dict(store.samples.values), settings, states, course, store.samples.weights, failed
        )


def _skipped(store: Store, failed: Array, *, everyone: bool) -> str:
    shown = ", ".join(map(str, failed[:10])) + (", ..." if len(failed) > 10 else "")
    others = "" if everyone else " Samples that were not run may be ones that would fail too."
    return (
        f"{len(failed):,} of the runs failed. Those samples are skipped, and left out of every statistic: {shown}. "
        f".failed lists them.{others} The first error was: {store.failed[int(failed[0])]}"
    )
