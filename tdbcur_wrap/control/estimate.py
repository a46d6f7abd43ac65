"""The ensemble's squared error, from that of a few samples."""

import numpy as np

from tdbcur_wrap.arrays import Array, Index
from tdbcur_wrap.linalg.selection import leverage

# A sample whose row of Y has this squared norm, and ten times the mean, is like few others.
UNUSUAL_LEVERAGE = 0.3


def unusual(Y: Array, samples: Index) -> Array:
    return leverage(Y[samples]) > max(UNUSUAL_LEVERAGE, 10 * Y.shape[1] / len(Y))


def total_squares(squares: Array, watched: Index, shells: Index, Y: Array, misfit: Array, probed: Index) -> Array:
    """(fields,), from the squared errors (fields, watched) of the witnesses and then the probes.

    A witness stands for its shell of `shells[i]` samples, and a probe or an unusual witness for itself. For the
    samples not watched, that plain estimate is averaged with a ratio estimate: every sample's `misfit` on the rows
    is known and tends to follow its error. Those once `probed` and since retired have shown next to none.
    """
    typical = np.zeros(len(watched), bool)
    typical[: len(shells)] = ~unusual(Y, watched[: len(shells)])
    weights = np.pad(shells, (0, len(watched) - len(shells))) * typical
    plain = squares @ weights * (len(Y) - len(watched)) / max(weights.sum(), 1)

    # A probe tells how error follows misfit only if it has misfit to speak of.
    telling = typical | (misfit[watched] > misfit[watched[typical]].sum())
    seen, unseen = misfit[watched[telling]].sum(), np.delete(misfit, np.concatenate([watched, probed])).sum()
    ratio = squares[:, telling].sum(axis=1) * (unseen / seen) if seen > 0 else plain
    total = squares.sum(axis=1) + (plain + ratio) / 2
    return np.where(np.isnan(total), np.inf, total)  # after an overflow; NaN would pass every comparison
