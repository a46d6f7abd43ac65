"""`method="auto"`: fit whole runs for as long as that looks cheaper than windows. Costs are in plain runs.

They are counted, not timed, so the choice is the same on every machine.
"""

import numpy as np

from tdbcur_wrap.base.arrays import NO_INDICES, Array
from tdbcur_wrap.controllers.cost import Cost
from tdbcur_wrap.errors import TdbCurError
from tdbcur_wrap.estimators.validation import validation_for
from tdbcur_wrap.methods.regression.fit import Fit
from tdbcur_wrap.methods.windowed import Windowed
from tdbcur_wrap.models.kinds.sealed import FINE
from tdbcur_wrap.pipeline.fitting import Fitting
from tdbcur_wrap.pipeline.recipes import RECIPES
from tdbcur_wrap.pipeline.request import Settings
from tdbcur_wrap.pipeline.run import Answer, Run
from tdbcur_wrap.pipeline.windows import windows_for
from tdbcur_wrap.stepping.setup import Setup

# With more inputs than this, a fit is tried only if the validation samples lie in a few modes.
MANY_INPUTS = 14
# What windows cost over their count of entries, for their algebra and rollbacks.
OVERHEAD = 1.5
# The runs from which a fit's progress is extrapolated, for each input and at least.
TRIAL_EACH, LEAST_TRIAL = 2, 16
# Bytes for the validation samples' states at the ends of the windows to come.
REMEMBERED_BYTES = 2**28


def by_the_cheaper(run: Run) -> Answer:
    store, setup, tol, reason = run.store(".runs"), run.setup, run.settings.tol, ""
    assert tol
    drawn = _every_other(*validation_for(setup, run.settings.witnesses, run.settings.seed), run.settings)
    setup.runs.remembered, setup.runs.awaited = drawn[0], set(_window_ends(setup, len(drawn[0])))
    fitting = Fitting(run, store, "regression", drawn)
    setup.runs.remembered = NO_INDICES
    rate = Cost(setup, 12, RECIPES[setup.model.methods["windowed"]].modes_per_column).rate

    def stops(fit: Fit) -> bool:
        nonlocal reason
        count = len(fit.chosen)
        if not count:
            rich = (
                len(fit.validation) > 2 and fit.inputs > MANY_INPUTS and fit.spread_rank(tol) >= len(fit.validation) - 1
            )
            reason = f"there are {fit.inputs} inputs, and {len(fit.validation)} trial runs differ in as many ways"
            return rich
        if count < max(LEAST_TRIAL, TRIAL_EACH * fit.inputs) or not (needed := fit.runs_to(tol)):
            return False
        cost = OVERHEAD * setup.model.samples.count * rate(fit.spread_rank(tol / 3) + 2, 5)
        reason = f"a fit to {count} runs would need about {needed:,.0f} more, and windows cost about {cost:,.0f}"
        return max(needed, count / 2) > cost

    if not fitting.stopped_by(stops):
        answer = fitting.answer()
        how = "met tol" if answer.method == "regression" else "were all that there are"
        return answer.explained(f"{store.count(FINE):,} whole runs {how}, before windows looked cheaper")
    try:
        windows = windows_for(run)
    except TdbCurError as error:
        return fitting.answer().explained(f"the solver cannot run in windows: {str(error).splitlines()[0]}")
    return windows().explained(reason)


def _every_other(samples: Array, strata: Array, settings: Settings) -> tuple[Array, Array]:
    """Windows may take more validation samples than a fit needs. Each of these stands for several strata."""
    rng, groups = np.random.default_rng(settings.seed), np.arange(len(samples))
    parts = np.array_split(groups, min(settings.witnesses, len(samples))) if len(samples) else []
    chosen = [rng.choice(part, p=strata[part] / strata[part].sum()) for part in parts]
    return samples[np.array(chosen, np.intp)], np.array([strata[part].sum() for part in parts])


def _window_ends(setup: Setup, samples: int) -> list[float]:
    """Implicit windows may end anywhere, but their runs have few steps."""
    clock, ends, window = setup.clock, [setup.clock.start], Windowed().window
    for stop in clock.kept.tolist():
        while steps := clock.steps(ends[-1], 1 if clock.total <= 2 * window else window, stop):
            ends.append(clock.after(ends[-1], len(steps)))
    return ends[1 : 1 + REMEMBERED_BYTES // (max(samples, 1) * setup.model.size * setup.model.dtype.itemsize)]
