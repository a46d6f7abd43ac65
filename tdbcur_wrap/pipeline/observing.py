"""Hold each observed series within `tol`, by holding the state within less.

A method's rank and rows follow the state. So a run in which a series misses `tol` starts again with a lower one for the
state, by the factor that the series lacked.
"""

import numpy as np

from tdbcur_wrap.errors import SeriesMissed
from tdbcur_wrap.estimators.series import Series
from tdbcur_wrap.parallel.worker import Task
from tdbcur_wrap.pipeline.request import LEAST_TOL, Settings
from tdbcur_wrap.stepping.setup import Setup

# The share of its limit that the worst series is aimed at. More saves rank, and starts again more often.
AIM = 0.6
# The most that `tol` is divided by at once. A series that is all error says little about what it needs.
MOST_AT_ONCE = 100


def make_series(setup: Setup, settings: Settings, short_cut: Task | None) -> Series | None:
    if not (setup.observed and settings.witnesses):
        return None
    tol = settings.tol_left(setup.tol_used) or 0
    return Series(setup, setup.observed, settings.witnesses, settings.seed, tol, settings.norm, short_cut)


def tightened(setup: Setup, tol: float, factor: float, missed: SeriesMissed) -> float:
    """The next `factor` of `tol`, or zero if the state's precision leaves none."""
    least = LEAST_TOL * float(np.finfo(setup.model.dtype).eps) / tol
    setup.forget_first_factors()
    return max(factor * max(AIM / missed.excess, 1 / MOST_AT_ONCE), least) if factor > least else 0


def eased(factor: float, series: Series | None) -> float:
    """For a study's next call, if this one has met `tol` with much to spare."""
    return min(1, factor * np.clip(AIM / 2 / max(series.excess, 1e-9), 1, 4)) if series else 1
