"""The flow between cells, by the formulas of the NPF and HFB packages of the USGS's MODFLOW 6.

Arrays have a row for each cell or face, and a column for each sample, or one for all.
"""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from tdbcur_modflow.simulation import Array, FlowModel

VERTICAL, STAGGERED = 0, 2
HARMONIC, LOGARITHMIC, THICKNESS_AND_LOGARITHMIC = 0, 1, 2
TINY = 1e-300


class Neighbourhood:
    """Some `cells`, with their `faces`, and the `support` that those join. `first` and `second` index the support.

    The `vertical` faces come before the `horizontal` ones. Among them, `down` and `across` are those whose conductance
    depends on the heads.
    """

    def __init__(self, model: FlowModel, cells: Array) -> None:
        self.model, self.cells, faces, npf = model, cells, model.faces, model.npf
        row = np.full(model.count, -1)
        row[cells] = np.arange(len(cells))
        own = np.flatnonzero((row[faces["first"]] >= 0) | (row[faces["second"]] >= 0))
        varies = (model.cell_type[faces["first"][own]] != 0) | (model.cell_type[faces["second"][own]] != 0)
        kinds = np.where(faces["ihc"][own] == VERTICAL, varies & bool(npf["ivarcv"] or npf["iperched"]), 3 - varies)
        self.faces, stops = own[np.argsort(kinds, kind="stable")], np.cumsum(np.bincount(kinds, minlength=4))
        self.vertical, self.horizontal = slice(stops[1]), slice(stops[1], None)
        self.down, self.across = slice(*stops[:2]), slice(*stops[1:3])
        self.ends = first, second = faces["first"][self.faces], faces["second"][self.faces]
        self.support, self.row = np.union1d(cells, np.union1d(first, second)), row
        self.first, self.second, self.own = (self.support.searchsorted(each) for each in (first, second, cells))
        self.kind, self.width = faces["ihc"][self.faces, None], faces["hwva"][self.faces, None]
        self.lengths = faces["cl1"][self.faces, None], faces["cl2"][self.faces, None]
        self.tops, self.bottoms = ([each[end, None] for end in self.ends] for each in (model.top, model.bottom))
        self.top, self.bottom = model.top[self.support, None], model.bottom[self.support, None]
        # It adds up the flows, which run from a face's second cell into its first.
        rows, signs = np.concatenate([row[first], row[second]]), np.repeat([1.0, -1.0], len(first))
        columns, kept = np.tile(np.arange(len(first)), 2), rows >= 0
        self.inflow: Any = scipy.sparse.csr_array((signs[kept], (rows[kept], columns[kept])), (len(cells), len(first)))

    @cached_property
    def pattern(self) -> tuple[Array, Array, Array, Any]:
        """Of the Jacobian's rows: CSR's starts and columns; the places of the diagonal; and the matrix that makes its
        entries from the flows' derivatives by the first heads, above those by the second."""
        count, links = self.model.count, self.inflow.tocoo()
        rows, faces = links.row.astype(np.intp), links.col
        keys = [rows * count + end[faces] for end in self.ends] + [np.arange(len(self.cells)) * count + self.cells]
        entries, places = np.unique(np.concatenate(keys), return_inverse=True)
        sources, split = np.concatenate([faces, faces + len(self.faces)]), 2 * len(rows)
        gather = scipy.sparse.csr_array(
            (np.tile(links.data, 2), (places[:split], sources)), (len(entries), 2 * len(self.faces))
        )
        return entries.searchsorted(np.arange(len(self.cells) + 1) * count), entries % count, places[split:], gather

    @cached_property
    def directions(self) -> list[list[Array]]:
        """For each end of the faces: the squares of their normals' components along that cell's three axes of K."""
        model, vertical, found = self.model, self.kind[:, 0] == VERTICAL, []
        angle = np.where(vertical, 0, model.faces["anglex"][self.faces])
        x, y, z = np.cos(angle) * ~vertical, np.sin(angle), 1.0 * vertical
        for end in self.ends:
            angles = [np.zeros(len(end)) if each is None else each[end] for each in model.angles]
            if not model.npf["iangle2"]:
                angles[2] = angles[2] * ~vertical
            (c1, c2, c3), (s1, s2, s3) = np.cos(angles), np.sin(angles)
            along, aside = c1 * x + s1 * y, c1 * y - s1 * x
            up = c2 * z - s2 * along
            found.append(
                [each[:, None] ** 2 for each in (c2 * along + s2 * z, c3 * aside - s3 * up, s3 * aside + c3 * up)]
            )
        return found

    @cached_property
    def saturation_range(self) -> tuple[Array, Array]:
        full = self.model.full_saturation[self.support, None]
        return full * (self.model.cell_type[self.support, None] == 0), full

    def saturation(self, heads: Array) -> Array:
        share = (heads - self.bottom) / (self.top - self.bottom)
        return np.clip(smoothed(share, self.model.npf["satomega"]), *self.saturation_range)

    def matrix(self, entries: Array) -> Any:
        starts, columns, *_ = self.pattern
        return scipy.sparse.csr_array((entries, columns, starts), (len(self.cells), self.model.count))

    def places(self, faces: Array) -> Array:
        """Of some of the model's faces among these, or −1."""
        found = np.full(len(self.model.faces["first"]), -1)
        found[self.faces] = np.arange(len(self.faces))
        return found[faces]


