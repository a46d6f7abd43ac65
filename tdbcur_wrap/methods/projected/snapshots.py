"""The bases that the columns' snapshots span.

There is one for the state and one for the unknown of each solve, which may be a pressure, a Newton correction or the
free nodes. A basis holds the snapshots of every step, so it has more modes than there are columns.

A mode usually covers all the fields. For a displacement and its velocity that is unstable: the projection does not
keep the one the integral of the other. *Shared* bases give all fields and unknowns of one size the same modes, which
does. They take more modes, so they are the second choice.
"""

from collections.abc import Hashable
from itertools import pairwise

import numpy as np
import scipy.linalg

from tdbcur_wrap.arguments.layout import Layout
from tdbcur_wrap.arguments.markers import HUGE_ALONE
from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.linalg.projection import Basis
from tdbcur_wrap.linalg.span import Span
from tdbcur_wrap.methods.projected.columns import Track

# The most modes in a basis. Each sample's work grows with their cube.
MOST_MODES = 400
# A snapshot is judged by its own size, or by this share of a later one: what is tiny at first need not be sharp.
LATER_SHARE = 0.1
# The decades of magnitude in an unknown that are above round-off, and the share of its rows that make one crowded.
DECADES, CROWD = 13, 0.02
# An array whose first axis is no longer than this is taken to be a stack of fields.
MOST_STACKED = 4

Parts = list[tuple[slice, Hashable]]  # the rows of each part of a vector, and the name of the span that it goes to


class Snapshots:
    """Bases that leave the tracks a relative error of about `cut`.

    `typical` tracks set the `sizes` that count as one. The states at the calls `stops` are the window's results.
    """

    def __init__(
        self, layout: Layout, tracks: list[Track], typical: list[Track], stops: Index, cut: float, shared: bool = False
    ) -> None:
        self.tracks: list[Track] = []
        self._marks, self._gaps = tuple({*layout.marks}), bool(layout.unused)  # which may pass through a solve
        self.cut, self.scale = cut, np.ones((layout.size, 1))
        if len(layout.slices) > 1:
            norms = np.max([layout.norms(track.states.T).max(axis=1) for track in tracks], axis=0)
            self.scale = layout.spread(positive(norms))
        sizes = np.maximum(self._sizes(typical), LATER_SHARE * self._sizes(tracks))
        for start, stop in pairwise([0, *stops + 1]):
            later = np.maximum.accumulate(sizes[start:stop][::-1])[::-1]
            sizes[start:stop] = np.maximum(sizes[start:stop], LATER_SHARE * later)
        self.sizes, shares = positive(sizes), np.ones(len(sizes))
        shares[stops] = max(1, len(sizes) / (4 * len(stops)))  # the results count as much as a quarter of the rest
        self._weights = np.sqrt(shares / shares.sum()) / self.sizes
        self._fields: Parts = [(rows, rows.stop - rows.start) for rows in fields_of(layout)] if shared else []
        self._spans: dict[Hashable, Span] = {}
        self._vectors: dict[Hashable, tuple[Parts, Array, float]] = {
            None: (self._fields or [(slice(None), None)], self.scale, self.sizes[-1])
        }
        self.add(tracks)

    def add(self, tracks: list[Track]) -> None:
        self.tracks += tracks
        blocks = [self._solutions(track) for track in tracks]
        for key in {key: None for each in blocks for key in each if key not in self._vectors}:
            solved = next(x for track in tracks for call in track.solutions[::-1] for own, x in call if own == key)
            self._vectors[key] = self._unknown(key, [each[key] for each in blocks if key in each], solved)
        for track, own in zip(tracks, blocks, strict=True):
            self._add(None, track.states.T * self._weights)
            for key, block in own.items():
                self._add(key, block / self._vectors[key][2])

    def basis(self, key: Hashable = None, most: int | None = None) -> Basis:
        """Of the unknown of the solves at `key`, or of the state."""
        parts, scale, size = self._vectors[key]
        found = {name: self._spans[name].modes(self.cut) for name in {name for _, name in parts}}
        blocks, sizes = zip(*(found[name] for _, name in parts), strict=True)
        order = np.argsort(-np.concatenate(sizes), kind="stable")[:most]
        modes = scipy.linalg.block_diag(*blocks) if len(blocks) > 1 else blocks[0]
        return Basis(modes.take(order, axis=1), np.concatenate(sizes)[order] * size, scale)

    @property
    def rank(self) -> int:
        """The state's modes, counting shared ones once."""
        return max(len(self._spans[name].modes(self.cut)[1]) for _, name in self._vectors[None][0])

    def distance(self, basis: Basis, tracks: list[Track]) -> float:
        """Of the tracks' states from `basis`, as a relative root mean square."""
        blocks = (track.states.T / self.scale * self._weights for track in tracks)
        gaps = [np.linalg.norm(each - basis.modes @ (basis.modes.conj().T @ each)) for each in blocks]
        return float(np.linalg.norm(gaps) / np.sqrt(len(gaps)))

    def _add(self, key: Hashable, block: Array) -> None:
        parts, scale, _ = self._vectors[key]
        for rows, name in parts:
            part = block[rows] / scale[rows]
            if name not in self._spans:
                self._spans[name] = Span(len(part), part.dtype, self.cut / 4, 2 * MOST_MODES)
            self._spans[name].add(part)

    def _sizes(self, tracks: list[Track]) -> Array:
        return np.hypot.reduce([_norms(track.states.T / self.scale) for track in tracks], axis=0) / np.sqrt(len(tracks))

    def _solutions(self, track: Track) -> dict[Hashable, Array]:
        """For each key, the track's solutions side by side. They are weighted up as the state decays."""
        found: dict[Hashable, list[Array]] = {}
        for decay, call in zip(self.sizes[1:] / self.sizes[1:].max(), track.solutions, strict=True):
            for key, x in call:
                found.setdefault(key, []).append(np.nan_to_num(x / decay) if self._gaps else x / decay)
        return {key: np.array(each).T / np.sqrt(len(track.solutions)) for key, each in found.items()}

    def _unknown(self, key: Hashable, blocks: list[Array], solved: Array) -> tuple[Parts, Array, float]:
        """Its parts, the scale of its rows, and its typical size. `solved` is one of its values."""
        count = len(blocks[0])
        leading = [part for part in self._fields if part[0].stop <= count]
        if any(name == count for _, name in self._fields):
            parts, scale = [(slice(None), count)], np.ones((count, 1))  # type: Parts, Array
        elif leading and leading[-1][0].stop == count:
            parts, scale = leading, self.scale[:count]
        else:
            parts = [(slice(None), (key,))]
            peaks = np.max([np.abs(block).max(axis=1) for block in blocks], axis=0)
            held = np.isin(solved, self._marks) | (peaks > HUGE_ALONE) & bool(
                self._marks
            )  # as by a row of the identity
            scale = unit_scale(np.where(held, 0, peaks))
            scale[held, 0] = peaks[held] / (peaks[~held].max(initial=0) or 1)
        norms = [np.hypot.reduce(_norms(block / scale)) for block in blocks]
        return parts, scale, float(np.median(norms) or np.max(norms) or 1)


