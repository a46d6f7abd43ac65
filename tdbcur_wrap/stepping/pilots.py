"""Choose the steps of a run beforehand, from a few *pilot* samples that are run in full.

Every sample then takes those steps, in `solve` and `solve_full` alike. A sample that proves to need shorter ones is
made a pilot, and the run starts again.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from tdbcur_wrap.arguments.clock import MOST_STEPS, Clock, Step
from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.errors import InputError
from tdbcur_wrap.models.initial import Initial
from tdbcur_wrap.models.model import Model
from tdbcur_wrap.sampling.edge import CORNERS, edge
from tdbcur_wrap.stepping.stepper import Stepper

# The pilots that have the least limits at the start.
STRICTEST = 3
# Samples whose states are formed at once.
BLOCK = 64
States = Callable[[Index], Array]  # some samples' states (n, k), at one time


def blocks(samples: Index) -> list[Index]:
    return np.split(samples, range(BLOCK, len(samples), BLOCK))


class StepTooLong(Exception):
    """For these `samples`. It never reaches the user."""

    def __init__(self, samples: list[int]) -> None:
        self.samples = samples


class Pilots:
    """A fixed `dt` needs none, so this class does nothing. A subclass chooses the `clock`."""

    errors: Any = 0.0  # of the time stepping at each kept time, where that is estimated
    tol_used = 0.0  # the worst of those, in the norm that `tol` is relative to

    def __init__(self, clock: Clock, model: Model, initial: Initial) -> None:
        """`model` is the user's solver, without any implicit scheme around it."""
        self.clock, self.samples, self._given = clock, np.empty(0, np.intp), model
        self.reviews: list[float] = []  # the times at which `review` is due
        self._before: dict[float, float] = {}  # the length of the step that ends at each time, for a two-step scheme
        self._stepper = Stepper(model.stepping(lambda t: self._before.get(t, 0.0)), False)
        self._initial = self._stepper.model.start(initial)

    def review(self, t: float, samples: Index, states: States) -> None:
        """Raise `StepTooLong` if the step from t does not suit `samples`."""

    def review_result(self, states: States) -> None:
        """Likewise, from the ensemble at the last kept time."""

    def _choose(self, screened: Index, limits: Array, at_edge: int, more: tuple[int, ...]) -> None:
        outliers = edge(self._stepper.model.samples.points(), 0)
        spread = outliers[: at_edge // 2] + outliers[at_edge // 2 :][-CORNERS:][: at_edge - at_edge // 2]
        self.samples = np.unique([*screened[np.argsort(limits, kind="stable")[:STRICTEST]], *spread, *more])

    def _march(self, samples: Index, state: Array, steps: list[Step], before: float) -> Array:
        self._before = {t: dt for (t, _), dt in zip(steps, [before, *(dt for _, dt in steps)], strict=False)}
        return self._stepper.march_columns(samples, state, steps)

    def _require_progress(self, t: float, dt: float, cause: str) -> None:
        if dt < 8 * self.clock.slack or self.clock.edges[-1] - t > MOST_STEPS * dt:
            raise InputError(
                f"At t = {t:.10g} the step falls to {dt:.3g}, so the run would never end. {cause} If the solution "
                "blows up there, end t_span earlier."
            )
