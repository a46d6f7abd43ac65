"""Find the samples that may be wrong in a way that random validation samples would miss."""

import numpy as np

from tdbcur_kernels.svd import pinv
from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.history import History
from tdbcur_wrap.linalg.cur import Rebuilt
from tdbcur_wrap.linalg.factors import last_mode, noise_level, rank_for
from tdbcur_wrap.linalg.selection import leverage, unusual

# A spot check was missed by the columns if its own error in one window is this many times the ensemble's last mode.
MISSED = 3
MOST_AT_ONCE = 3  # spot checks that are followed up from one window
# Leaving out any one column costs a few times the last mode. One that costs this many times stands alone.
LONELY = 30
# A sample with this share of the squared residual on the rows is too unlike the others to be guessed from them.
RESIDUAL_SHARE = 0.2
# Samples with this many times the squared residual of any that is run count as one, as when all have not converged.
UNLIKE = 100
# A sample that stays among the sampled columns has no error to show, so this many of those run must not be.
LEAST_OUTSIDE = 3
SOLITARY_LEVERAGE = 0.9


def missed_by_the_columns(samples: Index, errors: Array, last: float, harmless: float) -> list[int]:
    """Of some spot checks, by their `errors` in one window. `last` is the size of the ensemble's last mode."""
    worst = np.argsort(-errors)[:MOST_AT_ONCE]
    return samples[worst[errors[worst] > max(MISSED * last, harmless)]].tolist()


def from_rebuild(history: History, result: Rebuilt, run: Index, tol: float, *, interpolated: bool) -> list[int]:
    """`run` are the samples that are run in full already."""
    found = worst_fitted(history.now.row_residual + result.row_residual, history.past_suspects, run, tol)
    drawn = len(run) - len(history.suspects)
    found += outside_the_columns(result, run, drawn)
    found += leaning_on_one_column(result, history.now.error * history.now.strictness, tol) if interpolated else []
    found = [each for each in found if each not in history.past_suspects]
    room = max(0, 2 * drawn - len(history.suspects))
    return found + ([each for each in solitary(result, tol) if each not in run][:room] if interpolated else [])


def worst_fitted(row_residual: Array, past: tuple[int, ...], run: Index, tol: float) -> list[int]:
    """The sample that holds a great share of the `row_residual` (s,) of those never suspected, if it could matter."""
    unlike = row_residual > UNLIKE * row_residual[run].max(initial=0)
    row_residual[list(past)] = 0
    worst, share = int(np.argmax(row_residual)), max(RESIDUAL_SHARE, 10 / len(row_residual))
    held = max(row_residual[worst], row_residual[unlike].sum())
    return [worst] if held > max(share * row_residual.sum(), max(tol / 1e4, 1e-13) ** 2) else []


def outside_the_columns(result: Rebuilt, run: Index, drawn: int) -> list[int]:
    """The worst-fitted other samples, if too many of those `run` are sampled columns."""
    lacking = min(LEAST_OUTSIDE, drawn // 2) - np.count_nonzero(~np.isin(run, result.columns))
    if lacking <= 0:
        return []
    outside = np.setdiff1d(np.arange(len(result.row_residual)), np.concatenate([run, result.columns]))
    return outside[np.argsort(-result.row_residual[outside])][:lacking].tolist()


def leaning_on_one_column(result: Rebuilt, estimate: float, tol: float) -> list[int]:
    """Cross-validate the columns. The result is those that no other can stand in for, and the samples most like them.

    Where a few samples share an effect and too few of them are columns, the rest are fitted with too few modes, and
    neither the last singular value nor the rows' residual shows it. Leaving out one column does: the ensemble is C Bᵀ
    with B = Y Y[c]⁺, so without column i each sample j changes by |B[j, i]| times that column's distance from the rest.
    """
    S, Y, c = result.state.S, result.state.Y, result.columns
    if S[0] == 0:
        return []
    inverse, found = pinv(Y[c]), []
    relative = np.maximum(S / S[0], np.finfo(S.dtype).eps)
    distances = 1 / np.maximum(np.linalg.norm(inverse / relative[:, None], axis=0), 1)
    threshold = max(LONELY * estimate, tol / LONELY, LONELY * last_mode(S))
    for i in np.flatnonzero(distances * np.linalg.norm(inverse, axis=0) > threshold):
        leaning = np.abs(Y @ inverse[:, i])
        leaning[c] = 0
        loss = distances[i] * np.linalg.norm(leaning)
        found += [int(c[i])] if np.hypot(distances[i], loss) > tol / 4 else []  # it may have been chosen late
        order = np.argsort(-leaning)  # those that lean most are soon columns themselves, so take lesser ones too
        shares = np.cumsum(leaning[order] ** 2)
        found += (
            order[np.searchsorted(shares, shares[-1] * np.array([0, 0.4, 0.8]))].tolist() if loss > threshold else []
        )
    return found


def solitary(result: Rebuilt, tol: float) -> list[int]:
    """Columns that have a mode nearly to themselves. No other sample's error says anything about theirs."""
    S = result.state.S
    Y, c = result.state.Y[:, : rank_for(S, max(tol / 100, 100 * noise_level(S)))], result.columns
    return c[(leverage(Y[c]) > SOLITARY_LEVERAGE) & unusual(Y, c)].tolist()
