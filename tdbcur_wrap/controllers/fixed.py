"""Hold the rank as given, and accept every window."""

from tdbcur_wrap.base.arrays import Array
from tdbcur_wrap.errors import NonFiniteError
from tdbcur_wrap.history import History, Measure, Plan, Window
from tdbcur_wrap.linalg.factors import rank_for
from tdbcur_wrap.stepping.setup import Setup


class FixedRank:
    """With the classic method's `thresholds`, it sets only the rank at the start: by default, that above the lower."""

    state = None

    def __init__(
        self, setup: Setup, rank: int | None, oversampling: int, thresholds: tuple[float, float] | None
    ) -> None:
        self._setup, self._rank, self._oversampling, self._thresholds = setup, rank, oversampling, thresholds

    def initial_modes(self, S: Array) -> int:
        # The modes next to the cut of a one-pass compression are the least accurate, so cut well beyond.
        return 2 * self._first_rank(S) + 10

    def plan(self, history: History) -> Plan:
        state = history.now.state
        rank = state.rank if self._thresholds and history.windows else self._first_rank(state.S)
        return Plan(min(rank, self._setup.full_rank), self._oversampling)

    def decide(self, history: History, window: Window, measure: Measure) -> History:
        return history.accepted(window, measure, self._setup.clock, 1)

    def blown_up(self, history: History, plan: Plan, end: float, error: NonFiniteError) -> History:
        if not len(self._setup.model.alone([error.sample])):  # so it has not been run in full
            raise error
        raise NonFiniteError(
            f"At rank {plan.rank}, {self._setup.model.samples.describe(error.sample)} turned NaN or infinite at "
            f"t = {error.time:.10g}, though it stays finite when run in full. Raise the rank, or give tol=.",
            error.sample,
            error.time,
        ) from None

    def _first_rank(self, S: Array) -> int:
        return self._rank or max(1, rank_for(S, self._thresholds[0] if self._thresholds else 0))
