"""Decide whether the sampled rows may keep their own values beside a fitted halo.

A row's own value knows more than the fit, but it leaves a jump. Diffusion damps a jump, and the rows are then the
more accurate for it. A second-order wave equation magnifies one by 1/Δx², and the rows blow up.
"""

import numpy as np

from tdbcur_wrap.arguments.clock import Step
from tdbcur_wrap.base.arrays import Array
from tdbcur_wrap.linalg.factors import scaled
from tdbcur_wrap.models.caller import Patch
from tdbcur_wrap.models.model import Model

# The logarithm of the growth that a jump may have in one window.
MOST_GROWTH = 1.0


def jumps_stay_small(model: Model, patch: Patch, sample: int, state: Array, scale: Array, steps: list[Step]) -> bool:
    """Bound a jump's growth over `steps` by the rows' Jacobian with the halo held, for one sample's `state` (n, 1).

    One call of the row hook gives the Jacobian by differences.
    """
    count, (t, dt) = len(patch.rows), steps[0]
    peaks = model.layout.spread(model.layout.peaks(state))[patch.rows, 0]
    # Each value moves away from the ends of its range, which the solver may not accept beyond.
    nudges = np.sqrt(np.finfo(state.dtype).eps) * np.where(state[patch.rows, 0].real > peaks / 2, -peaks, peaks)
    block = np.repeat(state[patch.support], count + 1, axis=1)
    block[patch.own, np.arange(count)] += nudges
    with np.errstate(all="ignore"):
        results = model.rows_as_filled(t, dt, block, model.samples.batch(np.full(count + 1, sample)), patch, 0)
        units = scale[patch.rows]
        jacobian = scaled(results[:, :-1] - results[:, -1:], units) * (units[:, 0] / nudges)
        if not np.isfinite(jacobian).all():
            return False
    return model.is_stable(jacobian, dt, len(steps), MOST_GROWTH)
