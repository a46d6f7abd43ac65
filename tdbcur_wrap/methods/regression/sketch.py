"""Whole runs in a few hundred numbers for each field and time, with nearly the same norms and distances.

Each entry is added, with a random sign, to one of `WIDTH` sums: a count sketch. Norms then scatter by about 4%.

Each observed series counts as one more field of the last kept time, with an entry for each of its own times.
"""

import numpy as np
import scipy.sparse

from tdbcur_wrap.base.arrays import TINY, Array, Index
from tdbcur_wrap.methods.regression.store import Store
from tdbcur_wrap.models.kinds.sealed import FINE

WIDTH = 256
# The sums for all the series, and the fewest for one.
FOR_SERIES, LEAST_WIDTH = 2048, 16


class Sketches:
    def __init__(self, store: Store) -> None:
        self._store, rng, self._rows = store, np.random.default_rng(0), dict[int, Array]()
        self._revision = store.revision
        sizes = [rows.stop - rows.start for rows in store.layouts[FINE].slices]
        self.fields, widths = len(sizes), [WIDTH] * len(sizes)
        if seen := store.source.observed:
            sizes += [len(seen.times)] * seen.observer.count
            widths += [int(np.clip(FOR_SERIES // seen.observer.count, LEAST_WIDTH, WIDTH))] * seen.observer.count
        self._bounds = np.cumsum([0, *np.minimum(sizes, widths)])
        places = zip(self._bounds, sizes, widths, strict=False)
        sums = np.concatenate([at + rng.permutation(size) % width for at, size, width in places])
        matrix = scipy.sparse.csr_array((rng.choice([-1.0, 1.0], len(sums)), (sums, np.arange(len(sums)))))
        self._of_fields, self._of_series = matrix[:, : store.layouts[FINE].size], matrix[:, store.layouts[FINE].size :]

    def of(self, samples: Index) -> Array:
        """(k, times, parts, sums), where the parts are real and imaginary."""
        if self._revision != self._store.revision:
            self._revision, self._rows = self._store.revision, {}
        for sample in set(samples.tolist()) - self._rows.keys():
            self._rows[sample] = self._sketched(sample)
        rows = np.array([self._rows[sample] for sample in samples.tolist()])
        return np.stack([rows.real, rows.imag], axis=2) if rows.dtype.kind == "c" else rows[:, :, None]

    def _sketched(self, sample: int) -> Array:
        values = self._store.one(FINE, sample)
        sums = np.asarray(self._of_fields @ values.T).T
        if not (observed := self._store.source.observed):
            return sums
        own = self._store.observed(np.array([sample]))[0]
        noise = np.abs(own).max(axis=0) <= observed.round_off(self._store.layouts[FINE], values.T)  # no fit follows it
        series = self._of_series @ np.where(noise, 0, own).T.ravel()
        sums = sums.astype(np.result_type(sums, series))
        sums[-1] += series
        return sums

    def relative(self, sketches: Array, weights: Array) -> Array:
        """Each field at each time over its weighted root mean square norm."""
        peaks = np.maximum.reduceat(np.abs(sketches).max(axis=(0, 2)), self._bounds[:-1], axis=1)
        sketches = self.over(sketches, np.maximum(peaks, TINY))
        norms = np.sqrt(np.average(self.squares(sketches), axis=0, weights=weights))
        return self.over(sketches, np.maximum(norms, TINY))

    def over(self, sketches: Array, sizes: Array) -> Array:
        """Each field at each time over its own of the `sizes` (times, fields)."""
        widths = np.diff(self._bounds)
        return np.asarray(sketches / np.broadcast_to(sizes, (len(sizes), len(widths))).repeat(widths, axis=1)[:, None])

    def squares(self, sketches: Array) -> Array:
        """(k, times, fields)."""
        return np.add.reduceat((sketches**2).sum(axis=2), self._bounds[:-1], axis=2)
