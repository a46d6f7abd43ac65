"""Hold each observed series within `tol`, by holding the state within less.

A method's rank and rows follow the state. So a run in which a series misses `tol` starts again with a lower one for the
state, by the factor that the series lacked.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from tdbcur_wrap.errors import SeriesMissed
from tdbcur_wrap.estimators.series import Series
from tdbcur_wrap.history import History
from tdbcur_wrap.parallel.worker import Task
from tdbcur_wrap.pipeline.request import LEAST_TOL, Settings
from tdbcur_wrap.stepping.setup import Setup

# The share of its limit that the worst series is aimed at. More saves rank, and starts again more often.
AIM = 0.7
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


def carried(control: Any, history: History | None, missed: SeriesMissed, share: float) -> Any:
    """The controller's state for a `tol` that is lower by this `share`, if a draft of the first window has missed.

    The draft keeps its columns. Its rows, which are dear, are not made again until the basis is that much nearer.
    """
    if not missed.outside or (history and history.windows):
        return None
    return replace(control, revision=replace(control.revision, near=missed.outside * share))


def eased(factor: float, series: Series | None) -> float:
    """For a study's next call, if this one has met `tol` with much to spare."""
    return min(1, factor * np.clip(AIM / 2 / max(series.excess, 1e-9), 1, 4)) if series else 1