def fields_of(layout: Layout) -> list[slice]:
    fields = []
    for shape, rows in zip(layout.shapes.values(), layout.slices, strict=True):
        count = shape[0] if len(shape) > 1 and shape[0] <= MOST_STACKED else 1
        fields += [
            slice(*ends) for ends in pairwise(range(rows.start, rows.stop + 1, (rows.stop - rows.start) // count))
        ]
    return fields


def unit_scale(peaks: Array) -> Array:
    """(n, 1): for an unknown that may hold quantities in unlike units, such as fluxes and pressures, each row's unit.

    They show as crowded decades of magnitude with an empty stretch between them. A decaying tail has no such stretch.

    >>> unit_scale(np.array([5e6, 2e-3, 8e5, 3e-3, 0.0])).ravel().tolist()
    [1.0, 1e-09, 1.0, 1e-09, 1e-09]
    """
    with np.errstate(all="ignore"):
        decades = np.nan_to_num(-np.log10(peaks / peaks.max()), nan=0).clip(0, DECADES).astype(int)
    counts, units, first = np.bincount(decades, minlength=DECADES + 1), np.ones(DECADES + 1), 0
    for decade in range(2, DECADES):
        gap = counts[first + 1 : decade]
        if gap.size and counts[decade] >= max(CROWD * len(peaks), 5 * gap.min(), 1):
            units[first + 2 + np.argmin(gap) :], first = 10.0**-decade, decade
    return units[decades, None]


def _norms(columns: Array) -> Array:
    return Layout({None: (len(columns),)}).norms(columns)[0]


def positive(sizes: Array) -> Array:
    """With the least of the others for each zero."""
    return np.where(sizes > 0, sizes, sizes[sizes > 0].min() if sizes.any() else 1)
