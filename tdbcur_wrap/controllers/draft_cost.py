"""Decide whether the drafts of projected windows are set to cost more than running every sample.

With q modes, a sample's projected system costs some q³, which can outweigh a cheap solver although it computes few
entries. So the algebra is counted in floating-point operations, and a solver is priced by the size of its factors.
"""

import numpy as np

from tdbcur_wrap.base.memory import may_hold
from tdbcur_wrap.errors import NoLowRank
from tdbcur_wrap.methods.projected.draft import Draft
from tdbcur_wrap.methods.projected.rows import EXAMPLES
from tdbcur_wrap.stepping.setup import Setup

# What a solver in NumPy takes as long as, in operations of a matrix product: a call, an unknown of a banded solve, and
# beyond that a sparse solve and each entry of its factors. Less gives up on costly solvers that would have gained.
CALL, UNKNOWN, SPARSE_CALL, FILL = 1e6, 1500, 2e7, 1500
# As those are guesses, a run is never given up for less than this, which takes about a second.
AT_STAKE = 3e10
# The share of the full cost that is spent before the drafts' progress is extrapolated, and how much better than so far
# it is taken to be. Less of either gives up on bases that were about to close.
TRIAL, HOPE = 0.03, 1.2
# Rows for each mode, and the operations for each row and mode in one solve.
ROWS, PER_SOLVE = 2.5, 24
# What the algebra takes over its count, as rows are tried more than once and small products are slow.
OVERHEAD = 2


class DraftCost:
    """Costs are shares of running every sample through the same steps. Columns that are run serve either way."""

    def __init__(self, setup: Setup) -> None:
        self._setup, self._spent, self._factor_entries = setup, 0.0, 0
        self._trend: list[tuple[int, int, float]] = []  # columns, modes and the held-out columns' distance

    def require_gain(self, draft: Draft, lacking: float, factorisations: float = 1) -> None:
        """The draft's basis is `lacking` times too far from the held-out columns.

        Each sample's projected matrices take so many `factorisations` in the window, as far as is known.
        """
        setup, columns, modes = self._setup, len(draft.snapshots.tracks), len(draft.basis.sizes)
        self._trend = [each for each in self._trend if each[0] < columns] + [(columns, modes, lacking)]
        self._spent += 4 * setup.model.size * modes**2
        if not may_hold(setup.full_bytes) or self._gains(draft, factorisations):
            return
        if not self._factor_entries:
            self._factor_entries = draft.factor_entries()
            if self._gains(draft, factorisations):
                return
        raise NoLowRank(modes)

    def _gains(self, draft: Draft, factorisations: float) -> bool:
        model, clock, (columns, modes, _) = self._setup.model, self._setup.clock, self._trend[-1]
        size, count, calls = model.size, model.samples.count, len(draft.snapshots.tracks[0].solutions)
        solves, fill = sum(map(len, draft.snapshots.tracks[0].solutions)), self._factor_entries - 5 * size
        full = count * (calls * CALL + solves * (UNKNOWN * size + (fill > 0) * (SPARSE_CALL + FILL * fill)))
        windows = (clock.total - clock.position(draft.steps[0][0])) / len(draft.steps)

        def bases(columns: float, modes: float) -> float:
            return 16 * size * modes * (calls + solves) * columns

        growth = self._growth() if self._spent + bases(columns, modes) > TRIAL * full else (1.0, 1.0)
        more, q = columns * growth[0], min(modes * growth[1], size)
        rows = min(ROWS * q, size)
        each = factorisations * (2 * rows + 2 * q) * q**2 + solves * PER_SOLVE * rows * q
        window = count * each + bases(more, q) + EXAMPLES * 8 * size * q**2
        left = OVERHEAD * (windows * window - bases(columns, modes)) + (windows * more - columns) / count * full
        return bool(left < max(AT_STAKE, windows * full * (1 - columns / count)))

    def _growth(self) -> tuple[float, float]:
        """Of the columns and of the modes, until the held-out columns are near enough, if both go on as powers."""
        columns, modes, lacking = np.log([each for each in self._trend if 3 * each[0] >= self._trend[-1][0]]).T
        if len(columns) < 3 or not np.isfinite(lacking).all():
            return 1.0, 1.0
        (fall, at_one), rise = np.polyfit(columns, lacking, 1), np.polyfit(columns, modes, 1)[0]
        further = min(max(fall * columns[-1] + at_one, 0) / max(-HOPE * fall, 0.5), 3)
        return float(np.exp(further)), float(np.exp(further * np.clip(rise, 0, 1) / HOPE))