class Conductances:
    """Of a neighbourhood's faces, for some samples. `arrays` are those of NPF on the support."""

    def __init__(self, around: Neighbourhood, arrays: dict[str, Array]) -> None:
        self._around, self._npf = around, around.model.npf
        k11, k22, k33 = around.model.conductivities(arrays)
        vertical, horizontal, self._k = around.vertical, around.horizontal, []
        turned = [vertical] * self._npf["iangle2"] + [horizontal] * ("k22" in arrays)
        for side, end in enumerate((around.first, around.second)):
            along = np.empty((len(end), max(k11.shape[1], k22.shape[1], k33.shape[1])))
            along[vertical], along[horizontal] = k33[end[vertical]], k11[end[horizontal]]
            for faces in turned:
                axes = zip(around.directions[side], (k11, k22, k33), strict=True)
                along[faces] = 1 / sum(share[faces] / k[end[faces]] for share, k in axes)
            self._k.append(along)
        full = [around.saturation_range[1][end] for end in (around.first, around.second)]
        down = self._down(vertical, *(each[vertical] for each in full), dewatered=True)
        self.saturated = np.concatenate([down, self._across(horizontal, *(each[horizontal] for each in full))])

    def flows(self, saturated: Array, barriers: "Barriers", heads: list[Array], shares: list[Array]) -> Array:
        """Into each face's first cell. `heads` are at its two ends, and `shares` are the saturations there."""
        around, npf, (h1, h2) = self._around, self._npf, heads
        across, down, drop = around.across, around.down, h2 - h1
        conductance = np.broadcast_to(saturated, drop.shape).copy()
        if npf["inewton"]:
            conductance[across] *= np.where(drop[across] < 0, shares[0][across], shares[1][across])
        else:
            conductance[across] = self._across(across, shares[0][across], shares[1][across])
        if npf["ivarcv"]:
            full = (h1[down] >= around.tops[0][down]) & (h2[down] >= around.tops[1][down])
            partly = self._down(down, shares[0][down], shares[1][down], dewatered=npf["idewatcv"])
            conductance[down] = np.where(full, saturated[down], partly)
        if npf["iperched"]:
            perched = (around.model.cell_type[around.ends[1][down], None] != 0) & (h2[down] < around.tops[1][down])
            drop[down] = np.where(perched, around.bottoms[0][down] - h1[down], drop[down])
        barriers.lower(conductance, heads)
        conductance *= drop
        return conductance

    def _across(self, faces: slice, share1: Array, share2: Array) -> Array:
        around, (k1, k2), mean = self._around, (each[faces] for each in self._k), self._npf["icellavg"]
        (top1, top2), (bottom1, bottom2), (length1, length2) = (
            [each[faces] for each in pair] for pair in (around.tops, around.bottoms, around.lengths)
        )
        b1, b2, width = share1 * (top1 - bottom1), share2 * (top2 - bottom2), around.width[faces]
        if (staggered := around.kind[faces] == STAGGERED).any():
            sill, lintel = np.maximum(bottom1, bottom2), np.minimum(top1, top2)
            b1, b2 = (
                np.where(staggered, np.maximum(np.minimum(bottom + b, lintel) - sill, 0), b)
                for bottom, b in ((bottom1, b1), (bottom2, b2))
            )
        if mean == HARMONIC:
            t1, t2 = k1 * b1, k2 * b2
            return width * t1 * t2 / (t1 * length2 + t2 * length1 + TINY)
        if mean == LOGARITHMIC:
            return _log_mean(k1 * b1, k2 * b2) * width / (length1 + length2)
        k = (
            _log_mean(k1, k2) / (length1 + length2)
            if mean == THICKNESS_AND_LOGARITHMIC
            else k1 * k2 / (k1 * length2 + k2 * length1)
        )
        return k * (b1 + b2) * (width / 2)

    def _down(self, faces: slice, upper: Array, lower: Array, *, dewatered: bool) -> Array:
        around = self._around
        b1, b2 = (top[faces] - bottom[faces] for top, bottom in zip(around.tops, around.bottoms, strict=True))
        resistance = upper * b1 / self._k[0][faces] + (lower >= 1 if dewatered else 1) * b2 / self._k[1][faces]
        return 2 * around.width[faces] * (resistance > 0) / (resistance + (resistance == 0))


