"""Find the samples of a projected window that come so near a jump in the step that they may be on its wrong side.

Where a source switches on above a level, a sample within the rows' error of that level may be wrong by the whole jump.
Too few are for random checks to find. So if the projected step proves to have a jump, every sample takes each step
twice more, from states that are a little larger and a little smaller. The second difference is the jump, or next
to nothing.
"""

import numpy as np

from tdbcur_wrap.base.arrays import Array
from tdbcur_wrap.errors import NonFiniteError
from tdbcur_wrap.estimators.rare import wrong_samples
from tdbcur_wrap.methods.projected.draft import Draft, samples_of

# Columns whose states are scaled to look for a jump, the factors for each, and their reach in units of the spread.
LINES, POINTS, REACH = 6, 9, 2.5
# The nudge over the rows' root mean square error, and the least jump over the nudge. A kink gives less.
NUDGE, JUMP = 8, 8
# The nudge is widened by this for as long as it brings in samples that were wrong.
WIDER = 2.5
# The share of the samples that may be run in full for being near a jump. With more, the rows are made sharper first.
DOUBTFUL = 0.2


def run_those_near_a_jump(draft: Draft, error: float) -> bool:
    """Given the rows' `error` in the plan's norm. The result is False if they are too many."""
    nudge, run = NUDGE * max(error, draft.plan.accuracy / 2) * draft.strictness, list[int]()
    if not _has_jump(draft, JUMP * nudge):
        return True
    most, least = DOUBTFUL * len(draft.start.Y) + len(draft.snapshots.tracks), JUMP * nudge
    while True:
        new = np.setdiff1d(np.flatnonzero(draft.second_differences(nudge) > least), run)
        if len(run) + len(new) > most:
            return False
        if not wrong_samples(draft, new):
            return True
        nudge, run = WIDER * nudge, run + new.tolist()


def _has_jump(draft: Draft, least: float) -> bool:
    tracks, stages = draft.snapshots.tracks, draft.setup.stepper.stages
    ends = np.array([track.states[-1] for track in tracks]).T / draft.basis.scale / draft.snapshots.sizes[-1]
    distances = np.linalg.norm(ends - ends.mean(axis=1, keepdims=True), axis=0)
    tracks = [tracks[i] for i in np.argsort(-distances, kind="stable")[:LINES]]
    states = [
        draft.basis.coefficients(np.array([each.states[i] for each in tracks]).T)
        for i in range(0, len(tracks[0].states), stages)
    ]
    samples, width = np.array(samples_of(tracks)), min(2 * REACH * float(np.sqrt(np.mean(distances**2))), 1.0)
    centres, before = np.zeros((len(draft.steps), len(tracks))), np.inf
    for _ in range(3):  # each look is at the worst part of the last, and only a jump stays as large
        try:
            sizes = _third_differences(draft, states, samples, centres, width)
        except NonFiniteError:
            return False
        if not sizes.max() > least or sizes.max() < before / 2 < np.inf:
            return False
        before, spacing = sizes.max(), width / (POINTS - 1)
        centres, width = centres + (sizes.argmax(axis=2) + 1.5) * spacing - width / 2, 3 * spacing
    return True


def _third_differences(draft: Draft, states: list[Array], samples: Array, centres: Array, width: float) -> Array:
    """(steps, lines, POINTS − 3), relative to the state, of the steps from `states` with nudges about the `centres`."""
    nudges = (centres[..., None] + width * np.linspace(-0.5, 0.5, POINTS)).reshape(len(centres), -1)
    repeated, stepper = [each.repeat(POINTS, axis=1) for each in states], draft.setup.stepper
    results = np.array(draft.reduced.nudged(stepper, repeated, draft.steps, samples.repeat(POINTS), nudges))
    differences = np.diff(results.reshape(*results.shape[:2], -1, POINTS), 3)
    return np.asarray(np.linalg.norm(differences, axis=1) / 2 / draft.step_sizes[:, None, None])
