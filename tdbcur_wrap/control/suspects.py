"""Find the samples most likely to be wrong in a way that random witnesses would miss."""

from typing import NamedTuple

import numpy as np

from tdbcur_wrap.arrays import Index
from tdbcur_wrap.integrate.study import Study
from tdbcur_wrap.linalg.cur import Rebuilt
from tdbcur_wrap.linalg.factors import orthonormal
from tdbcur_wrap.linalg.selection import qdeim

# Samples spread over parameter space, besides the least and the greatest in each coordinate.
SPREAD = 8
# Leaving out any one column costs a few times the last mode. One that costs this many times stands alone.
LONELY = 30
# The samples that are probed for each such column.
DEPENDANTS = 2
# A sample that stays among the sampled columns has no error to show, so this many watched ones must not be.
LEAST_OUTSIDE = 3


def edge_samples(study: Study) -> Index:
    """The least and the greatest sample in each coordinate, the furthest out first, then some spread out."""
    points = study.points
    extremes = np.concatenate([points.argmax(axis=0), points.argmin(axis=0)])
    reach = np.concatenate([points.max(axis=0), -points.min(axis=0)])
    spread = qdeim(orthonormal(study.smooth_functions(SPREAD)))
    return np.array(list(dict.fromkeys([*extremes[np.argsort(-reach, kind="stable")], *spread])), np.intp)


def last_mode(result: Rebuilt) -> float:
    """The least singular value over the greatest, or the round-off that a window gathers if that is more."""
    S = result.state.S
    return max(float(S[-1] / (S[0] or 1)), float(np.finfo(S.dtype).eps) ** 0.85)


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


def stand_ins(result: Rebuilt, watched: Index, witnesses: int) -> list[int]:
    """The worst-fitted other samples, if too many of those `watched` are sampled columns."""
    lacking = min(LEAST_OUTSIDE, witnesses // 2) - np.count_nonzero(~np.isin(watched, result.columns))
    if lacking <= 0:
        return []
    outside = np.setdiff1d(np.arange(len(result.misfit)), np.concatenate([watched, result.columns]))
    return outside[np.argsort(-result.misfit[outside])][:lacking].tolist()
