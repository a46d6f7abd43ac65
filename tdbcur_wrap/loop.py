"""The loop over windows: a method proposes one, an estimator measures it, and a controller decides."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from tdbcur_wrap.arguments.clock import Step
from tdbcur_wrap.base.arrays import NO_INDICES, Array
from tdbcur_wrap.errors import NonFiniteError
from tdbcur_wrap.history import History, Measure, Plan, RestorePoint, Window
from tdbcur_wrap.linalg.cur import Rebuilt
from tdbcur_wrap.linalg.factors import Factors
from tdbcur_wrap.linalg.widen import corrected, widen
from tdbcur_wrap.methods.full import require_finite_alone
from tdbcur_wrap.stepping.setup import Setup


class Method(Protocol):
    def longest_window(self, rank: int, t: float | None = None) -> int:
        """The most steps that `advance` should be given at this rank, from t or from any time."""

    def advance(self, state: Factors, steps: list[Step], plan: Plan) -> Rebuilt:
        """The ensemble after `steps`."""


class Estimator(Protocol):
    def start(self, state: Factors) -> RestorePoint: ...

    def send_ahead(self, history: History, steps: list[Step]) -> None:
        """Give any workers what does not depend on the window's result."""

    def measure(self, history: History, window: Window) -> tuple[History, Measure]:
        """What it finds may also change the suspects, and the errors of the earlier restore points."""


class Controller(Protocol):
    state: Any  # immutable, and saved with the history

    def initial_modes(self, S: Array) -> int:
        """How many to keep of a y0 that has these singular values."""

    def plan(self, history: History) -> Plan:
        """It raises `NoLowRank` if going on would cost more than running every sample."""

    def decide(self, history: History, window: Window, measure: Measure) -> History:
        """The history with the window accepted, or rolled back."""

    def blown_up(self, history: History, plan: Plan, end: float, error: NonFiniteError) -> History:
        """After the approximation turned NaN or infinite in the window to `end`."""


@dataclass(frozen=True)
class Loop:
    setup: Setup
    method: Method
    estimator: Estimator
    controller: Controller

    def start(self) -> History:
        return History((self.estimator.start(self.setup.first_factors(self.controller.initial_modes)),))

    def run(self, history: History, report: Callable[[History], None]) -> History:
        setup, clock = self.setup, self.setup.clock
        while len(history.kept) < len(clock.kept):
            now, plan = history.now, self.controller.plan(history)
            start = self._prepared(now, plan)
            longest = min(self.method.longest_window(plan.rank, now.t), plan.revision.longest)
            steps = clock.steps(now.t, longest, clock.kept[len(history.kept)])
            end = clock.after(now.t, len(steps))
            try:
                self.estimator.send_ahead(history, steps)
                window = Window(plan, start, steps, end, self._advanced(start, steps, plan))
                history, measure = self.estimator.measure(history, window)
            except NonFiniteError as error:
                require_finite_alone(setup, error, start, end)
                history = self.controller.blown_up(history, plan, end, error)
            else:
                history = self.controller.decide(history, window, measure)
            setup.runs.keep_only([point.t for point in history.points] + [end])
            report(history)
        return history

    def _prepared(self, now: RestorePoint, plan: Plan) -> Factors:
        """The state at the planned rank. A pinned sample that can be run alone takes its true values."""
        setup, pinned = self.setup, self.setup.model.alone(plan.pinned)
        state = widen(now.state, plan.rank, setup.smooth_functions, plan.pinned)
        return corrected(state, pinned, setup.runs.at(pinned, now.t)) if len(pinned) else state

    def _advanced(self, start: Factors, steps: list[Step], plan: Plan) -> Rebuilt:
        if steps:
            return self.method.advance(start, steps, plan)
        return Rebuilt(start, NO_INDICES, NO_INDICES, 0 * start.Y[:, 0].real)
