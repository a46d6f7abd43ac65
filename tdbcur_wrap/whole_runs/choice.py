"""`method="auto"`: fit whole runs for as long as that looks cheaper than windows. Costs are in plain runs.

They are counted, not timed, so the choice is the same on every machine.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tdbcur_wrap.base.arrays import Array
from tdbcur_wrap.controllers.cost import Cost
from tdbcur_wrap.errors import TdbCurError
from tdbcur_wrap.estimators.validation import validation_for
from tdbcur_wrap.methods.windowed import Windowed
from tdbcur_wrap.pipeline.settings import Settings
from tdbcur_wrap.results.solution import Solution
from tdbcur_wrap.stepping.study import Study
from tdbcur_wrap.whole_runs.fit import Fit
from tdbcur_wrap.whole_runs.stepped import SteppedRuns
from tdbcur_wrap.whole_runs.study import WholeStudy

# With more inputs than this, a fit is tried only if the validation samples lie in a few modes.
MANY_INPUTS = 14
# What windows cost over their count of entries, for their algebra and rollbacks.
OVERHEAD = 1.5
# The runs from which a fit's progress is extrapolated, for each input and at least.
TRIAL_EACH, LEAST_TRIAL = 2, 16
# Bytes for the validation samples' states at the ends of the windows to come.
REMEMBERED_BYTES = 2**28


def cheaper(
    study: Study,
    runs: SteppedRuns,
    whole: WholeStudy,
    settings: Settings,
    windows: Callable[[], Callable[[], Solution]],
) -> Solution:
    """`windows()` checks that the solver has rows, and gives the function that runs it so."""
    tol, reason = settings.tol, ""
    assert tol
    drawn = _every_other(*validation_for(study, settings.witnesses, settings.seed), settings)
    runs.remembered, runs.stops = set(drawn[0].tolist()), _window_ends(study, len(drawn[0]))
    study.runs.awaited = set(runs.stops)
    if len(drawn[0]) < study.model.samples.count:
        whole.begin(settings, drawn)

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
        cost = OVERHEAD * study.model.samples.count * Cost(study, 12).rate(fit.spread_rank(tol / 3) + 2, 5)
        reason = f"a fit to {count} runs would need about {needed:,.0f} more, and windows cost about {cost:,.0f}"
        return max(needed, count / 2) > cost

    solution = whole.unless(settings, "regression", stops)
    if solution is None:
        try:
            run = windows()
        except TdbCurError as error:
            solution = whole.low_rank(settings, "regression")
            return explained(solution, f"the solver cannot run in windows: {str(error).splitlines()[0]}")
        return explained(run(), reason)
    how = "met tol" if solution.stats.method == "regression" else "were all that there are"
    return explained(solution, f"{solution.stats.fine_runs:,} whole runs {how}, before windows looked cheaper")


def explained(solution: Solution, reason: str) -> Solution:
    choice = f"auto chose {solution.stats.method}, as {reason}".rstrip(".")
    return replace(solution, settings=solution.settings | {"choice": choice})


def _every_other(samples: Array, strata: Array, settings: Settings) -> tuple[Array, Array]:
    """Windows may take more validation samples than a fit needs. Each of these stands for several strata."""
    rng, groups = np.random.default_rng(settings.seed), np.arange(len(samples))
    parts = np.array_split(groups, min(settings.witnesses, len(samples))) if len(samples) else []
    chosen = [rng.choice(part, p=strata[part] / strata[part].sum()) for part in parts]
    return samples[np.array(chosen, np.intp)], np.array([strata[part].sum() for part in parts])


def _window_ends(study: Study, samples: int) -> list[float]:
    """Implicit windows may end anywhere, but their runs have few steps."""
    clock, ends, window = study.clock, [study.clock.start], Windowed().window
    for stop in clock.kept.tolist():
        while steps := clock.steps(ends[-1], 1 if clock.total <= 2 * window else window, stop):
            ends.append(clock.after(ends[-1], len(steps)))
    return ends[1 : 1 + REMEMBERED_BYTES // (max(samples, 1) * study.model.size * study.model.dtype.itemsize)]
