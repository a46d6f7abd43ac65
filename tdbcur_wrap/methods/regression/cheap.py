"""The low-fidelity model, as further coordinates of each sample: the coefficients of its run in their own basis."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.errors import warn
from tdbcur_wrap.linalg.compress import compress
from tdbcur_wrap.methods.regression.store import Store
from tdbcur_wrap.models.kinds.sealed import COARSE, FINE

# Modes of the cheap runs that are kept.
MOST_MODES = 320
# The fine runs that all the cheap runs may cost and simply be made. No fit is believed with many fewer.
NEGLIGIBLE = 16
# The cost of a cheap run that returns as many values as a fine one, so that their number says nothing.
UNKNOWN_COST = 0.03
# A warning says that the cost was misjudged if that was by this factor, and these seconds were at stake.
MISJUDGED, AT_STAKE = 4, 10.0


class Cheap:
    """Its costs are counted, so the choice to run it is the same on every machine."""

    def __init__(self, store: Store) -> None:
        self._store = store

    @property
    def share(self) -> float:
        """The cost of one cheap run, in fine runs. A grid with fewer cells is taken to need as many fewer steps."""
        layouts = self._store.layouts
        ratio = layouts[COARSE].size / layouts[FINE].size if COARSE in layouts else 1
        return self._store.source.model.coarse_cost or (ratio**2 if ratio < 1 else UNKNOWN_COST)

    @property
    def is_negligible(self) -> bool:
        return self.share * self._store.samples.count <= NEGLIGIBLE

    @property
    def cost(self) -> float:
        """Of the cheap runs still to make, in fine runs."""
        return self.share * (self._store.samples.count - self._store.count(COARSE))

    def warn_if_misjudged(self, used: bool) -> None:
        """If the runs' times show that another choice would have been much quicker."""
        times = [[*self._store.seconds[model].values()] for model in (COARSE, FINE)]
        if not all(np.isfinite(each).any() for each in times):
            return
        coarse, fine = (float(np.nanmedian(each)) for each in times)
        all_coarse, all_fine = coarse * self._store.samples.count, fine * self._store.count(FINE)
        dearer = used and coarse > MISJUDGED * self.share * fine and all_coarse > max(all_fine, AT_STAKE)
        cheaper = not used and MISJUDGED * coarse < self.share * fine and all_fine > max(2 * all_coarse, AT_STAKE)
        if dearer or cheaper:
            warn(
                f"A coarse run was taken to cost {self.share:.2g} of a fine one, but it took {coarse / fine:.2g} of "
                f"the time. The result is not in doubt. To save time, give Sealed coarse_cost={coarse / fine:.2g}."
            )

    def of_some(self, samples: Index) -> Array:
        """(len(samples), modes), for samples whose cheap runs are held."""
        return self._coordinates([self._store.values(COARSE, samples)])

    def of_all(self, report: Callable[[float], None]) -> Array:
        """(s, modes)."""
        done: list[Index] = []

        def blocks() -> Iterator[Array]:
            for samples, block in self._store.blocks(COARSE):
                done.append(samples)
                report((samples[-1] + 1) / self._store.samples.count)
                yield np.nan_to_num(self._store.no_data[COARSE].zeroed(block))

        found = self._coordinates(blocks())
        coordinates = np.zeros((self._store.samples.count, found.shape[1]))
        coordinates[np.concatenate(done)] = found
        return coordinates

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
