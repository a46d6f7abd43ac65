"""Warn of quantities that share a field with far larger ones, as fluxes do with pressures in a mixed formulation.

`tol` is relative to the whole field, so it says nothing about them. They show as rows with a gap in magnitude above.
"""

import numpy as np

from tdbcur_wrap.arguments.error_norm import ErrorNorm, of_columns
from tdbcur_wrap.arguments.layout import Layout
from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.errors import warn

# Rows are of another kind if the gap above them is this ratio. A tail that decays has no such gap.
GAP = 30
# The share of the rows that a kind must have, and that may stray into a gap.
CROWD, STRAYS = 0.02, 0.002
# Rows below this share of the largest may be round-off. They are if they are the same in every sample, or if no
# one mode holds half of their squared norm.
NOISE = 1e-11
# Rows below this share are the far tail of something, as ahead of a wave.
FAINT = 1e-25
# Small rows are where a field passes through zero, and no quantity of their own, if this share lie between opposites.
NODES = 0.75


def warn_of_small_rows(layout: Layout, truth: Array, predicted: Array, tol: float, norm: ErrorNorm) -> None:
    """From some samples' states (n, k)."""
    for name, rows in zip(layout.shapes, layout.slices, strict=True):
        own, sizes = truth[rows], np.abs(truth[rows]).max(axis=1)
        for kind in _kinds(sizes)[1:]:
            size, part = float(np.median(sizes[kind])), Layout({None: (len(kind),)})
            if size < FAINT * sizes.max() or (size < NOISE * sizes.max() and not _is_smooth(own[kind] / size)):
                continue
            if _between_opposites(own[:, 0].reshape(layout.shapes[name]))[kind].mean() >= NODES:
                continue
            norms, spreads = of_columns(part, own[kind])
            error = float(of_columns(part, predicted[rows][kind] - own[kind])[0][0] / norms[0])
            if error > tol * norm.strictness(norms, spreads, truth.dtype)[0]:
                return warn(_message(name, np.sort(kind), len(sizes), size, float(sizes.max()), error))
    return None


def _kinds(sizes: Array) -> list[Index]:
    """The rows of each, the largest first."""
    order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    logs, span = np.log(sizes[order].astype(float)), 1 + int(STRAYS * len(order))
    wide = np.flatnonzero(logs[:-span] - logs[span:] > np.log(GAP))
    cuts = {int(i + 1 + np.argmin(np.diff(logs[i : i + span + 1]))) for i in wide}
    first, *others = np.split(order, sorted(cuts))
    crowded = (kind for kind in others if len(kind) >= max(CROWD * len(sizes), 1))
    return [first, *(kind for kind in crowded if _is_compact(np.log(sizes[kind].astype(float))))]


def _is_compact(logs: Array) -> bool:
    """Whether half of the rows are within three decades, as those of a steep tail are not."""
    return bool(np.ptp(np.quantile(logs, [0.25, 0.75])) < 3 * np.log(10))


def _between_opposites(field: Array) -> Array:
    """For each cell, flattened: whether its two neighbours along some axis nearly cancel."""
    found = np.zeros(field.shape, bool)
    for axis in range(field.ndim):
        before, after = np.roll(field, 1, axis), np.roll(field, -1, axis)
        found |= np.abs(before + after) < np.abs(before - after) / 4
    return found.ravel()


def _is_smooth(values: Array) -> bool:
    squares = np.linalg.svdvals(values) ** 2
    return bool(min(values.shape) > 3 and squares[0] > squares.sum() / 2 and (values != values[:, :1]).any())


def _message(name: str | None, rows: Index, count: int, size: float, largest: float, error: float) -> str:
    first, last, of = int(rows[0]), int(rows[-1]), "the state" if name is None else f"the field {name!r}"
    if last - first < 1.02 * len(rows):
        which, rest = f"Rows {first} to {last}", f"np.delete(u, np.s_[{first}:{last + 1}])"
        rest = f"u[{last + 1}:]" if first == 0 else f"u[:{first}]" if last == count - 1 else rest
        split = f"{{'small': u[{first}:{last + 1}], 'large': {rest}}}"
    else:
        which = f"{len(rows):,} rows ({', '.join(map(str, rows[:4]))}{f', ..., {last}' * (len(rows) > 4)})"
        split = "{'small': u[rows], 'large': np.delete(u, rows)}"
    return (
        f"{which} of {of}, flattened, are near {size:.0e}, and others reach {largest:.0e}. tol is relative to "
        f"them all, so the small rows have a relative error of about {error:.1g}. Split the two into fields, each "
        f"of which then meets tol: give y0 as a dict, such as {split}, and let the solver take and return such a dict."
    )
