"""Read from a rebuild which samples may be wrong in a way that random witnesses would miss."""

from typing import NamedTuple

import numpy as np

from tdbcur_wrap.arrays import Array, Index
from tdbcur_wrap.control.estimate import unusual
from tdbcur_wrap.linalg.cur import Rebuilt
from tdbcur_wrap.linalg.factors import rank_for
from tdbcur_wrap.linalg.selection import leverage

# Leaving out any one column costs a few times the last mode. One that costs this many times stands alone.
LONELY = 30
# The samples that are probed for each such column.
DEPENDANTS = 2
# A sample with this share of the squared misfit on the rows is too unlike the witnesses to be guessed from them.
MISFIT_SHARE = 0.2
# A column with this leverage has a mode nearly to itself.
SOLITARY_LEVERAGE = 0.9
# A sample that stays among the sampled columns has no error to show, so this many watched ones must not be.
LEAST_OUTSIDE = 3


def noise_level(result: Rebuilt) -> float:
    """The relative round-off that a window may gather."""
    return float(np.finfo(result.state.S.dtype).eps) ** 0.85


def last_mode(result: Rebuilt) -> float:
    """The least singular value over the greatest, or the noise level if that is more."""
    S = result.state.S
    return max(float(S[-1] / (S[0] or 1)), noise_level(result))


class Lonely(NamedTuple):
    """A column that the others cannot stand in for. The sizes are relative to the ensemble's."""

    column: int
    novelty: float  # its distance from the span of the other columns
    dependants: list[int]  # the samples that lean on it most
    loss: float  # what the samples that are not columns would lose without it


def lonely_columns(result: Rebuilt) -> list[Lonely]:
    """Cross-validate the columns.

    Where a few samples share an effect and too few of them are columns, the rest are fitted with too few
    modes, and neither the last singular value nor the rows' misfit shows it. Leaving out one column does:
    the ensemble is C Bᵀ with B = Y Y[c]⁺, so without column i each sample j changes by |B[j, i]| times that
    column's novelty.
    """
    S, Y, c = result.state.S, result.state.Y, result.columns
    if S[0] == 0:
        return []
    inverse = np.linalg.pinv(Y[c])
    relative = np.maximum(S / S[0], np.finfo(S.dtype).eps)
    novelty = 1 / np.maximum(np.linalg.norm(inverse / relative[:, None], axis=0), 1)
    lonely = np.flatnonzero(novelty * np.linalg.norm(inverse, axis=0) > LONELY * last_mode(result))
    leaning = np.abs(Y @ inverse[:, lonely]).T
    leaning[:, c] = 0
    return [
        Lonely(int(c[i]), novelty[i], np.argsort(-leans)[:DEPENDANTS].tolist(), novelty[i] * np.linalg.norm(leans))
        for i, leans in zip(lonely, leaning, strict=True)
    ]


def companions(result: Rebuilt, negligible: float) -> tuple[int, ...]:
    """A sample to advance beside each lonely column whose loss is more than `negligible`."""
    threshold = max(negligible, LONELY * last_mode(result))
    return tuple(dict.fromkeys(each.dependants[0] for each in lonely_columns(result) if each.loss > threshold))


def unvouched(result: Rebuilt, estimate: float, tol: float) -> list[int]:
    """Lonely columns, and their dependants, where the effect is large beside the `estimate` and `tol`.

    The columns too, because the effect may have begun before they were chosen.
    """
    threshold = max(LONELY * estimate, tol / LONELY, LONELY * last_mode(result))
    found = []
    for each in lonely_columns(result):
        found += [each.column] if np.hypot(each.novelty, each.loss) > max(threshold, tol / 4) else []
        found += each.dependants if each.loss > threshold else []
    return found


def solitary(result: Rebuilt, tol: float) -> list[int]:
    """Columns that have a mode nearly to themselves. No other sample's error says anything about theirs."""
    Y, c = result.state.Y[:, : rank_for(result.state.S, max(tol / 100, 100 * noise_level(result)))], result.columns
    return c[(leverage(Y[c]) > SOLITARY_LEVERAGE) & unusual(Y, c)].tolist()


def misfits(misfit: Array, probed: tuple[int, ...], tol: float) -> list[int]:
    """The sample that holds a great share of the `misfit` (s,) of those not `probed`, if it could matter."""
    misfit = misfit.copy()
    misfit[list(probed)] = 0
    worst = int(np.argmax(misfit))
    share = max(MISFIT_SHARE, 10 / len(misfit))
    return [worst] if misfit[worst] > max(share * misfit.sum(), max(tol / 1e4, 1e-13) ** 2) else []


def stand_ins(result: Rebuilt, watched: Index, witnesses: int) -> list[int]:
    """The worst-fitted other samples, if too many of those `watched` are sampled columns."""
    lacking = min(LEAST_OUTSIDE, witnesses // 2) - np.count_nonzero(~np.isin(watched, result.columns))
    if lacking <= 0:
        return []
    outside = np.setdiff1d(np.arange(len(result.misfit)), np.concatenate([watched, result.columns]))
    return outside[np.argsort(-result.misfit[outside])][:lacking].tolist()