class Barriers:
    """Those of a time step that lie on a neighbourhood's faces. Several on one face act in turn."""

    def __init__(self, around: Neighbourhood, faces: Array, characteristics: Array) -> None:
        self._around, self._turns = around, list[tuple[Array, Array]]()
        places = around.places(faces) if len(faces) else faces
        places, characteristics = places[places >= 0], characteristics[places >= 0]
        while len(places):
            first = np.unique(places, return_index=True)[1]
            self._turns.append((places[first], characteristics[first, None]))
            places, characteristics = np.delete(places, first), np.delete(characteristics, first)

    def lower(self, conductance: Array, heads: list[Array] | None = None) -> None:
        """In place: the saturated conductances; or given `heads`, those that the standard formulation forms anew."""
        around, model = self._around, self._around.model
        for faces, characteristic in self._turns:
            types, tops = (
                [model.cell_type[end[faces], None] for end in around.ends],
                [each[faces] for each in around.tops],
            )
            if heads is None:
                applies = (types[0] == 0) & (types[1] == 0) | bool(model.npf["inewton"])
            else:
                applies = ((types[0] == 1) | (types[1] == 1)) & (not model.npf["inewton"])
                tops = [np.where(types[i] == 1, np.minimum(heads[i][faces], tops[i]), tops[i]) for i in range(2)]
            bottoms, kind, own = [each[faces] for each in around.bottoms], around.kind[faces], conductance[faces]
            overlap, mean = np.minimum(*tops) - np.maximum(*bottoms), (sum(tops) - sum(bottoms)) / 2
            wall = (
                characteristic
                * around.width[faces]
                * np.where(kind == STAGGERED, overlap, np.where(kind == VERTICAL, 1, mean))
            )
            in_series = own * wall / np.where(own + wall == 0, 1, own + wall)
            conductance[faces] = np.where(applies, np.where(characteristic > 0, in_series, -own * characteristic), own)


def smoothed(share: Array, interval: float) -> Array:
    """A saturation, whose corners at zero and one are rounded over this interval.

    >>> smoothed(np.array([-1, 0.1, 0.5, 2]), 0.2).round(5).tolist()
    [0.0, 0.03125, 0.5, 1.0]
    """
    share = np.clip(share, 0, 1)
    if not interval:
        return share
    low, high = np.maximum(interval - share, 0), np.maximum(share - 1 + interval, 0)
    rounded = (share - interval / 2 + (low * low - high * high) / (2 * interval)) / (1 - interval)
    return np.where((share > 0) & (share < 1), rounded, share)


def _log_mean(a: Array, b: Array) -> Array:
    """MODFLOW takes the plain mean of values within half a percent."""
    with np.errstate(all="ignore"):
        ratio = b / a
        return np.where(a * b > 0, np.where((ratio > 0.995) & (ratio < 1.005), (a + b) / 2, (b - a) / np.log(ratio)), 0)
