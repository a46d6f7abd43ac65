"""The state of the controller that meets `tol`."""

from dataclasses import dataclass

import numpy as np

from tdbcur_wrap.history import History, Measure, Revision

# The share of `tol` that the upper estimate may reach.
LIMIT = 0.9
# A divisor this large has shown that errors grow. It is never halved below this, as they would catch the run out again.
GREAT_MARGIN = 4


@dataclass(frozen=True)
class Control:
    oversampling: int
    rank: int = 0  # of the next window, without the pinned samples. Zero leaves it to the singular values
    gain: float = 10.0  # a window's own error over its last singular value
    head_start: float = 0.0  # of the target, as a share of the run. Errors that die away earn it
    retried: float = np.inf  # the error of the last try at this window
    work: float = 0.0  # so far, as a share of running every sample
    steps: int = 0  # taken so far, whether they were kept or not
    # What failures have changed, until the time `hold`.
    hold: float = -np.inf
    failures: int = 0
    margin: float = 1.0  # divides the target
    pinned: tuple[int, ...] = ()
    # A checkpoint leaves these out, so a run that is taken up again drafts its next window afresh.
    revision: Revision = Revision()
    short_until: float = -np.inf  # the end of the window that had to be halved


def inherited(history: History, measure: Measure) -> bool:
    """Whether the error grew by far more than the window made, and yet too smoothly for that to be something new."""
    before = history.now.error
    return bool(0 < 2 * np.hypot(measure.outside, measure.inside) < measure.point.error - before < 30 * before)
