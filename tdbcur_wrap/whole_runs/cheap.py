"""The low-fidelity model, as further coordinates of each sample: the coefficients of its run in their own basis."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.linalg.compress import compress
from tdbcur_wrap.whole_runs.store import COARSE, FINE, Store

# Modes of the cheap runs that are kept.
MOST_MODES = 320
# Seconds for all the cheap runs, below which they are simply made: the fit itself takes as long.
NEGLIGIBLE = 0.25
# The latest runs, whose times are taken for those to come. Earlier ones may have been kept from another call.
LATEST = 8


class Dropped(Exception):
    """The cheap runs have proved to cost more than they save."""


class Cheap:
    def __init__(self, store: Store) -> None:
        self._store = store

    @property
    def is_negligible(self) -> bool:
        return self._seconds(COARSE) * self._store.samples.count < NEGLIGIBLE

    @property
    def cost(self) -> float:
        """Of the cheap runs still to make, in fine runs."""
        left = self._store.samples.count - self._store.count(COARSE)
        return 0.0 if self.is_negligible else left * self._seconds(COARSE) / self._seconds(FINE)

    def of_some(self, samples: Index) -> Array:
        """(len(samples), modes), for samples whose cheap runs are held."""
        return self._coordinates([self._store.values(COARSE, samples)])

    def of_all(self, most: float, report: Callable[[float], None]) -> Array:
        """(s, modes). It gives up once the rest would cost more than `most` fine runs."""
        done: list[Index] = []

        def blocks() -> Iterator[Array]:
            for samples, block in self._store.blocks(COARSE):
                if self.cost > most:
                    raise Dropped
                done.append(samples)
                report((samples[-1] + 1) / self._store.samples.count)
                yield block

        found = self._coordinates(blocks())
        coordinates = np.zeros((self._store.samples.count, found.shape[1]))
        coordinates[np.concatenate(done)] = found
        return coordinates

    def _seconds(self, model: str) -> float:
        seconds = np.array([*self._store.seconds[model].values()])
        return max(float(np.median(seconds[np.isfinite(seconds)][-LATEST:])), 1e-9)

    def _coordinates(self, blocks: Iterable[Array]) -> Array:
        """Centred, and of unit mean square norm."""
        found = compress(self._scaled(blocks), lambda _: MOST_MODES)[1].T
        found = np.hstack([found.real, found.imag]) if found.dtype.kind == "c" else found.astype(float)
        centred = found - found.mean(axis=0)
        size = np.linalg.norm(centred)
        return centred * (np.sqrt(len(found)) / size if size > 1e-12 * np.linalg.norm(found) else 0)

    def _scaled(self, blocks: Iterable[Array]) -> Iterator[Array]:
        """With all times stacked. Each field at each time is scaled, since `tol` holds for each."""
        scale = None
        for block in blocks:
            if scale is None:
                layout = self._store.layouts[COARSE]
                norms = np.array([layout.norms(state).max(axis=1) for state in block])
                # A field may pass through zero, or be zero in these few samples.
                norms = np.maximum(norms, 1e-6 * norms.max(axis=0))
                scale = np.array([layout.spread(each) for each in np.where(norms > 0, norms, 1)])
            yield (block / scale).reshape(-1, block.shape[-1])
