"""The whole runs of a study's earlier calls, as further points of a fit."""

import numpy as np

from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.methods.learnt import LearntRuns, stacked, taken
from tdbcur_wrap.methods.regression.store import Store
from tdbcur_wrap.sampling.coordinates import Coordinates

# A run joins the fit if it is within this many times the furthest sample's distance from their centre. Any further
# would bend the kernel to suit a place where there are no samples.
REACH = 1.25
# The most runs that are kept, and their bytes. A fit's algebra costs the cube of their number.
MOST_KEPT, MOST_BYTES = 1000, 2**29


def adopted(store: Store, earlier: LearntRuns, coordinates: Coordinates, points: Array) -> tuple[Index, Array]:
    """Put the runs that are of use in the `store`. The results are their indices, and the `points` with theirs.

    A run of one of the samples themselves takes that sample's index.
    """
    own = coordinates(earlier.params)
    near = (own**2).sum(axis=1) <= REACH**2 * (points**2).sum(axis=1).max()
    places = {point.tobytes(): j for j, point in enumerate(points)}
    indices, added = list[int](), list[int]()
    for i in np.flatnonzero(near & coordinates.covers(earlier.params)).tolist():
        indices.append(j := places.setdefault(own[i].tobytes(), len(points) + len(added)))
        added += [i] * (j == len(points) + len(added))
        store.adopt(j, earlier.runs[i])
    return np.unique(indices).astype(np.intp), np.vstack([points, own[added]])


def with_runs(store: Store, samples: Index, times: str, earlier: LearntRuns | None) -> LearntRuns | None:
    """What is to be kept: the runs of `samples`, and then the `earlier` ones."""
    runs, known = [store.held(j) for j in samples.tolist()], {id(run) for run in (earlier.runs if earlier else ())}
    new = np.array([i for i, run in enumerate(runs) if id(run) not in known], np.intp)
    params, runs = taken(store.samples.values, samples[new]), [runs[i] for i in new]
    if earlier:
        params, runs = stacked(params, earlier.params), runs + earlier.runs
    each = runs[0].values.nbytes + (0 if runs[0].observed is None else runs[0].observed.nbytes)
    kept = slice(min(MOST_KEPT, MOST_BYTES // each))
    return LearntRuns(taken(params, kept), runs[kept], times) if kept.stop else None
